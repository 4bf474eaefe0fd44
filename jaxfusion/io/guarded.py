"""A new HDF5 file that fails cleanly when the disk is full.

HDF5 cannot close what it has failed to write, and may then crash the process. So it is told that
every write worked, and the first failure is raised once it has let go of the file.
"""

import io
from typing import Any

import h5py

from jaxfusion.io.atomic import PathLike


class GuardedFile(h5py.File):
    def __init__(self, path: PathLike) -> None:
        self._stream = _Stream(path, "w+")
        super().__init__(self._stream, "w", track_order=True)

    def close(self) -> None:
        with self._stream:
            super().close()
        if self._stream.failure:
            raise self._stream.failure


class _Stream(io.FileIO):
    failure: OSError | None = None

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
