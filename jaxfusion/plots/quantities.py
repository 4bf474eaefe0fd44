"""What a panel can show of a flow, worked out an instant at a time."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import Axis
from jaxfusion.data.blocks import LazyRecord, Record, selected, walk
from jaxfusion.data.cartesian import axis_directions, velocity_components
from jaxfusion.data.fields import Field, Reconstruction, as_field
from jaxfusion.physics.deriving import derive
from jaxfusion.physics.flow import Flow
from jaxfusion.physics.grid import Grid
from jaxfusion.physics.quantities import QUANTITIES
from jaxfusion.plots.canvas import View, label

_MEAN_INSTANTS, _MASK_INSTANTS = 200, 16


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


def body(field: Field) -> np.ndarray:
    """The nodes (*space) at which no variable is ever known."""
    return np.all([permanent_mask(record) for record in field.values.values()], 0)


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
    """The curl normal to the picture, right-handed in x, y and z."""
    names = in_plane_velocity(field, view, velocity)
    # An axis that is not drawn is cut down to one node, so that its component is not asked for.
    axes = [
        axis if number in view.shown else Axis(axis.name, axis.coordinates[:1], axis.units)
        for number, axis in enumerate(view.axes)
    ]
    try:
        units = {name: field.units.get(name, "") for name in names}
        flow = Flow.of(axes, field.values, units, "vorticity", velocity)
        text = f"1/{flow.time_units}" if flow.length_units else None
    except InputError:  # A picture can do with units that have no common system.
        bare = [Axis(axis.name, axis.coordinates, "", axis.period) for axis in axes]
        flow = Flow.of(bare, field.values, {}, "vorticity", velocity)
        speed, length = field.units.get(names[0]), view.axes[view.shown[0]].units
        text = f"{speed} per {length}" if speed and length else None
    whole = [
        theirs if len(ours) == 1 else ours
        for ours, theirs in zip(flow.axes, view.axes, strict=True)
    ]
    flow = dataclasses.replace(flow, axes=tuple(whole))
    grid = Grid.of(flow, np.any([permanent_mask(field.values[name]) for name in names], 0))
    (normal,) = set("xyz") - set(flow.directions)

    def read(instant: int) -> np.ndarray:
        parts = zip(flow.components, flow.speed_scales, strict=True)
        curl = grid.vorticity([scale * np.asarray(field.values[x][instant]) for x, scale in parts])
        return np.where(grid.valid, curl[normal], np.nan)

    return Quantity(label(f"vorticity along {normal}", text, 28), read)


def named_quantity(
    flow: Field | Reconstruction, name: str, view: View, velocity: Sequence[str] | None
) -> Quantity:
    """A variable, an error bar "NAME_std", or else the vorticity, Q or divergence of the flow."""
    field, std = as_field(flow), flow.std if isinstance(flow, Reconstruction) else {}
    if name in field.values:
        text = label(name, field.units.get(name), 28)
        return Quantity(text, lambda k: np.asarray(field.values[name][k]), is_signed(name))
    if (stem := name.removesuffix("_std")) in std:
        text = label(f"standard deviation of {stem}", field.units.get(stem), 28)
        return Quantity(text, lambda k: np.asarray(std[stem][k]), centred=False)
    if name == "vorticity":
        return vorticity(field, view, velocity)
    if name in ("q", "divergence"):
        lazy: dict[str, Record] = {
            key: LazyRecord(x.__getitem__, x.shape, x.dtype) for key, x in field.values.items()
        }
        found = derive(dataclasses.replace(field, values=lazy), name, velocity=velocity)
        return named_quantity(found, name, view, velocity)
    known = [*field.values, *(f"{key}_std" for key in std), "vorticity", "q", "divergence"]
    raise InputError(
        f"there is no variable {name!r}. Choose from {', '.join(dict.fromkeys(known))}."
    )


def is_signed(name: str) -> bool:
    """Whether a variable is a derived quantity, whose colours are best symmetric about zero."""
    return name.partition("_")[0] in QUANTITIES


def permanent_mask(record: Record) -> np.ndarray:
    """The nodes (*space) with no value at any of some instants from all over a record."""
    instants = spread_out(range(record.shape[0]), _MASK_INSTANTS)
    return np.all([np.isnan(np.asarray(record[int(instant)])) for instant in instants], 0)
