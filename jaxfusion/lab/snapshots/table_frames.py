"""Snapshots from tables, with one row a vector."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.lab.clocks import in_seconds
from jaxfusion.lab.hints import Hints
from jaxfusion.lab.names import COMPONENTS, SPACE, is_count, split_units
from jaxfusion.lab.roles import Roles, assign_roles, mention_unknown
from jaxfusion.lab.screening import Flag, Screen, worded_flag
from jaxfusion.lab.snapshots.frames import Frames
from jaxfusion.lab.snapshots.nodes import Nodes, find_nodes
from jaxfusion.lab.snapshots.openpiv_columns import openpiv_headings
from jaxfusion.lab.text.cells import as_number
from jaxfusion.lab.text.tables import Table


@dataclasses.dataclass
class _Layout:
    """What the tables under one header have in common.

    Attributes:
        spelled: the text of the coordinate columns in the last table that was placed.
        nodes: where its rows lay.
    """

    headings: tuple[str, ...]
    roles: Roles
    units: dict[str, str]
    spelled: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    nodes: Nodes | None = None

    def remember(self, table: Table, nodes: Nodes) -> None:
        spelled = table.parse({self.roles.places[name]: "S40" for name in nodes.coordinates}) or {}
        # One byte to spare, so that a longer number cannot be cut to look the same.
        self.spelled = {
            place: text.astype(f"S{np.strings.str_len(text).max() + 1}")
            for place, text in spelled.items()
        }
        self.nodes = nodes


class TableReader:
    """Reads the text files of one record.

    Half of a table is coordinates, and nearly every frame spells them as the one before did.
    Comparing that text is quicker than parsing it, and checks the grid as well.
    """

    def __init__(self, hints: Hints, screen: Screen) -> None:
        self._hints, self._screen = hints, screen
        self._layouts: dict[tuple[int, tuple[str, ...], str], _Layout] = {}

    def read(self, table: Table) -> Iterator[Frames]:
        layout = self._layout(table)
        places = layout.roles.places
        read, nodes = self._columns(table, layout)
        rows = len(next(iter(read.values())))
        if table.declared_rows not in (None, rows):
            raise InputError(
                f"{table.at(-1)}the frame ends after {rows} vectors, but its header "
                f"declares {table.declared_rows}. It is cut off or damaged: export it again."
            )
        columns = {role: read[place] for role, place in places.items() if place in read}
        with np.errstate(over="ignore"):  # What overflows is a fill value.
            columns |= {name: c.astype(np.float32) for name, c in components_of(columns).items()}
        if table.time is not None:
            columns.setdefault("t", np.full(rows, table.time))
        flags: list[Flag] = [
            (layout.headings[place], kind, read[place])
            if place in read
            else worded_flag(layout.headings[place], table.words(place))
            for place, kind in layout.roles.flags.items()
        ]
        self._screen.apply(components_of(columns), flags, table.program.zeros_are_masked)
        placed = frames_of_rows(columns, layout.units, table.at, nodes)
        for frames, found in placed:
            if nodes is None and len(found.flat) == rows:
                layout.remember(table, found)
            yield frames

    def _columns(self, table: Table, layout: _Layout) -> tuple[dict[int, np.ndarray], Nodes | None]:
        """Read the columns that matter: all but the coordinates, if the nodes are as before."""
        coded = [at for at in layout.roles.flags if as_number(table.first_row[at]) is not None]
        wanted = [*layout.roles.places.values(), *coded]
        if layout.spelled:
            varying = [place for place in wanted if place not in layout.spelled]
            if read := table.numbers_beside(layout.spelled, varying):
                return read, layout.nodes
        return table.numbers(wanted), None

    def _layout(self, table: Table) -> _Layout:
        key = (table.width, table.headings, table.program.sign)
        if key not in self._layouts:
            headings = table.headings or openpiv_headings(table, self._hints)
            try:
                roles = assign_roles(headings, self._hints, table.program)
            except InputError as error:
                raise InputError(f"line {table.heading_line}: {error}") from None
            units = {role: split_units(headings[place])[1] for role, place in roles.places.items()}
            units = {role: table.program.units.get(label, label) for role, label in units.items()}
            for alike in (SPACE, COMPONENTS):  # A header may state the units of x and u alone.
                units |= {role: units.get(alike[0], "") for role in alike if units.get(role) == ""}
            if "t" in roles.places and is_count(self._hints.units.get("t", units["t"])):
                roles.places["frame"] = roles.places.pop("t")
            mention_unknown([headings[place] for place in roles.unknown])
            self._layouts[key] = _Layout(headings, roles, units | dict(self._hints.units))
        return self._layouts[key]


def components_of(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: columns[name] for name in COMPONENTS if name in columns}


def frames_of_rows(
    columns: Mapping[str, np.ndarray],
    units: Mapping[str, str],
    at: Callable[[int], str],
    nodes: Nodes | None = None,
) -> Iterator[tuple[Frames, Nodes]]:
    """Yield each frame among the rows, with their nodes, which are found unless they are given."""
    if nodes is None and not columns.keys() & set(SPACE):
        raise InputError(
            f"{at(0)}no column is a coordinate that jaxfusion knows. "
            "Say which are, as in --column x=NAME --column y=NAME."
        )
    components = components_of(columns)
    clock = columns.get("t", columns.get("frame"))
    if clock is not None and np.isnan(clock).any():
        row = int(np.argmax(np.isnan(clock)))
        raise InputError(f"{at(row)}the time is missing. Give every vector its time.")
    every_row = np.arange(len(next(iter(components.values()))))
    groups = [every_row]
    if clock is not None and np.ptp(clock):
        order = np.argsort(clock, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(clock[order])) + 1)
    coordinates = nodes.coordinates if nodes else {a: columns[a] for a in SPACE if a in columns}
    for rows in groups:

        def at_row(row: int, rows: np.ndarray = rows) -> str:
            return at(int(rows[row]))

        if nodes is None or len(groups) > 1:
            nodes = find_nodes(
                {a: values[rows] for a, values in coordinates.items()}, units, at_row
            )
        yield (
            Frames(
                {name: nodes.scatter(column[rows]) for name, column in components.items()},
                {name: units.get(name, "") for name in components},
                nodes.axes,
                nodes.plane,
                in_seconds(columns["t"][rows[:1]], units.get("t", "")) if "t" in columns else None,
                columns["frame"][rows[:1]] if "frame" in columns else None,
                nodes.pointer(at_row),
            ),
            nodes,
        )
