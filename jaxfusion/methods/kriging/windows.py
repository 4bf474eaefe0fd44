"""Planning a window on the host: its intervals, their inputs, and its instants among the knots."""

import numpy as np

from jaxfusion._support.pytrees import pytree
from jaxfusion.data.axes import ON_TICK
from jaxfusion.data.geometry import Window
from jaxfusion.gp.local.applying import Intervals
from jaxfusion.gp.local.weights import Missing, Pattern, Weights
from jaxfusion.methods.kriging.timing import Timeline
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.sampling import resampling

_MOST_MASKS = 24
"""Each mask of missing inputs has its own matrices, so their number is bounded."""
_COLUMNS = 8
"""So that windows share a compilation, their intervals are padded to the most that their span can
hold, or if the clocks are uneven to a multiple of this."""


@pytree
class KrigingPlan:
    """How to go from a window's data to the knots of its intervals, and on to its instants.

    Attributes:
        values: reads the instants from all the tables' (knot, interval), one table after another.
        deviations: reads them from all the tables' (mask, knot).
        taps: if there is a filter, the instants as its intervals.
    """

    intervals: tuple[Intervals, ...]
    values: Stencil
    deviations: Stencil
    taps: Intervals | None

    @classmethod
    def of(
        cls, timeline: Timeline, window: Window, tables: tuple[Weights, ...], filter: Weights | None
    ) -> "KrigingPlan":
        times, sampled = timeline.output[window.output], timeline.probes[window.probes]
        patterns = [table.pattern for table in tables]
        interval, phase = timeline.place(times)
        numbers = timeline.pattern_numbers(patterns)[interval]
        values, deviations = _Rows(len(times), 4), _Rows(len(times), 2)
        most = int(np.ptp(times) / np.median(timeline.lengths) + 1e-6) + 2
        groups = []
        for number, table in enumerate(tables):
            here = numbers == number
            used, column = np.unique(interval[here], return_inverse=True)
            masks = mask_numbers(table, timeline.missing(table.pattern, used))
            snug = len(tables) == 1 and 0 <= most - len(used) <= 2
            width = most if snug else max(1, -(-len(used) // _COLUMNS)) * _COLUMNS
            padded = np.resize(used if len(used) else interval[:1], width)
            snapshots = timeline.snapshots_of(padded) - window.snapshots.start
            probes = _probe_reading(sampled, timeline.probe_times(table.pattern, padded))
            groups.append(Intervals.of(table, snapshots, probes, masks))
            knots = np.arange(len(table.pattern.knots), dtype=float)
            index = table.pattern.knot_index(phase[here])
            cubic, linear = resampling(knots, index), resampling(knots, index, 2)
            values.add(here, cubic, width, column, len(knots) * width)
            deviations.add(
                here, linear, 1, masks[column] * len(knots), len(knots) * (1 + len(table.missing))
            )
        taps = None
        if filter:
            reading = _probe_reading(sampled, np.add.outer(filter.pattern.probes, times))
            taps = Intervals(np.zeros((0, len(times)), int), reading, ())
        return cls(tuple(groups), values.stencil(), deviations.stencil(), taps)


def missing_inputs(
    timeline: Timeline, patterns: list[Pattern]
) -> dict[Pattern, tuple[Missing, ...]]:
    """Return each pattern's masks of missing inputs, for the intervals that have output."""
    used = np.unique(timeline.place(timeline.output)[0])
    numbers = timeline.pattern_numbers(patterns)[used]
    return {
        pattern: covering_masks(timeline.missing(pattern, used[numbers == number]))
        for number, pattern in enumerate(patterns)
    }


def covering_masks(missing: np.ndarray) -> tuple[Missing, ...]:
    """Return a few masks, such that each row of `Timeline.missing` lies within one of them.

    They are its distinct rows, unless the probes pause in too many ways. The probes' times are then
    taken in runs, and an interval does without the whole of each run that it misses a part of.
    """
    rows, run = np.unique(missing[missing.any(1)], axis=0), 1
    while len(rows) > _MOST_MASKS and run < (times := rows.shape[1] - 4):
        run *= 2
        runs = np.logical_or.reduceat(rows[:, 4:], np.arange(0, times, run), 1)
        rows = np.unique(np.hstack([rows[:, :4], runs.repeat(run, 1)[:, :times]]), axis=0)
    return tuple(map(tuple, rows.tolist()))


def mask_numbers(table: Weights, missing: np.ndarray) -> np.ndarray:
    """Give each row of `Timeline.missing` the least of a table's masks that covers it.

    The masks count from 1, and 0 stands for an interval that misses nothing.
    """
    masks = np.array([[False] * missing.shape[1], *table.missing])
    covers = (masks >= missing[:, None]).all(2)
    return np.where(covers, masks.sum(1), np.inf).argmin(1)


class _Rows:
    """A stencil that is put together from those of several tables, whose sources are stacked."""

    def __init__(self, count: int, width: int) -> None:
        self.columns, self.weights = np.zeros((count, width), int), np.zeros((count, width))
        self.stacked = 0

    def add(
        self, rows: np.ndarray, part: Stencil, stride: int, offsets: np.ndarray, size: int
    ) -> None:
        width = part.columns.shape[1]
        self.columns[rows, :width] = self.stacked + part.columns * stride + offsets[:, None]
        self.weights[rows, :width] = part.weights
        self.stacked += size

    def stencil(self) -> Stencil:
        used = self.weights.any(0)
        return Stencil(self.columns[:, used], self.weights[:, used])


def _probe_reading(sampled: np.ndarray, times: np.ndarray) -> Stencil | None:
    """Return the stencil that reads the probes at some times, given their own `sampled` times."""
    if not times.size:
        return None
    reading = resampling(sampled, times.ravel())
    columns, weights = np.asarray(reading.columns), np.asarray(reading.weights)
    # Across a pause in the probes' clock a polynomial swings wide, so the nearest sample stands in.
    wild = abs(weights).sum(1) > 2 + ON_TICK
    nearest = np.argmin(abs(sampled[columns] - times.reshape(-1, 1)), 1)
    return Stencil(columns, np.where(wild[:, None], np.eye(columns.shape[1])[nearest], weights))
