"""From xarray objects to a field or to measurements."""

from typing import Any

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import Axis
from jaxfusion.data.fields import Field
from jaxfusion.data.measurements import Measurements
from jaxfusion.data.units import factor


def from_xarray(snapshots: Any, probes: Any = None) -> Any:
    """Make a `Field` from a Dataset or a DataArray, or `Measurements` from two of them.

    Dimensions are matched by name, in any order, and keep their names. Time is "t" or "time", in
    numbers or in dates, which become seconds from the first sample. The attributes `units` and
    `period` are kept, and the probes are converted to the snapshots' units.

    Args:
        snapshots: variables over time and one to three space axes with coordinates. A DataTree
            with the groups "snapshots" and "probes" stands for both arguments.
        probes: variables over time and one more dimension, along which lie coordinates with the
            names of the space axes, and optionally the probes' names.

    >>> import xarray
    >>> u = xarray.DataArray(np.zeros((2, 3)), {"y": [0, 1], "time": [0, 0.1, 0.2]}, name="u")
    >>> from_xarray(u).values["u"].shape
    (3, 2)
    """
    groups = getattr(snapshots, "children", {})
    if "snapshots" in groups:
        snapshots, probes = groups["snapshots"], groups.get("probes")
    grid = _as_dataset(snapshots, "snapshots")
    variables = _over_time(grid, "snapshots")
    space = [name for name in next(iter(variables.values())).dims if name != "t"]
    axes = [_axis(grid, name) for name in space]
    values = {name: _ordered(array, space) for name, array in variables.items()}
    units = {name: _units(array) for name, array in variables.items() if _units(array)}
    rake = None if probes is None else _as_dataset(probes, "probes")
    origin = (grid if rake is None else rake)["t"].values[0]
    times, clock = _times(grid["t"], origin)
    units |= {"t": clock} if clock else {}
    if rake is None:
        return (
            Measurements(values, times, axes, units=units)
            if "snapshots" in groups
            else Field(values, times, axes, units)
        )
    if (grid["t"].dtype.kind == "M") != (rake["t"].dtype.kind == "M"):
        raise InputError("one instrument's times are dates, and the other's not. Convert one.")
    wired = _over_time(rake, "probes")
    across = [name for name in next(iter(wired.values())).dims if name != "t"][:1]
    samples = {
        name: _ordered(array, across).reshape(rake.sizes["t"], -1)
        * _gain(name, _units(array), units.get(name, ""))
        for name, array in wired.items()
    }
    positions = {
        axis.name: rake[axis.name].values * _gain(axis.name, _units(rake[axis.name]), axis.units)
        for axis in axes
        if axis.name in rake.variables
    }
    count = next(iter(samples.values())).shape[1]
    positions = {
        name: np.full(count, at) if not np.ndim(at) else at for name, at in positions.items()
    }
    ticks, probe_clock = _times(rake["t"], origin)
    labels = [rake[key].values for key in ("probe_name", *across) if key in rake.variables]
    names: list[str] = next((label.tolist() for label in labels if label.dtype.kind in "OUT"), [])
    ticks = ticks * _gain("t", probe_clock, clock)
    return Measurements(values, times, axes, samples, ticks, positions, units, names)


def _as_dataset(given: Any, what: str) -> Any:
    if not hasattr(given, "coords"):
        raise InputError(f"the {what} are a {type(given).__name__}. Give a Dataset or a DataArray.")
    if not hasattr(given, "data_vars"):
        given = given.to_dataset(name="u" if given.name is None else given.name)
    dataset = given.to_dataset() if hasattr(given, "children") else given
    if "time" in dataset.dims and "t" not in dataset.variables:
        dataset = dataset.rename(time="t")
    if "t" not in dataset.dims or "t" not in dataset.coords:
        raise InputError(
            f"the {what} have no dimension 't' or 'time' with coordinates. Rename or assign it."
        )
    return dataset


def _over_time(dataset: Any, what: str) -> dict[str, Any]:
    """The variables with most dimensions. A mean or a mask that lacks time is not one."""
    timed = {str(name): array for name, array in dataset.data_vars.items() if "t" in array.dims}
    if not timed:
        raise InputError(f"no variable of the {what} varies in time. Check their dimensions.")
    rank = max(array.ndim for array in timed.values())
    return {name: array for name, array in timed.items() if array.ndim == rank}


def _ordered(array: Any, space: list[str]) -> np.ndarray:
    if set(array.dims) != {"t", *space}:
        raise InputError(
            f"{array.name!r} has dimensions {array.dims}, not {('t', *space)}. Drop that one."
        )
    return array.transpose("t", *space).values


def _axis(dataset: Any, name: str) -> Axis:
    if name not in dataset.coords:
        raise InputError(f"the dimension {name!r} has no coordinates. Give it some: assign_coords.")
    line = dataset[name]
    return Axis(name, line.values, _units(line), line.attrs.get("period"))


def _times(clock: Any, origin: Any) -> tuple[np.ndarray, str]:
    if clock.dtype.kind not in "Mm":
        return clock.values, _units(clock)
    is_dated = clock.dtype.kind == "M"
    start = origin if isinstance(origin, np.datetime64) else clock.values[0]
    return (clock.values - start if is_dated else clock.values) / np.timedelta64(1, "s"), "s"


def _units(array: Any) -> str:
    return str(array.attrs.get("units", ""))


def _gain(name: str, units: str, target: str) -> float:
    if (gain := factor(units, target)) is None:
        raise InputError(
            f"the probes' {name} is in {units!r}, but the snapshots use {target!r}. Convert one."
        )
    return gain
