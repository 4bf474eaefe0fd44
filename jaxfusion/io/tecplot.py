"""Tecplot's ASCII format: one ordered zone for each instant, all on one strand of time."""

from pathlib import Path
from typing import TextIO

import numpy as np

from jaxfusion._support.progress import tracked
from jaxfusion.data.fields import Field

_PER_LINE = 8


def write_tecplot(path: Path, field: Field, instants: range) -> None:
    """Write the coordinates and the variables of some instants.

    The format has no NaN. If there is any, it is written as 0, and a last variable, "isValid",
    is 0 at such nodes and 1 at the others.
    """
    axes = field.axes[::-1]  # I, the first index of a zone, varies fastest.
    nodes = np.meshgrid(*(axis.coordinates for axis in field.axes), indexing="ij")[::-1]
    order = sorted(range(len(axes)), key=lambda number: _rank(axes[number].name))
    gaps = any(
        not np.isfinite(record[instant]).all()
        for instant in tracked(instants, len(instants))
        for record in field.values.values()
    )
    headings = [_heading(axes[number].name, axes[number].units) for number in order]
    headings += [_heading(name, field.units.get(name, "")) for name in field.values]
    sizes = ", ".join(f"{index}={len(axis)}" for index, axis in zip("IJK", axes, strict=False))
    coordinates = "".join(_block(nodes[number]) for number in order)
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write('TITLE = "jaxfusion"\n')
        file.write("VARIABLES = " + "\n".join(headings + ['"isValid"'] * gaps) + "\n")
        for instant in tracked(instants, len(instants), "exporting"):
            time = float(field.times[instant])
            file.write(f'ZONE T="t = {time:.13g}", {sizes}, DATAPACKING=BLOCK, STRANDID=1, ')
            file.write(f"SOLUTIONTIME={time!r}\n{coordinates}")
            _write_values(file, [np.asarray(x[instant]) for x in field.values.values()], gaps)


def _write_values(file: TextIO, variables: list[np.ndarray], gaps: bool) -> None:
    for values in variables:
        file.write(_block(np.where(np.isfinite(values), values, 0)))
    if gaps:
        file.write(_block(np.asarray(np.isfinite(variables).all(0), np.float32)))


def _rank(name: str) -> int:
    """Tecplot plots its first variables as x, y and z."""
    return {"x": 0, "y": 1, "z": 2}.get(name.lower(), 3)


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
