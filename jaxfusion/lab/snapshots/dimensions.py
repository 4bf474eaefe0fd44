"""Working out which dimension of an array of snapshots is which axis."""

import itertools
import re
from collections.abc import Mapping

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.data.axes import Axis
from jaxfusion.lab.binary.arrays import Array
from jaxfusion.lab.hints import Hints
from jaxfusion.lab.names import SPACE, role_of
from jaxfusion.lab.snapshots.nodes import ROUNDING


def name_dimensions(array: Array, coordinates: Mapping[str, Array], hints: Hints) -> list[str]:
    """Return the axis of each dimension, and "" for one of length one that has none."""
    if hints.axes:
        given = iter(hints.axes)
        if len(hints.axes) == len(array.shape):
            return list(given)
        if len(hints.axes) == array.rank:
            return [next(given) if length > 1 else "" for length in array.shape]
        raise InputError(
            f"{array.name!r} has shape {array.shape}, but --axes names {len(hints.axes)} "
            "dimensions. Name each of them."
        )
    named = [stated_axis(name, coordinates) for name in array.dimensions or [""] * len(array.shape)]
    choices = {
        axis: _places_of(coordinate, array, named)
        for axis, coordinate in coordinates.items()
        if axis not in named and coordinate.size > 1
    }
    matches = set()
    for places in itertools.product(*choices.values()):
        names = list(named)
        for axis, place in zip(choices, places, strict=True):
            names[place] = axis
        left = [place for place, name in enumerate(names) if not name and array.shape[place] > 1]
        # A dimension without coordinates is time, if what has coordinates is a whole plane.
        if len(left) == 1 and "t" not in names and len(set(names) & set(SPACE)) > 1:
            names[left.pop()] = "t"
        if len(set(places)) == len(places) and not left:
            matches.add(tuple(names))
    if len(matches) != 1:
        example = {1: "x", 2: "y,x", 3: "t,y,x"}.get(array.rank, "t,y,x,component")
        has_grid = coordinates.keys() & set(SPACE) or hints.spacing
        steps = "" if has_grid else ", and the steps, as in --spacing x=0.5"
        raise InputError(
            f"the file does not tell which axis is which in {array.name!r}, of shape "
            f"{array.shape}. Give their order, as in --axes {example}{steps}."
        )
    return list(matches.pop())


def stated_axis(dimension: str, coordinates: Mapping[str, Array]) -> str:
    """The axis that a dimension's name stands for: "time", "resolution_x" and "ny" all do."""
    for axis, coordinate in coordinates.items():
        if dimension and dimension == coordinate.leaf:
            return axis
    for axis, coordinate in coordinates.items():
        if dimension and coordinate.dimensions == (dimension,):
            return axis
    last = re.sub(r"^n(?=.$)", "", dimension.rpartition("_")[2])
    role = role_of(dimension) or role_of(last)
    return "t" if role == "frame" else role if role in (*SPACE, "t") else ""


def _places_of(coordinate: Array, array: Array, named: list[str]) -> list[int]:
    """The dimensions that a list or a mesh of coordinates could run along."""
    free = [place for place, name in enumerate(named) if not name and array.shape[place] > 1]
    line, along, mesh = _line(coordinate)
    if len(mesh) > 1:
        runs = (free[: len(mesh)], free[-len(mesh) :])
        free = [run[along] for run in runs if [array.shape[place] for place in run] == mesh]
    return [place for place in free if array.shape[place] == len(line)]


def _line(coordinate: Array) -> tuple[np.ndarray, int, list[int]]:
    """The values along which a mesh varies, which of its dimensions that is, and its shape."""
    key = [slice(None)] * len(coordinate.shape)
    if coordinate.rank > 1 and coordinate.dimensions[:1] == ("t",):
        key[0] = slice(0, 1)
    mesh = np.atleast_1d(coordinate.read(tuple(key)).squeeze())
    if mesh.ndim == 1:
        return mesh, 0, [len(mesh)]
    spreads = np.array([np.ptp(mesh, axis).max() for axis in range(mesh.ndim)])
    along = int(np.argmax(spreads))
    if not np.delete(spreads, along).max() <= 2 * ROUNDING * abs(mesh).max():
        raise InputError(
            f"{coordinate.name!r} varies along several dimensions, so the grid is not rectangular "
            "or not fixed. Interpolate the vectors on one that is."
        )
    line = np.moveaxis(mesh, along, 0).reshape(mesh.shape[along], -1)[:, 0]
    return (line if spreads[along] else line[:1]), along, list(mesh.shape)


def _check_fixed(coordinate: Array) -> None:
    """Coordinates that are stored with each frame must be those of the first."""
    if coordinate.dimensions[:1] != ("t",):
        return
    rest = (slice(None),) * (len(coordinate.shape) - 1)
    frames = (coordinate.read((slice(k, k + 1), *rest)) for k in range(coordinate.shape[0]))
    first = next(frames)
    for number, frame in enumerate(frames, 2):
        if not np.allclose(frame, first, ROUNDING, 1e-3 * ROUNDING * abs(first).max()):
            raise InputError(
                f"frame {number} is on another grid: its {coordinate.name!r} is not that of the "
                "first. Remove it, or interpolate it."
            )


def is_constant(coordinate: Array) -> bool:
    """Whether a mesh holds one value, as that of z does for a plane."""
    return len(_line(coordinate)[0]) == 1


def axis_of(name: str, length: int, coordinate: Array | None, hints: Hints) -> Axis:
    """An axis from the user's spacing, or the file's coordinates, or else the nodes' numbers."""
    units = hints.units.get(name, coordinate.units if coordinate else "")
    if coordinate is not None and name not in hints.spacing:
        _check_fixed(coordinate)
        line = _line(coordinate)[0]
        if len(line) != length:
            raise InputError(
                f"{coordinate.name!r} has {len(line)} values, but the velocities have {length} "
                f"along {name}. Check the order in --axes."
            )
        return Axis(
            name, line - line[0] + hints.origin[name] if name in hints.origin else line, units
        )
    if name not in hints.spacing and length > 1:
        if hints.needs_coordinates:
            raise InputError(
                f"there are no coordinates along {name}, so the probes cannot be placed. "
                f"Give --spacing {name}=STEP, and --origin {name}=FIRST unless that is 0."
            )
        warn(f"{name} has no coordinates, so it counts nodes. Give --spacing {name}=STEP.")
    steps = hints.spacing.get(name, 1.0) * np.arange(length)
    return Axis(name, hints.origin.get(name, 0.0) + steps, hints.units.get(name, ""))
