"""Changes to a record that is too long to copy."""

import bisect
import dataclasses
import tempfile
import threading
import weakref
from collections.abc import Callable

import numpy as np

from jaxfusion.data.blocks import LazyRecord, Record, with_halo
from jaxfusion.data.measurements import Measurements

_EDIT = np.dtype([("instant", "i8"), ("place", "i4"), ("value", "f8"), ("variance", "f4")])


class Edits:
    """New values for some points of a record, with their variances. Many go to a scratch file."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._file = tempfile.SpooledTemporaryFile(32 * 2**20)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._stops: list[int] = []
        self._offsets = [0]

    def __len__(self) -> int:
        return self._offsets[-1]

    def add(self, run: slice, where: np.ndarray, values: np.ndarray, variances: np.ndarray) -> None:
        """Note the `values` of a block where a mask is true. Blocks come in order."""
        instant, place = np.divmod(np.flatnonzero(where), where[0].size)
        columns = run.start + instant, place, values[where], variances[where]
        self._file.write(np.rec.fromarrays(columns, _EDIT).tobytes())
        self._stops.append(run.stop)
        self._offsets.append(len(self) + len(instant))

    def applied(self) -> Record:
        return self._over(self._record, "value") if len(self) else self._record

    def variances(self) -> Record:
        shape = self._record.shape
        zeros = LazyRecord(
            lambda run: np.zeros((len(range(shape[0])[run]), *shape[1:]), "f4"), shape, "f4"
        )
        return self._over(zeros, "variance")

    def _over(self, record: Record, column: str) -> Record:
        def edit(block: np.ndarray, run: slice) -> np.ndarray:
            first = bisect.bisect_right(self._stops, run.start)
            last = min(bisect.bisect_left(self._stops, run.stop) + 1, len(self._stops))
            with self._lock:
                self._file.seek(self._offsets[first] * _EDIT.itemsize)
                stored = self._file.read(
                    (self._offsets[last] - self._offsets[first]) * _EDIT.itemsize
                )
            edits = np.frombuffer(stored, _EDIT)
            edits = edits[(edits["instant"] >= run.start) & (edits["instant"] < run.stop)]
            block.reshape(len(block), -1)[edits["instant"] - run.start, edits["place"]] = edits[
                column
            ]
            return block

        return mapped(record, edit)


def mapped(
    record: Record, change: Callable[[np.ndarray, slice], np.ndarray], halo: int = 0
) -> LazyRecord:
    """A record changed as it is read. `change` gets a copy of a run and its halo, and its place."""

    def read(run: slice) -> np.ndarray:
        if run.start >= run.stop:
            return np.empty((0, *record.shape[1:]), record.dtype)
        wide = with_halo(run, halo, record.shape[0])
        changed = change(np.array(record[wide], order="C"), wide)
        wanted = slice(run.start - wide.start, run.stop - wide.start, run.step)
        return changed[wanted].astype(record.dtype, copy=False)

    return LazyRecord(read, record.shape, record.dtype)


def hidden(record: Record, where: np.ndarray) -> Record:
    """A record with NaN at some nodes or channels, at all times."""
    return mapped(record, lambda block, _: np.where(where, np.nan, block))


def with_record(measured: Measurements, kind: str, name: str, record: Record) -> Measurements:
    """Replace one array of the "snapshots", the "probes" or the "signals"."""
    records = getattr(measured, kind)
    if record is records[name]:
        return measured
    return dataclasses.replace(measured, **{kind: records | {name: record}})


def kept_as(originals: Measurements, measured: Measurements) -> Measurements:
    """Arrays that were in memory come back in memory."""
    for kind in ("snapshots", "probes", "signals"):
        for name, record in getattr(measured, kind).items():
            original = getattr(originals, kind).get(name)
            if isinstance(record, LazyRecord) and not isinstance(original, LazyRecord):
                measured = with_record(measured, kind, name, np.asarray(record))
    return measured
