"""Writing field, measurements and reconstruction files, as NetCDF-4 by the CF conventions."""

from collections.abc import Mapping, Sequence

import h5py
import numpy as np
from numpy.typing import DTypeLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.history import command
from jaxfusion.data import conventions as cf
from jaxfusion.data.axes import Axis
from jaxfusion.data.blocks import Record, walk
from jaxfusion.data.fields import Field, Labels, Reconstruction
from jaxfusion.data.measurements import Measurements
from jaxfusion.io.atomic import PathLike
from jaxfusion.io.hdf5 import create_file

_COPY_BYTES = 4 * 2**20


def write_field(path: PathLike, field: Field) -> None:
    with _create(path, "field") as file:
        _write_variables(
            file, field.values, _grid(file, field.times, field.axes, field.units), field.units
        )


def write_measurements(path: PathLike, measured: Measurements) -> None:
    units = measured.units
    with _create(path, "measurements") as file:
        if measured.snapshots:
            group = file.create_group("snapshots", track_order=True)
            scales = _grid(group, measured.snapshot_times, measured.axes, units)
            _write_variables(group, measured.snapshots, scales, units)
        elif measured.axes:
            _axes(file.create_group("axes", track_order=True), measured.axes)
        if len(measured.probe_times):
            _write_probes(file.create_group("probes", track_order=True), measured)
        if measured.signals:
            _write_signals(file.create_group("signals", track_order=True), measured)
        for instrument, records in vars(measured.imputation_variance).items():
            for name, record in records.items():
                where = f"imputation_variance/{instrument}/{name}"  # It is nearly all zeros.
                _copy(record, file.create_dataset(where, record.shape, "f4", compression="gzip"))


def _write_probes(group: h5py.Group, measured: Measurements) -> None:
    clock = _scale(group, "t", measured.probe_times, cf.time_attributes(measured.units))
    if not measured.probe_count:
        return
    if taken := {"probe", "probe_name"} & {*measured.probes, *measured.positions}:
        raise InputError(f"the file's layout reserves the name {taken.pop()!r}. Use another.")
    probe = _numbered(group, "probe", measured.probe_count, measured.probe_names)
    for name, unit in position_units(measured).items():
        attributes = cf.described(f"position of the probe along {name}", unit)
        _variable(group, name, [probe], np.float64, attributes)[:] = measured.positions[name]
    _write_variables(group, measured.probes, [clock, probe], measured.units)


def position_units(measured: Measurements) -> dict[str, str]:
    """The units of the probes' positions. With no axes, they are among the record's own units."""
    of_axes = {axis.name: axis.units for axis in measured.axes}
    return of_axes or {name: measured.units.get(name, "") for name in measured.positions}


def _write_signals(group: h5py.Group, measured: Measurements) -> None:
    clock = _scale(group, "t", measured.signal_times, cf.time_attributes(measured.units))
    for name in sorted(measured.signals):  # A name that clashes then comes after the dimension.
        record, names = measured.signals[name], measured.signal_names.get(name, ())
        channel = _numbered(group, f"{name}_channel", record.shape[1], names)
        _write_variables(group, {name: record}, [clock, channel], measured.units)


def _numbered(group: h5py.Group, dimension: str, count: int, names: Sequence[str]) -> h5py.Dataset:
    """A dimension that counts sensors, with their names beside it."""
    scale = _scale(group, dimension, np.arange(count), cf.described("number of the sensor"))
    if names:
        attributes = cf.described("name of the sensor")
        _variable(group, f"{dimension}_name", [scale], h5py.string_dtype(), attributes)[:] = names
    return scale


def write_reconstruction(path: PathLike, result: Reconstruction) -> None:
    parts = as_datasets(result.mean, result.std)
    shape = (len(result.times), *map(len, result.axes))
    for name, values in parts.items():
        if values.shape != shape:
            raise InputError(
                f"{name!r} has shape {values.shape}, not {shape}. Save a batch one record a file."
            )
    dtype = next(iter(parts.values())).dtype
    with create_reconstruction(
        path, result._labels, list(result.mean), bool(result.std), dtype
    ) as file:
        for name, values in parts.items():
            _copy(values, file[name])


def create_reconstruction(
    path: PathLike, labels: Labels, variables: Sequence[str], std: bool, dtype: DTypeLike
) -> h5py.File:
    """Return an open reconstruction file, whose variables are still to be filled."""
    file = _create(path, "reconstruction", labels.attributes)
    scales = _grid(file, labels.times, labels.axes, labels.units)
    for name in variables:
        parts = cf.estimate_attributes(name, labels.units, std, labels.attributes)
        for dataset, attributes in parts.items():
            _variable(file, dataset, scales, dtype, attributes)
    return file


def _create(path: PathLike, kind: str, attributes: Mapping[str, str] | None = None) -> h5py.File:
    stamps = {"Conventions": cf.CONVENTIONS, "history": command()}
    return create_file(path, kind, {**(attributes or {}), **stamps})


def as_datasets(mean: Mapping[str, Record], std: Mapping[str, Record]) -> dict[str, Record]:
    """A reconstruction's arrays, by their names in a file."""
    return {**mean, **{f"{name}_std": values for name, values in std.items()}}


def _grid(
    group: h5py.Group, times: np.ndarray, axes: Sequence[Axis], units: Mapping[str, str]
) -> list[h5py.Dataset]:
    return [_scale(group, "t", times, cf.time_attributes(units)), *_axes(group, axes)]


def _axes(group: h5py.Group, axes: Sequence[Axis]) -> list[h5py.Dataset]:
    return [_scale(group, axis.name, axis.coordinates, cf.axis_attributes(axis)) for axis in axes]


def _scale(
    group: h5py.Group, name: str, values: np.ndarray, attributes: cf.Attributes
) -> h5py.Dataset:
    scale = group.create_dataset(name, data=values)
    scale.make_scale(name)
    scale.attrs.update(attributes)
    return scale


def _variable(
    group: h5py.Group,
    name: str,
    scales: Sequence[h5py.Dataset],
    dtype: DTypeLike,
    attributes: cf.Attributes,
) -> h5py.Dataset:
    if name in group:
        raise InputError(f"two arrays would both be written as {name!r}. Rename the variable.")
    # Its place in the file is fixed at once, so that it can be filled without HDF5.
    placed = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    placed.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    dataset = group.create_dataset(name, tuple(map(len, scales)), dtype, dcpl=placed)
    for dimension, scale in zip(dataset.dims, scales, strict=True):
        dimension.attach_scale(scale)
    dataset.attrs.update(attributes)
    return dataset


def _write_variables(
    group: h5py.Group,
    records: Mapping[str, Record],
    scales: Sequence[h5py.Dataset],
    units: Mapping[str, str],
) -> None:
    for name, record in records.items():
        attributes = cf.described(cf.quantity(name), units.get(name))
        _copy(record, _variable(group, name, scales, record.dtype, attributes))


def _copy(record: Record, dataset: h5py.Dataset) -> None:
    for run, block in walk(record, _COPY_BYTES):
        dataset[run] = block
