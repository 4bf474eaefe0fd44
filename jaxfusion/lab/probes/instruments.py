"""The tables of oscilloscopes and of OpenFOAM, whose headings do not stand above their columns."""

import dataclasses
import math
import re
from collections.abc import Sequence

from jaxfusion._support.errors import InputError
from jaxfusion.lab.names import COMPONENTS
from jaxfusion.lab.text.cells import as_number, delimiter_of, filled, is_blank, split
from jaxfusion.lab.text.dialects import check_ending
from jaxfusion.lab.text.headings import with_units
from jaxfusion.lab.text.tables import Table, with_points

_LONGEST_HEADER = 50
_TEKTRONIX_BLOCK = 6
"""A channel's columns: a setting's name, value and units, the time, the sample, and a gap."""


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table of samples, and what its instrument states beside the headings.

    Attributes:
        ticks: the time of sample 0 and the step, in seconds. A column of times then counts samples.
        components: for each column, the component of the velocity that it holds, if stated.
    """

    table: Table
    ticks: tuple[float, float] | None = None
    components: Sequence[str | None] = ()


def instrument_sheet(text: str) -> Sheet | None:
    """Return the table of an instrument that is known by its first lines, or None."""
    for top, line in enumerate(text[: 2**14].split("\n")[:_LONGEST_HEADER]):
        if re.match(r"# *Probe +\d+ +\(|# +x +[-\d]", line) and "Time" in text[: 2**20]:
            return _openfoam(text.split("\n"))
        delimiter = delimiter_of(line)
        cells = split(line, delimiter)
        cells = [cell.lower() for cell in cells]
        if cells[:1] == ["record length"] and _is_beside_samples(cells):
            return _tektronix(text.split("\n"), top, delimiter)
        if filled(cells) > 2 and {"start", "increment"} <= set(cells):
            return _rigol(text.split("\n"), top, delimiter)
    return None


def _is_beside_samples(cells: Sequence[str]) -> bool:
    """Newer models put the settings above the table, with a value for each channel."""
    is_number = [bool(cell) and as_number(cell) is not None for cell in cells[2:5]]
    return is_number == [False, True, True]


def _tektronix(lines: list[str], top: int, delimiter: str | None) -> Sheet:
    """The settings stand to the left of the first samples."""
    rows = [split(line, delimiter) for line in lines[top : top + _LONGEST_HEADER]]
    headings = []
    for left in range(0, filled(rows[0]) - 4, _TEKTRONIX_BLOCK):
        settings = {row[left]: row[left + 1] for row in rows if len(row) > left + 1}
        name = settings.get("Source") or f"CH{left // _TEKTRONIX_BLOCK + 1}"
        time = with_units("time", settings.get("Horizontal Units", ""))
        headings += ["", "", "", time, with_units(name, settings.get("Vertical Units", "")), ""]
    return Sheet(_below(lines, top, delimiter, headings[:-1]))


def _rigol(lines: list[str], top: int, delimiter: str | None) -> Sheet:
    """Under the headings stand the channels' units, and then the first time and the step."""
    names = split(lines[top], delimiter)
    settings = [[name.lower() for name in names].index(key) for key in ("start", "increment")]
    second = next((at for at in range(top + 1, len(lines)) if not is_blank(lines[at])), top)
    below = split(lines[second], delimiter) + [""] * len(names)
    start, step = (as_number(below[place]) for place in settings)
    if start is None or step is None or not (math.isfinite(start) and step > 0):
        raise InputError(
            f"line {second + 1}: no numbers stand under Start and Increment. Export it again."
        )
    headings = [
        ""
        if place in settings
        else "time"
        if name.upper() == "X"
        else with_units(name, below[place])
        for place, name in enumerate(names)
    ]
    headings = headings[: filled(headings)]
    return Sheet(_below(lines, second + 1, delimiter, headings), ticks=(start, step))


def _openfoam(lines: list[str]) -> Sheet | None:
    """The probes are numbered from 0, and a vector stands in brackets."""
    top = next((at for at, line in enumerate(lines) if not is_blank(line)), 0)
    if not any(re.match(r"# *Time\b", line) for line in lines[:top]):
        return None
    vectors = lines[top].count("(")
    rows = [line.replace("(", " ").replace(")", " ") for line in lines] if vectors else lines
    count = len(rows[top].split()) - 1
    if vectors and count != 3 * vectors:
        raise InputError(
            f"line {top + 1}: these probes of OpenFOAM hold neither scalars nor vectors, or are "
            "cut off. Give those of p or U."
        )
    parts = COMPONENTS if vectors else (None,)
    headings = ["time", *(str(column // len(parts)) for column in range(count))]
    components = [None, *parts * (count // len(parts))]
    return Sheet(_below(rows, top, None, headings), components=components)


def _below(lines: list[str], top: int, delimiter: str | None, headings: Sequence[str]) -> Table:
    """The table whose rows begin at the index `top`, or at the first row after that."""
    check_ending(lines)
    first = next((at for at in range(top, len(lines)) if not is_blank(lines[at])), None)
    if first is None:
        raise InputError(f"line {len(lines)}: the file ends before any sample. Export it again.")
    width = max(len(headings), len(split(lines[first], delimiter)))
    padded = (*headings, *[""] * (width - len(headings)))
    rows = with_points(lines[first:], delimiter)
    return Table(rows, range(first + 1, len(lines) + 1), delimiter, width, padded, max(top, 1))
