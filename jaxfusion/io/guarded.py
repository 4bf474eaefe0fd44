"""A new HDF5 file that fails cleanly when the disk is full.

HDF5 cannot close what it has failed to write, and may then crash the process. So it is told that
every write worked, and the first failure is raised once it has let go of the file. Ctrl-C counts
as such a failure if it comes while HDF5 is at work.
"""

import contextlib
import io
import traceback
from types import FrameType
from typing import Any

import h5py

from jaxfusion._support.interrupts import handled_by
from jaxfusion.io.atomic import PathLike


class GuardedFile(h5py.File):
    def __init__(self, path: PathLike) -> None:
        with contextlib.ExitStack() as held:
            self._stream = held.enter_context(_Stream(path, "w+"))
            held.enter_context(handled_by(self._stream.interrupt))
            super().__init__(self._stream, "w", track_order=True)
            self._held = held.pop_all()

    def close(self) -> None:
        with self._held:
            super().close()
        if self._stream.failure:
            raise self._stream.failure


class _Stream(io.FileIO):
    failure: BaseException | None = None

    def interrupt(self, _: int, frame: FrameType | None) -> None:
        if all(caller.f_globals is not globals() for caller, _ in traceback.walk_stack(frame)):
            raise KeyboardInterrupt
        self.failure = KeyboardInterrupt()

    def write(self, data: Any) -> int:
        whole = left = memoryview(data).cast("B")
        try:
            while left and not self.failure:
                left = left[super().write(left) :]
        except OSError as error:
            self.failure = error.with_traceback(None)
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0
