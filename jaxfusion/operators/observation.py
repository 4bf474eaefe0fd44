"""The observation operator H, which reads a field as the instruments do."""

import functools
import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import pytree, static
from jaxfusion.data.axes import ON_NODE, ON_TICK, Axis, as_axes, as_coordinates, fractional_index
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
    cubic along each axis. Positions in JAX arrays may be traced and differentiated. They are not
    moved onto a node within 1% of a spacing, as others are, and if one that is traced lies outside
    the field, it reads NaN.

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
    names, shapes = [axis.name for axis in axes], {_shape(x) for x in positions.values()}
    if set(positions) != set(names) or len(shapes) > 1 or len(shapes.pop()) != 1:
        raise InputError(f"give the positions as one list for each of {names}, all of one length.")
    if any(isinstance(x, jax.Array) for x in jax.tree.leaves(dict(positions))):
        stencil = _differentiable(axes, [jnp.asarray(positions[name], float) for name in names])
    else:
        nodes = np.stack([axis.locate(positions[axis.name]) for axis in axes], 1)
        finite = np.isfinite(nodes).all(1, keepdims=True)
        columns, weights = node_stencil(axes, np.where(finite, nodes, 0))
        stencil = Stencil(columns, np.where(finite, weights, np.nan))
    traced = isinstance(stencil.weights, jax.core.Tracer)
    if not traced and (outside := np.isnan(stencil.weights).any(1)).any():
        raise InputError(
            f"probe {np.argmax(outside)} stands outside the field, so it reads no part of it. "
            "Leave it out."
        )
    return stencil


def _shape(values: Any) -> Shape:
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(values))
    return jnp.asarray(values).shape if traced else np.shape(values)


@functools.partial(jax.jit, static_argnames="axes")
def _differentiable(axes: tuple[Axis, ...], positions: list[jax.Array]) -> Stencil:
    """The stencil of `node_stencil`, in JAX."""
    count = len(positions[0])
    columns, weights = jnp.zeros((count, 1), int), jnp.ones((count, 1))
    for axis, position in zip(axes, positions, strict=True):
        nodes, shares = _cubic(axis, position)
        columns = (columns[:, :, None] * len(axis) + nodes[:, None]).reshape(count, -1)
        weights = (weights[:, :, None] * shares[:, None]).reshape(count, -1)
    return Stencil(columns, weights)


def _cubic(axis: Axis, position: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The nodes (probe, 4) around positions along one axis, and Lagrange's weights for them."""
    size, width = len(axis), 4 if axis.period else min(4, len(axis))
    nodes = axis.direction * (axis.coordinates - axis.coordinates[0])
    along = axis.direction * (position - axis.coordinates[0])
    if axis.period:
        nodes, along = np.append(nodes, axis.period), along % axis.period
    index = jnp.where(jnp.isclose(along, 0), 0.0, jnp.inf)
    if len(nodes) > 1:
        rising = jnp.asarray(nodes)
        cell = jnp.clip(jnp.searchsorted(rising, along, "right") - 1, 0, len(nodes) - 2)
        index = cell + (along - rising[cell]) / jnp.diff(rising)[cell]
    first = jnp.floor(index).astype(int) - (width - 1) // 2
    first = first if axis.period else jnp.clip(first, 0, size - width)
    weights = jnp.ones((len(index), width))
    for k, other in itertools.permutations(range(width), 2):
        weights = weights.at[:, k].multiply((index - first - other) / (k - other))
    inside = (index >= -ON_NODE) & (index <= len(nodes) - 1 + ON_NODE)
    return (first[:, None] + np.arange(width)) % size, jnp.where(inside[:, None], weights, jnp.nan)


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
