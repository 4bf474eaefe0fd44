"""Opening HDF5 files, and reading datasets by the CF conventions."""

import errno
import math
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxfusion._support.errors import InputError, naming
from jaxfusion.data.blocks import LazyRecord
from jaxfusion.data.fields import float_type
from jaxfusion.data.packing import ATTRIBUTES, DEFAULT_FILLS, unpacked
from jaxfusion.io.atomic import PathLike, failure_cause
from jaxfusion.io.guarded import GuardedFile

FORMAT_VERSION = 3
MOST_COORDINATES = 2**31
"""The longest clock or axis that a file may declare."""
MOST_NODES = 2**28
"""The largest instant that a file may declare."""
_LUSTRE_NO_LOCKS = 524
"""Linux's own ENOTSUPP, which Python has no name for."""


def open_hdf5(path: PathLike) -> h5py.File:
    """Open any HDF5 file to read, even on a file system that has no locks."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, _LUSTRE_NO_LOCKS):
            raise
        return h5py.File(path, "r", locking=False)


def open_file(path: PathLike) -> h5py.File:
    if not Path(path).is_file():
        what = "this is a folder" if Path(path).is_dir() else "no such file"
        raise InputError(f"{path}: {what}. Check the path.")
    try:
        file = open_hdf5(path)
    except (PermissionError, BlockingIOError):
        raise InputError(
            f"{path}: cannot open it. Check its rights, and that no program is writing it."
        ) from None
    except OSError as error:
        if error.errno:
            raise InputError(
                f"{path}: cannot read it ({failure_cause(error)}). Check its file system."
            ) from None
        if h5py.is_hdf5(path):
            raise InputError(f"{path}: the file is cut off or damaged. Copy it again.") from None
        raise InputError(
            f"{path}: not an HDF5 or NetCDF-4 file. Convert lab files with `jaxfusion import`."
        ) from None
    try:
        written = format_of(file)
    except (OSError, KeyError, RuntimeError):
        file.close()
        raise InputError(f"{path}: the file is damaged. Copy it again.") from None
    if not 1 <= written <= FORMAT_VERSION:
        stated = text(file.attrs["jaxfusion_format"])
        file.close()
        raise InputError(
            f"{path}: it has format {stated}, and this jaxfusion reads formats 1 to "
            f"{FORMAT_VERSION}. Upgrade jaxfusion."
        )
    return file


def format_of(file: h5py.File) -> int:
    """The format that a file was written in, or 0 if it states none that could be."""
    written = text(file.attrs.get("jaxfusion_format", FORMAT_VERSION))
    return int(written) if written.isdecimal() else 0


def create_file(path: PathLike, kind: str, attributes: dict[str, str] | None = None) -> h5py.File:
    file = GuardedFile(path)
    file.attrs["jaxfusion_format"] = FORMAT_VERSION
    file.attrs.update(jaxfusion_version=version("jaxfusion"), jaxfusion_kind=kind)
    file.attrs.update(attributes or {})
    return file


def text(value: Any) -> str:
    """An attribute as text, however it was stored."""
    if isinstance(value, h5py.Empty):
        return ""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def number(dataset: h5py.Dataset, attribute: str) -> float | None:
    if attribute not in dataset.attrs:
        return None
    try:
        return float(np.asarray(dataset.attrs[attribute]).item())
    except (TypeError, ValueError):
        raise InputError(f"{attribute} of {dataset.name} is not one number. Correct it.") from None


def is_netcdf(dataset: h5py.Dataset) -> bool:
    """Whether netCDF's default fill means "missing" in a dataset."""
    default = DEFAULT_FILLS.get(dataset.dtype.str[1:])
    return "_NCProperties" in dataset.file.attrs or bool(default and dataset.fillvalue == default)


def read_coordinates(dataset: h5py.Dataset) -> np.ndarray:
    stored = dataset.id.get_storage_size()
    if dataset.size > MOST_COORDINATES or (dataset.size > 2**20 and dataset.size > 1e4 * stored):
        raise InputError(
            f"{dataset.name} declares {dataset.size} values in {stored} bytes. "
            "The file is damaged or unfinished: write it again."
        )
    with naming(dataset.name):
        return unpacked(dataset[()], dataset.attrs, np.float64, is_netcdf(dataset))


def lazy_record(dataset: h5py.Dataset, order: Sequence[int], gain: float = 1.0) -> LazyRecord:
    """A dataset as a record. `order` lists its dimensions, starting with that of time."""
    shape = [dataset.shape[dimension] for dimension in order]
    if math.prod(shape[1:]) > MOST_NODES:
        raise InputError(
            f"{dataset.name} declares {math.prod(shape[1:])} values an instant, above the limit "
            f"of {MOST_NODES}. Check the file, or crop the field."
        )
    dtype = float_type(dataset.dtype)
    filename, attrs, netcdf = dataset.file.filename, _packing_of(dataset), is_netcdf(dataset)

    def read(run: slice) -> np.ndarray:
        try:
            stored = dataset[(slice(None),) * order[0] + (run,)]
        except OSError:
            raise InputError(
                f"{filename}: {dataset.name} is cut off or damaged. Copy the file again."
            ) from None
        with naming(f"{filename}: {dataset.name}"):
            return unpacked(stored, attrs, dtype, netcdf, gain).transpose(order)

    return LazyRecord(read, shape, dtype, _origin(dataset, gain))


def _packing_of(dataset: h5py.Dataset) -> dict[str, Any]:
    """The attributes that each read needs, which HDF5 is slow to look up."""
    return {key: dataset.attrs[key] for key in ATTRIBUTES if key in dataset.attrs}


def _origin(dataset: h5py.Dataset, gain: float) -> str:
    """What tells a dataset from any other, and from itself after a change to its file."""
    path = Path(dataset.file.filename)
    if dataset.is_virtual or dataset.external or not path.is_file():
        return ""
    status = path.stat()
    stamps = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return f"{dataset.name} {gain} {stamps}"
