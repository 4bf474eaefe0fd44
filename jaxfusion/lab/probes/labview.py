"""Reading fast channels from LabVIEW's LVM and TDMS files."""

import dataclasses
import itertools
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.lab.clocks import in_seconds, pause_shown
from jaxfusion.lab.names import plain
from jaxfusion.lab.opening import check_declared, damage_reported
from jaxfusion.lab.probes.channels import Channel, Recording, Wanted, is_among
from jaxfusion.lab.text.cells import as_number, as_seconds, filled, is_blank
from jaxfusion.lab.text.dialects import check_ending
from jaxfusion.lab.text.tables import Table, with_points

_USUAL_RATES = np.array(
    [
        digits * 10**power
        for digits in (*range(1, 10), *2 ** np.arange(4, 17), 192, 384, 441, 2205, *range(11, 100))
        for power in range(6)
    ]
)
"""The rates that people choose, from the likeliest."""


@dataclasses.dataclass
class _Segment:
    """The rows under one of an LVM file's headers. `settings` have a value for each column."""

    settings: dict[str, list[str]]
    headings: list[str]
    heading_line: int
    first_row: int

    def setting(self, key: str, column: int) -> str:
        values = self.settings.get(key, [])
        return values[column] if column < len(values) else ""

    def number(self, key: str, column: int) -> float:
        value = as_number(self.setting(key, column))
        return math.nan if value is None else value

    def started(self, column: int) -> float:
        """The computer's time at the first sample, in seconds since 1970, or NaN."""
        stamp = f"{self.setting('Date', column)} {self.setting('Time', column)}"
        return float(as_seconds([stamp])[0])


def read_lvm(text: str, wanted: Wanted) -> Recording:
    """The header's count of samples is that of one write, so the rows are counted instead."""
    lines = text.split("\n")
    check_ending(lines)
    delimiter = "," if text.lstrip().startswith("LabVIEW Measurement,") else "\t"
    segments, rows, numbers = _segments(lines, delimiter)
    first = segments[0]
    width = len(first.headings)
    names = ["" if name.startswith("X_Value") else name for name in first.headings]
    clock, kept = wanted.split(names)
    table = Table(with_points(rows, delimiter), numbers, delimiter, width, tuple(first.headings))
    clock = clock or ([0] if table.first_row[0] else [])
    columns = table.numbers([*clock, *kept])
    channels = [Channel(names[c], first.setting("Y_Unit_Label", c), columns[c]) for c in kept]
    recording = Recording(
        channels, None, f"line {first.heading_line}: ", lambda row: f"line {numbers[row]}: "
    )
    if not kept:
        return recording
    recording = dataclasses.replace(recording, started=first.started(kept[0]))
    if clock:
        return dataclasses.replace(recording, times=_joined(columns[clock[-1]], segments, kept[0]))
    steps = {segment.number("Delta_X", column) for segment in segments for column in kept}
    if not 0 < min(steps) < math.inf:
        return recording
    step, doubt = _exact_step(_one_step(steps))
    times = step * np.arange(len(rows))
    start = np.nan_to_num(first.number("X0", kept[0]))
    for segment in segments[1:]:  # A later start is a pause, unless a rounded step explains it.
        if (row := segment.first_row) < len(times):
            pause = segment.number("X0", kept[0]) - start - times[row]
            times[row:] += pause if pause > max(step / 2, 1e-3 * times[row]) else 0
    if not segments[-1].number("X0", kept[0]) > start:
        times = _joined(times, segments, kept[0], step)
    return dataclasses.replace(recording, times=start + times, doubt=doubt)


def _segments(lines: Sequence[str], delimiter: str) -> tuple[list[_Segment], list[str], list[int]]:
    """Return the headers, the rows without their comments, and where those stand."""
    segments: list[_Segment] = []
    settings: dict[str, list[str]] = {}
    rows, numbers, width = list[str](), list[int](), 0
    for number, line in enumerate(lines, 1):
        key = line.partition(delimiter)[0].strip()
        if key == "X_Value":
            headings = [plain(cell) for cell in line.split(delimiter)]
            width = filled(headings) - (headings[filled(headings) - 1] == "Comment")
            if segments and headings[:width] != segments[0].headings:
                raise InputError(f"line {number}: the channels change here. Split the file.")
            segments.append(_Segment(dict(settings), headings[:width], number, len(rows)))
        elif key[:1].isalpha() or key.startswith("*"):
            settings[key] = [cell.strip() for cell in line.split(delimiter)]
        elif segments and not is_blank(line):
            rows.append(delimiter.join(line.split(delimiter, width)[:width]))
            numbers.append(number)
    if not rows:
        raise InputError(f"line {len(lines)}: the file ends before any sample. Export it again.")
    return segments, rows, numbers


