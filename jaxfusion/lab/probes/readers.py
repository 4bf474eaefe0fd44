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
from jaxfusion.lab.names import COMPONENTS, SPACE, role_of, split_units
from jaxfusion.lab.opening import check_declared, damage_reported, format_of
from jaxfusion.lab.probes.channels import Channel, Recording, Wanted, is_among
from jaxfusion.lab.probes.labview import read_lvm, read_tdms
from jaxfusion.lab.roles import is_needless
from jaxfusion.lab.text.cells import as_number, as_seconds, filled, is_stamp
from jaxfusion.lab.text.dialects import find_tables
from jaxfusion.lab.text.sheets import parse_table
from jaxfusion.lab.text.tables import Table


def read_recording(path: Path, wanted: Wanted) -> Recording:
    kind = format_of(path)
    if kind == "tdms":
        return read_tdms(path, wanted)
    if kind == "wav":
        return _from_wav(path, wanted)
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


def _from_text(text: str, wanted: Wanted) -> Recording:
    if text.lstrip().startswith("LabVIEW Measurement"):
        return read_lvm(text, wanted)
    return _from_table(next(find_tables(text)), wanted)


def _from_table(table: Table, wanted: Wanted) -> Recording:
    if not table.headings and sorted(filter(None, table.first_row)) == sorted(wanted.wires):
        table = table.headed_by_first_row()  # The wires' names are numbers.
    place = f"line {table.heading_line}: "
    if not table.headings:
        columns = table.numbers(range(filled(table.first_row)))
        recording = _from_bare_columns(list(columns.values()), "", wanted)
        return dataclasses.replace(recording, heading_place=place, at=table.at)
    headings, doubt = list(table.headings), ""
    for column, (heading, cell) in enumerate(zip(table.headings, table.first_row, strict=True)):
        is_clock = role_of(heading) in ("t", "date") or wanted.is_clock(heading)
        if heading and not cell and not is_clock:
            cell = str(next(filter(None, table.words(column)), ""))
        if is_stamp(cell):
            headings[column] = heading if is_clock else "time" if ":" in cell else "date"
        elif as_number(cell) is None and not wanted.is_wire(heading):
            headings[column] = ""
            if is_clock:
                doubt = (
                    f"{table.at(0)}cannot read the time {cell[:40]!r} in {heading!r}, which is "
                    "neither a number nor like 2024-05-01 12:00:00.25."
                )
                wanted = (
                    dataclasses.replace(wanted, clock=None) if wanted.is_clock(heading) else wanted
                )
            elif not is_needless(heading) and not is_among(heading, wanted.skip):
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
    times = None
    if clock:
        times = columns[clock[-1]]
        if not is_stamp(table.first_row[clock[-1]]):
            times = in_seconds(times, split_units(headings[clock[-1]])[1])
        elif len(clock) == 2:
            times = columns[clock[0]] + (times - as_seconds(["00:00"])[0]) % 86400
    channels = [
        Channel(headings[c], split_units(headings[c])[1], columns[c], label=f"column {c + 1}")
        for c in kept
    ]
    return Recording(channels, times, place, table.at, "" if clock else doubt)


def _from_bare_columns(columns: Sequence[np.ndarray], units: str, wanted: Wanted) -> Recording:
    """Columns without names. If the first is one too many and rises, it is time."""
    numbers = [f"column {place + 1}" for place in range(len(columns))]
    clock, kept = wanted.split(numbers)
    is_spare = len(kept) > max(len(wanted.wires), 1)
    if not clock and is_spare and (np.diff(columns[kept[0]]) >= 0).all():
        clock = [kept.pop(0)]
    elif not clock and kept and len(columns[0]) > 8 and (np.diff(columns[kept[0]]) > 0).all():
        raise InputError(
            f"{numbers[kept[0]]} only rises, as time does, but then {len(wanted.wires)} positions "
            "have too few columns. Check the positions, give the columns headings, or use "
            f"--probe-time {kept[0] + 1}."
        )
    times = in_seconds(columns[clock[0]], "") if clock else None
    return Recording([Channel("", units, columns[at], label=numbers[at]) for at in kept], times)


def _from_arrays(arrays: Sequence[Array], wanted: Wanted) -> Recording:
    """A list for each wire, or a matrix of all the wires for each component or quantity."""
    if in_group := [a for a in arrays if a.group == ("probes" if wanted.wires else "signals")]:
        arrays = in_group
    series = [array for array in arrays if array.rank and array.dtype.kind in "fiubM"]
    named = [array.name if array.name == wanted.clock else array.leaf for array in series]
    has_matrix = any(array.rank == 2 for array in series)
    is_bare = len(series) == 1 and has_matrix
    clock, kept = ([], [0]) if is_bare else wanted.split(named)
    times = None
    if clock:
        times = in_seconds(series[clock[-1]].read().ravel(), series[clock[-1]].units)
    data = [series[place] for place in kept]
    if not has_matrix or any(a.rank == 1 and is_among(a.leaf, wanted.wires) for a in data):
        count = len(times) if times is not None else max((a.size for a in data), default=0)
        lists = [a for a in data if wanted.is_wire(a.leaf) or (a.rank, a.size) == (1, count)]
        if len(lists) == len(wanted.wires) == 1 and not wanted.is_wire(lists[0].leaf):
            return Recording([Channel("", lists[0].units, lists[0].read().ravel())], times)
        return Recording([Channel(a.leaf, a.units, a.read().ravel()) for a in lists], times)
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
    channels = []
    for array in components or matrices:
        columns = _columns_of(array, times, len(wanted.wires))
        names = _names_of(len(columns), arrays, wanted)
        if is_bare and not any(names):
            return _from_bare_columns(list(columns), array.units, wanted)
        channels += [
            Channel(name, array.units, samples, measures.get(array.name), f"column {number}")
            for number, (name, samples) in enumerate(zip(names, columns, strict=True), 1)
            if not name or dataclasses.replace(wanted, clock=None).split([name])[1]
            if name or not {str(number), f"column {number}"} & {*wanted.skip}
        ]
    count = len(channels[0].samples) if channels else 0
    channels += [
        Channel(array.leaf, array.units, array.read().ravel())
        for array in data
        if (array.rank, array.size) == (1, count)
        and (wanted.is_wire(array.leaf) or not wanted.wires)
    ]
    return Recording(channels, times)


def _columns_of(array: Array, times: np.ndarray | None, wires: int) -> np.ndarray:
    """A matrix as (wire, sample), whichever way it is stored."""
    values = array.read().squeeze()
    rows, columns = values.shape
    if rows == columns:
        return values if role_of((*array.dimensions, "", "")[1]) == "t" else values.T
    if times is not None and len(times) in values.shape:
        return values.T if rows == len(times) else values
    return values.T if columns == wires or (rows != wires and rows > columns) else values


def _names_of(count: int, arrays: Sequence[Array], wanted: Wanted) -> list[str]:
    """The wires' names, from the list of text that has one for each and fits the positions best."""
    lists = [array.strings() for array in arrays if array.dtype.kind in "SUO" and array.shape]
    fitting = [names for names in lists if len(names) == count]
    return max(fitting, key=lambda names: sum(map(wanted.is_wire, names)), default=[""] * count)
