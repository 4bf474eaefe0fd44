"""Listing the arrays in NumPy, NetCDF, HDF5 and MATLAB files, without reading them."""

import contextlib
import functools
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.io.hdf5 import is_netcdf, open_hdf5, text
from jaxfusion.lab.binary.arrays import Array
from jaxfusion.lab.binary.matlab import arrays_in_hdf5_matlab, arrays_in_matlab
from jaxfusion.lab.names import role_of
from jaxfusion.lab.opening import check_declared, damage_reported

_SERIES = "this format holds time series. Give it with --probes or --signals."
_MISPLACED = {
    "davis": "this format holds vector fields. Give it with --snapshots.",
    "xlsx": "snapshots are not read from a spreadsheet. Save the sheet as CSV.",
}


@contextlib.contextmanager
def open_arrays(path: Path, kind: str) -> Iterator[list[Array]]:
    """Give a file's arrays, which can be read until the block ends."""
    with contextlib.ExitStack() as stack:
        with damage_reported():
            match kind:
                case "npy":
                    found = _npy(path)
                case "npz":
                    found = _npz(stack.enter_context(zipfile.ZipFile(path)), path)
                case "netcdf":
                    found = _netcdf(path, stack)
                case "hdf5":
                    found = _hdf5(stack.enter_context(open_hdf5(path)))
                case "matlab 5":
                    found = arrays_in_matlab(path)
                case "matlab 7.3":
                    found = arrays_in_hdf5_matlab(stack.enter_context(open_hdf5(path)), path)
                case _:
                    raise InputError(_MISPLACED.get(kind, _SERIES))
            arrays = [array for array in found if array.size]
        for array in arrays:
            check_declared(array.name, array.shape, path, whole=False)
        yield arrays


def _npy_header(file: IO[bytes], name: str) -> tuple[tuple[int, ...], np.dtype]:
    version = np.lib.format.read_magic(file)
    read = (
        np.lib.format.read_array_header_1_0
        if version == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = read(file)
    if dtype.hasobject and (role_of(name) or not name):
        raise InputError(
            "it holds pickled Python objects, which can run code. "
            "Save plain arrays, with NaN in place of a mask."
        )
    return shape, dtype


def _npy(path: Path) -> Iterator[Array]:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file, "")
    check_declared(path.stem, shape, path, whole=False)

    def fetch(field: Any, key: tuple[slice, ...]) -> np.ndarray:
        return np.load(path, mmap_mode="r", allow_pickle=False)[field][key]

    for field in dtype.names or ():
        whole = (*shape, *dtype[field].shape)
        yield Array(field, whole, dtype[field].base, functools.partial(fetch, field))
    if not dtype.names:
        yield Array(path.stem.rstrip("0123456789_-"), shape, dtype, functools.partial(fetch, ...))


def _npz(archive: zipfile.ZipFile, path: Path) -> Iterator[Array]:
    @functools.cache
    def load(member: str) -> np.ndarray:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def fetch(member: str, key: tuple[slice, ...]) -> np.ndarray:
        return load(member)[key]

    for member in archive.namelist():
        if member.endswith(".npy"):
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                shape, dtype = _npy_header(file, name)
            check_declared(name, (*shape, max(1, dtype.itemsize // 8)), path, whole=True)
            if not dtype.hasobject:
                yield Array(name, shape, dtype, functools.partial(fetch, member))


def _netcdf(path: Path, stack: contextlib.ExitStack) -> Iterator[Array]:
    from scipy.io import netcdf_file

    file = stack.enter_context(netcdf_file(stack.enter_context(path.open("rb")), mmap=True))

    # No reference to a variable may outlive the file, which could then not be unmapped.
    def fetch(name: str, key: tuple[slice, ...]) -> np.ndarray:
        return np.array(file.variables[name].data[key])

    def described(name: str) -> Array:
        variable = file.variables[name]
        shape, dtype = variable.data.shape, variable.data.dtype
        reader = functools.partial(fetch, name)
        attrs = dict(variable._attributes)
        return Array(name, shape, dtype, reader, variable.dimensions, attrs, is_netcdf=True)

    yield from map(described, file.variables)
    yield from _time_attribute(file._attributes, list(file.variables))


def _hdf5(file: h5py.File) -> Iterator[Array]:
    found: list[tuple[str, Any]] = []
    file.visititems(lambda name, item: found.append((name, item)))
    for name, dataset in found:
        if not isinstance(dataset, h5py.Dataset) or dataset.shape is None or _is_elsewhere(dataset):
            continue
        # NetCDF stores a dimension that has no coordinates as a dataset of zeros, so marked.
        if text(dataset.attrs.get("NAME", "")).startswith("This is a netCDF dimension"):
            continue
        scales = [line[0].name if len(line) else line.label for line in dataset.dims]
        names = [scale.rpartition("/")[2] for scale in ([name] if dataset.is_scale else scales)]
        dimensions = tuple(names) if any(names) and len(names) == dataset.ndim else ()
        shape, fetch = dataset.shape, dataset.__getitem__
        yield Array(
            name, shape, dataset.dtype, fetch, dimensions, dataset.attrs, is_netcdf(dataset)
        )
    yield from _time_attribute(file.attrs, [name.rpartition("/")[2] for name, _ in found])


def _is_elsewhere(dataset: h5py.Dataset) -> bool:
    return bool(dataset.external or dataset.is_virtual)


def _time_attribute(attributes: Any, names: list[str]) -> Iterator[Array]:
    """A file of one frame may state its time as an attribute."""
    for name in attributes if "t" not in map(role_of, names) else ():
        if name.lower() in ("t", "time"):
            value = np.asarray(attributes[name])
            if value.size == 1 and value.dtype.kind in "fiu":
                yield Array.of(name, value.reshape(()))
