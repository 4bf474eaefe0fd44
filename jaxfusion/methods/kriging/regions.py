"""Grouping tiles into regions, each with its own kernel."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxfusion.methods.kriging.drift import Drift, DriftFinder
from jaxfusion.methods.kriging.training_set import TrainingSet

_MOST_REGIONS = 32
_EVEN_ENOUGH = 0.04
"""An axis is cut until its statistics, mostly logarithms, vary this little within a region."""
_FEWEST_VALUES = 150
"""A region is no smaller than holds so many independent values, over all the snapshots."""


class Region(NamedTuple):
    """A part of the grid whose flow is taken to be homogeneous.

    Attributes:
        mask: (*space), its nodes.
        drift: how its flow moves.
        probed: (variable,), whether probes measure each there.
    """

    mask: np.ndarray
    drift: Drift
    probed: np.ndarray


def divide(training: TrainingSet, homogeneous: Sequence[int]) -> tuple[np.ndarray, list[Region]]:
    """Return the number of each tile's region, and the regions."""
    layout, find_drift = training.layout, DriftFinder(training)
    tiling = layout.tiling
    seen = np.reshape(training.layout.seen.any(0), tiling.shape)
    rows = tiling.rows
    variation = np.array(
        [
            0 if axis in homogeneous or size == 1 else _variation(training, axis)
            for axis, size in enumerate(rows)
        ]
    )
    values = training.independent_values(seen) * training.columns.shape[1]
    most = min(_MOST_REGIONS, math.ceil(math.prod(rows) / 3), values / _FEWEST_VALUES)
    counts = np.ones(len(rows), int)
    while True:
        room = (counts < rows) & (counts.prod() // counts * (counts + 1) <= most)
        need = variation / counts * room
        if need.max() < _EVEN_ENOUGH:
            break
        counts[np.argmax(need)] += 1
    bands = [np.arange(size) * count // size for size, count in zip(rows, counts, strict=True)]
    labels = np.ravel_multi_index(np.meshgrid(*bands, indexing="ij"), tuple(counts)).ravel()

    masks = np.zeros((counts.prod(), seen.size), bool)
    for label, nodes, shares in zip(labels, *tiling.shares(), strict=True):
        masks[label, nodes[shares > 0]] = True
    masks &= seen.ravel()
    kept = np.flatnonzero(masks.any(1))  # A region with no data joins a neighbour.
    regions = []
    for mask in masks[kept].reshape(-1, *seen.shape):
        probed = np.isin(np.arange(len(layout.seen)), layout.wire_variable[layout.wires_near(mask)])
        regions.append(Region(mask, find_drift(mask), probed))
    return np.argmin(abs(labels[:, None] - kept), 1), regions


def _variation(training: TrainingSet, axis: int) -> float:
    """Return how much the length scales, the rms and the mean vary along an axis."""
    shape, scaling = training.layout.tiling.shape, training.scalings[0]
    rms = np.where(training.layout.seen, scaling.rms, np.nan).reshape(-1, *shape)
    mean = np.reshape(scaling.mean, rms.shape) / (10 * np.nanmedian(rms))
    features = np.concatenate([np.log(training.lengths), np.log(rms) / 2, mean + 0 * rms])
    features = np.moveaxis(features, 1 + axis, 1).reshape(len(features), shape[axis], -1)
    known = np.isfinite(features)
    profiles = np.ma.array(np.nansum(features, 2), mask=~known.any(2)) / np.maximum(known.sum(2), 1)
    return float(profiles.std(1).sum())
