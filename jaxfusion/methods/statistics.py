"""Averages over a record, block by block, in float64."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxfusion.data.blocks import Record, walk
from jaxfusion.methods.contract import refuse_nan


def mean_field(snapshots: Record, homogeneous: Sequence[int], method: str, name: str) -> np.ndarray:
    """The mean over time and the homogeneous axes, on the whole grid."""
    total = np.zeros(snapshots.shape[1:])
    for _, block in walk(snapshots):
        total += block.sum(0, np.float64)
    refuse_nan(method, total[None], f"snapshots of {name!r}")
    pooled = total.mean(tuple(homogeneous), keepdims=True) / snapshots.shape[0]
    return np.broadcast_to(pooled, total.shape)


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
