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
from jaxfusion.lab.probes.channels import Channel, Recording, Wanted
from jaxfusion.lab.probes.timing import merged, with_own_times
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

    def is_timed_as(self, column: int, other: int) -> bool:
        """Whether the header states no other start or step for `column` than for `other`."""
        return not any(
            abs(self.number(key, column) - self.number(key, other)) > 0 for key in ("X0", "Delta_X")
        )

    def started(self, column: int) -> float:
        """The computer's time at the first sample, in seconds since 1970, or NaN."""
        stamp = f"{self.setting('Date', column)} {self.setting('Time', column)}"
        return float(as_seconds([stamp])[0])


def read_lvm(text: str, wanted: Wanted) -> list[Recording]:
    """The header's count of samples is that of one write, so the rows are counted instead."""
    lines = text.split("\n")
    check_ending(lines)
    delimiter = next((m for m in ",;" if f"LabVIEW Measurement{m}" in text[:1000]), "\t")
    segments, rows, numbers = _segments(lines, delimiter)
    first = segments[0]
    width = len(first.headings)
    names = ["" if name.startswith("X_Value") else name for name in first.headings]
    clock, kept = wanted.split(names)
    table = Table(with_points(rows, delimiter), numbers, delimiter, width, tuple(first.headings))
    axes = [column for column in range(width) if not names[column] and table.first_row[column]]
    columns = table.numbers([*clock, *axes, *kept])
    fastest = min((first.number("Delta_X", column) for column in kept), default=0)

    def recording(column: int) -> Recording:
        axis = clock[-1] if clock else max((at for at in axes if at < column), default=None)
        if not clock and axis is not None and not first.is_timed_as(column, axis + 1):
            axis = None  # A shared column of times is that of the first channel.
        # A slower or shorter channel leaves its cells empty.
        present = np.ones(len(rows), bool)
        if axis is not None:
            present = ~(np.isnan(columns[axis]) & np.isnan(columns[column]))
        elif first.number("Delta_X", column) > fastest:
            present = table.words(column) != ""
        before = np.r_[0, np.cumsum(present)]
        own = [dataclasses.replace(s, first_row=int(before[s.first_row])) for s in segments]
        if axis is None:
            times, doubt = _counted_times(own, column, int(before[-1]))
        else:
            times, doubt = _joined(columns[axis][present], own, column), ""
        return Recording(
            [
                Channel(
                    names[column], first.setting("Y_Unit_Label", column), columns[column][present]
                )
            ],
            times,
            f"line {first.heading_line}: ",
            lambda row: f"line {numbers[np.flatnonzero(present)[row]]}: ",
            doubt,
            started=first.started(column),
        )

    return merged(map(recording, kept)) or [Recording([], None)]


def _counted_times(
    segments: Sequence[_Segment], column: int, count: int
) -> tuple[np.ndarray | None, str]:
    """A channel's times from its X0 and Delta_X, if it has those, and what was assumed."""
    steps = [segment.number("Delta_X", column) for segment in segments]
    if not 0 < steps[0] < math.inf:
        return None, ""
    if len(set(steps)) > 1:
        raise InputError(f"Delta_X changes between segments, {sorted({*steps})}. Split the file.")
    step, doubt = _exact_step(steps[0])
    times = step * np.arange(count)
    start = np.nan_to_num(segments[0].number("X0", column))
    for segment in segments[1:]:  # A later start is a pause, unless a rounded step explains it.
        if (row := segment.first_row) < count:
            pause = segment.number("X0", column) - start - times[row]
            times[row:] += pause if pause > max(step / 2, 1e-3 * times[row]) else 0
    if not segments[-1].number("X0", column) > start:
        times = _joined(times, segments, column, step)
    return start + times, doubt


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


def read_tdms(path: Path, wanted: Wanted) -> list[Recording]:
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
        listed = [channel for channel in listed if not wanted.skip.named([channel.group_name])]
        listed = [c for c in listed if "decimated" not in c.group_name.lower()] or listed
        groups = {channel.group_name for channel in listed if wanted.is_wire(channel.name)}
        listed = [c for c in listed if c.group_name in groups or not (groups and wanted.wires)]
        clock, kept = wanted.split([channel.name for channel in listed])
        places = sorted([*clock[-1:], *(at for at in kept if listed[at].dtype.kind in "fiubM")])
        columns = [_column(listed[at], at in clock) for at in places]
        paths = [f"{listed[at].group_name}/{listed[at].name}" for at in places]
        recordings = with_own_times(columns, places.index(clock[-1]) if clock else None, paths)
        if recordings[0].times is not None or not columns:
            return recordings
        return _waveforms(columns, [listed[at].properties for at in places])


def _column(channel: Any, is_clock: bool) -> Channel:
    units = plain(str(channel.properties.get("unit_string", "")))
    if is_clock or channel.dtype.kind == "M":
        return Channel(plain(channel.name), "s", in_seconds(channel[:], units))
    return Channel(plain(channel.name), units, channel[:].astype(np.float64))


def _waveforms(channels: Sequence[Channel], properties: Sequence[Any]) -> list[Recording]:
    """Sample n of a channel is at wf_start_time + wf_start_offset + n wf_increment.

    A channel that states no increment is timed as the first one that does.
    """
    timed = [stated for stated in properties if stated.get("wf_increment", 0) > 0]
    if not timed:
        return [Recording(list(channels), None)]
    second, epoch = np.timedelta64(1, "s"), np.datetime64(0, "s")
    # LabVIEW's time zero, in 1904, marks a waveform whose times are relative.
    starts = [stated["wf_start_time"] for stated in timed if "wf_start_time" in stated]
    origin = min((start for start in starts if start > epoch), default=min(starts, default=epoch))

    def recording(channel: Channel, stated: Any) -> Recording:
        stated = stated if stated.get("wf_increment", 0) > 0 else timed[0]
        late = max(stated.get("wf_start_time", origin), origin) - origin
        first = late / second + stated.get("wf_start_offset", 0.0)
        times = first + stated["wf_increment"] * np.arange(len(channel.samples))
        started = (origin - epoch) / second if origin > epoch else np.nan
        return Recording([channel], times, started=started)

    return merged(map(recording, channels, properties))
