"""Finding the names and units of a table's columns in the lines above it."""

import re
from collections.abc import Iterator, Sequence

from jaxfusion._support.errors import InputError
from jaxfusion.lab.names import is_units, role_of
from jaxfusion.lab.text.cells import filled, is_blank, is_stamp, split
from jaxfusion.lab.text.tables import Table

_WORD_WITH_UNITS = re.compile(r'"[^"]*"|[^\s\[(]+(?:\s*[\[(][^\])]*[\])])*')


def find_headings(above: Sequence[str], table: Table) -> tuple[tuple[str, ...], int]:
    """Return a heading for each column, or none, and the line that they stand on."""
    worded = [
        (number, line.lstrip("#%/ ") if is_blank(line) else line)
        for number, line in enumerate(above, 1)
        if any(map(str.isalnum, line)) and "#davis " not in line.lower()
    ]
    found = [(cells, number) for number, line in worded[::-1] if (cells := _fitting(line, table))]
    units = found.pop(0)[0] if len(found) > 1 and are_units(found[0][0]) else [""] * table.width
    if found:
        names, number = max(found, key=lambda entry: len({*map(role_of, entry[0])} - {None}))
        return tuple(map(with_units, names, units)), number
    for number, line in worded[-1:]:
        words = _WORD_WITH_UNITS.findall(re.sub(r"[,;]", " ", line))
        if 2 * sum(bool(role_of(word)) for word in words) > len(words) > 1:
            raise InputError(
                f"line {number}: there are {len(words)} headings over {table.width} columns. "
                "Give each column one heading."
            )
    return (), table.line_numbers[0]


def are_units(cells: Sequence[str]) -> bool:
    """Whether a row holds the units of the headings above it."""
    marked = [is_units(cell) or cell[0] in "[(" for cell in cells if cell.strip("-")]
    is_electric = all(re.fullmatch(r"-?|m?V|[hk]?Pa", cell) for cell in cells)
    return any(cells) and (all(marked[:1]) or is_electric)


def with_units(name: str, units: str) -> str:
    bare = units.strip("[]() -") if not units.endswith("-1") else units
    return f"{name} [{bare}]" if name and bare else name


def ways_to_split(line: str, delimiter: str | None) -> Iterator[list[str]]:
    """Headings need not be parted as their rows are, and may hold spaces of their own."""
    for mark in dict.fromkeys([delimiter or "\t", "\t", ";", ","]):
        if mark in line:
            yield split(line, mark)
    if delimiter is None or delimiter not in line:
        yield [word.strip('"') for word in _WORD_WITH_UNITS.findall(line)]
        yield [heading.strip() for heading in re.findall(r"[^\]]+\]?", line.strip())]
        yield re.split(r"\s{2,}", line.strip())
        yield line.split()


def _fitting(line: str, table: Table) -> list[str] | None:
    """The cells of a line, if it can be split into one for each column."""
    stamps = [column for column, cell in enumerate(table.first_row) if is_stamp(cell)]
    for cells in ways_to_split(line, table.delimiter):
        if len(stamps) == 2 and table.delimiter is None and len(cells) == table.width - 1:
            cells.insert(stamps[0], "date")  # The space in a timestamp made it two cells.
        if len(cells) == table.width or filled(cells) == filled(table.first_row):
            return (cells + [""] * table.width)[: table.width]
    return None
