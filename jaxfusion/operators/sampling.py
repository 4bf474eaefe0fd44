"""Subsampling: the paper's S_t and S_s."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import ON_TICK, fractional_index
from jaxfusion.operators.axiswise import Stencil, along_axis, axis_length
from jaxfusion.operators.base import LinearOperator


def sampling(shape: Sequence[int], axis: int, kept: ArrayLike | slice) -> LinearOperator:
    """Keep some indices along one axis.

    Args:
        shape: the shape of the input.
        axis: the number of the axis.
        kept: the indices (index,), a mask or a slice.

    Returns:
        An operator that gives `shape`, but with only those along `axis`.

    >>> sampling((5,), 0, slice(None, None, 2))(np.arange(5.0)).tolist()
    [0.0, 2.0, 4.0]
    """
    size = axis_length(shape, axis)
    try:
        columns = np.arange(size)[kept if isinstance(kept, slice) else np.asarray(kept)]
    except IndexError as error:
        raise InputError(f"cannot sample axis {axis} of shape {tuple(shape)}: {error}.") from None
    return along_axis(
        shape, axis, size, Stencil(columns.reshape(-1, 1), np.ones((columns.size, 1)))
    )


def resampling(times: np.ndarray, wanted: np.ndarray, width: int = 4) -> Stencil:
    """Read a well-resolved signal between its samples, from a polynomial through `width` of them.

    The time of a sample reads that sample alone, and one past an end reads the end.
    """
    index = np.clip(fractional_index(times, wanted, ON_TICK), 0, len(times) - 1)
    on_sample = index == np.round(index)
    if on_sample.all():
        return Stencil(index.astype(int)[:, None], np.ones((len(index), 1)))
    wanted = np.where(on_sample, times[np.round(index).astype(int)], wanted)
    width = min(width, len(times))
    first = np.clip(np.floor(index).astype(int) - (width - 1) // 2, 0, len(times) - width)
    columns = first[:, None] + np.arange(width)
    knots = times[columns]
    weights = np.ones(columns.shape)
    for k in range(width):
        for other in set(range(width)) - {k}:
            weights[:, k] *= (wanted - knots[:, other]) / (knots[:, k] - knots[:, other])
    return Stencil(columns, weights)
