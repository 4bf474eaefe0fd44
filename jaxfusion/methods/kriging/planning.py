"""Planning a window on the host: its intervals, their inputs, and its instants among the knots."""

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.data.axes import ON_TICK
from jaxfusion.data.geometry import Window
from jaxfusion.methods.kriging.timing import Pattern, Timeline
from jaxfusion.methods.kriging.weights import Missing, Weights
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.sampling import resampling

_MOST_WAYS = 24
_COLUMNS = 8
"""So that windows share a compilation, their intervals are padded to the most that their span can
hold, or if the clocks are uneven to a multiple of this."""


@pytree
class Intervals:
    """The intervals of a window that use one table.

    Attributes:
        snapshots: (frame, interval), each one's snapshots in the window.
        probes: reads the probes at each (time, interval).
        missing: for each of the table's ways of missing inputs, the intervals that do, or one
            that is out of range.
    """

    snapshots: Array
    probes: Stencil | None
    missing: tuple[Array, ...]

    @classmethod
    def of(
        cls, table: Weights, snapshots: np.ndarray, probes: Stencil | None, way: np.ndarray
    ) -> "Intervals":
        """`way` is each interval's number among the table's `missing` from 1, or else 0."""
        found = [np.flatnonzero(way == 1 + k) for k in range(len(table.missing))]
        none = np.array([snapshots.shape[1]])
        return cls(np.maximum(snapshots, 0), probes, tuple(x if len(x) else none for x in found))


@pytree
class KrigingPlan:
    """How to go from a window's data to the knots of its intervals, and on to its instants.

    Attributes:
        values: reads the instants from all the tables' (knot, interval), one table after another.
        deviations: reads them from all the tables' (way, knot).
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
            way = ways(table, timeline.missing(table.pattern, used))
            snug = len(tables) == 1 and 0 <= most - len(used) <= 2
            width = most if snug else max(1, -(-len(used) // _COLUMNS)) * _COLUMNS
            padded = np.resize(used if len(used) else interval[:1], width)
            snapshots = timeline.snapshots_of(padded) - window.snapshots.start
            probes = reading_of(sampled, timeline.probe_times(table.pattern, padded))
            groups.append(Intervals.of(table, snapshots, probes, way))
            knots = np.arange(len(table.pattern.knots), dtype=float)
            index = table.pattern.knot_index(phase[here])
            cubic, linear = resampling(knots, index), resampling(knots, index, 2)
            values.add(here, cubic, width, column, len(knots) * width)
            deviations.add(
                here, linear, 1, way[column] * len(knots), len(knots) * (1 + len(table.missing))
            )
        taps = None
        if filter:
            reading = reading_of(sampled, np.add.outer(filter.pattern.probes, times))
            taps = Intervals(np.zeros((0, len(times)), int), reading, ())
        return cls(tuple(groups), values.stencil(), deviations.stencil(), taps)


def missing_inputs(
    timeline: Timeline, patterns: list[Pattern]
) -> dict[Pattern, tuple[Missing, ...]]:
    """The ways in which the intervals that have output miss some of their pattern's inputs."""
    used = np.unique(timeline.place(timeline.output)[0])
    numbers = timeline.pattern_numbers(patterns)[used]
    return {
        pattern: distinct_ways(timeline.missing(pattern, used[numbers == number]))
        for number, pattern in enumerate(patterns)
    }


def distinct_ways(missing: np.ndarray) -> tuple[Missing, ...]:
    """The distinct rows of `Timeline.missing` that miss anything."""
    distinct = tuple(tuple(row) for row in np.unique(missing, axis=0).tolist() if any(row))
    if len(distinct) > _MOST_WAYS:
        raise InputError(
            "the clocks are too irregular for 'kriging': the probes pause too often. "
            "Fuse each unbroken run of the probes as a record of its own."
        )
    return distinct


def ways(table: Weights, missing: np.ndarray) -> np.ndarray:
    """Number the rows of `Timeline.missing` by the table's `missing` from 1, and 0 for none."""
    return np.array([table.missing.index(tuple(x)) + 1 if any(x) else 0 for x in missing], int)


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


def reading_of(sampled: np.ndarray, times: np.ndarray) -> Stencil | None:
    if not times.size:
        return None
    reading = resampling(sampled, times.ravel())
    columns, weights = np.asarray(reading.columns), np.asarray(reading.weights)
    # Across a pause in the probes' clock a polynomial swings wide, so the nearest sample stands in.
    wild = abs(weights).sum(1) > 2 + ON_TICK
    nearest = np.argmin(abs(sampled[columns] - times.reshape(-1, 1)), 1)
    return Stencil(columns, np.where(wild[:, None], np.eye(columns.shape[1])[nearest], weights))
