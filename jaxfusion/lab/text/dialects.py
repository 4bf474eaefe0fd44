"""Finding the tables in a text, whichever program wrote it."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

from jaxfusion._support.errors import InputError
from jaxfusion.lab.opening import check_nodes
from jaxfusion.lab.text.cells import as_number, delimiter_of, filled, is_blank, is_stamp, split
from jaxfusion.lab.text.headings import find_headings, tecplot_header
from jaxfusion.lab.text.tables import Table

_LONGEST_HEADER = 2000
_TECPLOT = re.compile(r'(?:^|[\s"])VARIABLES\s*=\s*(?:"|[xyz]\b|\w+\s*(?:,|$))', re.IGNORECASE)
_NUMBER_FIRST = re.compile(r"\s*([-+]?\.?\d|nan\b)", re.IGNORECASE)
_DECIMALS = re.compile(r"\.\d*(?:[eE][-+]?\d*)?$|$")
_ZONE = re.compile(r"\s*ZONE\b", re.IGNORECASE)
_DAVIS = re.compile(r"#DaVis\s+\S+\s+(\d)D-vector\s+\d+\s+(\d{1,18})\s+(\d{1,18})", re.IGNORECASE)


def find_tables(text: str) -> Iterator[Table]:
    """Yield the one table in a text, or each zone of a Tecplot file."""
    lines = text.split("\n")
    check_ending(lines)
    header = itertools.takewhile(lambda line: not _NUMBER_FIRST.match(line), lines)
    if any(_TECPLOT.search(line) and not is_blank(line) for line in header):
        last_z = max(text.rfind("Z"), text.rfind("z"))
        yield from _zones(lines, text.count("\n", 0, max(0, last_z)))
    else:
        yield _as_davis(_table(lines), lines)


def _table(lines: list[str]) -> Table:
    delimiter, start, width = _find_rows(lines)
    above, body = lines[:start], lines[start:]
    if delimiter == "," and re.fullmatch(r"\s*-?\d+,\d+\s*", body[0]) and "," not in "".join(above):
        delimiter, width = None, 1  # One column, with decimal commas.
    if delimiter == "\t" and _is_lined_up(above, body[0]):
        delimiter, width = None, len(split(body[0], None))
    table = Table(with_points(body, delimiter), range(start + 1, len(lines) + 1), delimiter, width)
    headings, line = find_headings(above, table)
    for number, between in enumerate(above[line:], line + 1):
        cells = split(between, delimiter)
        if len(cells) == width and not is_blank(between) and _has_numbers(between):
            raise InputError(
                f"line {number}: {cells[0][:40]!r} is not a number. Correct it, or put # before "
                "the line if it is no row of the table."
            )
    return dataclasses.replace(table, headings=headings, heading_line=line)


def _is_lined_up(above: Sequence[str], row: str) -> bool:
    """Whether a row's extra tabs only line it up under its headings, and part no empty cells."""
    headings = next((split(line, "\t") for line in reversed(above) if line.strip()), [])
    return filled(split(row, "\t")) > filled(headings) == len(split(row, None))


def _find_rows(lines: Sequence[str]) -> tuple[str | None, int, int]:
    """Return the delimiter, the index of the first row, and how many cells a row has."""
    written = (line for line in reversed(lines[:_LONGEST_HEADER]) if not is_blank(line))
    rows = list(itertools.islice(filter(_has_numbers, written), 5))
    shapes = [(mark := delimiter_of(row), len(split(row, mark))) for row in reversed(rows)]
    for (delimiter, width), _ in collections.Counter(shapes).most_common(1):
        sample = [split(row, delimiter) for row in rows]
        worded = {
            column
            for column in range(width)
            if not any(column < len(cells) and _is_value(cells[column]) for cells in sample)
        }
        candidates = (
            (index, _is_row(split(line, delimiter), width, worded))
            for index, line in enumerate(lines[:_LONGEST_HEADER])
            if not is_blank(line)
        )
        # A title may look like a row, but then no row follows it.
        for (index, here), (_, after) in itertools.pairwise(
            itertools.chain(candidates, [(0, True)])
        ):
            if here and after:
                return delimiter, index, width
    raise InputError(
        f"line {min(len(lines), _LONGEST_HEADER)}: no table of numbers begins by this line. "
        "Check that this is the right file, and that it is not cut off."
    )


def _is_value(cell: str) -> bool:
    return as_number(cell) is not None or is_stamp(cell)


def _has_numbers(line: str) -> bool:
    cells = [cell for cell in split(line, delimiter_of(line)) if cell.strip("-")]
    return 2 * sum(map(_is_value, cells)) > len(cells)


