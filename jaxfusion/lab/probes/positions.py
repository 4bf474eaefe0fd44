"""Reading the table of the wires' names, coordinates and components."""

import dataclasses
import math
import re
from collections.abc import Sequence
from pathlib import Path

from jaxfusion._support.errors import InputError, warn
from jaxfusion.data.axes import Axis
from jaxfusion.data.units import factor
from jaxfusion.lab.names import COMPONENTS, SPACE, folded, plain, role_of, split_units
from jaxfusion.lab.opening import reading
from jaxfusion.lab.roles import is_needless, listed
from jaxfusion.lab.skipping import Skips
from jaxfusion.lab.text.cells import as_number, delimiter_of, filled, is_blank, split
from jaxfusion.lab.text.headings import are_units, ways_to_split, with_units
from jaxfusion.lab.text.sheets import parse_table
from jaxfusion.lab.text.tables import check_decimal_marks

_NAMES = ("name", "probename", "wirename", "probe", "wire", "channel", "sensor", "label", "id")
_MEASURES = ("component", "comp", "variable", "measures", "quantity")


@dataclasses.dataclass(frozen=True)
class Wire:
    """One row of the table. `component` is None unless the row states it."""

    name: str
    coordinates: dict[str, float]
    component: str | None
    line: int


@dataclasses.dataclass(frozen=True)
class Rake:
    """The table of positions, whose coordinates are in `units`."""

    wires: list[Wire]
    units: dict[str, str]
    heading_line: int
    file: Path

    def along(self, axis: Axis) -> list[float]:
        """The wires' coordinates on an axis, in its units."""
        if axis.name not in self.units:
            raise InputError(
                f"line {self.heading_line}: there is no column {axis.name}, which is an axis of "
                "the snapshots. Give every wire a coordinate on each axis."
            )
        if (gain := factor(self.units[axis.name], axis.units)) is None:
            raise InputError(
                f"line {self.heading_line}: {axis.name} is in {self.units[axis.name]!r}, but the "
                f"snapshots use {axis.units!r}. Calibrate the snapshots, or convert the positions."
            )
        return [gain * wire.coordinates[axis.name] for wire in self.wires]

    def mention_units(self, axes: Sequence[Axis]) -> None:
        """Warn where units had to be taken to agree, and may well not."""
        if bare := [axis.name for axis in axes if self.units[axis.name] and not axis.units]:
            warn(
                f"the snapshots state no units of length, so they are taken to be the rake's, "
                f"{self.units[bare[0]]}. If they are not, give them, as in "
                f"{' '.join(f'--units {name}=mm' for name in bare)}."
            )
        elif not any(self.units.values()):
            reach = [max(map(abs, self.along(a))) / max(abs(a.coordinates)) for a in axes]
            if 0 < max(reach) < 0.005:
                warn(
                    f"{self.file}: it states no units, and the whole rake lies at the snapshots' "
                    "origin. If it is in metres, head its columns as in x [m]."
                )

    def mention_distance(self, axes: Sequence[Axis], plane: Sequence[Axis]) -> None:
        """Name the wires that stand off the snapshots' plane, as only their projection is kept."""
        for name in sorted(self.units.keys() - {axis.name for axis in axes}):
            level = next((axis for axis in plane if axis.name == name), Axis(name, [0.0]))
            off = [
                (abs(at - level.coordinates[0]), wire.name)
                for at, wire in zip(self.along(level), self.wires, strict=True)
                if not math.isclose(at, level.coordinates[0], rel_tol=1e-4)
            ]
            if off := sorted(off, key=lambda entry: -entry[0]):
                distance = f"{off[0][0]:g} {level.units or self.units[name]}".strip()
                warn(
                    f"{name} is not an axis of the snapshots, so the wires' {name} is left out. "
                    f"{listed([wire for _, wire in off])} stand off the plane {name} = "
                    f"{level.coordinates[0]:g}, the first by {distance}. Leave out a wire that is "
                    "far from it with --skip NAME."
                )


def read_rake(path: Path, skip: Skips | None = None) -> Rake:
    """Read a table of positions, but for the wires and columns to `skip`."""
    skip = skip or Skips()
    with reading(path):
        rake = parse_table(path, lambda text: _parsed(text, path, skip))
        skipped = skip.named([wire.name for wire in rake.wires])
        wires = [wire for place, wire in enumerate(rake.wires) if place not in skipped]
        if not wires:
            raise InputError("every wire is skipped. Leave out --probes and --positions instead.")
        lines: dict[str, int] = {}
        for wire in wires:
            if lines.setdefault(wire.name, wire.line) != wire.line:
                raise InputError(
                    f"line {wire.line}: {wire.name!r} is on line {lines[wire.name]} too. "
                    "Give each wire one row, and a name of its own."
                )
    return dataclasses.replace(rake, wires=wires)


