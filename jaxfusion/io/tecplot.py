"""Tecplot's ASCII format: one ordered zone for each instant, all on one strand of time."""

from operator import itemgetter
from pathlib import Path
from typing import TextIO

import numpy as np

from jaxfusion._support.progress import tracked
from jaxfusion.data.cartesian import axis_directions
from jaxfusion.data.fields import Field

_PER_LINE = 8


def write_tecplot(path: Path, field: Field, instants: range) -> None:
    """Write the coordinates and the variables of some instants.

    A comment gives each coordinate's own name and units.

    The format has no NaN. If there is any, it is written as 0, and a last variable, "isValid",
    is 0 at such nodes and 1 at the others.
    """
    nodes = np.meshgrid(*(axis.coordinates for axis in field.axes), indexing="ij")
    # ParaView knows a coordinate only by the bare name x, y or z. Tecplot plots the first ones.
    along = sorted(
        zip(axis_directions(field.axes), field.axes, nodes, strict=True), key=itemgetter(0)
    )
    gaps = any(
        not np.isfinite(record[instant]).all()
        for instant in tracked(instants, len(instants))
        for record in field.values.values()
    )
    headings = [f'"{"xyz"[direction]}"' for direction, _, _ in along]
    headings += [_heading(name, field.units.get(name, "")) for name in field.values]
    # I, the first index of a zone, varies fastest.
    sizes = ", ".join(f"{i}={len(axis)}" for i, axis in zip("IJK", field.axes[::-1], strict=False))
    coordinates = "".join(_block(positions) for _, _, positions in along)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write('TITLE = "jaxfusion"\n')
        for direction, axis, _ in along:
            file.write(f"# {'xyz'[direction]} is {_heading(axis.name, axis.units)[1:-1]}\n")
        file.write("VARIABLES = " + "\n".join(headings + ['"isValid"'] * gaps) + "\n")
        for instant in tracked(instants, len(instants), "exporting the flow"):
            time = float(field.times[instant])
            file.write(f'ZONE T="t = {time:.13g}", {sizes}, DATAPACKING=BLOCK, STRANDID=1, ')
            file.write(f"SOLUTIONTIME={time!r}\n{coordinates}")
            _write_values(file, [np.asarray(x[instant]) for x in field.values.values()], gaps)


def _write_values(file: TextIO, variables: list[np.ndarray], gaps: bool) -> None:
    for values in variables:
        file.write(_block(np.where(np.isfinite(values), values, 0)))
    if gaps:
        file.write(_block(np.asarray(np.isfinite(variables).all(0), np.float32)))


def _heading(name: str, units: str) -> str:
    """A quoted name. Readers disagree on escapes, so nothing in it may need one."""
    words = f"{name} [{units}]" if units else name
    printable = "".join(letter if letter.isprintable() else " " for letter in words)
    return '"' + printable.replace('"', "'").replace("\\", "/") + '"'


def _block(values: np.ndarray) -> str:
    """An array's values, with the digits that give each back exactly."""
    one = "%.17g " if values.dtype == np.float64 else "%.9g "
    lines, rest = divmod(values.size, _PER_LINE)
    pattern = (one * _PER_LINE + "\n") * lines + (one * rest + "\n" if rest else "")
    return pattern % tuple(values.ravel().tolist())
