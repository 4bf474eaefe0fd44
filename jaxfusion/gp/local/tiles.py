"""Cutting the grid into tiles, each with its own weights."""

import dataclasses
import functools
import itertools
import math

import numpy as np
from scipy.spatial import KDTree

from jaxfusion._support.pytrees import storable
from jaxfusion.data.geometry import Rig

_WIDTHS = {1: 16, 2: 10, 3: 4}
"""The usual width of a tile in nodes, by the number of axes."""


@storable("jaxfusion.Tiling")
@dataclasses.dataclass(frozen=True)
class Tiling:
    """Boxes of one size. Neighbours share a layer of nodes, where their estimates are averaged.

    Attributes:
        origins: along each axis, the first node of each row of tiles.
        widths: along each axis, the nodes from one origin to the next.
    """

    shape: tuple[int, ...]
    periodic: tuple[bool, ...]
    origins: tuple[tuple[int, ...], ...]
    widths: tuple[int, ...]

    @classmethod
    def of(cls, rig: Rig) -> "Tiling":
        """Tile in step with any lattice of probes, so that many tiles see the same neighbours."""
        used = rig.nodes[np.concatenate(list(rig.wires.values()))]
        dimensions = max(1, sum(size > 1 for size in rig.shape))
        usual = _WIDTHS[dimensions] * (0.8 if len(rig.variables) > 1 else 1)
        usual = max(2, min(usual, 3 * probe_spacing(used)))
        origins, widths = [], []
        for axis, places in zip(rig.axes, used.T, strict=True):
            rows = np.unique(np.floor(places)).astype(int)
            spacing = int(np.median(np.diff(rows))) if len(rows) > 1 else 1
            # A tile that went right round would have one node at both ends, and see it at one.
            widest = (len(axis) + 1) // 2 if axis.period else len(axis)
            width = min(_in_step(usual, spacing), widest)
            first = int(rows[0]) % width if len(rows) > 1 else 0
            if axis.period:
                origins.append(tuple(range(first, first + len(axis), width)))
            else:
                first -= width * (first > 0)
                origins.append(tuple(range(first, max(1, len(axis) - 1), width)))
            widths.append(width)
        periodic = tuple(axis.period is not None for axis in rig.axes)
        return cls(rig.shape, periodic, tuple(origins), tuple(widths))

    @property
    def box(self) -> tuple[int, ...]:
        return tuple(w + (size > 1) for w, size in zip(self.widths, self.shape, strict=True))

    @property
    def rows(self) -> tuple[int, ...]:
        """The number of tiles along each axis."""
        return tuple(map(len, self.origins))

    @property
    def nodes(self) -> np.ndarray:
        """All the nodes of the grid, (node, axis)."""
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    @functools.cached_property
    def corners(self) -> np.ndarray:
        """The origin of each tile, (tile, axis)."""
        return np.array(list(itertools.product(*self.origins)))

    @functools.cached_property
    def offsets(self) -> np.ndarray:
        """The nodes of a tile from its origin, (node, axis)."""
        return np.indices(self.box).reshape(len(self.box), -1).T

    def flat(self, nodes: np.ndarray) -> np.ndarray:
        """Return the flat number of each node (..., axis), and -1 for one that is off the grid."""
        numbers, inside = 0, True
        for axis, (size, wraps) in enumerate(zip(self.shape, self.periodic, strict=True)):
            along = nodes[..., axis] % size
            numbers, inside = numbers * size + along, inside & (wraps | (along == nodes[..., axis]))
        return np.where(inside, numbers, -1)

    def nearest_image(self, nodes: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Move nodes by whole periods, to lie nearest to `centre`."""
        turns = np.round((nodes - centre) / self.shape)
        return nodes - np.where(self.periodic, turns * self.shape, 0)

    def ramps(self, axis: int, nodes: np.ndarray) -> np.ndarray:
        """Return weights (node, row of tiles) that sum to 1, and fall from each row's middle."""
        middles = np.array(self.origins[axis]) + self.widths[axis] / 2
        period = self.shape[axis] if self.periodic[axis] else None
        if period:
            middles[-1] = (self.origins[axis][-1] + self.origins[axis][0] + period) / 2
        rows = np.eye(len(middles))
        return np.stack([np.interp(nodes, middles, row, period=period) for row in rows], 1)

    def nearest(self, nodes: np.ndarray) -> np.ndarray:
        """Return the tile whose middle is nearest to each node (point, axis), even off the grid."""
        rows = [self.ramps(axis, along).argmax(1) for axis, along in enumerate(nodes.T)]
        return np.ravel_multi_index(rows, self.rows)

    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the flat nodes (tile, node) of each tile, and its share in the estimate there."""
        nodes = self.corners[:, None] + self.offsets
        closing = [
            origins[0] + size for origins, size in zip(self.origins, self.shape, strict=True)
        ]
        flat = np.where(
            (~np.array(self.periodic) | (nodes <= closing)).all(-1), self.flat(nodes), -1
        )
        counts = np.bincount(flat[flat >= 0], minlength=math.prod(self.shape))
        return np.maximum(flat, 0), (flat >= 0) / counts[flat]


def probe_spacing(nodes: np.ndarray) -> float:
    """Return the median distance in nodes to the nearest probe, or infinity for under two."""
    places = np.unique(nodes, axis=0)
    return float(np.median(KDTree(places).query(places, [2])[0])) if len(places) > 1 else np.inf


def _in_step(usual: float, spacing: int) -> int:
    """Return the multiple or divisor of a lattice's spacing that is nearest to the usual width."""
    choices = [w for w in range(2, 2 * round(usual)) if w % spacing == 0 or spacing % w == 0]
    best = min(choices, key=lambda width: abs(np.log(width / usual)), default=round(usual))
    return best if best >= 0.6 * usual else round(usual)
