"""Means and variances over a record, block by block and in float64, and their pooling in space."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxfusion.data.blocks import Record, walk


class Moments(NamedTuple):
    """The number of finite samples at each node or channel, their mean, and their variance."""

    samples: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def moments(record: Record) -> Moments:
    """Return the moments over time of a record (time, ...). With no finite sample they are 0."""
    origin = np.full(record.shape[1:], np.nan)
    samples, total, squares = np.zeros((3, *record.shape[1:]))
    for _, block in walk(record):
        finite = np.isfinite(block)
        # Sums about a sample are exactly 0 for a constant, and lose no digits to a large mean.
        if np.isnan(origin).any():
            first = np.take_along_axis(block, finite.argmax(0)[None], 0)[0]
            origin = np.where(np.isnan(origin) & np.isfinite(first), first, origin)
        shifted = block - origin
        shifted[~finite] = 0
        samples += finite.sum(0)
        total += shifted.sum(0)
        squares += np.einsum("t...,t...->...", shifted, shifted)
    shift, squares = total / np.maximum(samples, 1), squares / np.maximum(samples, 1)
    return Moments(samples, np.nan_to_num(origin) + shift, np.maximum(squares - shift**2, 0))


def pooled_mean(values: np.ndarray, homogeneous: Sequence[int]) -> np.ndarray:
    """Average the finite values of (time, *space) over time and over the homogeneous axes.

    The homogeneous axes keep a length of one.
    """
    known, axes = np.isfinite(values), (0, *(1 + axis for axis in homogeneous))
    total = np.where(known, values, 0).sum(axes, keepdims=True)
    return (total / np.maximum(known.sum(axes, keepdims=True), 1))[0].astype(values.dtype)


def pool(
    values: np.ndarray, labels: Mapping[int, np.ndarray], mask: np.ndarray | None = None
) -> np.ndarray:
    """Give the nodes that share a label along each of some axes their common mean.

    Args:
        values: (*space).
        labels: for each axis to pool along, a label for each of its nodes.
        mask: the nodes that do not count, (*space). A group with no others keeps its values.
    """
    counted = np.ones(values.shape) if mask is None else ~mask
    sums = np.stack([values * counted, counted])
    for axis, along in labels.items():
        alike = (along[:, None] == along).astype(float)
        sums = np.moveaxis(np.tensordot(alike, sums, (1, 1 + axis)), 0, 1 + axis)
    total, count = sums
    return np.where(count > 0, total / np.maximum(count, 1), values)
