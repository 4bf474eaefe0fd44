"""Finding the tables in a text, whichever program wrote it."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterator, Sequence

from jaxfusion._support.errors import InputError, warn
from jaxfusion.lab.opening import check_nodes
from jaxfusion.lab.programs import program_of
from jaxfusion.lab.text.cells import (
    NUMBER_FIRST,
    as_number,
    delimiter_of,
    filled,
    is_blank,
    is_stamp,
    split,
)
from jaxfusion.lab.text.headings import are_units, find_headings
from jaxfusion.lab.text.tables import Table, with_points
from jaxfusion.lab.text.tecplot import find_zones, is_tecplot

_LONGEST_HEADER = 2000
_MOST_CLOSING_LINES = 20
_DECIMALS = re.compile(r"\.\d*(?:[eE][-+]?\d*)?$|$")
_COMMA_DECIMAL = re.compile(
    r"(?=[-+,]*\d)(?P<whole>[-+]?\d{0,18})(?:,(?P<fraction>\d+))?(?P<exponent>[eE][-+]?\d+)?"
)
_GROUPED = re.compile(r"\s*-?[1-9]\d{0,2}(?:(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+)\s*")
_FRACTION = r"\d+[.,]\d+(?:[eE][-+]?\d+)?"
_COUNT = r"\d{3,}"
"""A whole number that is this long is a converter's reading sooner than a channel's number."""
_FEW_WHOLES = 3
"""With no more distinct numbers before the commas than this, those are no channel of their own."""
_WORD = re.compile(r"[^\W\d_]{3}")
_DAVIS = re.compile(
    r"#DaVis\s+\S+\s+(\d)(?:D-vector|C vector field)\s+\d+\s+(\d{1,18})\s+(\d{1,18})", re.IGNORECASE
)


def find_tables(text: str, name: str = "") -> Iterator[Table]:
    """Yield the one table in a text, or each zone of a Tecplot file. `name` is the file's."""
    lines = text.split("\n")
    header = list(
        itertools.takewhile(lambda line: not NUMBER_FIRST.match(line), lines[:_LONGEST_HEADER])
    )
    end = _end_of_rows(lines, len(header))
    if end == len(lines):
        check_ending(lines)
    evidence = "\n".join([name, *lines[: len(header) + 1], *lines[end:]])
    program = program_of(evidence)
    if program.refusal:
        raise InputError(program.refusal)
    if is_tecplot(header):
        last_z = max(text.rfind("Z"), text.rfind("z"))
        tables = find_zones(lines, end, text.count("\n", 0, max(0, last_z)))
    else:
        tables = iter([_as_davis(_table(lines[:end]), lines)])
    time = program.time_in(evidence)
    for table in tables:
        stated = time if table.time is None else table.time
        yield dataclasses.replace(table, program=program, time=stated)


def _end_of_rows(lines: Sequence[str], first: int) -> int:
    """Where closing lines such as "End of data" or "30 vectors" begin, below the rows."""
    top = max(first, len(lines) - _MOST_CLOSING_LINES)
    row = next(filter(_has_numbers, lines[top:]), "")
    end = len(lines)
    for index in range(len(lines) - 1, top - 1, -1) if row else ():
        if not is_blank(lines[index]):
            if _is_like(lines[index], row):
                return end
            end = index
    return len(lines)


def _is_like(line: str, row: str) -> bool:
    """Whether a line is one more such row, even if it is cut off or has a faulty cell."""
    cells, above = (split(text, delimiter_of(row)) for text in (line, row))
    under = [cell for cell, upper in zip(cells, above, strict=False) if _is_value(upper)]
    words = [cell for cell in under if _WORD.search(cell) and not _is_value(cell)]
    if words and len(cells) == len(above):
        return as_number(cells[0]) is not None or 2 * len(words) < len(under)
    return not words and any(cell.strip("-") and _is_begun(cell) for cell in under)


def _is_begun(cell: str) -> bool:
    return bool(NUMBER_FIRST.match(cell)) or _is_value(cell)


def _table(lines: list[str]) -> Table:
    start = _one_column(lines)
    delimiter, start, width = _find_rows(lines) if start is None else (";", start, 1)
    if width == 1 and '""' in lines:  # That is how a lone empty cell is written.
        lines = ["nan" if line == '""' else line for line in lines]
        if leading := len(list(itertools.takewhile("nan".__eq__, reversed(lines[:start])))):
            start -= leading
            warn(f"line {start + 1}: the empty cell is taken for a missing first sample.")
    above, body = lines[:start], lines[start:]
    if delimiter == "," and _has_thousands(above, body):
        delimiter, width = ";", 1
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
    _mention_odd_line(above, table)
    return dataclasses.replace(table, headings=headings, heading_line=line)


def _mention_odd_line(above: Sequence[str], table: Table) -> None:
    """Warn of a first row with a stray word in it, which passes for a heading.

    Such a row is "about 2.18" or "2.18V", and not "Channel 1" or a setting such as "x = 0.25".
    """
    if not above or is_blank(above[-1]):
        return
    delimiter = table.delimiter if table.width > 1 else ";"
    upper, cells = (split(line, delimiter) for line in ["", *above][-2:])
    is_shaped = table.width == 1 or (any(upper) and len(cells) == len(upper) == table.width)
    number = _COUNT if all(row.strip("-+ ").isdigit() for row in table.lines[:8]) else _FRACTION
    sample = re.compile(rf"(?:[^=:]*\s)?[~≈<>(]?[-+−]?{number}\W?|[-+−]?{number}[^\d=:]+")
    if is_shaped and any(sample.fullmatch(cell[:80]) for cell in cells):
        warn(
            f"line {len(above)}: {above[-1][:40]!r} is taken for a heading. If it is a row, "
            "correct it."
        )


