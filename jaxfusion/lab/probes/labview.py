"""Reading probes from LabVIEW's LVM and TDMS files."""

import dataclasses
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.lab.clocks import in_seconds
from jaxfusion.lab.names import plain
from jaxfusion.lab.opening import check_declared, damage_reported
from jaxfusion.lab.probes.channels import Channel, Recording, Wanted
from jaxfusion.lab.text.cells import as_number, filled, is_blank
from jaxfusion.lab.text.dialects import check_ending, with_points
from jaxfusion.lab.text.tables import Table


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
    if clock or not kept:
        return dataclasses.replace(recording, times=columns[clock[-1]] if clock else None)
    return _timed_by_headers(recording, segments, kept)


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


def _timed_by_headers(
    recording: Recording, segments: Sequence[_Segment], kept: Sequence[int]
) -> Recording:
    steps = {segment.number("Delta_X", column) for segment in segments for column in kept}
    step = min(steps)
    if not 0 < step < math.inf:
        return recording
    if len(steps) > 1:
        raise InputError(
            f"the channels have different steps, {sorted(steps)}. "
            "Leave out those that are no wires with --skip NAME."
        )
    times = step * np.arange(len(recording.channels[0].samples))
    start = np.nan_to_num(segments[0].number("X0", kept[0]))
    for segment in segments[1:]:  # A later start is a pause, unless a rounded step explains it.
        if (row := segment.first_row) < len(times):
            pause = segment.number("X0", kept[0]) - start - times[row]
            times[row:] += pause if pause > max(step / 2, 1e-3 * times[row]) else 0
    doubt = ""
    if float(f"{step:.3g}") == step and abs(1 / step - round(1 / step)) > 1e-6 and step < 0.1:
        doubt = f"Delta_X = {step:g} may be rounded. Unless it is exact, give --probe-rate."
    return dataclasses.replace(recording, times=start + times, doubt=doubt)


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
        # Groups without a wire hold settings, or other instruments.
        groups = {channel.group_name for channel in listed if wanted.is_wire(channel.name)}
        listed = [channel for channel in listed if channel.group_name in groups or not groups]
        clock, kept = wanted.split([channel.name for channel in listed])
        wires = [listed[place] for place in kept if listed[place].dtype.kind in "fiu"]
        channels = [
            Channel(plain(wire.name), _unit_string(wire), wire[:].astype(np.float64))
            for wire in wires
        ]
        if clock:
            stamps = listed[clock[-1]]
            return Recording(channels, in_seconds(stamps[:], _unit_string(stamps)))
        return Recording(channels, _waveform_times(wires))


def _unit_string(channel: Any) -> str:
    return plain(str(channel.properties.get("unit_string", "")))


def _waveform_times(wires: Sequence[Any]) -> np.ndarray | None:
    steps = {wire.properties.get("wf_increment") for wire in wires} - {None}
    if len(steps) > 1:
        raise InputError(
            f"the channels have different steps, {sorted(steps)}. "
            "Leave out those that are no wires with --skip NAME."
        )
    if not steps:
        return None
    return wires[0].properties.get("wf_start_offset", 0.0) + steps.pop() * np.arange(len(wires[0]))
