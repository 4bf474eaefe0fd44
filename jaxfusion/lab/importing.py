"""From a lab's files to measurements."""

import dataclasses
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion._support.progress import showing_progress
from jaxfusion.data.axes import Axis, axis_numbers
from jaxfusion.data.blocks import selected
from jaxfusion.data.measurements import Measurements
from jaxfusion.io.atomic import PathLike
from jaxfusion.lab.agreement import check_agreement
from jaxfusion.lab.clocks import is_dated, on_one_clock
from jaxfusion.lab.hints import Hints, check_choices
from jaxfusion.lab.probes.calibration import LAWS, read_calibration
from jaxfusion.lab.probes.channels import Wanted
from jaxfusion.lab.probes.positions import read_rake
from jaxfusion.lab.probes.sensors import Sensors, read_sensors
from jaxfusion.lab.probes.series import Series, record_files
from jaxfusion.lab.probes.signals import as_signals
from jaxfusion.lab.probes.wiring import Probes
from jaxfusion.lab.skipping import Skips
from jaxfusion.lab.snapshots.nodes import unrounded
from jaxfusion.lab.snapshots.numbering import list_files
from jaxfusion.lab.snapshots.record import Snapshots, read_snapshots
from jaxfusion.lab.trigger import EDGES, paired


