"""Averages over a record, block by block, in float64."""

from collections.abc import Sequence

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


def pool(values: np.ndarray, axis: int, labels: np.ndarray) -> np.ndarray:
    """Give the entries along an axis that share a label their common mean."""
    alike = labels[:, None] == labels
    averaged = np.tensordot(alike / alike.sum(1, keepdims=True), values, (1, axis))
    return np.moveaxis(averaged, 0, axis)