def _parsed(text: str, path: Path, skip: Skips) -> Rake:
    lines = list(enumerate(text.split("\n"), 1))
    top, headings = _headings(lines)
    rows = [
        (number, line)
        for number, line in lines[top:]
        if not is_blank(line) or _is_named_by_number(line)
    ]
    delimiter = _delimiter(lines[top - 1][1])
    table = [(number, _cells(line, delimiter, headings)) for number, line in rows]
    if table and are_units(
        [cell for heading, cell in zip(headings, table[0][1], strict=False) if role_of(heading)]
    ):
        headings = list(map(with_units, headings, table.pop(0)[1] + [""] * len(headings)))
    if not table:
        raise InputError(f"line {top}: no wire follows the headings. Give each wire a row.")
    places = _places(headings, [cells + [""] * len(headings) for _, cells in table], top)
    axes = [name for name in SPACE if name in places]
    for number, cells in table:
        if len(cells) <= max(places[name] for name in ("name", *axes)) or filled(cells) > len(
            headings
        ):
            raise InputError(
                f"line {number}: {filled(cells)} values stand under {filled(headings)} headings. "
                "Give each wire a name and its coordinates."
            )
    check_decimal_marks(
        [[cells[places[a]] for _, cells in table] for a in axes], lambda row: table[row][0]
    )
    wires = [_wire(cells + [""] * len(headings), places, number) for number, cells in table]
    unread = [heading for place, heading in enumerate(headings) if place not in places.values()]
    if unknown := [h for h in unread if not is_needless(h) and not skip.named([h])]:
        warn(
            f"{path}: {listed(unknown)} is not understood, and is left out. Only the name, x, y, z "
            "and component are read. To pass over a column without a word, use --skip NAME."
        )
    return Rake(wires, {name: split_units(headings[places[name]])[1] for name in axes}, top, path)


def _delimiter(heading_line: str) -> str | None:
    return next((mark for mark in ";\t,|" if mark in heading_line.strip()), None)


def _is_named_by_number(line: str) -> bool:
    """Whether a line that looks like a comment is a wire called #1."""
    return line[:1] == "#" and line[1:2].isdecimal()


def _headings(lines: Sequence[tuple[int, str]]) -> tuple[int, list[str]]:
    """The line that names most coordinates, and of those the last."""
    best: tuple[int, int, list[str]] = (0, 0, [])
    for number, line in lines[:200]:
        text = line.lstrip("#% ")
        cells = next(ways_to_split(text, _delimiter(text)))
        count = len({role_of(cell) for cell in cells} & set(SPACE))
        if count and all(as_number(cell) is None for cell in cells if cell):
            best = max(best, (count, number, cells))
    if not best[0]:
        raise InputError(
            "line 1: there are no headings of coordinates. Begin the table with a line such as "
            "name,x,y."
        )
    return best[1], best[2]


def _cells(line: str, delimiter: str | None, headings: Sequence[str]) -> list[str]:
    cells = split(line, delimiter if delimiter is None or delimiter in line else delimiter_of(line))
    lined_up = delimiter == "\t" and filled(cells) > filled(headings)
    return [cell for cell in cells if cell] if lined_up else cells


def _places(headings: Sequence[str], rows: Sequence[Sequence[str]], line: int) -> dict[str, int]:
    places: dict[str, int] = {}
    words = [folded(split_units(heading)[0]) for heading in headings]
    for place, heading in enumerate(headings):
        role = "component" if words[place] in _MEASURES else role_of(heading)
        if role in (*SPACE, "component") and places.setdefault(role, place) != place:
            raise InputError(f"line {line}: two columns are {role}. Remove one of them.")
    named = [words.index(word) for word in _NAMES if word in words]
    spare = [
        place
        for place in range(filled(headings))
        if place not in places.values() and (headings[place] or any(row[place] for row in rows))
    ]
    for place in spare[::-1] if len(spare) > 1 and "component" not in places else ():
        stated = {_component(row[place]) for row in rows if row[place]}
        if stated and stated <= set(COMPONENTS) and place not in named[:1]:
            places["component"] = spare.pop(spare.index(place))  # Whatever its heading says.
            break
    if not named + spare:
        raise InputError(f"line {line}: the wires have no names. Add a column headed name.")
    return places | {"name": (named + spare)[0]}


def _component(cell: str) -> str | None:
    return dict(zip(SPACE, COMPONENTS, strict=True)).get(folded(cell), role_of(cell))


def _wire(cells: Sequence[str], places: dict[str, int], line: int) -> Wire:
    name, coordinates = plain(cells[places["name"]]), {}
    name = re.sub(r"^'(?='*[=+\-@])", "", name)  # The mark keeps a spreadsheet from running it.
    if not name:
        raise InputError(f"line {line}: this wire has no name. Name it as its column is named.")
    for axis in (axis for axis in SPACE if axis in places):
        value = as_number(cells[places[axis]])
        if value is None or not math.isfinite(value):
            raise InputError(
                f"line {line}: the {axis} of {name!r} is {cells[places[axis]]!r}. "
                "Give a number, without units or thousands marks."
            )
        coordinates[axis] = value
    stated = cells[places["component"]] if "component" in places else ""
    component = _component(stated)
    if stated and component not in COMPONENTS:
        raise InputError(f"line {line}: {name!r} measures {stated!r}. Write u, v or w.")
    return Wire(name, coordinates, component, line)
