"""Time for kriging: intervals between snapshots, and the pattern of times that they repeat.

Weights can be reused only where a pattern repeats. So the probes are read on a clock that is
locked to the snapshots, the flow is estimated at the knots of that clock, and intervals of about
one length share their weights. Lost snapshots and the ends of the record are intervals like any
other, but for the inputs that they miss. All times here are in snapshot periods.
"""

import dataclasses
import functools

import numpy as np
from scipy.optimize import brentq

from jaxfusion.data.axes import ON_TICK, typical_step
from jaxfusion.data.geometry import paused
from jaxfusion.gp.local.weights import Pattern
from jaxfusion.methods.contract import Setup

MOST_STEPS = 20
"""An interval has at most so many steps between knots, unless it has no probes and a fast drift."""
_SPARSE_STEPS = 16
"""The steps of an interval that would need over `MOST_STEPS`. The probes' filter fills them in."""
_MOST_GROWTH = 1.6
"""Where knots crowd near the snapshots, a step is at most so many times the one before."""
_MOST_PATTERNS = 5
_ALIKE = 0.025
"""Intervals whose lengths differ by at most this share of a period can use one pattern."""
_ENOUGH_INSTANTS = 50_000
_STEPS_BEYOND = (1, 3)
"""An interval also reads the probes so many knots before its start, and after its end."""
_TAPS = np.array([1, 2, 3, 4, 6, 9])
"""The filter reads the probes at these multiples of their smooth time, on either side."""


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """A record as a run of frames: its snapshots, and those that a regular record would have.

    Attributes:
        frames: their times. Interval i runs from frame i + 1 to frame i + 2.
        taken: the snapshot at each frame, or -1.
        probes: the probes' times.
        output: the output times.
    """

    frames: np.ndarray
    taken: np.ndarray
    probes: np.ndarray
    output: np.ndarray

    @classmethod
    def of(cls, setup: Setup, period: float) -> "Timeline":
        """Put a record's times in periods. Output is refused where the probes have stopped."""
        if setup.rig.probed:
            setup.clocks.check_probes_run("kriging")
        regularised = setup.clocks.regularised
        real, probes, output = (
            t / period for t in (regularised.snapshots, regularised.probes, regularised.output)
        )
        usual = typical_step(real)
        gaps = np.diff(real) / usual
        parts = np.where(gaps > 1.6, np.round(gaps), 1).astype(int)
        places = np.concatenate([[0], np.cumsum(parts)])
        ends = np.concatenate([output[[0, -1]], probes[:1], probes[-1:]])
        before, after = (
            1 + max(0, int(np.ceil(reach / usual - 1e-6)))
            for reach in (real[0] - ends.min(), ends.max() - real[-1])
        )
        numbers = np.arange(-before, places[-1] + after + 1)
        outside = numbers - np.clip(numbers, 0, places[-1])
        taken = np.full(len(numbers), -1)
        taken[before + places] = np.arange(len(real))
        return cls(np.interp(numbers, places, real) + usual * outside, taken, probes, output)

    @property
    def starts(self) -> np.ndarray:
        return self.frames[1:-2]

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        return np.diff(self.frames)[1:-1]

    @functools.cached_property
    def step(self) -> float:
        """The probes' step, or with none the finest that knots may have."""
        return typical_step(self.probes) if len(self.probes) else 1 / MOST_STEPS

    def place(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the interval of each time, and its phase there, from 0 to 1."""
        starts = self.starts
        interval = np.clip(np.searchsorted(starts, times + 1e-9) - 1, 0, len(starts) - 1)
        return interval, np.clip((times - starts[interval]) / self.lengths[interval], 0, 1)

    def pattern_numbers(self, patterns: list[Pattern]) -> np.ndarray:
        """Return the number of the pattern nearest in length to each interval."""
        return np.argmin(abs(self.lengths[:, None] - [p.length for p in patterns]), 1)

    def snapshots_of(self, intervals: np.ndarray) -> np.ndarray:
        """Return the snapshots (4, interval) of intervals, and -1 for one that was not taken."""
        return self.taken[intervals + np.arange(4)[:, None]]

    def probe_times(self, pattern: Pattern, intervals: np.ndarray) -> np.ndarray:
        """Return the times (lag, interval) at which to read the probes, stretching the pattern."""
        stretch = self.lengths[intervals] / pattern.length
        return self.starts[intervals] + np.outer(pattern.probes, stretch)

    def running(self, times: np.ndarray) -> np.ndarray:
        """Whether the probes were being sampled at these times, and not stopped or paused."""
        outside = np.maximum(self.probes[0] - times, times - self.probes[-1])
        return (outside <= ON_TICK * self.step) & ~paused(self.probes, times, self.step)

    def missing(self, pattern: Pattern, intervals: np.ndarray) -> np.ndarray:
        """Which of a pattern's inputs each interval misses: (interval, snapshots then probes)."""
        absent = self.snapshots_of(intervals) < 0
        # An outer snapshot far from where the pattern has it would mislead more than it helps.
        outer = np.diff(self.frames)[intervals + np.array([[0], [2]])]
        absent[[0, 3]] |= abs(outer / np.diff(pattern.snapshots)[[0, 2], None] - 1) > 0.35
        if not pattern.probes:
            return absent.T
        return np.vstack([absent, ~self.running(self.probe_times(pattern, intervals))]).T

    def on_knots(self, patterns: list[Pattern], probed: bool) -> bool:
        """Whether the probes' samples are all knots, or with no probes the output instants."""
        intervals, phases = self.place((self.probes if probed else self.output)[:_ENOUGH_INSTANTS])
        numbers = self.pattern_numbers(patterns)[intervals]
        indices = (p.knot_index(phases[numbers == n]) for n, p in enumerate(patterns))
        return all((abs(index - index.round()) <= ON_TICK).all() for index in indices)

    def fits(self, patterns: list[Pattern]) -> bool:
        """Whether patterns that were made for another record serve this one as well as its own."""

        def misfit(lengths: list[float]) -> float:
            return abs(self.lengths[self._bounded, None] - lengths).min(1).max()

        own = [self.lengths[group].mean() for group in self._groups()]
        return misfit([pattern.length for pattern in patterns]) <= max(_ALIKE, 1.2 * misfit(own))

    def patterns(self, probed: bool, smooth_time: float) -> list[Pattern]:
        """Choose patterns for a flow that changes little within `smooth_time`, commonest first."""
        gaps = np.diff(self.frames)

        def made(group: np.ndarray, step: float) -> Pattern:
            earlier, length, later = (gaps[group + k].mean() for k in range(3))
            knots = _knots(length, step, smooth_time)
            if not probed and step < 1 / MOST_STEPS:
                knots = np.linspace(0, length, round(length / step) + 1)
            beyond = knots[[k for k in _STEPS_BEYOND if k < len(knots)]]
            probes = np.concatenate([-beyond[::-1], knots, length + beyond] if probed else [[]])
            times = (knots, [-earlier, 0, length, length + later], probes)
            return Pattern(*(tuple(map(float, lags)) for lags in times))

        groups = sorted(self._groups(), key=len, reverse=True)
        finest = max(MOST_STEPS, round(1 / (smooth_time or 1)))
        for count in () if probed else range(1, finest):
            if self.on_knots(patterns := [made(group, 1 / count) for group in groups], probed):
                return patterns
        return [made(group, self.step if probed else 1 / finest) for group in groups]

    @property
    def _bounded(self) -> np.ndarray:
        """The intervals from the first snapshot to the last."""
        first, last = np.flatnonzero(self.taken >= 0)[[0, -1]]
        return np.arange(first - 1, last - 1)

    def _groups(self) -> list[np.ndarray]:
        lengths = self.lengths[self._bounded]
        distinct = np.unique(lengths.round(6))
        labels: np.ndarray
        if np.ptp(lengths) <= 2 * _ALIKE:
            labels = np.zeros(len(lengths))
        elif len(distinct) <= _MOST_PATTERNS:
            labels = lengths.round(6)
        else:
            count = min(_MOST_PATTERNS, int(np.ceil(np.ptp(lengths) / (2 * _ALIKE))))
            labels = np.digitize(lengths, np.linspace(distinct[0], distinct[-1], count + 1)[1:-1])
        return [self._bounded[labels == label] for label in np.unique(labels)]


def taps(step: float, smooth_time: float) -> tuple[float, ...]:
    """Return the lags at which the filter reads the probes around an instant between knots."""
    lags = step * np.unique(np.round(_TAPS * max(1.0, smooth_time / step)))
    return tuple(np.concatenate([-lags[::-1], [0], lags]).tolist())


def _knots(length: float, step: float, smooth_time: float) -> np.ndarray:
    """Put a knot at every step if few suffice, and otherwise crowd them near the two snapshots."""
    count = max(1, int(np.ceil(length / step - 0.05)))
    first = max(step, smooth_time)
    if count <= MOST_STEPS:
        return np.linspace(0, length, count + 1)
    if length <= 1.25 * _SPARSE_STEPS * first:
        return np.linspace(0, length, _SPARSE_STEPS + 1)
    powers = np.arange(_SPARSE_STEPS // 2)

    def excess(growth: float) -> float:
        return first * (growth**powers).sum() - length / 2

    growth = brentq(excess, 1, _MOST_GROWTH) if excess(_MOST_GROWTH) > 0 else _MOST_GROWTH
    half = np.concatenate([[0], first * np.cumsum(growth**powers)[:-1]])
    return np.concatenate([half, [length / 2], length - half[::-1]])
