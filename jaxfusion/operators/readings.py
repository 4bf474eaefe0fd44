"""Reading each instrument where the other measured."""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxfusion.data.axes import Axis
from jaxfusion.data.blocks import Record, cut, instant_bytes
from jaxfusion.data.geometry import probe_nodes, sampled
from jaxfusion.data.measurements import Measurements
from jaxfusion.operators.sampling import resampling


def paired_readings(
    measured: Measurements, name: str, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return up to `most` shared instants, and both instruments' readings (instant, probe)."""
    times, probe_times = measured.snapshot_times, measured.probe_times
    shared = np.flatnonzero(sampled(probe_times, times))
    shared = shared[np.linspace(0, len(shared) - 1, min(most, len(shared))).astype(int)]
    in_snapshots = snapshots_at_probes(measured, name, shared)
    return times[shared], in_snapshots, at_times(measured.probes[name], probe_times, times[shared])


def snapshots_at_probes(measured: Measurements, name: str, instants: np.ndarray) -> np.ndarray:
    """Read some snapshots where the probes stand, (instant, probe)."""
    columns, weights = node_stencil(measured.axes, probe_nodes(measured))
    in_snapshots = np.empty((len(instants), measured.probe_count))
    for row, instant in enumerate(instants):
        in_snapshots[row] = weighted(
            np.ravel(measured.snapshots[name][instant])[columns], weights, 1
        )
    return in_snapshots


def at_times(record: Record, times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Read well-resolved series (time, probe) at other times, a block at a time."""
    reading = resampling(times, wanted)
    columns, weights = np.asarray(reading.columns), np.asarray(reading.weights)
    values = np.empty((len(wanted), record.shape[1]), record.dtype)
    for run in cut(len(times), instant_bytes([record])):
        here = (columns[:, 0] >= run.start) & (columns[:, 0] < run.stop)
        if here.any():
            first = columns[here].min()
            block = np.asarray(record[first : columns[here].max() + 1])
            values[here] = weighted(block[columns[here] - first], weights[here, :, None], 1)
    return values


def node_stencil(axes: Sequence[Axis], nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cubic interpolation of a flattened snapshot at `nodes`, as columns and weights (point, k).

    The weights of a point outside the grid are NaN.
    """
    lines = []
    for axis, index in zip(axes, nodes.T, strict=True):
        margin = 2 if axis.period else 0
        indices = np.arange(-margin, len(axis) + margin + bool(margin), dtype=float)
        reading = resampling(indices, index)
        outside = (index < indices[0]) | (index > indices[-1])
        weights = np.where(outside[:, None], np.nan, reading.weights)
        lines.append(list(zip((reading.columns.T - margin) % len(axis), weights.T, strict=True)))
    corners = [tuple(zip(*corner, strict=True)) for corner in itertools.product(*lines)]
    shape = tuple(map(len, axes))
    return (
        np.stack([np.ravel_multi_index(index, shape) for index, _ in corners], 1),
        np.stack([np.prod(weights, 0) for _, weights in corners], 1),
    )


def weighted(values: np.ndarray, weights: np.ndarray, axis: int) -> np.ndarray:
    """A weighted sum, which a NaN of weight zero does not spoil."""
    return (np.where(weights == 0, 0, values) * weights).sum(axis)
