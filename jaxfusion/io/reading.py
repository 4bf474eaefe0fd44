"""Reading field, measurements and reconstruction files, whoever wrote them."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any

import h5py
import numpy as np

from jaxfusion._support.errors import InputError, naming
from jaxfusion.data.axes import Axis
from jaxfusion.data.blocks import Record, walk
from jaxfusion.data.conventions import stated_units
from jaxfusion.data.fields import Field, Labels, Reconstruction
from jaxfusion.data.measurements import ImputationVariance, Measurements
from jaxfusion.data.units import factor, on_clock
from jaxfusion.io.hdf5 import lazy_record, number, read_coordinates, text

_Grid = tuple[dict[str, Record], np.ndarray, tuple[Axis, ...], dict[str, str]]
"""Variables, their times, their axes, and the units of the variables and of time."""

_LAYOUT = "See docs/files.md for the layout, or convert the file with `jaxfusion import`."


def read_flow(file: h5py.File, lazy: bool) -> Field | Reconstruction:
    values, times, axes, units = _read_grid(file)
    checked = Field(values, times, axes, units, file.filename)
    values = _loaded(checked.values, lazy)
    if text(file.attrs.get("jaxfusion_kind", "")) != "reconstruction":
        return Field(values, times, axes, units, file.filename)
    std = {name: values.pop(f"{name}_std") for name in list(values) if f"{name}_std" in values}
    attributes = {
        key: text(value)
        for key, value in file.attrs.items()
        # These describe the file. Two files of one reconstruction must load as equal pytrees.
        if not key.startswith("jaxfusion") and key not in ("Conventions", "history")
    }
    units = {name: unit for name, unit in units.items() if name in (*values, "t")}
    return Reconstruction(values, std, Labels(checked.times, axes, units, attributes))


def read_measurements(file: h5py.File, lazy: bool) -> Measurements:
    # Unlike `in`, a listing tells a group that is damaged from one that is absent.
    alone = "snapshots" not in list(file)
    snapshots, snapshot_times, axes, units = (
        _implied_grid(file) if alone else _read_grid(file["snapshots"])
    )
    probes: dict[str, Record] = {}
    probe_times, positions, names = np.empty(0), {}, []
    group = file.get("probes")
    if isinstance(group, h5py.Group) and len(group):
        probe_times = _on_clock(_dataset(group, "t"), units.get("t", ""))
        for name, dataset in _variables(group).items():
            probes[name] = lazy_record(
                dataset, _time_first(dataset), _gain(dataset, units.get(name, ""))
            )
        lengths = {a.name: a.units for a in axes} or {
            x: _units(group[x]) for x in _positions(group)
        }
        for name, unit in lengths.items() if probes else ():
            dataset = _dataset(group, name)
            positions[name] = read_coordinates(dataset) * _gain(dataset, unit)
        names = _labels(group, "probe")

    signals, signal_times, signal_names = _read_signals(file, units)
    imputed = [
        {name: lazy_record(found, range(found.ndim)) for name, found in _variables(group).items()}
        for group in (file.get(f"imputation_variance/{x}", {}) for x in ("snapshots", "probes"))
    ]

    def assembled(lazy: bool) -> Measurements:
        return Measurements(
            _loaded(snapshots, lazy),
            snapshot_times,
            axes,
            _loaded(probes, lazy),
            probe_times,
            positions,
            units,
            names,
            file.filename,
            signals=_loaded(signals, lazy),
            signal_times=signal_times,
            signal_names=signal_names,
            imputation_variance=ImputationVariance(*(_loaded(part, lazy) for part in imputed)),
        )

    checked = assembled(lazy=True)  # A bad file is refused before its data are read.
    return checked if lazy else assembled(lazy=False)


def _implied_grid(file: h5py.File) -> _Grid:
    """Stand in for the snapshots of a file of sensors alone, whose units are the sensors' own."""
    axes = tuple(_axis(file["axes"], name) for name in file.get("axes", ()))
    probes = file.get("probes", {})
    names = ["t", *_variables(probes), *(() if axes else _positions(probes))]
    datasets = [("t", file.get("signals/t")), *((name, probes.get(name)) for name in names)]
    units = {name: _units(found) for name, found in datasets if found and _units(found)}
    return {}, np.empty(0), axes, units


def _positions(probes: h5py.Group) -> list[str]:
    """The axes along which a group gives the probes' positions."""
    return [x for x, found in probes.items() if x not in ("t", "probe") and _is_coordinate(found)]


def _read_signals(
    file: h5py.File, units: dict[str, str]
) -> tuple[dict[str, Record], np.ndarray, dict[str, list[str]]]:
    """Return the signals, their times and their channels' names, and add their units to `units`."""
    group = file.get("signals")
    if not isinstance(group, h5py.Group) or not len(group):
        return {}, np.empty(0), {}
    times = _on_clock(_dataset(group, "t"), units.get("t", ""))
    lone = {
        name: found
        for name, found in group.items()
        if name != "t" and _is_coordinate(found) and len(found) == len(times) and not found.is_scale
    }
    signals: dict[str, Record] = {}
    for name, dataset in (_variables(group) | lone).items():
        signals[name] = lazy_record(dataset, _time_first(dataset))
        if _units(dataset):
            units.setdefault(name, _units(dataset))
    return signals, times, {name: _labels(group, f"{name}_channel") for name in signals}


