"""Outputs that are checked before the work, and that take their name only when they are whole."""

import contextlib
import os
import re
import secrets
import tempfile
from collections.abc import Iterator
from pathlib import Path

from jaxfusion._support.errors import InputError
from jaxfusion._support.interrupts import removed_if_interrupted
from jaxfusion._support.progress import stage
from jaxfusion.io.kinds import holds_measurements
from jaxfusion.io.locks import remove_and_close, try_lock

PathLike = str | os.PathLike[str]

_NAME_MARGIN = 20
"""The files that lie beside a growing output have names up to so many characters longer."""


def check_output(
    path: PathLike, overwrite: bool, *inputs: PathLike, writes_measurements: bool = False
) -> Path:
    """Refuse an output that cannot or must not be written, before any work is done for it.

    Args:
        path: the file to write.
        overwrite: whether it may replace a file.
        *inputs: the files that the work reads, which it may never replace.
        writes_measurements: whether it may replace measurements, which cannot be computed again.

    Returns:
        The path.
    """
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"{path}: this is a folder. Name a file to write.")
        if not path.parent.is_dir():
            raise InputError(f"{path}: the folder {path.parent} does not exist. Create it first.")
        if path.exists():
            _check_replaceable(path, overwrite, inputs, writes_measurements)
        # Only trying tells: a folder's mode knows nothing of quotas or of read-only mounts.
        tempfile.TemporaryFile(dir=path.parent).close()
        with contextlib.suppress(FileNotFoundError):
            path.with_name(path.name + "-" * _NAME_MARGIN).stat()
    except OSError as error:
        raise write_failure(path, error) from None
    return path


def _check_replaceable(
    path: Path, overwrite: bool, inputs: tuple[PathLike, ...], writes_measurements: bool
) -> None:
    if not path.is_file():
        raise InputError(f"{path}: this is a device or a pipe. Name a file to write.")
    if any(Path(source).is_file() and path.samefile(source) for source in inputs):
        raise InputError(f"{path}: the output is also an input. Choose another name.")
    if not writes_measurements and holds_measurements(path):
        raise InputError(
            f"{path}: it holds measurements, which no other kind of file may replace. "
            "Check the order of the arguments, and give the output a name of its own."
        )
    if not overwrite:
        raise InputError(f"{path}: the file exists. Choose another name, or use --overwrite.")


@contextlib.contextmanager
def whole_file(
    path: PathLike, overwrite: bool = False, *, writes_measurements: bool = False
) -> Iterator[Path]:
    """Give a name to write under, which becomes `path` if all goes well and is removed if not.

    A run that is killed cannot remove it, so the next run for the same `path` does.
    """
    path = check_output(path, overwrite, writes_measurements=writes_measurements)
    try:
        _clear_abandoned(path)
        with _scratch_file(path) as growing, stage(f"writing {path.name}", announced=False):
            yield growing
            if path.exists():  # It may have appeared during the work.
                _check_replaceable(path, overwrite, (), writes_measurements)
            growing.replace(path)
    except OSError as error:
        raise write_failure(path, error) from None


@contextlib.contextmanager
def _scratch_file(path: Path) -> Iterator[Path]:
    """Give a hidden name beside `path`, and hold a lock that shows its writer to be alive."""
    growing = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    lock_path = growing.with_suffix(".lock")
    with removed_if_interrupted(growing), removed_if_interrupted(lock_path):
        lock = lock_path.open("ab")
        try:
            with contextlib.suppress(OSError):  # The file system may have no locks.
                try_lock(lock)
            yield growing
        finally:
            growing.unlink(missing_ok=True)
            remove_and_close(lock, lock_path)


def _clear_abandoned(path: Path) -> None:
    """Remove the scratch files of `path` whose writers have died."""
    scratch = re.compile(rf"\.{re.escape(path.name)}\.[0-9a-f]+\.(partial|lock)")
    with contextlib.suppress(OSError):  # The folder may be unlistable, or a file another user's.
        for name in filter(scratch.fullmatch, os.listdir(path.parent)):  # noqa: PTH208
            lock_path = path.with_name(name).with_suffix(".lock")
            with lock_path.open("ab") as lock:
                with contextlib.suppress(OSError):  # With no locks, the later writer wins.
                    if not try_lock(lock):
                        continue
                lock_path.with_suffix(".partial").unlink(missing_ok=True)
                remove_and_close(lock, lock_path)


def write_failure(path: PathLike, error: OSError) -> InputError:
    cause = failure_cause(error)
    return InputError(f"{path}: cannot write it ({cause}). Check the folder's space and rights.")


def failure_cause(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno else str(error)
