"""The files that lie beside an output while it grows, and that outlive a run which stops early."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.interrupts import removed_if_interrupted
from jaxfusion.io.atomic import PathLike, check_output, failure_cause, whole_file, write_failure
from jaxfusion.io.locks import remove_and_close, try_lock


class PartialOutput:
    """An unfinished output.

    Attributes:
        output: the file that grows, and takes the final name at the end.
        model: the fitted model, so that a later run need not fit again.
        caveats: those that the blocks have raised, one a line.
    """

    def __init__(self, path: PathLike) -> None:
        self._path = Path(path)
        self.output = Path(f"{self._path}.partial")
        self.model, self.caveats, self._key, self._lock, self._new = (
            Path(f"{self.output}.{part}") for part in ("model", "caveats", "key", "lock", "new")
        )
        self._restarted = False

    def journal(self, process: int) -> Path:
        """The list of the blocks that a process has written."""
        return Path(f"{self.output}.done-{process}")

    def journals(self) -> list[Path]:
        start = f"{self.output.name}.done-"
        return [path for path in self._path.parent.iterdir() if path.name.startswith(start)]

    def key(self) -> str:
        """What the partial output is of, or "" if there is none."""
        return self._key.read_text("utf-8", errors="replace") if self._key.exists() else ""

    def restart(self, key: str) -> None:
        self._remove()
        self._restarted = True
        with self.adding(self._key) as growing:
            growing.write_text(key, "utf-8", "backslashreplace")

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs away. If the input proves bad, remove what this run has begun."""
        lock = self._locked()
        try:
            with removed_if_interrupted(self._lock), removed_if_interrupted(self._new):
                yield
        except InputError:
            if self._restarted:
                self._remove()
            raise
        finally:
            remove_and_close(lock, self._lock)

    @contextlib.contextmanager
    def resumable(self) -> Iterator[None]:
        """Say how to go on after a failure to write."""
        try:
            yield
        except ChildProcessError:
            raise
        except OSError as error:
            raise OSError(
                f"{self._path}: cannot write it ({failure_cause(error)}). "
                "Check the folder's space and rights, then resume with the same command."
            ) from error

    @contextlib.contextmanager
    def adding(self, part: Path) -> Iterator[Path]:
        """Give a name to write under, which becomes the file `part` once it is whole."""
        try:
            yield self._new
            with self._new.open("r+b") as written:
                os.fsync(written.fileno())
            self._new.replace(part)
        finally:
            self._new.unlink(missing_ok=True)

    def lack_of_space(self, needed: int, *reused: Path) -> str:
        """Say why some bytes will not fit in place of `reused`, or of the whole partial, or ""."""
        held = (path.stat() for path in reused or self._files() if path.exists())
        free = shutil.disk_usage(self._path.parent).free
        free += sum(512 * getattr(status, "st_blocks", status.st_size // 512) for status in held)
        if needed <= free:
            return ""
        return f"it needs {needed / 1e6:,.1f} MB, and the disk has {free / 1e6:,.1f} MB free"

    def publish(self, overwrite: bool, model_path: PathLike | None) -> None:
        """Give the output its name, and the model too if it is wanted."""
        check_output(self._path, overwrite)
        self._restarted = False  # Whatever goes wrong now, the work is worth keeping.
        if model_path is not None:
            with whole_file(model_path, overwrite) as growing:
                try:
                    growing.hardlink_to(self.model)
                except OSError:
                    shutil.copyfile(self.model, growing)
        self.output.replace(self._path)
        self._remove()

    def _files(self) -> list[Path]:
        return [self._key, self.output, self.model, self.caveats, self._new, *self.journals()]

    def _remove(self) -> None:
        for path in self._files():  # The key goes first, so that what remains is never trusted.
            path.unlink(missing_ok=True)

    def _locked(self) -> IO[bytes]:
        while True:
            try:
                lock = self._lock.open("ab")
            except OSError as error:
                raise write_failure(self._path, error) from None
            try:
                free = try_lock(lock)
            except OSError:
                warn(f"{self._path}: the folder has no locks, so start no other run on this file")
                return lock
            # A run that has just ended may have removed the file since it was opened here.
            with contextlib.suppress(FileNotFoundError):
                if free and os.path.samestat(os.fstat(lock.fileno()), self._lock.stat()):
                    return lock
            lock.close()
            if not free:
                raise InputError(
                    f"{self._path}: another run is writing it. Wait for that, or use another name."
                )