def _joined(
    times: np.ndarray, segments: Sequence[_Segment], column: int, step: float | None = None
) -> np.ndarray:
    """Put in the pauses that the segments' `Time` shows, where their own times cannot.

    That is where they were counted with a `step`, or where they begin anew in each segment.
    """
    times = times.copy()
    for before, segment in itertools.pairwise(segments):
        top, row = before.first_row, segment.first_row
        if top < row < len(times) and (step or (row - top > 1 and times[row] <= times[row - 1])):
            own_step = step or (times[row - 1] - times[top]) / (row - top - 1)
            between = segment.started(column) - before.started(column)
            pause = pause_shown(between, own_step * (row - top), own_step)
            times[row:] += times[row - 1] + own_step + pause - times[row]
    return times


def _one_step(steps: set[float]) -> float:
    if len(steps) > 1:
        raise InputError(
            f"the channels have different steps, {sorted(steps)}. "
            "Leave out the channels or groups of the other steps with --skip NAME."
        )
    return next(iter(steps))


def _exact_step(step: float) -> tuple[float, str]:
    """Undo the rounding of Delta_X to six decimals, and say what was assumed."""
    if round(step, 6) != step or step >= 0.1:
        return step, ""
    fitting = _USUAL_RATES[abs(1 / _USUAL_RATES - step) <= 5.001e-7]
    if abs(1 / step - round(1 / step)) < 1e-6:
        rivals = [rate for rate in fitting if rate % 12800 == 0 and rate != round(1 / step)]
        doubt = "Delta_X = {:f} is taken as exact, but may be rounded from {} Hz."
        return step, doubt.format(step, rivals[0]) if rivals else ""
    if not len(fitting):
        return step, f"Delta_X = {step:g} may be rounded, but is taken as exact."
    return 1 / fitting[0], f"Delta_X = {step:f} is taken to be rounded from {fitting[0]} Hz."


def read_tdms(path: Path, wanted: Wanted) -> Recording:
    try:
        from nptdms import TdmsFile
        from nptdms.log import log_manager
    except ImportError:
        raise InputError(
            "TDMS files need npTDMS. Install it, or jaxfusion with its `lab` extra."
        ) from None
    log_manager.set_level(logging.ERROR)  # Its warning of a cut-off file becomes an error here.
    with damage_reported(), path.open("rb") as stream, TdmsFile.open(stream) as file:
        if file.file_status.incomplete_final_segment:
            raise InputError("its last segment is cut off. Copy it again, or repair it in LabVIEW.")
        listed = [
            channel for group in file.groups() for channel in group.channels() if len(channel)
        ]
        check_declared("channels", [sum(map(len, listed))], path, whole=True)
        # Groups without a wire hold settings or other instruments, and decimated ones previews.
        listed = [channel for channel in listed if not is_among(channel.group_name, wanted.skip)]
        listed = [c for c in listed if "decimated" not in c.group_name.lower()] or listed
        groups = {channel.group_name for channel in listed if wanted.is_wire(channel.name)}
        listed = [c for c in listed if c.group_name in groups or not (groups and wanted.wires)]
        clock, kept = wanted.split([channel.name for channel in listed])
        wires = [listed[place] for place in kept if listed[place].dtype.kind in "fiub"]
        channels = [
            Channel(plain(wire.name), _unit_string(wire), wire[:].astype(np.float64))
            for wire in wires
        ]
        if clock:
            stamps = listed[clock[-1]]
            return Recording(channels, in_seconds(stamps[:], _unit_string(stamps)))
        start = wires[0].properties.get("wf_start_time") if wires else None
        started = (
            np.nan if start is None else (start - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        )
        return Recording(channels, _waveform_times(wires), started=started)


def _unit_string(channel: Any) -> str:
    return plain(str(channel.properties.get("unit_string", "")))


def _waveform_times(wires: Sequence[Any]) -> np.ndarray | None:
    steps = {wire.properties.get("wf_increment") for wire in wires} - {None}
    if not steps:
        return None
    start = wires[0].properties.get("wf_start_offset", 0.0)
    return start + _one_step(steps) * np.arange(len(wires[0]))
