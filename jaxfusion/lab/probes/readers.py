"""Reading fast channels from tables, arrays and sound files."""

import dataclasses
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.lab.binary.arrays import Array
from jaxfusion.lab.binary.containers import open_arrays
from jaxfusion.lab.clocks import in_seconds
from jaxfusion.lab.names import COMPONENTS, SPACE, is_count, role_of, split_units
from jaxfusion.lab.opening import check_declared, damage_reported, format_of
from jaxfusion.lab.probes.channels import Channel, Recording, Wanted, is_among
from jaxfusion.lab.probes.instruments import Sheet, instrument_sheet
from jaxfusion.lab.probes.labview import read_lvm, read_tdms
from jaxfusion.lab.probes.timing import is_clock, with_own_times
from jaxfusion.lab.roles import is_needless, listed
from jaxfusion.lab.text.cells import as_number, as_seconds, is_stamp
from jaxfusion.lab.text.dialects import find_tables
from jaxfusion.lab.text.sheets import parse_table
from jaxfusion.lab.text.tables import Table


def read_recordings(path: Path, wanted: Wanted) -> list[Recording]:
    """Return a file's channels, grouped by their times."""
    kind = format_of(path)
    if kind == "tdms":
        return read_tdms(path, wanted)
    if kind == "wav":
        return [_from_wav(path, wanted)]
    if kind in ("text", "xlsx"):
        return parse_table(path, lambda text: _from_text(text, wanted))
    with open_arrays(path, kind) as arrays:
        for array in arrays:
            check_declared(array.name, array.shape, path, whole=True)
        return _from_arrays(arrays, wanted)