def _is_row(cells: Sequence[str], width: int, worded: set[int]) -> bool:
    """Whether cells are mostly values, and do not begin with a name as "t,1,2,3" does."""
    values = [_is_value(cell) for column, cell in enumerate(cells) if column not in worded]
    has_digits = any(character.isdecimal() for cell in cells for character in cell)
    return has_digits and bool(values) and values[0] and 2 * sum(values) > width - len(worded)


def with_points(body: list[str], delimiter: str | None) -> list[str]:
    """Turn decimal commas into points, where no point is there to be confused with them."""
    if delimiter == "," or not ("," in body[0] or "," in body[len(body) // 2]):
        return body
    text = "\n".join(body)
    return body if "." in text else text.replace(",", ".").split("\n")


def check_ending(lines: Sequence[str]) -> None:
    """Refuse a last line without an end, whose last number is shorter than all those above it."""
    if not re.search(r"\d[.eE+-]*$", lines[-1][-8:]) or is_blank(lines[-1]) or len(lines) < 10:
        return
    *above, last = (len(_DECIMALS.findall(line[-40:])[0]) for line in lines[-30:])
    usual = max(above)
    if last < usual > 3 and set(above) <= {0, usual} and set(above[-8:]) == {usual}:
        raise InputError(
            f"line {len(lines)}: the file is cut off within its last number. "
            "Export it again. If that number is whole, put a line end after it."
        )


def _as_davis(table: Table, lines: Sequence[str]) -> Table:
    """DaVis states the grid's size and the units in one line, and names no column."""
    for line in lines[: table.line_numbers[0] - 1]:
        if header := _DAVIS.search(line):
            check_nodes(rows := int(header[2]) * int(header[3]))
            units = re.findall(r'"([^"]*)"', line)[1::2] or [""]
            count = filled(table.first_row)
            names = "xyuv" if header[1] == "2" else "xyuvw" if count == 5 else "xyzuvw"
            along = {"x": units[0], "y": units[:2][-1], "z": units[0]}
            headings = [f"{name} [{along.get(name, units[-1])}]" for name in names]
            return dataclasses.replace(
                table,
                headings=tuple(headings + [""] * table.width)[: table.width],
                declared_rows=rows if "z" not in names else None,
                masks_with_zeros=True,
            )
    return table


def _zones(lines: list[str], last_zone: int) -> Iterator[Table]:
    """Tecplot's zones, as TSI, DaVis and PIVlab write them too. None is past line `last_zone`."""
    headings: tuple[str, ...] = ()
    top = 0
    while top < len(lines):
        rows = (at for at in range(top, len(lines)) if _NUMBER_FIRST.match(lines[at]))
        if (start := next(rows, None)) is None:
            raise InputError(
                f"line {len(lines)}: the file is cut off in a header. Export it again."
            )
        header = tecplot_header(lines[top:start])
        if not (headings := headings or header.headings):
            raise InputError(f"line {top + 1}: VARIABLES lists no names. Check its quotes.")
        zones = (at for at in range(start, last_zone + 1) if _ZONE.match(lines[at]))
        stop = next(zones, len(lines))
        delimiter = delimiter_of(lines[start])
        body, numbers = with_points(lines[start:stop], delimiter), range(start + 1, stop + 1)
        table = Table(body, numbers, delimiter, len(headings), headings, top + 1)
        if header.in_blocks or filled(split(body[0], delimiter)) < len(headings):
            table = _reflowed(table, header.in_blocks)
        yield dataclasses.replace(table, declared_rows=header.rows, time=header.time)
        top = stop


def _reflowed(table: Table, in_blocks: bool) -> Table:
    """Put one node on each row, from values that run on over lines, by node or by variable."""
    values = [
        (cell, number)
        for line, number in zip(table.lines, table.line_numbers, strict=True)
        if not is_blank(line)
        for cell in line.replace(table.delimiter or " ", " ").split()
    ]
    count, over = divmod(len(values), table.width)
    if over:
        raise InputError(
            f"line {values[-1][1]}: the zone ends after {len(values)} values, which do not make "
            f"{table.width} variables. The file is cut off: export it again."
        )
    rows = [
        values[row::count] if in_blocks else values[row * table.width : (row + 1) * table.width]
        for row in range(count)
    ]
    return dataclasses.replace(
        table,
        lines=[" ".join(cell for cell, _ in row) for row in rows],
        line_numbers=[row[-1][1] for row in rows],
        delimiter=None,
    )
