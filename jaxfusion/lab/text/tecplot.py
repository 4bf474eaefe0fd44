"""Tecplot's ASCII format, as TSI, DaVis, Dantec, PIVview and PIVlab write it too."""

import dataclasses
import math
import re
from collections.abc import Iterator, Mapping, Sequence

from jaxfusion._support.errors import InputError, naming
from jaxfusion.lab.names import plain, split_units
from jaxfusion.lab.opening import check_nodes
from jaxfusion.lab.text.cells import NUMBER_FIRST, as_number, delimiter_of, filled, is_blank, split
from jaxfusion.lab.text.headings import with_units
from jaxfusion.lab.text.tables import Table, with_points

_VARIABLES = re.compile(r'(?:^|[\s"])VARIABLES\s*=\s*(?:"|[xyz]\b|\w+\s*(?:,|$))', re.IGNORECASE)
_NAMES = re.compile(
    r"\bVARIABLES\s*=((?:\"[^\"]*\"|[^\"])*?)(?=\b(?:ZONE|\w*AUXDATA|TITLE|FILETYPE)\b|\Z)",
    re.IGNORECASE,
)
_ZONE = re.compile(r"\s*ZONE\b", re.IGNORECASE)
_SHARED = re.compile(r"\b(?:VARSHARELIST|D)\s*=\s*\(([^)]*)\)")
_NO_GRID = re.compile(r"\b(?:F|ZONETYPE)\s*=\s*FE|CELLCENTERED")


def is_tecplot(header: Sequence[str]) -> bool:
    return any(_VARIABLES.search(line) and not is_blank(line) for line in header)


def find_zones(lines: list[str], closing: int, last_zone: int) -> Iterator[Table]:
    """Yield each zone as a table. None begins after line `last_zone`.

    The lines from `closing` on are passed over, unless they begin a zone that is cut off.
    """
    lines = lines if any(map(_ZONE.match, lines[closing:])) else lines[:closing]
    last_zone = min(last_zone, len(lines) - 1)
    zones: list[Table] = []
    top = 0
    while top < len(lines):
        rows = (at for at in range(top, len(lines)) if NUMBER_FIRST.match(lines[at]))
        if (start := next(rows, None)) is None:
            raise InputError(
                f"line {len(lines)}: the file is cut off in a header. Export it again."
            )
        header = _Header.of(lines[top:start])
        if not (headings := zones[0].headings if zones else header.headings):
            raise InputError(f"line {top + 1}: VARIABLES lists no names. Check its quotes.")
        following = (at for at in range(start, last_zone + 1) if _ZONE.match(lines[at]))
        end = stop = next(following, len(lines))
        while is_blank(lines[end - 1]) or re.match(r"\s*[A-Z]+\b.*=", lines[end - 1], re.I):
            end -= 1  # Records such as DATASETAUXDATA may follow the values.
            if end == start + 1:
                break
        delimiter = delimiter_of(lines[start])
        body, numbers = with_points(lines[start:end], delimiter), range(start + 1, end + 1)
        table = Table(body, numbers, delimiter, len(headings), headings, top + 1)
        if header.in_blocks or header.shared or filled(split(body[0], delimiter)) < len(headings):
            table = _reflowed(table, header.in_blocks, _shared(header.shared, zones, table))
        zones.append(table)
        yield dataclasses.replace(table, declared_rows=header.rows, time=header.time)
        top = stop


@dataclasses.dataclass(frozen=True)
class _Header:
    """The records above a zone's values. `shared` is the text of its VARSHARELIST."""

    headings: tuple[str, ...]
    rows: int | None
    time: float | None
    in_blocks: bool
    shared: str

    @classmethod
    def of(cls, lines: Sequence[str]) -> "_Header":
        text = " ".join(line for line in lines if not is_blank(line))
        text = re.sub(r'(?i)\b(TITLE|T)\s*=\s*"[^"]*"', r"\1=_", text)
        listing = _NAMES.search(text)
        names = re.findall(r'"[^"]*"|[^\s,"]+', listing[1]) if listing else []
        comments = "\n".join(plain(line) for line in lines if is_blank(line))
        text = re.sub(r'"[^"]*"', "_", text).upper()
        if _NO_GRID.search(text):
            raise InputError(
                "a zone holds finite elements, or values at the cells' centres. "
                "In Tecplot, interpolate them to the nodes of an ordered zone."
            )
        zone = dict(re.findall(r"(\w+)\s*=\s*([^\s,]+(?:,\d+)?)", text))
        sizes = [int(zone[key]) for key in "IJK" if re.fullmatch(r"\d{1,30}", zone.get(key, ""))]
        with naming("ZONE"):
            check_nodes(math.prod(sizes))
        return cls(
            tuple(_with_commented_units(name.strip('"'), comments) for name in names),
            math.prod(sizes) if sizes else None,
            as_number(zone["SOLUTIONTIME"]) if "SOLUTIONTIME" in zone else None,
            "BLOCK" in (zone.get("F"), zone.get("DATAPACKING")),
            "".join(_SHARED.findall(text)),
        )


def _with_commented_units(name: str, comments: str) -> str:
    """PIVlab and PIVview state the units only in comments."""
    spelled = re.escape(name)
    stated = re.search(rf"(?:\s{spelled}|'{spelled}'.* in) \[([^\]]*)\]", comments)
    return with_units(name, stated[1]) if stated and not split_units(name)[1] else name


def _shared(listing: str, earlier: Sequence[Table], table: Table) -> dict[int, list[str]]:
    """The cells of the columns that a zone takes from earlier ones, as in [1-2,4]=1, [3]."""
    columns = {}
    groups = re.findall(r"\[([^\]]*)\](?:\s*=\s*(\d{1,9}))?", listing) or [(listing, "")]
    for variables, zone in groups if listing else ():
        source = int(zone or len(earlier))
        if not 1 <= source <= len(earlier):
            raise InputError(
                f"line {table.heading_line}: the zone shares variables with one that does not "
                "come before it. Write the file again, with all its zones."
            )
        rows = earlier[source - 1].cells()
        for first, last in re.findall(r"(\d{1,9})(?:\s*-\s*(\d{1,9}))?", variables):
            for column in range(max(int(first), 1) - 1, min(int(last or first), table.width)):
                columns[column] = [row[column] for row in rows]
    return columns


def _reflowed(table: Table, in_blocks: bool, shared: Mapping[int, list[str]]) -> Table:
    """Put one node on each row, from values that run on over lines, by node or by variable."""
    values = [
        (cell, number)
        for line, number in zip(table.lines, table.line_numbers, strict=True)
        if not is_blank(line)
        for cell in line.replace(table.delimiter or " ", " ").split()
    ]
    width = max(table.width - len(shared), 1)
    count, over = divmod(len(values), width)
    if over or any(len(cells) != count for cells in shared.values()):
        raise InputError(
            f"line {values[-1][1]}: the zone ends after {len(values)} values, which do not make "
            f"{width} variables. The file is cut off: export it again."
        )
    own = (
        values[column * count : (column + 1) * count] if in_blocks else values[column::width]
        for column in range(width)
    )
    columns = [shared.get(c) or [cell for cell, _ in next(own)] for c in range(table.width)]
    last = values[-count:] if in_blocks else values[width - 1 :: width]
    return dataclasses.replace(
        table,
        lines=list(map(" ".join, zip(*columns, strict=True))),
        line_numbers=[number for _, number in last],
        delimiter=None,
    )
