"""Finite differences along one axis, on grids that may be stretched, falling, periodic or masked.

The derivative at a node is that of the polynomial through the nodes within `reach` of it. The
stencil stops at an end, a mask or a pause, so it never reads across a body.
"""

import math
from collections.abc import Sequence
from typing import Any

import chex
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.axes import Axis, as_coordinates
from jaxfusion.data.geometry import paused
from jaxfusion.operators.axiswise import axis_length
from jaxfusion.operators.base import LinearOperator, Shape


@pytree(tag="jaxfusion.Derivative")
class Derivative(LinearOperator):
    """(D x)ᵢ = Σₖ wᵢₖ (xᵢ₊ₖ − xᵢ). Differences keep a large mean from costing any precision.

    Attributes:
        weights: w (offset, ...) for k = −reach, ..., −1, 1, ..., reach. Each broadcasts against x.
        known: the nodes that are read, or None for all.
        defined: the nodes with enough neighbours for a derivative. At the others it is zero.
        axis: the axis of x, counted from the last, so that `apply` also takes a batch of arrays.
        periodic: whether the last node is a neighbour of the first.
    """

    weights: Array
    known: Array | None
    defined: Array
    axis: int = static()
    periodic: bool = static()
    input_shape: Shape = static()

    def apply(self, x: Any) -> Any:
        """Return D x. A NumPy array stays one, unless the weights are on a device."""
        chex.assert_axis_dimension(x, self.axis, self.input_shape[self.axis])
        on_host = isinstance(x, np.ndarray) and isinstance(self.weights, np.ndarray)
        xp: Any = np if on_host else jnp
        if self.known is not None:
            x = xp.where(self.known, x, 0)
        reach, size = len(self.weights) // 2, x.shape[self.axis]
        widths = [(0, 0)] * x.ndim
        widths[self.axis] = (reach, reach)
        padded = xp.pad(x, widths, "wrap" if self.periodic else "constant")
        trailing = (slice(None),) * (-1 - self.axis)
        terms = [
            weight * (padded[..., start : start + size, *trailing] - x)
            for start, weight in zip(
                reach + offsets(reach), xp.asarray(self.weights, x.dtype), strict=True
            )
        ]
        return sum(terms[1:], terms[0])


def derivative(
    shape: Sequence[int],
    coordinates: Axis | ArrayLike,
    *,
    axis: int = 0,
    order: int = 1,
    reach: int = 2,
    mask: ArrayLike | None = None,
) -> Derivative:
    """Differentiate along one axis, by finite differences.

    Args:
        shape: the shape of the arrays.
        coordinates: the coordinates of the nodes along the axis. An `Axis` may be periodic.
        axis: the axis to act along.
        order: 1 for the first derivative, 2 for the second.
        reach: the neighbours used on each side. The first derivative's error falls as the spacing
            to the power 2 × reach, and to the power `reach` at an end or beside a mask.
        mask: True at the nodes with no value, which may hold NaN. It has the last axes of `shape`.

    Returns:
        The operator. It gives zero at masked nodes, and at those with too few neighbours.

    >>> x = np.array([0.0, 1.0, 3.0, 4.0])
    >>> derivative((4,), x)(x**2).round(4).tolist() == [0, 2, 6, 8]
    True
    """
    if isinstance(coordinates, Axis):
        nodes, period = coordinates.coordinates, coordinates.period
        closing = None if period is None else nodes[0] + coordinates.direction * period - nodes[-1]
    else:
        nodes, closing = as_coordinates(coordinates, "coordinates", may_fall=True), None
    steps = np.append(np.diff(nodes), np.nan if closing is None else closing)
    return _differences(tuple(shape), steps, axis, order, reach, mask)


def time_derivative(
    shape: Sequence[int], times: ArrayLike, *, step: float | None = None, reach: int = 2
) -> Derivative:
    """Differentiate along the first axis, and never across a pause of the clock.

    The operator's arrays have the same shapes for any times, so it can be part of a model's plan.

    Args:
        shape: the shape of the arrays (time, ...).
        times: their instants, rising.
        step: the clock's usual step, by which a pause is judged. The default is that of `times`.
        reach: as for `derivative`.

    Returns:
        The operator. It gives zero at an instant that has a pause on each side.
    """
    times = as_coordinates(times, "times")
    pauses = paused(times, (times[1:] + times[:-1]) / 2, step)
    steps = np.append(np.where(pauses, np.nan, np.diff(times)), np.nan)
    return _differences(tuple(shape), steps, 0, 1, reach, None)


def offsets(reach: int) -> np.ndarray:
    """The places of a node's neighbours, in the order of `Derivative.weights`."""
    return np.delete(np.arange(-reach, reach + 1), reach)


def _differences(
    shape: Shape, steps: np.ndarray, axis: int, order: int, reach: int, mask: ArrayLike | None
) -> Derivative:
    """`steps` lead from each node to the next, and from the last to the first. NaN is a break."""
    if axis_length(shape, axis) != len(steps):
        raise InputError(f"axis {axis} of shape {shape} does not have {len(steps)} entries.")
    if not 1 <= order <= 2 * reach:
        raise InputError(
            f"a stencil that reaches {reach} nodes has no derivative of order {order}."
        )
    axis = axis % len(shape) - len(shape)
    along = (-1,) + (1,) * (-1 - axis)
    linked, known = np.isfinite(steps).reshape(along), None
    if mask is not None and np.any(mask):
        known = ~np.asarray(mask, bool)
        if known.shape != shape[-known.ndim :] or known.ndim < -axis:
            raise InputError(
                f"the mask has shape {known.shape}. Give it the last axes of {shape}, "
                "including the one to differentiate along."
            )
        linked = linked & known & np.roll(known, -1, axis)
    before = np.cumprod([np.roll(linked, k + 1, axis) for k in range(reach)], 0).sum(0)
    after = np.cumprod([np.roll(linked, -k, axis) for k in range(reach)], 0).sum(0)
    node = np.arange(len(steps)).reshape(along)
    weights = np.moveaxis(_weights(steps, order, reach)[before, after, node], -1, 0)
    periodic = bool(np.isfinite(steps[-1]))
    return Derivative(weights, known, before + after >= order, axis, periodic, shape)


def _weights(steps: np.ndarray, order: int, reach: int) -> np.ndarray:
    """The weights (before, after, node, offset), for each number of neighbours on each side."""
    places = offsets(reach)
    steps = np.where(np.isfinite(steps), steps, steps[np.isfinite(steps)][:1].sum() or 1.0)
    behind = -np.cumsum([np.roll(steps, k + 1) for k in range(reach)], 0)
    ahead = np.cumsum([np.roll(steps, -k) for k in range(reach)], 0)
    distances = np.concatenate([behind[::-1], ahead]).T / steps[:, None]
    table = np.zeros((reach + 1, reach + 1, len(steps), 2 * reach))
    for before, after in np.ndindex(reach + 1, reach + 1):
        if before + after >= order:
            used = (-before <= places) & (places <= after)
            powers = np.arange(1, before + after + 1)
            # Σₖ wₖ dₖᵖ is order! for p = order, and zero for the other powers.
            moments = math.factorial(order) * (powers == order)
            solved = np.linalg.solve(distances[:, None, used] ** powers[:, None], moments)
            table[before, after][:, used] = solved / steps[:, None] ** order
    return table