def _from_wav(path: Path, wanted: Wanted) -> Recording:
    """Whole numbers become shares of the full scale, from −1 to 1."""
    from scipy.io import wavfile

    check_declared("samples", [path.stat().st_size // 2], path, whole=True)
    with damage_reported(), warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "Reached EOF prematurely")
        try:
            rate, stored = wavfile.read(path)
        except ValueError as error:
            if "format" not in str(error):
                raise
            raise InputError("it is compressed, or no WAV file. Save it as PCM.") from None
    scale = 1 if stored.dtype.kind == "f" else 2 ** (8 * stored.dtype.itemsize - 1)
    values = stored.astype(np.float64 if stored.dtype == np.float64 else np.float32) / scale
    values = np.atleast_2d(values.T) - (stored.dtype.kind == "u")
    labels = [f"channel {place + 1}" for place in range(len(values))]
    _, kept = dataclasses.replace(wanted, clock=None).split(labels)
    channels = [Channel("", "", values[place], label=labels[place]) for place in kept]
    return Recording(channels, None, rate=rate or None)


def _from_text(text: str, wanted: Wanted) -> list[Recording]:
    if text.lstrip().startswith("LabVIEW Measurement"):
        return read_lvm(text, wanted)
    sheet = instrument_sheet(text) or Sheet(next(find_tables(text)))
    table = sheet.table
    if not table.headings and sorted(filter(None, table.first_row)) == sorted(wanted.wires):
        table = table.headed_by_first_row()  # The wires' names are numbers.
    if table.headings:
        recordings = _from_table(table, sheet.components, wanted)
    else:
        columns = table.numbers(range(table.filled_width()))
        recordings = [_from_bare_columns(list(columns.values()), "", wanted)]
    if sheet.ticks and recordings[0].channels:
        (start, step), counted = sheet.ticks, recordings[0]
        ticks = (
            np.arange(len(counted.channels[0].samples)) if counted.times is None else counted.times
        )
        recordings = [dataclasses.replace(counted, times=start + step * ticks)]
    if recordings[0].times is None and (empty := table.empty_row()):
        warn(
            f"line {empty} is empty, and is passed over. If it stands for a lost sample, write NaN "
            "there, or all later samples come too early."
        )
    place = f"line {table.heading_line}: "
    return [dataclasses.replace(one, heading_place=place, at=table.at) for one in recordings]


def _from_table(table: Table, components: Sequence[str | None], wanted: Wanted) -> list[Recording]:
    headings, doubt = list(table.headings), ""
    for column, (heading, cell) in enumerate(zip(table.headings, table.first_row, strict=True)):
        is_time = role_of(heading) in ("t", "date") or wanted.is_clock(heading)
        if heading and not cell and not is_time:
            cell = str(next(filter(None, table.words(column)), ""))
        if is_stamp(cell):
            headings[column] = heading if is_time else "time" if ":" in cell else "date"
        elif as_number(cell) is None and not wanted.is_wire(heading):
            headings[column] = ""
            if is_time:
                doubt = (
                    f"{table.at(0)}cannot read the time {cell[:40]!r} in {heading!r}, which is "
                    "neither a number nor like 2024-05-01 12:00:00.25."
                )
                wanted = (
                    dataclasses.replace(wanted, clock=None) if wanted.is_clock(heading) else wanted
                )
            elif not is_needless(heading) and not wanted.skip.named([heading]):
                if not wanted.wires and sum(map(str.isdigit, cell)) > sum(map(str.isalpha, cell)):
                    raise InputError(
                        f"{table.at(0)}{cell[:40]!r} is not a number. Write {heading!r} without "
                        "units or thousands marks, or leave it out with --skip NAME."
                    )
                warn(f"{heading!r} begins with {cell[:40]!r}, so it is left out as a remark.")
    clock, kept = wanted.split(headings)
    if doubt and all(role_of(headings[column]) == "date" for column in clock):
        clock = []
    if len(clock) == 2 and not is_stamp(table.first_row[clock[1]]):
        clock = clock[1:]
    columns = table.numbers([*clock, *kept])
    if (
        [headings[c] for c in clock] == ["T"]
        and not wanted.clock
        and (np.diff(columns[clock[0]]) < 0).any()
    ):
        clock, kept = [], [*clock, *kept]  # It is a temperature.
    if clock and not is_stamp(table.first_row[clock[-1]]):
        columns[clock[-1]] = in_seconds(columns[clock[-1]], split_units(headings[clock[-1]])[1])
    elif len(clock) == 2:
        of_day = (columns[clock[1]] - as_seconds(["00:00"])[0]) % 86400
        columns[clock[1]] = columns[clock[0]] + of_day
    places, stated = sorted([*clock[-1:], *kept]), dict(enumerate(components))
    channels = [
        Channel(
            headings[c], split_units(headings[c])[1], columns[c], stated.get(c), f"column {c + 1}"
        )
        for c in places
    ]
    recordings = with_own_times(channels, places.index(clock[-1]) if clock else None)
    return [dataclasses.replace(r, doubt=doubt) if r.times is None else r for r in recordings]


def _from_bare_columns(columns: Sequence[np.ndarray], units: str, wanted: Wanted) -> Recording:
    """Columns without names. If the first is one too many and rises, it is time or a counter."""
    numbers = [f"column {place + 1}" for place in range(len(columns))]
    clock, kept = wanted.split(numbers)
    spare = len(kept) - max(len(wanted.wires), 1)

    def rises(place: int) -> bool:
        return bool((np.diff(columns[place]) >= 0).all() and np.ptp(columns[place]))

    if not clock and spare > 0 and rises(kept[0]):
        is_counter = spare > 1 and (np.diff(columns[kept[0]]) == 1).all() and rises(kept[1])
        kept = kept[1:] if is_counter else kept
        clock = [kept.pop(0)]
    elif not clock and kept and len(columns[0]) > 8 and (np.diff(columns[kept[0]]) > 0).all():
        raise InputError(
            f"{numbers[kept[0]]} only rises, as time does, but then {len(wanted.wires)} positions "
            "have too few columns. Check the positions, give the columns headings, or use "
            f"--probe-time {kept[0] + 1}."
        )
    times = in_seconds(columns[clock[0]], "") if clock else None
    return Recording([Channel("", units, columns[at], label=numbers[at]) for at in kept], times)


def _from_arrays(arrays: Sequence[Array], wanted: Wanted) -> list[Recording]:
    """A list for each wire, or a matrix of all the wires for each component or quantity."""
    if in_group := [a for a in arrays if a.group == ("probes" if wanted.wires else "signals")]:
        arrays = in_group
    series = [array for array in arrays if array.rank and array.dtype.kind in "fiubM"]
    series = [a for a in series if not (role_of(a.leaf) == "t" and is_count(a.units))]
    named = [array.name if array.name == wanted.clock else array.leaf for array in series]
    is_bare = len(series) == 1 and series[0].rank == 2
    clock, kept = ([], [0]) if is_bare else wanted.split(named)
    clocks = [series[place] for place in clock[-1:]] + [
        array
        for array in (series[place] for place in kept)
        if array.rank == 1 and not wanted.is_wire(array.leaf)
        if array.dtype.kind == "M" or is_clock(array.leaf, array.units, array.read().ravel())
    ]
    data = [series[at] for at in kept if all(series[at] is not array for array in clocks)]
    lengths = [array.size for array in clocks]
    counts = {*lengths, max((max(array.shape) for array in data), default=0)}
    short = [a for a in data if not counts & {*a.shape} and not role_of(a.leaf)]
    settings = [a.name for a in short if a.rank == 2 or (a.size > 16 and not wanted.wires)]
    data = [array for array in data if array.name not in settings]
    if settings and not wanted.wires:
        warn(f"{listed(settings)} has fewer values than the samples, and is left out as a setting.")
    is_listed = any(a.rank == 1 and is_among(a.leaf, wanted.wires) for a in data)
    if is_listed or all(array.rank != 2 for array in data):
        found = _from_lists(data, lengths or [max((a.size for a in data), default=0)], wanted)
    else:
        found = _from_matrices(data, lengths, arrays, wanted, is_bare)
    if is_bare and not any(channel.heading for _, channel in found):
        columns = _columns_of(series[0], lengths, len(wanted.wires))
        return [_from_bare_columns(list(columns), series[0].units, wanted)]
    times = [(a.name, Channel("", "s", in_seconds(a.read().ravel(), a.units))) for a in clocks]
    names, channels = [name for name, _ in times + found], [c for _, c in times + found]
    return with_own_times(channels, 0 if clock else None, names)


def _from_lists(
    data: Sequence[Array], lengths: Sequence[int], wanted: Wanted
) -> list[tuple[str, Channel]]:
    """Each channel, with its array's full name. Lists of other `lengths` are settings."""
    lists = [a for a in data if wanted.is_wire(a.leaf) or (a.rank == 1 and a.size in lengths)]
    headings = [array.leaf for array in lists]
    if len(set(headings)) == 1 < len(headings):  # Each channel has a group, which names it.
        headings = [array.group.rpartition("/")[2] for array in lists]
    if len(lists) == len(wanted.wires) == 1 and not wanted.is_wire(headings[0]):
        headings = [""]
    return [
        (array.name, Channel(heading, array.units, array.read().ravel()))
        for heading, array in zip(headings, lists, strict=True)
    ]


def _from_matrices(
    data: Sequence[Array],
    lengths: Sequence[int],
    arrays: Sequence[Array],
    wanted: Wanted,
    is_bare: bool,
) -> list[tuple[str, Channel]]:
    """Each channel of the matrices and of the lists beside them, with its array's full name."""
    matrices = [a for a in data if a.rank == 2 and role_of(a.leaf) not in SPACE]
    measures = {a.name: role_of(a.leaf) for a in matrices if role_of(a.leaf) in COMPONENTS}
    if not wanted.wires and not is_bare:
        measures = {array.name: split_units(array.leaf)[0] for array in matrices}
    components = [array for array in matrices if array.name in measures]
    if not components and len(matrices) != 1:
        raise InputError(
            f"expected one matrix of samples, or one for each of u, v and w, got "
            f"{[array.name for array in matrices]}. Leave the others out with --skip NAME."
        )
    found = []
    for array in components or matrices:
        columns = _columns_of(array, lengths, len(wanted.wires))
        names = _names_of(len(columns), arrays, wanted)
        labels = [f"column {place + 1}" for place in range(len(columns))]
        headings = [name or label for name, label in zip(names, labels, strict=True)]
        found += [
            (
                array.name,
                Channel(names[at], array.units, columns[at], measures.get(array.name), labels[at]),
            )
            for at in dataclasses.replace(wanted, clock=None).split(headings)[1]
        ]
    counts = {*lengths, *(len(channel.samples) for _, channel in found[:1])}
    return found + [
        (array.name, Channel(array.leaf, array.units, array.read().ravel()))
        for array in data
        if array.rank == 1 and array.size in counts
        if wanted.is_wire(array.leaf) or not wanted.wires
    ]


def _columns_of(array: Array, lengths: Sequence[int], wires: int) -> np.ndarray:
    """A matrix as (wire, sample), whichever way it is stored. `lengths` are the clocks'."""
    values = array.read().squeeze()
    rows, columns = values.shape
    if rows == columns:
        return values if role_of((*array.dimensions, "", "")[1]) == "t" else values.T
    if rows in lengths or columns in lengths:
        return values.T if rows in lengths else values
    return values.T if columns == wires or (rows != wires and rows > columns) else values


def _names_of(count: int, arrays: Sequence[Array], wanted: Wanted) -> list[str]:
    """The wires' names, from the list of text that has one for each and fits the positions best."""
    lists = [array.strings() for array in arrays if array.dtype.kind in "SUO" and array.shape]
    fitting = [names for names in lists if len(names) == count]
    return max(fitting, key=lambda names: sum(map(wanted.is_wire, names)), default=[""] * count)