def _time_first(series: h5py.Dataset) -> Sequence[int]:
    return (1, 0) if _dimension_names(series)[1:] == ["t"] else range(series.ndim)


def _labels(group: h5py.Group, dimension: str) -> list[str]:
    """The names along a dimension, which are beside its coordinate or in its place."""
    for label in (group.get(key) for key in (f"{dimension}_name", dimension)):
        if isinstance(label, h5py.Dataset) and h5py.check_string_dtype(label.dtype):
            return [text(name) for name in label[()]] if label.size < 2**24 else []
    return []


def _read_grid(group: h5py.Group) -> _Grid:
    clock = _dataset(group, "t")
    variables = _variables(group)
    if not variables:
        raise InputError(f"{group.name} holds no variable over time and space. {_LAYOUT}")
    rank = max(dataset.ndim for dataset in variables.values())
    named = {
        name: dimensions_of(group, dataset)
        for name, dataset in variables.items()
        if dataset.ndim == rank
    }
    # Arrays that do not vary in time, such as a mask or a mean, are not variables.
    named = {name: dimensions for name, dimensions in named.items() if "t" in dimensions}
    if not named:
        raise InputError(f"no variable in {group.name} has the dimension 't'. {_LAYOUT}")
    space = [name for name in next(iter(named.values())) if name != "t"]
    values: dict[str, Record] = {}
    for name, dimensions in named.items():
        if sorted(dimensions) != sorted(["t", *space]):
            raise InputError(
                f"{variables[name].name} has dimensions {dimensions}, but the other variables "
                f"have {['t', *space]}. Put them all on one grid."
            )
        values[name] = lazy_record(variables[name], [dimensions.index(d) for d in ("t", *space)])
    axes = tuple(_axis(group, name) for name in space)
    units = {name: _units(group[name]) for name in (*values, "t") if _units(group[name])}
    return values, read_coordinates(clock), axes, units


def _axis(group: h5py.Group, name: str) -> Axis:
    line = _dataset(group, name)
    return Axis(name, read_coordinates(line), _units(line), number(line, "period"))


def _dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    found = group.get(name) if isinstance(group, h5py.Group) else None
    if not _is_coordinate(found):
        path = PurePosixPath(group.name, name)
        raise InputError(f"there is no list of coordinates {path}. {_LAYOUT}")
    return found


def _is_coordinate(found: Any) -> bool:
    return (
        isinstance(found, h5py.Dataset)
        and found.ndim == 1
        and found.dtype.kind in "fiu"
        # NetCDF stores a dimension that has no coordinates as a dataset of zeros, so marked.
        and not text(found.attrs.get("NAME", "")).startswith("This is a netCDF dimension")
    )


def _variables(group: h5py.Group) -> dict[str, h5py.Dataset]:
    return {
        name: found
        for name, found in group.items()
        if isinstance(found, h5py.Dataset) and found.ndim > 1 and found.dtype.kind in "fiu"
    }


def _dimension_names(dataset: h5py.Dataset) -> list[str]:
    """The names that a dataset's dimension scales or labels give, and "" where there is none."""
    return [
        PurePosixPath(dimension[0].name).name if len(dimension) else dimension.label
        for dimension in dataset.dims
    ]


def dimensions_of(group: h5py.Group, dataset: h5py.Dataset) -> list[str]:
    """Name a dataset's dimensions. Without scales, time is first and lengths tell the rest."""
    names = _dimension_names(dataset)
    if all(names):
        return names
    lengths = {name: len(line) for name, line in group.items() if _is_coordinate(line)}
    choices = [
        [name] if name else [key for key in lengths if key != "t" and lengths[key] == size]
        for name, size in zip(names[1:], dataset.shape[1:], strict=True)
    ]
    matches = [
        list(match) for match in itertools.product(*choices) if len(set(match)) == len(match)
    ]
    if not matches:
        raise InputError(
            f"{dataset.name} has shape {dataset.shape}, which disagrees with the lengths of the "
            f"coordinates, {lengths}. Give each axis a list of coordinates of its length."
        )
    if len(matches) > 1:
        raise InputError(
            f"the space axes of {dataset.name} could be {' or '.join(map(str, matches))}. "
            "Attach dimension scales or labels to it, as docs/files.md shows."
        )
    return ["t", *matches[0]]


def _units(dataset: h5py.Dataset) -> str:
    return stated_units(*(text(dataset.attrs.get(key, "")) for key in ("units", "long_name")))


def _gain(dataset: h5py.Dataset, target: str) -> float:
    gain = factor(_units(dataset), target)
    if gain is None:
        raise InputError(
            f"{dataset.name} is in {_units(dataset)!r}, but the snapshots use {target!r}. "
            "Convert one to the other's units."
        )
    return gain


def _on_clock(dataset: h5py.Dataset, units: str) -> np.ndarray:
    with naming(dataset.name):
        return on_clock(read_coordinates(dataset), _units(dataset), units)


def _loaded(records: Mapping[str, Record], lazy: bool) -> dict[str, Record]:
    return dict(records) if lazy else {name: _in_memory(record) for name, record in records.items()}


def _in_memory(record: Record) -> np.ndarray:
    try:
        values = np.empty(record.shape, record.dtype)
    except MemoryError:
        raise InputError(
            f"an array of shape {record.shape} does not fit in memory. Load it with lazy=True."
        ) from None
    for run, block in walk(record):
        values[run] = block
    return values
