"""A rake on the grid, and the table of positions that `jaxfusion import` reads."""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError, naming
from jaxfusion.data.axes import Axis
from jaxfusion.data.geometry import probe_nodes
from jaxfusion.data.measurements import Measurements
from jaxfusion.io.atomic import PathLike
from jaxfusion.lab.names import SPACE, plain
from jaxfusion.lab.opening import reading
from jaxfusion.lab.probes.positions import read_rake
from jaxfusion.planning.survey import Survey

Positions = Mapping[str, ArrayLike] | PathLike


@dataclasses.dataclass(frozen=True, eq=False)
class Rake:
    """Probes, whether or not they have been built.

    Attributes:
        places: (probe, axis), in the units of the axes.
        nodes: the same in node units.
        measures: (probe, variable), with the variables in alphabetical order.
        names: each probe's, or "" if it has none yet.
    """

    places: np.ndarray
    nodes: np.ndarray
    measures: np.ndarray
    names: tuple[str, ...]

    @classmethod
    def on_nodes(cls, survey: Survey, flat: ArrayLike, probed: np.ndarray) -> "Rake":
        """Probes of the variables `probed` (variable,), on some flat nodes."""
        nodes = survey.nodes(np.asarray(flat, int))
        places = [axis.coordinates[at] for axis, at in zip(survey.axes, nodes.T, strict=True)]
        measures = np.tile(probed, (len(nodes), 1))
        return cls(np.stack(places, 1), nodes.astype(float), measures, ("",) * len(nodes))

    @classmethod
    def of(cls, given: Positions | None, measured: Measurements, probed: np.ndarray) -> "Rake":
        """Check a rake that a user gave. A probe measures `probed`, unless its file says."""
        variables = sorted(measured.snapshots)
        if given is None:
            nowhere = np.empty((0, len(measured.axes)))
            return cls(nowhere, nowhere, np.empty((0, len(variables)), bool), ())
        if isinstance(given, str | os.PathLike):
            positions, names, components = _read(Path(given), measured.axes, variables)
        elif isinstance(given, Mapping):
            positions, names, components = given, [], []
        else:
            raise InputError(
                f"expected a rake, got {type(given).__name__}. Give the name of its file, or its "
                "coordinates by axis, as in {'x': [1, 2], 'y': [0, 0]}."
            )
        # Measurements hold the rules for positions, so the rake is given some with no samples.
        count = max((np.size(np.asarray(at, object)) for at in positions.values()), default=0)
        with naming(given if names else ""):
            mock = Measurements(
                measured.snapshots,
                measured.snapshot_times,
                measured.axes,
                {variables[0]: np.zeros((1, count))},
                measured.snapshot_times[:1],
                positions,
            )
            nodes = probe_nodes(mock)
        measures = np.tile(probed, (count, 1))
        for row, component in zip(measures, components, strict=False):
            row[:] = [name == component for name in variables] if component else probed
        places = np.stack([mock.positions[axis.name] for axis in measured.axes], 1)
        return cls(places, nodes, measures, tuple(names or [""] * count))

    def __len__(self) -> int:
        return len(self.nodes)

    def __add__(self, other: "Rake") -> "Rake":
        return Rake(
            np.concatenate([self.places, other.places]),
            np.concatenate([self.nodes, other.nodes]),
            np.concatenate([self.measures, other.measures]),
            self.names + other.names,
        )

    def full_names(self) -> tuple[str, ...]:
        """The names, with probe1, probe2 and so on for those that have none."""
        taken = {name.casefold() for name in self.names}
        spare = (f"probe{n}" for n in range(1, 2 * len(self) + 1) if f"probe{n}" not in taken)
        return tuple(name or next(spare) for name in self.names)


def _read(
    path: Path, axes: Sequence[Axis], variables: Sequence[str]
) -> tuple[Mapping[str, ArrayLike], list[str], list[str | None]]:
    """The positions in a file, and each probe's name and component."""
    with reading(path):
        check_can_be_written(axes)
        rake = read_rake(path)
        for wire in rake.wires:
            if wire.component not in (None, *variables):
                raise InputError(
                    f"line {wire.line}: {wire.name!r} measures {wire.component}, but the snapshots "
                    f"hold {', '.join(variables)}. Correct or remove that row."
                )
        positions = {axis.name: rake.along(axis) for axis in axes}
    return positions, [w.name for w in rake.wires], [w.component for w in rake.wires]


def check_can_be_written(axes: Sequence[Axis]) -> None:
    """Refuse axes that a table of positions has no column for."""
    if strangers := [axis.name for axis in axes if axis.name not in SPACE]:
        raise InputError(
            f"a rake's file has columns for x, y and z, and none for {', '.join(strangers)}. "
            "Rename the axes, or give and take the positions in Python."
        )


def as_cell(text: str) -> str:
    """A cell that no spreadsheet runs as a formula, whether it splits at commas or at semicolons.

    An apostrophe goes before a leading =, +, - or @. `import` takes it off again.
    """
    cell = re.sub(r"^(?='*[=+\-@])", "'", plain(text))
    return '"' + cell.replace('"', '""') + '"' if re.search('[,;"]', cell) else cell