def read_lab_files(
    snapshots: PathLike | Iterable[PathLike] | None = None,
    probes: PathLike | Iterable[PathLike] | None = None,
    positions: PathLike | None = None,
    *,
    signals: PathLike | Iterable[PathLike] | None = None,
    calibration: PathLike | None = None,
    calibration_law: str | None = None,
    snapshot_rate: float | None = None,
    probe_rate: float | None = None,
    signal_rate: float | None = None,
    snapshot_start: float | None = None,
    trigger: str | int | None = None,
    trigger_edge: str | None = None,
    first_pulse: int | None = None,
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
    """Read PIV frames, hot-wire samples and signals, as `jaxfusion import` does.

    Every file is read and checked once. The snapshots then wait in a temporary file, from which
    the result reads them as they are sliced. Bad values become NaN, and nothing is repaired.
    docs/lab-formats.md lists the formats.

    Args:
        snapshots: files, folders or patterns. Without them, the result holds the sensors alone,
            which a saved model can fuse.
        probes: the file or files of the wires' samples.
        positions: a table of each wire's name, coordinates and, optionally, component.
        signals: the file or files of fast records that need no position, such as pressures.
        calibration: a table of speeds, and of each wire's volts at them. The residual of each fit
            is logged to "jaxfusion", at the level INFO.
        calibration_law: "king" or "polynomial". The default is King's law, unless the
            polynomial's residual is under half of its.
        snapshot_rate: the snapshots' rate in Hz. A gap in the files' numbers is a gap in time.
        probe_rate: the probes' samples a second, and those of signals that have no times.
        signal_rate: the signals' samples a second.
        snapshot_start: the seconds from the first sample to the first snapshot.
        trigger: the channel of the probes or signals whose pulses give the snapshots' times.
        trigger_edge: "rising" or "falling". The default is the edge that leaves the channel's
            resting level.
        first_pulse: the number, from 1, of the first frame's pulse.
        periods: the period of each periodic axis.
        columns: the snapshots' column or array, by name or by number from 1, that holds any of
            x, y, z, t, u, v, w, or a flag that is 1 for "valid" or for "invalid" vectors.
        probe_time: the probes' or signals' column of times.
        skip: columns, arrays and wires to leave out, by name or by number. "probes:4",
            "signals:4" and "snapshots:4" say which files are meant.
        units: the units of the snapshots' coordinates and components, whatever the files say.
        fill_value: marks a bad vector if all its components have it, and a bad sample.
        axes: the order of an array's dimensions, from t, x, y, z and "component".
        spacing: the step along each axis of an array without coordinates, negative if it falls.
        origin: the first coordinate along each such axis. The default is 0.
        scratch: the folder for the temporary file. The default is the system's.
        progress: whether to show a progress bar.

    Returns:
        The measurements, with times in seconds. A `FusionWarning` tells of whatever was assumed,
        and of wires that disagree with the snapshots.
    """
    probe_files, signal_files = record_files(probes), record_files(signals)
    _check_numbers(snapshot_start, snapshot=snapshot_rate, probe=probe_rate, signal=signal_rate)
    check_choices("--calibration-law", filter(None, [calibration_law]), LAWS)
    check_choices("--trigger-edge", filter(None, [trigger_edge]), EDGES)
    if bool(probe_files) != (positions is not None):
        raise InputError("--probes and --positions go together. Give both, or neither.")
    for option, given, needed, is_there in (
        ("--snapshot-rate", snapshot_rate, "--snapshots", snapshots is not None),
        ("--snapshot-start", snapshot_start, "--snapshots", snapshots is not None),
        ("--trigger", trigger, "--snapshots", snapshots is not None),
        ("--calibration", calibration, "--probes", probe_files),
        ("--calibration-law", calibration_law, "--calibration", calibration),
        ("--signal-rate", signal_rate, "--signals", signal_files),
        ("--trigger", trigger, "--probes or --signals", probe_files or signal_files),
        ("--trigger-edge", trigger_edge, "--trigger", trigger is not None),
        ("--first-pulse", first_pulse, "--trigger", trigger is not None),
    ):
        if given is not None and not is_there:
            raise InputError(f"{option} needs {needed}. Give that too, or leave it out.")
    if trigger is not None and snapshot_start is not None:
        raise InputError("--trigger and --snapshot-start both set the snapshots' times. Give one.")
    skips = Skips([skip] if isinstance(skip, str) else list(map(str, skip)), "probes")
    hints = Hints(
        {role: str(name) for role, name in (columns or {}).items()},
        skips.of("snapshots"),
        list(axes),
        spacing or {},
        origin or {},
        units or {},
        fill_value,
        needs_coordinates=bool(probe_files),
    )
    others = [*probe_files, *signal_files, *filter(None, (positions, calibration))]
    files = [] if snapshots is None else list_files(snapshots, others)
    if not files and not others:
        raise InputError("there is nothing to import. Give --snapshots, --probes or --signals.")

    # The sensors come first, since they are the quicker to read.
    rake = None if positions is None else read_rake(Path(positions), skips)
    wanted = Wanted((), probe_time, skips, None if trigger is None else str(trigger))
    sensors = read_sensors(
        probe_files, signal_files, rake, wanted, probe_rate, signal_rate, trigger_edge
    )
    wired = table = None
    if rake and sensors.wires:
        names = [wire.name for wire in rake.wires]
        if calibration is not None:
            table = read_calibration(Path(calibration), names, calibration_law)
        wired = Probes.of(sensors.wires, rake, table, fill_value)
    if not files:
        return _sensors_alone(sensors, wired, fill_value)
    with showing_progress(progress):
        record = read_snapshots(files, hints, snapshot_rate, scratch)

    in_seconds = record.timed or snapshot_rate is not None or len(record.times) == 1
    if not in_seconds and trigger is None:
        if probe_files or signal_files:
            raise InputError(
                f"{files[0]}: the snapshots have no times. Give --snapshot-rate, or --trigger."
            )
        warn("the snapshots have no times, so time counts frames. Give --snapshot-rate.")
    record, probe_times, signal_times = _timed(
        record, sensors, snapshot_start, in_seconds, first_pulse, signal_rate
    )
    grid = _with_periods(record.first.axes, periods or {})
    stated = {name: unit for name, unit in record.first.units.items() if unit}
    stated["t"] = "s" if in_seconds or trigger is not None else "frame"
    taken = ["t", *record.records, *(axis.name for axis in grid)]
    parts, signal_units = _signals(sensors.signals, signal_times, taken, fill_value)
    stated |= signal_units
    if wired is None:
        return Measurements(record.records, record.times, grid, units=stated, **parts)
    samples = wired.by_component(record.first.units, next(iter(record.records.values())).dtype)
    with naming(positions):
        places = {axis.name: wired.rake.along(axis) for axis in grid}
        wired.rake.mention_units(grid)
        wired.rake.mention_distance(grid, record.first.plane)
        measured = Measurements(
            record.records, record.times, grid, samples, probe_times, places, stated, names, **parts
        )
    check_agreement(measured, trigger is not None)
    return measured


def _sensors_alone(
    sensors: Sensors, wired: Probes | None, fill_value: float | None
) -> Measurements:
    """Measurements without snapshots, in the sensors' own units."""
    leader, signals = sensors.wires or sensors.signals, sensors.signals
    assert leader
    origin = 0.0 if is_dated(leader.first) else np.nan_to_num(leader.first)
    times = origin + signals.lag_behind(leader) + signals.elapsed if signals else np.empty(0)
    # These names are taken when there are snapshots, and a signal must be named as it is then.
    parts, units = _signals(signals, times, ["t", "x", "y", "u", "v"], fill_value)
    units["t"] = "s"
    if wired is None:
        return Measurements(units=units, **parts)
    rake, samples = wired.rake, wired.by_component(wired.units, np.dtype(np.float32))
    stated = rake.units | {name: wired.units[name] for name in samples}
    return Measurements(
        probes=samples,
        probe_times=origin + leader.elapsed,
        positions={name: [wire.coordinates[name] for wire in rake.wires] for name in rake.units},
        units=units | {name: unit for name, unit in stated.items() if unit},
        probe_names=[wire.name for wire in rake.wires],
        **parts,
    )


def _signals(
    series: Series | None, times: np.ndarray, taken: Collection[str], fill_value: float | None
) -> tuple[dict[str, Any], dict[str, str]]:
    """Return the signals as `Measurements` takes them, and their units."""
    if series is None:
        return {}, {}
    with naming(series.file):
        found = as_signals(series.channels, taken, fill_value)
    parts = {"signals": found.values, "signal_times": times, "signal_names": found.names}
    return parts, found.units


def _timed(
    record: Snapshots,
    sensors: Sensors,
    start: float | None,
    in_seconds: bool,
    first_pulse: int | None,
    signal_rate: float | None,
) -> tuple[Snapshots, np.ndarray, np.ndarray]:
    """Return the snapshots, and the times of the probes and of the signals, on one clock."""
    leader = sensors.wires or sensors.signals or sensors.triggered
    elapsed, first = (leader.elapsed, leader.first) if leader else (np.empty(0), np.nan)

    def lag(series: Series) -> float:
        return series.lag_behind(leader or series)

    if sensors.triggered and sensors.pulses is not None:
        with naming(f"{sensors.triggered.file}: --trigger"):
            kept, pulses = paired(sensors.pulses, record.times, in_seconds, first_pulse)
        records = {name: selected(values, kept) for name, values in record.records.items()}
        record = dataclasses.replace(record, records=records, times=pulses, timed=True)
        start = pulses[0] + lag(sensors.triggered)
    times, ticks = on_one_clock(record.times, record.timed, elapsed, np.nan_to_num(first), start)
    signals = sensors.signals
    signal_times = ticks[0] + lag(signals) + signals.elapsed if signals else np.empty(0)
    if signals and (signal_times[0] > times[-1] or signal_times[-1] < times[0]):
        spans = (
            f"{signals.file}: its times run from {signal_times[0]:.9g} to {signal_times[-1]:.9g} "
            f"s, and the snapshots' from {times[0]:.9g} to {times[-1]:.9g} s."
        )
        if signal_rate is None:
            raise InputError(
                f"{spans} Check that it is of this run. If it began with the probes, give "
                "--signal-rate."
            )
        warn(f"{spans} It is taken to begin with the probes instead.")
        signal_times = ticks[0] + signals.elapsed
    return dataclasses.replace(record, times=times), ticks, signal_times


def _check_numbers(snapshot_start: float | None, **rates: float | None) -> None:
    for name, rate in rates.items():
        if rate is not None and not 0 < rate < math.inf:
            raise InputError(f"--{name}-rate is {rate:g}. Give a rate above 0, in Hz.")
    if not math.isfinite(snapshot_start or 0):
        raise InputError(f"--snapshot-start is {snapshot_start}. Give a time in seconds.")


def _with_periods(axes: Sequence[Axis], periods: Mapping[str, float]) -> list[Axis]:
    with naming("--period"):
        axis_numbers(axes, periods)
        return [
            Axis(axis.name, unrounded(axis.coordinates), axis.units, periods.get(axis.name))
            for axis in axes
        ]
