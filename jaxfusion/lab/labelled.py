"""From xarray objects to a field or to measurements."""

from typing import Any

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import Axis
from jaxfusion.data.conventions import stated_units
from jaxfusion.data.fields import Field, as_record
from jaxfusion.data.measurements import Measurements
from jaxfusion.data.units import factor, on_clock
from jaxfusion.io.hdf5 import text
from jaxfusion.lab.names import SPACE


def from_xarray(snapshots: Any = None, probes: Any = None, signals: Any = None) -> Any:
    """Make a `Field` from a Dataset or a DataArray, or `Measurements` from several of them.

    Dimensions are matched by name, in any order, and keep their names. Time is "t" or "time", in
    numbers or in dates, which become seconds from the first sample. The attributes `units` and
    `period` are kept, and the probes are converted to the snapshots' units. Values are unpacked and
    masked by the CF conventions, if xarray has not done so.

    Args:
        snapshots: variables over time and one to three space axes with coordinates. A DataTree
            with the groups "snapshots", "probes" and "signals" stands for all three arguments.
            Without snapshots, the result holds the sensors alone, which a saved model can fuse.
        probes: variables over time and one more dimension, along which lie coordinates with the
            names of the space axes, and optionally the probes' names.
        signals: variables over time, each with at most one more dimension, of its channels.

    Returns:
        A `Field` if there are snapshots alone, and otherwise `Measurements`.

    >>> import xarray
    >>> u = xarray.DataArray(np.zeros((2, 3)), {"y": [0, 1], "time": [0, 0.1, 0.2]}, name="u")
    >>> from_xarray(u).values["u"].shape
    (3, 2)
    """
    groups = getattr(snapshots, "children", {})
    if is_tree := bool({"snapshots", "probes", "signals"} & set(groups)):
        snapshots, probes, signals = (
            groups[name] if name in groups and groups[name].data_vars else given
            for name, given in (("snapshots", None), ("probes", probes), ("signals", signals))
        )
    grid, rake, taps = (
        None if given is None else _as_dataset(given, what)
        for what, given in (("snapshots", snapshots), ("probes", probes), ("signals", signals))
    )
    datasets = [dataset for dataset in (rake, taps, grid) if dataset is not None]
    if not datasets:
        raise InputError("there are no snapshots, probes or signals. Give at least one of them.")
    if len({dataset["t"].dtype.kind == "M" for dataset in datasets}) > 1:
        raise InputError("one instrument's times are dates, and another's not. Convert one.")
    origin = datasets[0]["t"].values[0]
    times, clock = _times((datasets[0] if grid is None else grid)["t"], origin)
    values, axes, units = ({}, [], {}) if grid is None else _on_grid(grid)
    units |= {"t": clock} if clock else {}
    if rake is None and taps is None and not is_tree:
        return Field(values, times, axes, units)
    if grid is None and rake is not None:
        units |= {
            name: _units(rake[name])
            for name in (*rake.data_vars, *_located(rake))
            if _units(rake[name])
        }

    def ticks(dataset: Any) -> np.ndarray:
        own, own_clock = _times(dataset["t"], origin)
        return on_clock(own, own_clock, clock)

    parts: dict[str, Any] = {}
    if rake is not None:
        parts |= _probes(rake, axes, units) | {"probe_times": ticks(rake)}
    if taps is not None:
        series = {str(name): array for name, array in taps.data_vars.items() if "t" in array.dims}
        if not series:
            raise InputError("no variable of the signals varies in time. Check their dimensions.")
        units = {name: _units(array) for name, array in series.items() if _units(array)} | units
        parts |= {
            "signals": {name: _columns(array) for name, array in series.items()},
            "signal_names": {name: _labels(taps, array) for name, array in series.items()},
            "signal_times": ticks(taps),
        }
    return Measurements(values, times, axes, units=units, **parts)


def _on_grid(grid: Any) -> tuple[dict[str, np.ndarray], list[Axis], dict[str, str]]:
    """The snapshots' values, axes and units."""
    variables = _over_time(grid, "snapshots")
    space = [name for name in next(iter(variables.values())).dims if name != "t"]
    axes = [_axis(grid, name) for name in space]
    values = {name: _ordered(array, space) for name, array in variables.items()}
    return values, axes, {name: _units(a) for name, a in variables.items() if _units(a)}


def _located(rake: Any) -> list[str]:
    """The coordinates that place the probes, where there are no snapshots to name the axes."""
    numeric = [n for n, a in rake.variables.items() if a.dtype.kind in "fiu" and "t" not in a.dims]
    return [name for name in numeric if name in SPACE] or [n for n in numeric if n not in rake.dims]


def _probes(rake: Any, axes: list[Axis], units: dict[str, str]) -> dict[str, Any]:
    """The probes, their positions and their names, as `Measurements` takes them."""
    wired = _over_time(rake, "probes")
    samples = {
        name: _columns(array) * _gain(name, _units(array), units.get(name, ""))
        for name, array in wired.items()
    }
    count = next(iter(samples.values())).shape[1]
    lengths = {axis.name: axis.units for axis in axes} or dict.fromkeys(_located(rake), "")
    positions = {
        name: rake[name].values * _gain(name, _units(rake[name]), unit)
        for name, unit in lengths.items()
        if name in rake.variables
    }
    return {
        "probes": samples,
        "positions": {a: at if np.ndim(at) else np.full(count, at) for a, at in positions.items()},
        "probe_names": _labels(rake, next(iter(wired.values())), "probe_name"),
    }


def _columns(series: Any) -> np.ndarray:
    """Series as (time, channel)."""
    across = [name for name in series.dims if name != "t"][:1]
    return _ordered(series, across).reshape(series.sizes["t"], -1)


def _labels(dataset: Any, series: Any, *keys: str) -> list[str]:
    """The names along the dimension that is not time, beside its coordinate or in its place."""
    across = [key for name in series.dims if name != "t" for key in (f"{name}_name", name)]
    labels = [dataset[key].values for key in (*keys, *across) if key in dataset.variables]
    return next((list(map(text, label.flat)) for label in labels if label.dtype.kind in "OSUT"), [])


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
    return np.asarray(as_record(array.transpose("t", *space), repr(array.name)))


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
    return stated_units(*(str(array.attrs.get(key, "")) for key in ("units", "long_name")))


def _gain(name: str, units: str, target: str) -> float:
    if (gain := factor(units, target)) is None:
        raise InputError(
            f"the probes' {name} is in {units!r}, but the snapshots use {target!r}. Convert one."
        )
    return gain
