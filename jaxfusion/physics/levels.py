"""The level of a pressure field, which its gradient leaves open."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.csgraph

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import HIGHEST, Array, pytree
from jaxfusion.data.axes import Axis
from jaxfusion.data.cartesian import nearest_node
from jaxfusion.physics.grid import Grid, Vector
from jaxfusion.physics.poisson import laplacian_matrix

_MOST_NAMED = 4


def connected_parts(grid: Grid) -> np.ndarray:
    """Number the parts that a mask cuts the grid into, the largest first. Other nodes get −1."""
    valid = np.asarray(grid.valid)
    links = {n: 1.0 * link for n, link in zip(grid.flow.along, grid.links(), strict=True)}
    matrix = laplacian_matrix(links, np.arange(valid.size).reshape(valid.shape))
    labels = scipy.sparse.csgraph.connected_components(matrix)[1].reshape(valid.shape)
    _, numbers, sizes = np.unique(labels[valid], return_inverse=True, return_counts=True)
    parts = np.full(valid.shape, -1)
    parts[valid] = np.argsort(np.argsort(-sizes, kind="stable"))[numbers]
    return parts


def parts_in_words(parts: np.ndarray, axes: tuple[Axis, ...]) -> str:
    """Say where the parts lie, for a warning."""

    def extent(number: int) -> str:
        nodes = zip(axes, np.nonzero(parts == number), strict=True)
        spans = {axis.name: axis.coordinates[index] for axis, index in nodes}
        return ", ".join(f"{name} {at.min():g} to {at.max():g}" for name, at in spans.items())

    count = parts.max() + 1
    named = "; ".join(map(extent, range(min(count, _MOST_NAMED))))
    more = f"; and {count - _MOST_NAMED} smaller ones" if count > _MOST_NAMED else ""
    return (
        f"the mask cuts the field into {count} parts ({named}{more}), whose pressure levels are "
        "unrelated by any measurement. They were matched by carrying the gradient straight across "
        "the mask, which suits a thin shadow and not a wall. Compare pressures within one part."
    )


def level_weights(
    grid: Grid, axes: tuple[Axis, ...], point: Mapping[str, float] | None
) -> np.ndarray:
    """Mark the nodes (*space) over which the pressure averages to zero: all, or one at a point."""
    if point is None:
        return np.asarray(grid.valid)
    chosen = np.zeros(grid.flow.shape, bool)
    chosen[nearest_node(axes, point)] = True
    if not (chosen & grid.valid).any():
        where = ", ".join(f"{name} = {at:g}" for name, at in point.items())
        raise InputError(
            f"the pressure cannot be zero at {where}, which is masked. Move the point."
        )
    return chosen


@pytree
class Bridges:
    """Pairs of nodes in different parts that face each other across a mask.

    The parts' levels are fitted so that the pressure changes over each pair by the mean of the
    gradients at its ends, times its length. A short pair weighs more, by 1 / length².

    Attributes:
        parts: the part (*space) of each node.
        ends: for each direction, the flat indices (2, pair) of the pairs along it.
        lengths: for each direction, the signed distance (pair,) from one end to the other.
        solution: the matrix (part, pair) from the pairs' misfits to the parts' levels.
    """

    parts: Array
    ends: tuple[Array, ...]
    lengths: tuple[Array, ...]
    solution: Array

    @classmethod
    def of(cls, grid: Grid, parts: np.ndarray) -> "Bridges":
        """Find the pairs along every line of the grid."""
        ends, lengths, flat = [], [], np.arange(parts.size).reshape(parts.shape)
        for number in grid.flow.along:
            lines = np.moveaxis(flat, number, -1).reshape(-1, parts.shape[number])
            line, place = np.nonzero(parts.flat[lines] >= 0)
            nodes = lines[line, place]
            facing = (np.diff(line) == 0) & (np.diff(parts.flat[nodes]) != 0)
            ends.append(np.stack([nodes[:-1], nodes[1:]])[:, facing])
            lengths.append(np.diff(grid.flow.axes[number].coordinates[place])[facing])
        first, second = (
            np.arange(parts.max() + 1) == parts.flat[x][:, None] for x in np.hstack(ends)
        )
        weights = 1 / abs(np.hstack(lengths))
        solution = np.linalg.pinv(weights[:, None] * (1.0 * second - first), 1e-9) * weights
        return cls(parts, tuple(ends), tuple(lengths), solution)

    def __call__(self, pressure: jax.Array, gradient: Vector) -> jax.Array:
        """Shift each part of one instant's pressure (*space) to its fitted level."""
        misfits = [
            length * part.ravel()[ends].mean(0) - jnp.diff(pressure.ravel()[ends], axis=0)[0]
            for ends, length, part in zip(self.ends, self.lengths, gradient, strict=True)
        ]
        levels = jnp.matmul(self.solution, jnp.hstack(misfits), precision=HIGHEST)
        return pressure + levels[self.parts].astype(pressure.dtype)
