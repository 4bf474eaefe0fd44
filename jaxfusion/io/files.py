"""Loading and saving whatever jaxfusion has a file for."""

import contextlib
from typing import Any

import h5py

from jaxfusion._support.errors import InputError, naming
from jaxfusion._support.history import is_command
from jaxfusion.data.fields import Field, Reconstruction
from jaxfusion.data.measurements import Measurements
from jaxfusion.io.atomic import PathLike, whole_file
from jaxfusion.io.hdf5 import open_file, text
from jaxfusion.io.kinds import is_measurements
from jaxfusion.io.models import read_model, write_model
from jaxfusion.io.reading import read_flow, read_measurements
from jaxfusion.io.writing import write_field, write_measurements, write_reconstruction
from jaxfusion.methods.base import Model, retimed

_KINDS: dict[type, str] = {
    Field: "a field",
    Measurements: "measurements",
    Reconstruction: "a reconstruction",
    Model: "a model",
}


def load(path: PathLike, *, lazy: bool = False, like: Any = None) -> Any:
    """Read a `Field`, `Measurements`, a `Reconstruction` or a `Model`, whichever the file holds.

    Args:
        path: the file.
        lazy: whether to keep the file open, and read instants only when an array is sliced. A
            record may then be larger than memory. A model defers solving for its weights.
        like: for a model that holds functions or another library's pytrees, such as equinox
            modules: a model, method or kernel that holds ones of the same structure. It supplies
            their code, and the file supplies their arrays.

    Returns:
        The object that the file holds.

    Raises:
        InputError: if the file is missing, damaged, or of a newer format.
    """
    with naming(path), contextlib.ExitStack() as closing:
        file = closing.enter_context(open_file(path))
        try:
            loaded = _read(file, lazy, like)
        except (OSError, KeyError, RuntimeError) as error:
            raise InputError(f"the file is damaged ({error}). Copy it again.") from None
        if lazy and not isinstance(loaded, Model):
            closing.pop_all()
        return loaded


def _read(file: h5py.File, lazy: bool, like: Any) -> Any:
    if text(file.attrs.get("jaxfusion_kind", "")) == "model":
        model = read_model(file, like)
        return model if lazy else retimed(model, model.setup.clocks)
    if is_measurements(file):
        return read_measurements(file, lazy)
    return read_flow(file, lazy)


def load_as(path: PathLike, *kinds: type, like: Any = None) -> Any:
    """Load a file lazily, and refuse it unless it holds one of the given kinds."""
    loaded = load(path, lazy=True, like=like)
    if not isinstance(loaded, kinds):
        found = next(words for kind, words in _KINDS.items() if isinstance(loaded, kind))
        remedy = (
            "Make measurements from a field with `jaxfusion subsample`."
            if kinds == (Measurements,) and isinstance(loaded, Field)
            else "Check the order of the arguments."
        )
        wanted = " or ".join(_KINDS[kind] for kind in kinds)
        raise InputError(f"{path}: it holds {found}, not {wanted}. {remedy}")
    return loaded


def save(
    value: Field | Measurements | Reconstruction | Model, path: PathLike, *, overwrite: bool = False
) -> None:
    """Write a file that `load` reads. The file takes its name only when it is complete.

    Args:
        value: a field, measurements, a reconstruction or a fitted model.
        path: the file.
        overwrite: whether to replace a file that exists.
    """
    if not isinstance(value, tuple(_KINDS)):
        raise InputError(
            f"cannot save a {type(value).__name__}. The call is save(value, path), with "
            f"{', '.join(_KINDS.values())} as the value."
        )
    # A command's arguments are easily swapped. A script is taken at its word.
    writes_measurements = isinstance(value, Measurements) or not is_command()
    with whole_file(path, overwrite, writes_measurements=writes_measurements) as growing:
        match value:
            case Field():
                write_field(growing, value)
            case Measurements():
                write_measurements(growing, value)
            case Reconstruction():
                write_reconstruction(growing, value)
            case Model():
                write_model(growing, value)
