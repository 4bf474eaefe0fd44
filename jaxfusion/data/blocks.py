"""Cutting a record into blocks, for fit, apply, subsample and score alike."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from jaxfusion._support.progress import tracked

BLOCK_BYTES = 64 * 2**20

T = TypeVar("T")
U = TypeVar("U")


class Record(Protocol):
    """An array with time first, in memory or not. Blocks only ever slice that first axis."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> Any: ...
    def __getitem__(self, key: Any, /) -> Any: ...


class LazyRecord:
    """A record that reads or computes a run of instants when it is asked for it.

    If it has an `origin`, that text changes whenever its values may have.
    """

    def __init__(
        self,
        read: Callable[[slice], np.ndarray],
        shape: Sequence[int],
        dtype: DTypeLike,
        origin: str = "",
    ) -> None:
        self._read, self.shape, self.dtype = read, tuple(shape), np.dtype(dtype)
        self.origin = origin

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        first, *rest = key if isinstance(key, tuple) and key else (key,)
        if isinstance(first, int | np.integer):
            instant = range(len(self))[first]
            return self._read(slice(instant, instant + 1, 1))[(0, *rest)]
        if isinstance(first, slice) and (first.step or 1) > 0:
            return self._read(slice(*first.indices(len(self))))[(slice(None), *rest)]
        return self[:][key]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def selected(record: Record, instants: np.ndarray | slice) -> Record:
    """Some of a record's instants, which rise. They are read on demand if that saves a copy."""
    if isinstance(instants, slice) and not isinstance(record, LazyRecord):
        return record[instants]
    kept = range(record.shape[0])[instants] if isinstance(instants, slice) else instants
    if len(kept) == record.shape[0]:
        return record

    def read(run: slice) -> np.ndarray:
        wanted = np.asarray(kept[run], int)
        runs = np.split(wanted, 1 + np.flatnonzero(np.diff(wanted) > 1)) if len(wanted) else []
        return _stacked([record[part[0] : part[-1] + 1] for part in runs], record)

    return LazyRecord(read, (len(kept), *record.shape[1:]), record.dtype)


def joined(records: Sequence[Record]) -> Record:
    """Records one after another in time, read on demand."""
    starts = np.cumsum([0, *(record.shape[0] for record in records)])

    def read(run: slice) -> np.ndarray:
        parts = [
            record[max(0, run.start - start) : run.stop - start]
            for record, start, stop in zip(records, starts, starts[1:], strict=False)
            if start < run.stop and run.start < stop
        ]
        return _stacked(parts, records[0])[:: run.step]

    return LazyRecord(read, (int(starts[-1]), *records[0].shape[1:]), records[0].dtype)


def _stacked(parts: Sequence[Any], like: Record) -> np.ndarray:
    if len(parts) == 1:
        return np.asarray(parts[0], like.dtype)
    return np.concatenate([np.empty((0, *like.shape[1:])), *parts], dtype=like.dtype)


def aligned_empty(shape: Sequence[int], dtype: DTypeLike) -> np.ndarray:
    """An empty array that JAX on a CPU can take over without a copy."""
    size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)


def instant_bytes(records: Iterable[Record]) -> int:
    return sum(math.prod(record.shape[1:]) * record.dtype.itemsize for record in records)


def cut(count: int, bytes_each: int, block_bytes: int | None = None) -> list[slice]:
    """Cut `count` instants into runs of about equal length, each of at most `block_bytes`.

    The default is a quarter of an output block, since statistics hold several copies of theirs.
    """
    longest = max(1, (block_bytes or BLOCK_BYTES // 4) // max(1, bytes_each))
    length = math.ceil(count / math.ceil(count / longest)) if count else 1
    return [slice(start, min(start + length, count)) for start in range(0, count, length)]


def with_halo(run: slice, halo: int, count: int) -> slice:
    return slice(max(0, run.start - halo), min(count, run.stop + halo))


def same_length(runs: Sequence[slice], count: int) -> list[slice]:
    """Widen runs to one length within `count` instants, so that one compilation serves all."""
    length = max(run.stop - run.start for run in runs)
    starts = (min(run.start, count - length) for run in runs)
    return [slice(start, start + length) for start in starts]


def read_ahead(read: Callable[[T], U], items: Iterable[T]) -> Iterator[U]:
    """Yield `read(item)` for each item, while a thread reads the next."""
    thread = ThreadPoolExecutor(1)
    try:
        pending = None
        for item in items:
            ready, pending = pending, thread.submit(read, item)
            if ready:
                yield ready.result()
        if pending:
            yield pending.result()
    finally:
        # The garbage collector may end an abandoned loop while it holds a lock that the read needs.
        thread.shutdown(wait=False, cancel_futures=True)


def walk(record: Record, block_bytes: int | None = None) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield each block of a record, with its place."""
    runs = cut(record.shape[0], instant_bytes([record]), block_bytes)
    return tracked(read_ahead(lambda run: (run, np.asarray(record[run])), runs), len(runs))


def walk_together(
    records: Sequence[Record], block_bytes: int
) -> Iterator[tuple[slice, list[np.ndarray]]]:
    """Yield the same block of several records, of at most `block_bytes` in each, with its place."""
    runs = cut(records[0].shape[0], max(instant_bytes([x]) for x in records), block_bytes)
    blocks = read_ahead(lambda run: (run, [np.asarray(x[run]) for x in records]), runs)
    return tracked(blocks, len(runs))
