"""Outputs that take their name only when they are whole."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from jaxfusion._support.errors import InputError
from jaxfusion._support.interrupts import removed_if_interrupted
from jaxfusion._support.progress import stage

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, overwrite: bool, *inputs: PathLike) -> Path:
    """Refuse an output that cannot or must not be written, before any work is done for it."""
    path = Path(path)
    if path.is_dir():
        raise InputError(f"{path}: this is a folder. Name a file to write.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
    if path.exists():
        if any(Path(source).is_file() and path.samefile(source) for source in inputs):
            raise InputError(f"{path}: the output is also an input. Choose another name.")
        if not overwrite:
            raise InputError(f"{path}: the file exists. Choose another name, or use --overwrite.")
    return path


@contextlib.contextmanager
def whole_file(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Give a name to write under, which becomes `path` if all goes well and is removed if not."""
    path = check_output(path, overwrite)
    growing = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with removed_if_interrupted(growing), stage("writing", announced=False):
            yield growing
            growing.replace(check_output(path, overwrite))
    except OSError as error:
        raise write_failure(path, error) from None
    finally:
        growing.unlink(missing_ok=True)


def write_failure(path: PathLike, error: OSError) -> InputError:
    cause = failure_cause(error)
    return InputError(f"{path}: cannot write it ({cause}). Check the folder's space and rights.")


def failure_cause(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error)
