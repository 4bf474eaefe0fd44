"""What a panel can show of a flow, worked out an instant at a time."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.blocks import Record, selected, walk
from jaxfusion.data.cartesian import axis_directions, velocity_components
from jaxfusion.data.fields import Field
from jaxfusion.data.units import factor
from jaxfusion.plots.canvas import View, label

_MEAN_INSTANTS = 200


@dataclasses.dataclass(frozen=True)
class Quantity:
    """Something to draw.

    Attributes:
        text: its label.
        read: its values (*space) at an instant.
        centred: whether its colours are symmetric about zero.
    """

    text: str
    read: Callable[[int], np.ndarray]
    centred: bool = True


def chosen_variable(field: Field, name: str | None) -> str:
    """The named variable, or else the first."""
    if name is not None and name not in field.values:
        raise InputError(f"there is no variable {name!r}. Choose from {', '.join(field.values)}.")
    return name or next(iter(field.values))


def spread_out(instants: Sequence[int], most: int) -> np.ndarray:
    """Some instants from all over a run. They are random, so that no period is aliased."""
    count = len(instants)
    places = np.random.default_rng(0).choice(count, min(most, count), replace=False)
    return np.array([instants[place] for place in np.sort(places)])


def rough_mean(record: Record) -> np.ndarray:
    """The mean over instants spread through the record, which is enough for a picture."""
    total, count = np.zeros((2, *record.shape[1:]))
    for _, block in walk(selected(record, spread_out(range(record.shape[0]), _MEAN_INSTANTS))):
        known = np.isfinite(block)
        total, count = total + np.where(known, block, 0).sum(0), count + known.sum(0)
    return total / np.maximum(count, 1)


def fluctuation(field: Field, name: str, mean: np.ndarray) -> Quantity:
    text = label(f"{name} − mean", field.units.get(name), 28)
    return Quantity(text, lambda instant: np.asarray(field.values[name][instant]) - mean)


def in_plane_velocity(field: Field, view: View, velocity: Sequence[str] | None) -> list[str]:
    """The variables that hold the velocity across the picture and up it."""
    if len(view.shown) < 2:
        raise InputError("a line has no vorticity. Draw the variables themselves.")
    components, directions = velocity_components(field.values, velocity), axis_directions(view.axes)
    wanted = [directions[number] for number in view.shown]
    if not components.keys() >= set(wanted):
        raise InputError(
            f"vorticity needs the velocity along {' and '.join('xyz'[k] for k in sorted(wanted))}, "
            f"and the variables are {', '.join(field.values)}. If they hold it, list them along "
            "x, y and z with --velocity."
        )
    return [components[direction] for direction in wanted]


def vorticity(field: Field, view: View, velocity: Sequence[str] | None) -> Quantity:
    """The curl normal to the picture, right-handed in x, y and z, by central differences."""
    names, directions = in_plane_velocity(field, view, velocity), axis_directions(view.axes)
    first, second = (directions[number] for number in view.shown)
    sign = 1 if (second - first) % 3 == 1 else -1
    terms = list(zip(names[::-1], view.shown, (sign, -sign), strict=True))
    gains = [_in_hertz(field.units.get(name, ""), view.axes[n].units) for name, n, _ in terms]

    def read(instant: int) -> np.ndarray:
        parts = (
            (weight * gain if all(gains) else weight)
            * np.gradient(field.values[name][instant], view.axes[n].coordinates, axis=n)
            for (name, n, weight), gain in zip(terms, gains, strict=True)
        )
        return np.add(*parts)

    speed, length = field.units.get(names[0]), view.axes[view.shown[0]].units
    units = "1/s" if all(gains) else f"{speed} per {length}" if speed and length else None
    return Quantity(label(f"vorticity along {'xyz'[3 - first - second]}", units, 28), read)


def _in_hertz(speed: str, length: str) -> float:
    """What turns a speed over a length into 1/s, or 0 if their units do not tell."""
    fast, long = factor(speed, "m/s"), factor(length, "m")
    return fast / long if speed and length and fast and long else 0.0
