"""From a lab's files to measurements."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion._support.progress import showing_progress
from jaxfusion.data.axes import Axis, axis_numbers
from jaxfusion.data.measurements import Measurements
from jaxfusion.io.atomic import PathLike
from jaxfusion.lab.clocks import on_one_clock
from jaxfusion.lab.hints import Hints
from jaxfusion.lab.probes.wiring import read_probes
from jaxfusion.lab.snapshots.nodes import unrounded
from jaxfusion.lab.snapshots.numbering import list_files
from jaxfusion.lab.snapshots.record import read_snapshots


def read_lab_files(
    snapshots: PathLike | Iterable[PathLike],
    probes: PathLike | None = None,
    positions: PathLike | None = None,
    *,
    snapshot_rate: float | None = None,
    probe_rate: float | None = None,
    snapshot_start: float | None = None,
    periods: Mapping[str, float] | None = None,
    columns: Mapping[str, str | int] | None = None,
    probe_time: str | None = None,
    skip: Iterable[str] = (),
    units: Mapping[str, str] | None = None,
    fill_value: float | None = None,
    axes: Sequence[str] = (),
    spacing: Mapping[str, float] | None = None,
    origin: Mapping[str, float] | None = None,
    scratch: PathLike | None = None,
    progress: bool = False,
) -> Measurements:
    """Read PIV frames and hot-wire samples, as `jaxfusion import` does.

    Every file is read and checked once. The snapshots then wait in a temporary file, from which
    the result reads them as they are sliced. Bad values become NaN, and nothing is repaired.
    docs/lab-formats.md lists the formats.

    Args:
        snapshots: files, folders or patterns.
        probes: the file of the wires' samples.
        positions: a table of each wire's name, coordinates and, optionally, component.
        snapshot_rate: frame numbers a second.
        probe_rate: samples a second.
        snapshot_start: the seconds from the first sample to the first snapshot.
        periods: the period of each periodic axis.
        columns: the snapshots' column or array, by name or by number from 1, that holds any of
            x, y, z, t, u, v, w, or a flag that is 1 for "valid" or for "invalid" vectors.
        probe_time: the probes' column of times.
        skip: columns, arrays and wires to leave out.
        units: those of the snapshots' coordinates and components, whatever the files say.
        fill_value: marks a bad vector if all its components have it, and a bad sample.
        axes: the order of an array's dimensions, from t, x, y, z and "component".
        spacing: the step along each axis of an array without coordinates, negative if it falls.
        origin: the first coordinate along each such axis. The default is 0.
        scratch: the folder for the temporary file. The default is the system's.
        progress: whether to show a progress bar.
    """
    _check_arguments(probes, positions, snapshot_rate, probe_rate, snapshot_start)
    skip = [skip] if isinstance(skip, str) else list(skip)
    hints = Hints(
        {role: str(name) for role, name in (columns or {}).items()},
        skip,
        list(axes),
        spacing or {},
        origin or {},
        units or {},
        fill_value,
        needs_coordinates=probes is not None,
    )
    files = list_files(snapshots, filter(None, (probes, positions)))
    wired = None
    if probes is not None and positions is not None:  # First, since they are the quicker to read.
        wired = read_probes(Path(probes), Path(positions), probe_rate, probe_time, skip)
    with showing_progress(progress):
        record = read_snapshots(files, hints, snapshot_rate, scratch)
    in_seconds = record.timed or snapshot_rate is not None or len(record.times) == 1
    if not in_seconds:
        if wired:
            raise InputError(f"{files[0]}: the snapshots have no times. Give --snapshot-rate.")
        warn("the snapshots have no times, so time counts frames. Give --snapshot-rate.")
    grid = _with_periods(record.first.axes, periods or {})
    stated = {name: unit for name, unit in record.first.units.items() if unit}
    stated["t"] = "s" if in_seconds else "frame"
    elapsed, first_sample = (wired.elapsed, wired.first_sample) if wired else (np.empty(0), 0.0)
    times, probe_times = on_one_clock(
        record.times, record.timed, elapsed, first_sample, snapshot_start
    )
    if wired is None:
        return Measurements(record.records, times, grid, units=stated)
    dtype = next(iter(record.records.values())).dtype
    samples = wired.by_component(record.first.units, dtype, fill_value)
    with naming(positions):
        places = {axis.name: wired.rake.along(axis) for axis in grid}
        wired.rake.mention_distance(grid, record.first.plane)
        names = [wire.name for wire in wired.rake.wires]
        return Measurements(
            record.records, times, grid, samples, probe_times, places, stated, names
        )


def _check_arguments(
    probes: PathLike | None,
    positions: PathLike | None,
    snapshot_rate: float | None,
    probe_rate: float | None,
    snapshot_start: float | None,
) -> None:
    if (probes is None) != (positions is None):
        raise InputError("--probes and --positions go together. Give both, or neither.")
    for option, rate in (("--snapshot-rate", snapshot_rate), ("--probe-rate", probe_rate)):
        if rate is not None and not 0 < rate < math.inf:
            raise InputError(f"{option} is {rate:g}. Give a rate above 0, in Hz.")
    if not math.isfinite(snapshot_start or 0):
        raise InputError(f"--snapshot-start is {snapshot_start}. Give a time in seconds.")


def _with_periods(axes: Sequence[Axis], periods: Mapping[str, float]) -> list[Axis]:
    with naming("--period"):
        axis_numbers(axes, periods)
        return [
            Axis(axis.name, unrounded(axis.coordinates), axis.units, periods.get(axis.name))
            for axis in axes
        ]
