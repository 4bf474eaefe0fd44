"""How one file points to another: by a relative path, so that the two can move together."""

import os
from pathlib import Path

import h5py

from jaxfusion._support.history import storable_text
from jaxfusion.io.atomic import PathLike
from jaxfusion.io.hdf5 import open_file, text

_ATTRIBUTE = "jaxfusion_measurements"


def relative_path(target: PathLike, folder: PathLike) -> str:
    """The way from a folder to a file, with forward slashes."""
    target = Path(target).parent.resolve() / Path(target).name
    try:
        return Path(os.path.relpath(target, Path(folder).resolve())).as_posix()
    except ValueError:  # They are on two drives of Windows.
        return target.as_posix()


def note_measurements(file: h5py.File, path: PathLike, source: str) -> None:
    """Record in the reconstruction at `path` where its measurements are, if they have a file."""
    if source and Path(source).is_file():
        file.attrs[_ATTRIBUTE] = storable_text(relative_path(source, Path(path).parent))


def noted_measurements(path: PathLike) -> Path | None:
    """Where a reconstruction's measurements were when it was written, if it says."""
    with open_file(path) as file:
        noted = text(file.attrs.get(_ATTRIBUTE, ""))
    return Path(path).resolve().parent / noted if noted else None