def _one_column(lines: Sequence[str]) -> int | None:
    """The first row's index, if the table is one column of numbers with decimal commas.

    A row such as 2,61 could also be two whole numbers, so all the first rows are weighed.
    """
    head = lines[:_LONGEST_HEADER]
    start, rows = 0, []
    for index in reversed(range(len(head))):
        if row := _COMMA_DECIMAL.fullmatch(head[index].strip()):
            rows.append(row)
        elif is_blank(head[index]):
            continue
        elif "." in head[index] or as_number(head[index].strip()) is None:
            break
        start = index
    if not any(row["fraction"] for row in rows):
        return None
    above = next((line for line in reversed(head[:start]) if any(map(str.isalnum, line))), "")
    cells = split(above, ",")
    if len(cells) == 2 and None not in map(as_number, cells):
        return None  # A row such as 3,-7 has two numbers.
    # No whole number is written as -0, as 05 or with an exponent, and no row lacks a cell.
    if any(
        row["whole"] == "-0" or row["exponent"] or re.match(r"0\d|$", row["fraction"] or "")
        for row in rows[1:] or rows
    ):
        return start
    wholes = [int(row["whole"] + "0") for row in reversed(rows)]
    is_counted = len(wholes) > 2 and all(a < b for a, b in itertools.pairwise(wholes))
    if is_counted or (len(cells) == 2 and not is_blank(above) and not are_units(cells[1:])):
        return None
    if (above and not is_blank(above)) or len(set(wholes)) <= _FEW_WHOLES:
        return start
    raise InputError(
        f"line {start + 1}: {head[start]!r} may be one number with a decimal comma, or two whole "
        "numbers. Put a line of headings above it: p for one column, or a,b for two."
    )


def _has_thousands(above: Sequence[str], body: Sequence[str]) -> bool:
    """Whether rows such as 101,325.4 or 101.325,4 are one number each, and not two."""
    if not _GROUPED.fullmatch(body[0]) or "," in "".join(above[-1:]):
        return False
    rows = [row for row in body[:_LONGEST_HEADER] if "," in row]
    if not all(map(_GROUPED.fullmatch, rows)):
        return False
    firsts = [float(row.partition(",")[0].replace(".", "")) for row in rows]
    return any(later <= earlier for earlier, later in itertools.pairwise(firsts))  # Times rise.


def _is_lined_up(above: Sequence[str], row: str) -> bool:
    """Whether a row's extra tabs only line it up under its headings, and part no empty cells."""
    headings = next((split(line, "\t") for line in reversed(above) if line.strip()), [])
    return filled(split(row, "\t")) > filled(headings) == len(split(row, None))


def _find_rows(lines: Sequence[str]) -> tuple[str | None, int, int]:
    """Return the delimiter, the index of the first row, and how many cells a row has."""
    rows: list[str] = []
    for test in (_has_numbers, _has_numbers_and_remarks):
        written = (line for line in reversed(lines[:_LONGEST_HEADER]) if not is_blank(line))
        rows = rows or list(itertools.islice(filter(test, written), 5))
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


def _cells(line: str) -> list[str]:
    return [cell for cell in split(line, delimiter_of(line)) if cell.strip("-")]


def _has_numbers(line: str) -> bool:
    cells = _cells(line)
    return 2 * sum(map(_is_value, cells)) > len(cells)


def _has_numbers_and_remarks(line: str) -> bool:
    cells = _cells(line)
    return sum(map(_is_value, cells)) > (len(cells) != 2 or delimiter_of(line) is None)


def _is_row(cells: Sequence[str], width: int, worded: set[int]) -> bool:
    """Whether cells are mostly values, and do not begin with a name as "t,1,2,3" does."""
    values = [_is_value(cell) for column, cell in enumerate(cells) if column not in worded]
    is_numeric = any(cell.strip("-") and _is_value(cell) for cell in cells)
    return is_numeric and bool(values) and values[0] and 2 * sum(values) > width - len(worded)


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
    """DaVis states the grid's size and the units in one line. From version 10 it has names too."""
    for line in lines[: table.line_numbers[0] - 1]:
        if header := _DAVIS.search(line):
            check_nodes(rows := int(header[2]) * int(header[3]))
            stated = line[header.end() :]
            headings = [cell.strip() for cell in re.split(r'[";,\t]', stated) if cell.strip()]
            if not headings and table.headings:
                headings = list(table.headings)
            elif "[" not in stated:  # Each name is followed by its units.
                units = re.findall(r'"([^"]*)"', stated)[1::2] or [""]
                count = filled(table.first_row)
                names = "xyuv" if header[1] == "2" else "xyuvw" if count == 5 else "xyzuvw"
                along = {"x": units[0], "y": units[:2][-1], "z": units[0]}
                headings = [f"{name} [{along.get(name, units[-1])}]" for name in names]
            is_volume = any(heading.lower().startswith("z") for heading in headings)
            return dataclasses.replace(
                table,
                headings=tuple(headings + [""] * table.width)[: table.width],
                declared_rows=None if is_volume else rows,
            )
    return table
