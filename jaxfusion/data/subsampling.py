"""Measuring a known flow as a lab would."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxfusion._support.errors import InputError, naming
from jaxfusion.data.blocks import LazyRecord, Record, cut, instant_bytes
from jaxfusion.data.fields import Field, Reconstruction, as_field
from jaxfusion.data.measurements import Measurements


def subsample(
    truth: Field | Reconstruction,
    space_ratio: int,
    time_ratio: int,
    *,
    probed: Iterable[str] | None = None,
) -> Measurements:
    """Measure a known flow as a lab would, with snapshots and a lattice of probes.

    Args:
        truth: the resolved flow. If it is read lazily, so is the result.
        space_ratio: the nodes from one probe to the next. The probes start at the first node of a
            periodic axis, and have equal margins on any other.
        time_ratio: the instants from one snapshot to the next, starting at the first instant.
        probed: the variables that the probes measure. The default is all.

    Returns:
        The snapshots and the probes, with no noise.
    """
    truth = as_field(truth)
    probed = list(truth.values if probed is None else probed)
    with naming(truth.source):
        for what, ratio in (("space", space_ratio), ("time", time_ratio)):
            if not isinstance(ratio, int | np.integer) or ratio < 1:
                raise InputError(f"the {what} ratio is {ratio!r}. Give a whole number from 1 up.")
        if strangers := sorted(set(probed) - truth.values.keys()):
            raise InputError(f"there is no variable {strangers}. Choose from {list(truth.values)}.")
    kept = [
        slice(0 if axis.period else (len(axis) - 1) % space_ratio // 2, None, space_ratio)
        for axis in truth.axes
    ]
    lattice = np.meshgrid(
        *(axis.coordinates[nodes] for axis, nodes in zip(truth.axes, kept, strict=True)),
        indexing="ij",
    )
    return Measurements(
        snapshots={name: _every(record, time_ratio) for name, record in truth.values.items()},
        snapshot_times=truth.times[::time_ratio],
        axes=truth.axes,
        probes={name: _at_nodes(truth.values[name], kept, lattice[0].size) for name in probed},
        probe_times=truth.times,
        positions={axis.name: at.ravel() for axis, at in zip(truth.axes, lattice, strict=True)},
        units=truth.units,
        source=truth.source,
    )


def _every(record: Record, ratio: int) -> Record:
    def read(run: slice) -> np.ndarray:
        return np.array(record[run.start * ratio : run.stop * ratio : run.step * ratio])

    count = len(range(0, record.shape[0], ratio))
    return _lazy_like(record, LazyRecord(read, (count, *record.shape[1:]), record.dtype))


def _at_nodes(record: Record, kept: Sequence[slice], probes: int) -> Record:
    def read(run: slice) -> np.ndarray:
        instants = range(record.shape[0])[run]
        series = np.empty((len(instants), probes), record.dtype)
        for block in cut(len(instants), instant_bytes([record])):
            part = instants[block]
            values = record[part.start : part.stop : part.step]
            series[block] = values[:, *kept].reshape(-1, probes)
        return series

    return _lazy_like(record, LazyRecord(read, (record.shape[0], probes), record.dtype))


def _lazy_like(original: Record, derived: LazyRecord) -> Record:
    return derived if isinstance(original, LazyRecord) else derived[:]
