"""Keeping frames on disk between reading them and writing them."""

import math
import tempfile
import weakref
from collections.abc import Sequence

import numpy as np

from jaxfusion.data.blocks import LazyRecord
from jaxfusion.io.atomic import PathLike, write_failure


class Spool:
    """One component's frames, in a file without a name that goes when its record does.

    A lab's file holds every component, and its time is known only once it is read. With a spool
    each is parsed once, and all are checked before anything is written.
    """

    def __init__(self, shape: Sequence[int], dtype: np.dtype, folder: PathLike | None) -> None:
        self._shape, self._dtype = tuple(shape), dtype
        self._folder = folder or tempfile.gettempdir()
        try:
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        except OSError as error:
            raise write_failure(self._folder, error) from None
        weakref.finalize(self, self._file.close)

    def append(self, frames: np.ndarray) -> None:
        try:
            self._file.write(np.ascontiguousarray(frames, self._dtype).data)
            self._file.flush()
        except OSError as error:
            raise write_failure(self._folder, error) from None

    def record(self, order: np.ndarray) -> LazyRecord:
        """The frames in the given order. A run is mapped and not copied, if it is in order."""
        frame_bytes = math.prod(self._shape) * self._dtype.itemsize

        def read(run: slice) -> np.ndarray:
            wanted = order[run]
            if not len(wanted):
                return np.empty((0, *self._shape), self._dtype)
            first = int(wanted.min())
            shape = (int(wanted.max()) + 1 - first, *self._shape)
            mapped = np.memmap(self._file, self._dtype, "c", first * frame_bytes, shape)
            return np.asarray(mapped if (np.diff(wanted) == 1).all() else mapped[wanted - first])

        return LazyRecord(read, (len(order), *self._shape), self._dtype)
