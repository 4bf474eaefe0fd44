"""The delay embedding: a sensor's history around each of some instants."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import pytree, static
from jaxfusion.data.axes import as_coordinates, fractional_index, typical_step
from jaxfusion.data.geometry import paused
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.base import LinearOperator, Shape


@pytree
class DelayEmbedding(LinearOperator):
    """A moving sum of `width` samples, and a stencil (instant, delay, 4) that reads it."""

    stencil: Stencil
    width: int = static()
    input_shape: Shape = static()

    def apply(self, x: jax.Array) -> jax.Array:
        return self.stencil(self.moving_sum(x))

    def moving_sum(self, x: jax.Array) -> jax.Array:
        """Return the sum of each sample and those after it, which is what the stencil reads."""
        if self.width > 1:
            others = x.ndim - 1
            window, padding = (self.width, *[1] * others), [(0, self.width - 1), *[(0, 0)] * others]
            x = jax.lax.reduce_window(x, 0.0, jax.lax.add, window, (1,) * x.ndim, padding)
        return jnp.asarray(x)

    def on_host(self, x: np.ndarray) -> np.ndarray:
        """The same map of an array (time, channel) in NumPy, which compiles nothing."""
        columns, weights = np.asarray(self.stencil.columns), np.asarray(self.stencil.weights)
        totals = np.zeros((len(x) + 1, x.shape[1]))
        np.cumsum(x, 0, np.float64, totals[1:])
        result = np.zeros((*columns.shape[:-1], x.shape[1]), x.dtype)
        for tap in np.flatnonzero(weights.any((0, 1))):
            first = columns[..., tap]
            sums = totals[np.minimum(first + self.width, len(x))] - totals[first]
            result += weights[..., tap, None] * sums
        return result


def delay_embedding(
    shape: Sequence[int],
    times: ArrayLike,
    instants: ArrayLike,
    delays: ArrayLike,
    average: float = 0.0,
) -> LinearOperator:
    """Read a record at each instant plus each delay, by cubic interpolation between its samples.

    Args:
        shape: the shape of the record, (time, ...).
        times: the record's clock, which may pause.
        instants: the times whose history is wanted.
        delays: what to add to each instant. A positive delay reads the future.
        average: the duration of a moving average to take first, against noise and aliasing.

    Returns:
        An operator that gives (instant, delay, ...). An entry is 0 where it would read past an
        end of the record or into a pause, so the image of ones tells which entries are measured.

    >>> embed = delay_embedding((5,), np.arange(5.0), instants=[2.0, 4.0], delays=[-1.0, 0.0, 1.0])
    >>> embed(np.arange(10.0, 15.0)).tolist()
    [[11.0, 12.0, 13.0], [13.0, 14.0, 0.0]]
    """
    times = as_coordinates(times, "the record's times")
    if len(times) < 2 or tuple(shape[:1]) != times.shape:
        raise InputError(
            f"the record has shape {tuple(shape)} and {len(times)} times. "
            "Give a time for each entry of its first axis, and at least two."
        )
    wanted = np.add.outer(np.ravel(instants), np.ravel(delays)).astype(np.float64)
    if not (np.isfinite(wanted).all() and 0 <= average < math.inf):
        raise InputError("give finite instants and delays, and an average of 0 or longer.")
    return embedding(tuple(shape), times, wanted, average, typical_step(times))


def embedding(
    shape: Shape, times: np.ndarray, wanted: np.ndarray, average: float, tick: float
) -> DelayEmbedding:
    """Read at the times `wanted`, (instant, delay), from a clock whose usual step is `tick`."""
    width = max(1, math.floor(average / tick + 0.49))  # Not 0.5, which rounding could tip.
    index = fractional_index(times, wanted, 1e-6)
    starts = run_starts(times, tick)
    run = np.clip(np.searchsorted(starts, index, side="right") - 1, 0, len(starts) - 2)
    first, last = starts[run], starts[run + 1] - width
    index = np.round(index - (width - 1) / 2, 6)  # Rounding must not put an end out of reach.
    measured = (index >= first) & (index <= last)

    f = (index - np.floor(index))[..., None]
    lagrange = (
        -f * (f - 1) * (f - 2) / 6,
        (f + 1) * (f - 1) * (f - 2) / 2,
        -(f + 1) * f * (f - 2) / 2,
        (f + 1) * f * (f - 1) / 6,
    )
    weights = np.concatenate(lagrange, -1) * (measured[..., None] / width)
    columns = np.floor(index)[..., None] + np.arange(-1, 3)
    columns = np.clip(columns, first[..., None], np.maximum(first, last)[..., None])
    return DelayEmbedding(Stencil(columns.astype(np.int32), weights), width, shape)


def run_starts(times: np.ndarray, tick: float) -> np.ndarray:
    """The first sample of each run between a clock's pauses, and then the number of samples."""
    long = np.flatnonzero(np.diff(times) > 2 * tick)
    pauses = long[paused(times, (times[long] + times[long + 1]) / 2, tick)]
    return np.r_[0, pauses + 1, len(times)]
