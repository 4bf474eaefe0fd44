"""The instants at which equations are imposed, and the overlapping pieces that are solved.

Both are fixed on the record's own clock. The result at an instant is therefore the same whatever
the window, the blocks and the devices.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxfusion._support.pytrees import Array, storable
from jaxfusion.data.axes import ON_TICK, typical_step
from jaxfusion.data.geometry import Clocks, paused, sampled
from jaxfusion.operators.axiswise import Stencil

SHORTEST, LONGEST = 9, 112
"""A piece has at least the instants that a filtered time derivative spans. A longer one than the
longest would save little overlap, and waste more at the ends of a block."""
_PIECE_VALUES = 5_000_000
"""A solve holds some 30 arrays like z, so pieces are shortened towards so many values."""
_OVERLAP = 5
"""A piece shares one part in so many with the next, which keeps its poor ends out of the result."""
_SHARE_SOLVED = 0.95
"""Pieces are shortened until they fit the runs of the sensors that hold this share of the time."""


@storable("jaxfusion.constrained.Timing")
@dataclasses.dataclass(frozen=True)
class Timing:
    """The even instants `origin` + k `step`, and the most of them that a piece may hold."""

    origin: float
    step: float
    longest: int

    @classmethod
    def of(cls, clocks: Clocks, values: int, step: float | None = None) -> "Timing":
        """Choose it for so many `values` an instant. The step defaults to the record's `tick`."""
        longest = int(np.clip(_PIECE_VALUES // values, 3 * SHORTEST, LONGEST))
        return cls(float(_fast_clock(clocks)[0]), step or tick(clocks), longest)


def _fast_clock(clocks: Clocks) -> np.ndarray:
    return next(times for times in (clocks.probes, clocks.signals, clocks.output) if len(times))


def tick(clocks: Clocks) -> float:
    """The step of the sensors, or else of the output, with two or more to a snapshot."""
    fast = _fast_clock(clocks)
    step = typical_step(fast) if len(fast) > 1 else math.inf
    return step if fast is not clocks.output or step < clocks.period else clocks.period / 2


def running(clocks: Clocks) -> np.ndarray:
    """The first and last times (run, 2) for which all sensors ran, or else the snapshots."""
    sensors = [ticks for ticks in (clocks.probes, clocks.signals) if len(ticks)]
    if not sensors:
        return clocks.snapshots[None, [0, -1]]
    edges = []
    for ticks in sensors:
        pauses = np.flatnonzero(paused(ticks, (ticks[1:] + ticks[:-1]) / 2))
        edges += [ticks[[0, -1]], ticks[pauses], ticks[pauses + 1]]
    spans = np.lib.stride_tricks.sliding_window_view(np.unique(np.concatenate(edges)), 2)
    return spans[np.all([sampled(ticks, spans.mean(1)) for ticks in sensors], 0)]


class Pieces(NamedTuple):
    """What to solve in a window. A row is one of the instants at which its background is given.

    Attributes:
        rows: the rows (piece, instant) of each piece.
        weights: each piece's share (piece, instant) of the result. A spare piece has none.
        outputs: the row of each output instant.
        correction: what reads a correction at the output instants from that at the rows.
    """

    rows: Array
    weights: Array
    outputs: Array
    correction: Stencil


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The instants and pieces for the output of one record."""

    timing: Timing
    record: Clocks

    @staticmethod
    @functools.lru_cache(2)
    def of(timing: Timing, record: Clocks) -> "Layout":
        """The same object for every window of a record, so that its arrays are worked out once."""
        return Layout(timing, record)

    @functools.cached_property
    def _runs(self) -> np.ndarray:
        """The first and the last k of each run of the sensors."""
        first, last = self._index(running(self.record)).T
        return np.stack([np.ceil(first), np.floor(last)], 1).astype(int)

    @functools.cached_property
    def length(self) -> int:
        """The number of instants in a piece, or 0 if no run is long enough for one."""
        sizes = np.sort(np.diff(self._runs).ravel() + 1)[::-1]
        if not len(sizes := sizes[sizes >= SHORTEST]):
            return 0
        enough = np.searchsorted(np.cumsum(sizes), _SHARE_SOLVED * sizes.sum())
        return int(min(self.timing.longest, sizes[enough]))

    @property
    def _stride(self) -> int:
        return self.length - self.length // _OVERLAP

    def _index(self, times: np.ndarray) -> np.ndarray:
        index = (times - self.timing.origin) / self.timing.step
        return np.where(abs(index - np.round(index)) <= ON_TICK / 2, np.round(index), index)

    @functools.cached_property
    def _outputs(self) -> np.ndarray:
        return self._index(self.record.output)

    @functools.cached_property
    def _reach(self) -> np.ndarray:
        """The first and last k (2, output) that an output may depend on."""
        return np.floor(self._outputs).astype(int) + np.c_[[-self.length, self.length + 1]]

    @functools.cached_property
    def _solved_runs(self) -> np.ndarray:
        return self._runs[np.diff(self._runs).ravel() + 1 >= (self.length or math.inf)]

    @functools.cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The index and the time of every instant that needs a background, and each output's."""
        low, high = self._reach
        apart = np.flatnonzero(low[1:] > high[:-1])
        near = np.concatenate([*map(np.arange, low[np.r_[0, apart + 1]], high[[*apart, -1]] + 1)])
        near = near[
            np.searchsorted((self._solved_runs + np.arange(2)).ravel(), near, "right") % 2 == 1
        ]
        times = np.r_[self.record.output, self.timing.origin + self.timing.step * near]
        index, first, row = np.unique(
            np.r_[self._outputs, near], return_index=True, return_inverse=True
        )
        return index, times[first], row[: len(low)]

    @functools.cached_property
    def clocks(self) -> Clocks:
        """The record's clocks, with every instant that needs a background as their output."""
        return dataclasses.replace(self.record, output=self._rows[1])

    def window(self, outputs: slice) -> tuple[slice, Pieces]:
        """The run of `clocks.output` that some outputs need, and the pieces within that."""
        index, _, own = self._rows
        rows, wanted = self._rows_for(outputs), self._outputs[outputs]
        index = index[rows]
        nodes, reading = self._cubic(wanted)
        starts = self._starts(np.unique(nodes[reading != 0]))
        instants = starts[:, None] + np.arange(self.length)
        weights = self._weights(instants)
        # Spare pieces give every window of a record one shape. They are not solved.
        count = len(starts)
        if self.length and len(wanted) < len(self._outputs):
            spanned = math.ceil((round(np.ptp(wanted)) + self.length + 3) / self._stride)
            count = max(count, min(spanned, 2 * len(wanted)))
        spare = [(0, count - len(starts)), (0, 0)]

        def row_of(numbers: np.ndarray) -> np.ndarray:
            return np.minimum(np.searchsorted(index, numbers), len(index) - 1)

        return rows, Pieces(
            np.pad(row_of(instants), spare),
            np.pad(weights, spare),
            own[outputs] - rows.start,
            Stencil(row_of(nodes), reading),
        )

    def _rows_for(self, outputs: slice) -> slice:
        """A run that has one length for all windows, unless that takes it beyond their halo."""
        index, count = self._rows[0], len(self._outputs[outputs])
        low, high = np.searchsorted(index, self._reach + np.c_[[-0.5, 0.5]])
        size = (high[count - 1 :] - low[: len(low) - count + 1]).max()
        halo = self._outputs[outputs][[0, -1]] + 2 * (self.length + 2) * np.array([-1, 1])
        first, last = np.searchsorted(index, halo)
        start = max(first, min(low[outputs.start], last - size))
        return slice(int(start), int(min(last, start + size)))

    def _cubic(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The k (output, 4) around each output, and Lagrange's weights, which are 0 in no run."""
        begin, end = np.vstack([self._solved_runs, [0, -1]])[self._run_of(wanted)].T
        first = np.clip(np.floor(wanted).astype(int) - 1, begin, end - 3)
        gaps = (wanted - first)[:, None] - np.arange(4)
        weights = np.stack([np.delete(gaps, k, 1).prod(1) for k in range(4)], 1) / [-6, 2, -2, 6]
        return first[:, None] + np.arange(4), weights * ((begin <= wanted) & (wanted <= end))[
            :, None
        ]

    def _run_of(self, index: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._solved_runs[:, 0], index, "right") - 1

    def _starts(self, numbers: np.ndarray) -> np.ndarray:
        """The first k of every piece that holds any of these. Pieces move inward at a run's end."""
        if not len(numbers):
            return numbers
        begin, end = self._solved_runs[self._run_of(numbers)].T
        regular = (numbers // self._stride + np.arange(-2, 2)[:, None]) * self._stride
        starts = np.clip(regular, begin, end + 1 - self.length)
        return np.unique(starts[(starts <= numbers) & (numbers < starts + self.length)])

    def _weights(self, instants: np.ndarray) -> np.ndarray:
        """Each piece fades in and out, and the weights at an instant add up to 1."""
        place = np.arange(self.length) + 0.5
        inward = np.minimum(place, place[::-1]) / max(1, self.length - self._stride)
        taper = np.broadcast_to(np.sin(np.pi / 2 * np.minimum(inward, 1)) ** 2, instants.shape)
        same = np.unique(instants, return_inverse=True)[1].reshape(instants.shape)
        return taper / np.bincount(same.ravel(), taper.ravel())[same]
