"""The matrices of the regression, as float64 records that are read on demand."""

import math

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.blocks import LazyRecord, Record, cut, instant_bytes
from jaxfusion.data.geometry import FEWEST_SNAPSHOTS, Clocks, Rig, sampled
from jaxfusion.data.measurements import Measurements, probe_label
from jaxfusion.methods.contract import refuse_nan
from jaxfusion.operators.readings import at_times, node_stencil, weighted


def shared_snapshots(clocks: Clocks) -> range:
    """The snapshots that were taken while the probes ran."""
    first = int(np.searchsorted(clocks.snapshots, clocks.probes[0]))
    shared = range(first, int(np.searchsorted(clocks.snapshots, clocks.probes[-1], side="right")))
    if len(shared) < FEWEST_SNAPSHOTS:
        raise InputError(
            f"'lse' learns from the snapshots taken while the probes ran. There are {len(shared)}, "
            f"and it needs {FEWEST_SNAPSHOTS}. Use a longer record, or check the two clocks."
        )
    if not sampled(clocks.probes, clocks.snapshots[shared]).all():
        raise InputError(
            "some snapshots were taken while the probes paused, and 'lse' cannot learn from those. "
            "Leave them out, or use the method 'kriging'."
        )
    return shared


def flat_snapshots(measured: Measurements, name: str, used: range) -> Record:
    """X, as (snapshot, node)."""
    record = measured.snapshots[name]
    nodes = math.prod(record.shape[1:])

    def read(run: slice) -> np.ndarray:
        part = used[run]
        values = np.asarray(record[part.start : part.stop : part.step], np.float64)
        refuse_nan("lse", values, f"snapshots of {name!r}")
        return values.reshape(-1, nodes)

    return LazyRecord(read, (len(used), nodes), np.float64)


def wires_at(measured: Measurements, rig: Rig, ticks: np.ndarray, times: np.ndarray) -> Record:
    """Y at some times, as (time, wire), with the wires of all variables side by side."""

    def read_one(name: str, run: slice) -> np.ndarray:
        values = at_times(measured.probes[name], ticks, times[run])[:, rig.wires[name]]
        refuse_nan("lse", values, f"probes of {name!r}")
        return values

    def read(run: slice) -> np.ndarray:
        return np.hstack([read_one(name, run) for name in rig.columns], dtype=np.float64)

    return LazyRecord(read, (len(times), _wire_count(rig)), np.float64)


def snapshots_at_wires(measured: Measurements, rig: Rig) -> Record:
    """S_s X, as (snapshot, wire): what the snapshots show where the wires stand."""
    columns, weights = node_stencil(rig.axes, rig.nodes)
    for probe in np.concatenate(list(rig.wires.values())):
        if np.isnan(weights[probe]).any():
            raise InputError(
                f"the swapped 'lse' reads the snapshots at the probes, but "
                f"{probe_label(measured, probe)} is outside them. Remove it, or leave swapped off."
            )
    every = range(len(measured.snapshot_times))

    def read_one(name: str, run: slice) -> np.ndarray:
        fields, wires = flat_snapshots(measured, name, every[run]), rig.wires[name]
        bytes_each = instant_bytes([fields]) + weights.nbytes
        blocks = (fields[block] for block in cut(fields.shape[0], bytes_each))
        return np.vstack([weighted(x[:, columns[wires]], weights[wires], 2) for x in blocks])

    def read(run: slice) -> np.ndarray:
        return np.hstack([read_one(name, run) for name in rig.columns])

    return LazyRecord(read, (len(every), _wire_count(rig)), np.float64)


def _wire_count(rig: Rig) -> int:
    return sum(map(len, rig.wires.values()))
