"""Locks that the system lifts when their process ends, however it ends."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl


def try_lock(file: IO[bytes]) -> bool:
    """Lock an open file unless another has. A file system with no locks raises `OSError`."""
    try:
        if sys.platform == "win32":
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def remove_and_close(file: IO[bytes], path: Path) -> None:
    """Remove a lock's file in such a way that no other process can be holding it.

    POSIX removes it while the lock is still held. Windows removes no file that is open, here or
    anywhere else, so there it is closed first.
    """
    with contextlib.suppress(OSError):
        try:
            with file:
                path.unlink()
        except PermissionError:
            path.unlink()


@contextlib.contextmanager
def range_locked(file: IO[bytes], start: int, length: int) -> Iterator[None]:
    """Lock some bytes, which is how NFS learns that other machines write the ones beside them."""

    def change(locked: bool) -> None:
        if sys.platform != "win32":
            # A parallel file system may have no such locks, and it needs none.
            with contextlib.suppress(OSError):
                fcntl.lockf(file, fcntl.LOCK_EX if locked else fcntl.LOCK_UN, length, start)

    change(locked=True)
    try:
        yield
    finally:
        change(locked=False)
