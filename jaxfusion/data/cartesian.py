"""Which axes and variables lie along x, y and z, and which node lies at a point."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import Axis, axis_numbers

_COMPONENT = re.compile(r"(?P<letter>[uvw])|(?:[uv]|vel|velocity)[ _]?(?P<axis>[xyz])", re.I)


def axis_directions(axes: Sequence[Axis]) -> list[int]:
    """Return 0, 1 or 2 for each axis: by its name if all are x, y or z, or else from the last.

    >>> axis_directions([Axis("y", [0]), Axis("z", [0])])
    [1, 2]
    >>> axis_directions([Axis("row", [0]), Axis("column", [0])])
    [1, 0]
    """
    names = [axis.name.lower() for axis in axes]
    if len(set(names) & set("xyz")) == len(names):
        return ["xyz".index(name) for name in names]
    return list(range(len(axes)))[::-1]


def component_direction(name: str) -> int | None:
    """Return 0, 1 or 2 for a name such as "u", "Vy" or "u_z", and None for any other."""
    if not (found := _COMPONENT.fullmatch(name)):
        return None
    return "uvwxyz".index((found["letter"] or found["axis"]).lower()) % 3


def velocity_components(
    variables: Iterable[str], named: Sequence[str] | None = None
) -> dict[int, str]:
    """Return the variable that holds the velocity along each direction that has one.

    Args:
        variables: the names to choose from.
        named: the user's choice along x, y and z, where "" skips one. By default, names decide.
    """
    variables = list(variables)
    if named is None:
        directions = {component_direction(name): name for name in reversed(variables)}
        return {k: directions[k] for k in range(3) if k in directions}
    if isinstance(named, str) or len(named) > 3 or not set(named) <= {"", *variables}:
        raise InputError(
            f"the velocity is given as {named!r}. "
            f"List its components along x, y and z, from the variables {variables}."
        )
    return {direction: name for direction, name in enumerate(named) if name}


def nearest_node(axes: Sequence[Axis], point: Mapping[str, float]) -> tuple[int, ...]:
    """The node nearest to a point, which may lie up to one spacing outside the grid."""
    axis_numbers(axes, point)
    node = []
    for axis in axes:
        index = float(axis.locate(point.get(axis.name, np.nan))) if len(axis) > 1 else 0.0
        if not -1 <= index <= len(axis):
            raise InputError(
                f"the point needs a coordinate along {axis.name!r}, from "
                f"{axis.coordinates.min():g} to {axis.coordinates.max():g}. Give one for each axis."
            )
        nearest = round(index)
        node.append(nearest % len(axis) if axis.period else min(max(nearest, 0), len(axis) - 1))
    return tuple(node)
