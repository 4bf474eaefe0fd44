"""The observation operator H, which reads a field as the instruments do."""

from collections.abc import Iterable, Mapping

import chex
import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import pytree, static
from jaxfusion.data.axes import ON_TICK, Axis, as_axes, as_coordinates, fractional_index
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.base import LinearOperator, Shape
from jaxfusion.operators.readings import node_stencil
from jaxfusion.operators.sampling import resampling


def observation(
    times: ArrayLike,
    axes: Iterable[Axis] | Mapping[str, ArrayLike],
    read_at: ArrayLike,
    positions: Mapping[str, ArrayLike] | None = None,
) -> LinearOperator:
    """Build H, which takes snapshots of a field (time, *space), or reads it at some probes.

    A reading on a node and an instant of the field is that value. Any other is interpolated by a
    cubic along each axis.

    Args:
        times: (time,), the field's instants.
        axes: its space axes, or their coordinates by name.
        read_at: (reading,), the instants at which it is read.
        positions: the probes' coordinates (probe,) along each axis. With none, all nodes are read.

    Returns:
        An operator that gives (reading, *space), or with `positions` (reading, probe).

    >>> H = observation([0, 1, 2], {"x": [0, 10]}, [0, 2], {"x": [5]})
    >>> H(np.arange(6.0).reshape(3, 2)).tolist()
    [[0.5], [4.5]]
    """
    times, axes = as_coordinates(times, "the field's times"), as_axes(axes)
    read_at = as_coordinates(read_at, "the times of the readings")
    index = fractional_index(times, read_at, ON_TICK)
    if index[0] < 0 or index[-1] > len(times) - 1:
        raise InputError(
            f"the readings run from {read_at[0]:.12g} to {read_at[-1]:.12g}, but the field only "
            f"from {times[0]:.12g} to {times[-1]:.12g}. Leave out those beyond it."
        )
    in_space = None if positions is None else _at_positions(axes, positions)
    return Observation(resampling(times, read_at), in_space, (len(times), *map(len, axes)))


def _at_positions(axes: tuple[Axis, ...], positions: Mapping[str, ArrayLike]) -> Stencil:
    names, shapes = [axis.name for axis in axes], {np.shape(x) for x in positions.values()}
    if set(positions) != set(names) or len(shapes) > 1 or len(shapes.pop()) != 1:
        raise InputError(f"give the positions as one list for each of {names}, all of one length.")
    nodes = np.stack([axis.locate(positions[axis.name]) for axis in axes], 1)
    outside = ~np.isfinite(nodes).all(1)
    columns, weights = node_stencil(axes, np.where(outside[:, None], 0, nodes))
    if (outside := outside | np.isnan(weights).any(1)).any():
        raise InputError(
            f"probe {np.argmax(outside)} stands outside the field, so it reads no part of it. "
            "Leave it out."
        )
    return Stencil(columns, weights)


@pytree
class Observation(LinearOperator):
    """Interpolation in time, and then among the flattened nodes unless all are read."""

    in_time: Stencil
    in_space: Stencil | None
    input_shape: Shape = static()

    def apply(self, x: jax.Array) -> jax.Array:
        chex.assert_shape(x, self.input_shape)
        x = self.in_time(x)
        return x if self.in_space is None else self.in_space(x.reshape(len(x), -1).T).T
