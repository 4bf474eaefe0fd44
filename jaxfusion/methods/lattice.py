"""Probes that stand on a lattice, and the spline in space through them: b = I_s y."""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.axes import ON_NODE, Axis
from jaxfusion.data.geometry import Rig
from jaxfusion.operators.axiswise import Stencil, multiply_along
from jaxfusion.operators.interpolation import spline_factors, spline_matrix


@pytree(tag="jaxfusion.Lattice")
class Lattice:
    """The probes of one variable, as rows along each axis.

    Attributes:
        order: the probes' columns, arranged as the lattice.
        spreading: I_s, as a matrix (nodes, rows) for each axis.
        with_slopes: the first axis's I_s again, in two factors, of which `hermite` is sparse.
        reading: S_s, as a matrix (rows, nodes) for each axis.
        rows: where the rows stand on each axis, in node units.
    """

    order: Array
    spreading: tuple[Array, ...]
    with_slopes: Array
    hermite: Stencil
    reading: tuple[Array, ...]
    rows: tuple[tuple[float, ...], ...] = static()

    @classmethod
    def of(cls, rig: Rig, name: str, method: str) -> "Lattice":
        wires = rig.wires[name]
        rows, places = zip(*map(_rows, rig.nodes[wires].T), strict=True)
        shape = tuple(map(len, rows))
        if len(wires) != math.prod(shape) or len(set(zip(*places, strict=True))) < len(wires):
            raise InputError(
                f"{method!r} needs one probe at each crossing of a lattice, but the {len(wires)} "
                f"probes of {name!r} stand in {' × '.join(map(str, shape))} rows. "
                "Use the method 'kriging', which takes any layout."
            )
        order = np.empty(shape, int)
        order[places] = wires
        knots = [
            Axis(axis.name, axis.position(row), period=axis.period)
            for axis, row in zip(rig.axes, rows, strict=True)
        ]
        pairs = list(zip(knots, rig.axes, strict=True))
        return cls(
            order,
            tuple(spline_matrix(coarse, fine.coordinates) for coarse, fine in pairs),
            *spline_factors(knots[0], rig.axes[0].coordinates),
            tuple(spline_matrix(fine, coarse.coordinates) for coarse, fine in pairs),
            tuple(tuple(row.tolist()) for row in rows),
        )

    def arrange(self, probes: jax.Array) -> jax.Array:
        """From (time, probe) to (time, *rows)."""
        return jnp.take(probes, self.order, axis=1, mode="clip")

    def spread(self, values: jax.Array) -> jax.Array:
        """I_s, from (time, *rows) to (time, *space).

        The last step reads four rows a node, which XLA fuses with whatever uses the result. A
        matrix product there would write a whole field to memory first.
        """
        wide = along_space((self.with_slopes, *self.spreading[1:]), values)
        count, rows, *rest = wide.shape
        columns = rows * jnp.arange(count)[:, None, None] + self.hermite.columns
        return Stencil(columns, self.hermite.weights)(wide.reshape(count * rows, *rest))

    def read(self, field: jax.Array) -> jax.Array:
        """S_s, from (time, *space) to (time, *rows)."""
        return along_space(self.reading, field)

    def missed(self, field: jax.Array) -> jax.Array:
        """What the spline misses of a field: (I − I_s S_s) z."""
        return field - self.spread(self.read(field))

    def cells(self, number: int, axis: Axis) -> np.ndarray:
        """Label the nodes of an axis, alike if they lie alike in cells of the same width."""
        rows, nodes = np.array(self.rows[number]), np.arange(len(axis))
        turn = len(axis) if axis.period else np.inf
        edges = np.concatenate([[rows[-1] - turn], rows, [rows[0] + turn]])
        cell = np.searchsorted(edges, nodes, side="right") - 1
        distances = np.stack([nodes - edges[cell], edges[cell + 1] - nodes], 1)
        distances[distances[:, 0] == 0] = 0
        return np.unique(distances.round(2), axis=0, return_inverse=True)[1].ravel()


def along_space(matrices: Sequence[Array], values: jax.Array) -> jax.Array:
    """Apply a matrix along each space axis. The last product leaves the result in order."""
    for number, matrix in enumerate(matrices):
        values = multiply_along(matrix, values, 1 + number)
    return values


def _rows(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct places among `nodes`, and the one that each node stands at."""
    distinct = np.unique(nodes)
    apart = (later for earlier, later in itertools.pairwise(distinct) if later - earlier > ON_NODE)
    rows = np.array([distinct[0], *apart])
    return rows, np.searchsorted(rows, nodes, side="right") - 1
