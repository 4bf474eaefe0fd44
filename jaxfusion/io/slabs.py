"""Filling the datasets of an HDF5 file with plain writes, and keeping a journal of them.

A dataset is one stretch of the file, set aside when the file is laid out, and a run of instants is
one slab of it. HDF5's own structures never change after that. So a kill cannot damage them, and
any number of processes can write their own slabs without MPI.
"""

import contextlib
import dataclasses
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from jaxfusion.io.hdf5 import open_hdf5
from jaxfusion.io.locks import range_locked
from jaxfusion.io.paging import evicting

Write = Callable[[slice, Mapping[str, np.ndarray]], None]
"""Takes a run of instants, and its values by dataset name."""

_PAGE = 4096


@dataclasses.dataclass(frozen=True)
class Slabs:
    """A file, and for each of its fields the offset and the bytes of one instant."""

    path: Path
    places: dict[str, tuple[int, int]]

    @classmethod
    def of(cls, path: Path) -> "Slabs":
        with open_hdf5(path) as file:
            fields = {name: dataset for name, dataset in file.items() if dataset.ndim > 1}
            return cls(
                path, {n: (d.id.get_offset(), d.nbytes // len(d)) for n, d in fields.items()}
            )

    @contextlib.contextmanager
    def writer(self, journal: Path, shared: bool) -> Iterator[Write]:
        """Give a function that writes a run of instants of every field, and then notes it."""
        with self.path.open("r+b") as file, journal.open("a") as notes, evicting(file) as evict:

            def write(run: slice, fields: Mapping[str, np.ndarray]) -> None:
                checksum = 0
                for name, start, length in self._stretches(run.start, run.stop):
                    slab = np.ascontiguousarray(fields[name]).view(np.uint8).reshape(length)
                    with range_locked(file, start, length) if shared else contextlib.nullcontext():
                        file.seek(start)
                        file.write(slab.data)
                        file.flush()
                    evict(start, length)
                    checksum = _checksum(slab, checksum)
                # The line break comes first, to part this note from one that was cut short.
                print(f"\n{run.start} {run.stop} {checksum}", end="", file=notes, flush=True)

            yield write

    def whole_runs(self, journals: Iterable[Path]) -> set[tuple[int, int]]:
        """The runs that the journals note, and that the file does hold.

        A machine that loses power may have stored a note and not its slab. Reading the slabs back
        after a stop costs less than waiting for the disk after each one.
        """
        lines = (line.split() for path in journals for line in path.read_bytes().splitlines())
        notes = {tuple(map(int, x)) for x in lines if len(x) == 3 and all(map(bytes.isdigit, x))}
        whole = set()
        with self.path.open("rb") as file:
            for first, stop, noted in sorted(notes):
                checksum = 0
                for _, start, length in self._stretches(first, stop):
                    file.seek(start)
                    checksum = _checksum(np.frombuffer(file.read(length), np.uint8), checksum)
                if checksum == noted:
                    whole.add((first, stop))
        return whole

    def _stretches(self, first: int, stop: int) -> Iterator[tuple[str, int, int]]:
        for name, (offset, step) in self.places.items():
            yield name, offset + first * step, (stop - first) * step


def _checksum(slab: np.ndarray, so_far: int) -> int:
    """Writes are lost a page at a time, so a few bytes of each page show whether one was."""
    words = slab.view(np.uint32)
    return zlib.crc32(np.r_[words[:: _PAGE // 4], words[-1:]].data, so_far)
