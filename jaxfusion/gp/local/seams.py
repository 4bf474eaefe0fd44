"""Closing the seams between tiles.

Neighbouring tiles read different measurements, so their estimates differ on the layer of nodes that
they share. An average there alone would leave a step. So each tile is also moved by half of the
difference, and by less towards its far side. Each axis is treated on its own, so some of a step may
remain beside a node where seams cross.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion.gp.local.tiles import Tiling


@dataclasses.dataclass(frozen=True, eq=False)
class Seams:
    """A joint is a node on a seam, and one where seams cross is a joint of each.

    Attributes:
        nodes: (joint,), the flat node of each.
        faces: (tile, k), some of a tile's own nodes, which include all that are on a seam.
        joints: (tile, k), the joint at each of those.
        signs: (tile, k), its weight in the gap there: half the later tile less the earlier.
        nearest: (node, 2 · axes), the joints before and after each node of the grid.
        shares_of_gap: (node, 2 · axes), the share of each one's gap that the node is moved by.
    """

    nodes: np.ndarray
    faces: np.ndarray
    joints: np.ndarray
    signs: np.ndarray
    nearest: np.ndarray
    shares_of_gap: np.ndarray

    @classmethod
    def of(cls, tiling: Tiling) -> "Seams":
        size, axes = math.prod(tiling.shape), range(len(tiling.shape))
        sides = [_side(tiling, axis, later) for axis in axes for later in (False, True)]
        faces, keys, signs, nearest, shares_of_gap = map(np.hstack, zip(*sides, strict=True))
        known = np.unique(np.append(keys[signs != 0], 0))

        def joints(keys: np.ndarray) -> np.ndarray:
            return np.minimum(np.searchsorted(known, keys), len(known) - 1)

        return cls(known % size, faces, joints(keys), signs, joints(nearest), shares_of_gap)

    def closed(self, total: jax.Array, gaps: jax.Array, deviations: jax.Array) -> jax.Array:
        """Move estimates (node, output, interval) by the gaps (joint, output, interval).

        An estimate moves less if its deviation (node, output) is below the joint's, so that one
        at a probe stays where it is.
        """
        damping = jnp.minimum(1, deviations / (deviations[self.nodes[self.nearest.T]] + 1e-6))
        weights = self.shares_of_gap.T[..., None].astype(total.dtype) * damping

        def move(total: jax.Array, axis: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
            for nearest, weight in zip(*axis, strict=True):
                total += weight[..., None] * jnp.take(gaps, nearest, 0, mode="clip")
            return total, None

        # Outside a loop, XLA would gather the gaps in the order of a later transpose, and slowly.
        by_axis = jax.tree.map(lambda x: x.reshape(-1, 2, *x.shape[1:]), (self.nearest.T, weights))
        return jax.lax.scan(move, total, by_axis)[0]


def _side(tiling: Tiling, axis: int, later: bool) -> tuple[np.ndarray, ...]:
    """The fields of `Seams` after `nodes`, for one side of the tiles along one axis.

    A joint is given by a key: its node, plus the size of the grid times the axis.
    """
    places, shares = tiling.shares()
    origins, size, wraps = np.array(tiling.origins[axis]), tiling.shape[axis], tiling.periodic[axis]
    edges = np.append(origins, origins[0] + size if wraps else origins[-1] + tiling.widths[axis])
    sign = np.full(len(edges), -1 if later else 1)
    sign[[0, -1]] *= wraps and size > 1  # The grid's own edges are no seams.
    grid = np.arange(math.prod(tiling.shape)).reshape(tiling.shape)
    first_key = axis * grid.size

    row = np.searchsorted(origins, tiling.corners[:, axis])
    depths = np.minimum(edges[row + later] - origins[row], tiling.box[axis] - 1)
    faces = np.nonzero(tiling.offsets[:, axis] == depths[:, None])[1].reshape(len(row), -1)
    keys = first_key + np.take_along_axis(places, faces, 1)
    signs = sign[row + later, None] * np.take_along_axis(shares, faces, 1)

    along = (np.arange(size) - origins[0]) % size + origins[0] if wraps else np.arange(size)
    row = np.searchsorted(origins, along, side="right") - 1
    away = abs(along - edges[row + later]) / np.diff(edges)[row]
    shares_of_gap = -sign[row + later] * (away > 0) * (1 - away) ** 3
    nearest = first_key + np.take(grid, edges[row + later] % size, axis)
    shares_of_gap = shares_of_gap[np.indices(tiling.shape)[axis]]
    return faces, keys, signs, nearest.reshape(-1, 1), shares_of_gap.reshape(-1, 1)
