"""Axes: coordinates, units and period. Geometry is float64 and stays on the host."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import ByValue, storable

ON_NODE = 0.01
"""A probe within this share of a spacing from a node is on it."""
ON_TICK = 0.02
"""A time within this share of a step from a tick is on it."""


@storable("jaxfusion.Axis")
@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Axis(ByValue):
    """A space axis. Its coordinates rise or fall, evenly or not.

    A periodic axis has a `period`, and does not repeat its first node at the end.

    >>> Axis("z", [0.0, 0.5, 1.0, 1.5], units="mm", period=2.0).locate([0.75, 1.75])
    array([1.5, 3.5])
    """

    name: str
    coordinates: np.ndarray
    units: str
    period: float | None

    def __init__(
        self, name: str, coordinates: ArrayLike, units: str = "", period: float | None = None
    ) -> None:
        check_name(name)
        values = as_coordinates(coordinates, f"axis {name!r}", may_fall=True)
        if period is not None:
            period = float(period)
            if not np.ptp(values) < period * (1 - 1e-7) < np.inf:
                raise InputError(
                    f"axis {name!r} spans {np.ptp(values):g}, but its period is {period:g}. Give "
                    "a period longer than the span, and leave out a last node that repeats the "
                    "first."
                )
        vars(self).update(name=name, coordinates=values, units=units, period=period)

    def __len__(self) -> int:
        return len(self.coordinates)

    @property
    def direction(self) -> int:
        """1 if the coordinates rise, and -1 if they fall."""
        return -1 if self.coordinates[-1] < self.coordinates[0] else 1

    def locate(self, positions: ArrayLike) -> np.ndarray:
        """Return positions in node units: 0 at the first node, 1 at the second, and so on.

        A position within 1% of a spacing from a node gets that node's whole number.
        """
        nodes = self.direction * self.coordinates
        wanted = self.direction * np.asarray(positions, np.float64)
        if self.period is not None:
            wanted = nodes[0] + (wanted - nodes[0]) % self.period
            nodes = np.append(nodes, nodes[0] + self.period)
        index = fractional_index(nodes, wanted, ON_NODE)
        return index if self.period is None else index % len(self)

    def position(self, index: np.ndarray) -> np.ndarray:
        """The inverse of `locate`."""
        nodes = self.coordinates
        if self.period is not None:
            nodes = np.append(nodes, nodes[0] + self.direction * self.period)
        if len(nodes) == 1:
            return np.full(np.shape(index), nodes[0])
        cell = np.clip(np.floor(index).astype(int), 0, len(nodes) - 2)
        share = index - cell
        return (1 - share) * nodes[cell] + share * nodes[cell + 1]


def fractional_index(nodes: np.ndarray, wanted: np.ndarray, snap: float) -> np.ndarray:
    """Where `wanted` lies among rising `nodes`, going on linearly past their ends."""
    if len(nodes) == 1:
        return np.where(np.isclose(wanted, nodes[0]), 0.0, np.inf)
    cell = np.clip(np.searchsorted(nodes, wanted, side="right") - 1, 0, len(nodes) - 2)
    index = cell + (wanted - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
    nearest = np.round(index)
    return np.where(abs(index - nearest) <= snap, nearest, index)


def check_name(name: str) -> None:
    """Refuse a name that HDF5 would take for a path."""
    if not isinstance(name, str) or name in ("", ".", "t") or "/" in name or "\0" in name:
        raise InputError(
            f"{name!r} cannot name an axis or a variable. Use text without '/', other than 't'."
        )


def as_coordinates(values: ArrayLike, what: str, *, may_fall: bool = False) -> np.ndarray:
    """Return checked, read-only float64 coordinates or times."""
    try:
        array = np.array(np.ma.filled(np.ma.asarray(values, np.float64), np.nan))
    except (TypeError, ValueError):
        raise InputError(f"{what}: expected numbers. Convert the values first.") from None
    if array.ndim != 1 or not array.size:
        raise InputError(f"{what}: expected a list of values, got shape {array.shape}.")
    if not np.isfinite(array).all():
        index = np.argmin(np.isfinite(array))
        raise InputError(
            f"{what}: entry {index} is NaN or infinite. Correct it, or remove it with its data."
        )
    steps = np.diff(array) * (-1 if may_fall and array[-1] < array[0] else 1)
    if (steps <= 0).any():
        index = np.argmax(steps <= 0)
        fault = "repeats the one before" if steps[index] == 0 else "is out of order"
        raise InputError(
            f"{what}: entry {index + 1} ({array[index + 1]:g}) {fault}. "
            "Sort the data, and remove repeats."
        )
    array.flags.writeable = False
    return array


def as_axes(axes: Iterable[Axis] | Mapping[str, ArrayLike]) -> tuple[Axis, ...]:
    """Return one to three axes, from axes or from coordinates by name."""
    if isinstance(axes, Mapping):
        axes = [Axis(name, coordinates) for name, coordinates in axes.items()]
    checked = tuple(axes)
    if not all(isinstance(axis, Axis) for axis in checked):
        raise InputError("axes must be a list of jaxfusion.Axis, or a dict of coordinates by name.")
    names = [axis.name for axis in checked]
    if not 1 <= len(names) <= 3 or len(set(names)) < len(names):
        raise InputError(f"expected one to three space axes with distinct names, got {names}.")
    return checked


def axis_numbers(axes: Sequence[Axis], names: str | Iterable[str]) -> tuple[int, ...]:
    """Return the places of the named axes among `axes`."""
    known = [axis.name for axis in axes]
    wanted = [names] if isinstance(names, str) else list(names)
    for name in wanted:
        if name not in known:
            raise InputError(f"there is no space axis {name!r}. Choose from {', '.join(known)}.")
    return tuple(sorted({known.index(name) for name in wanted}))


def typical_step(times: np.ndarray) -> float:
    """The usual step of a clock, undisturbed by rounding, jitter or a few lost ticks."""
    steps = np.diff(times)
    middle = np.quantile(steps, 0.5, method="lower")
    return float(steps[abs(steps - middle) < 0.5 * middle].mean())


def evened(times: np.ndarray) -> np.ndarray:
    """Return the even clock that `times` lie within 2% of a step of, or else `times`."""
    if len(times) <= 2:
        return times
    even = np.linspace(times[0], times[-1], len(times))
    return even if abs(times - even).max() <= ON_TICK * np.ptp(even[:2]) else times


def subdivided(times: np.ndarray, ratio: int) -> np.ndarray:
    """An even clock from the first of `times` to the last, with `ratio` ticks to their step."""
    steps = round(np.ptp(times) / typical_step(times)) if len(times) > 1 else 0
    return np.linspace(times[0], times[-1], steps * ratio + 1)


def instants_within(times: np.ndarray, window: tuple[float, float] | None, every: int = 1) -> range:
    """Every so many of the instants from a window's first time to its last."""
    if not isinstance(every, int | np.integer) or every < 1:
        raise InputError(f"every is {every!r}. Give a whole number from 1 up.")
    first, last = window or (-np.inf, np.inf)
    slack = ON_TICK * typical_step(times) if len(times) > 1 else 0.0
    inside = np.flatnonzero((times >= first - slack) & (times <= last + slack))
    if not len(inside):
        raise InputError(
            f"no instant lies in the window from {first:.12g} to {last:.12g}. "
            f"Choose one within {times[0]:.12g} to {times[-1]:.12g}."
        )
    return range(inside[0], inside[-1] + 1, every)
