"""The instants at which pressure is worked out, whichever instants are written.

Pressure has a clock of its own, whose step is about the time that the flow takes to cross a node.
So writing fewer instants does not coarsen its time derivative, and fast sensors add no noise to it.
"""

import dataclasses
import math

import numpy as np

from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.data.axes import ON_TICK, typical_step
from jaxfusion.data.geometry import Clocks, paused, sampled
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.derivatives import Derivative, time_derivative
from jaxfusion.operators.sampling import resampling
from jaxfusion.physics.smoothing import POOLING_REACH, REACH, TimeFilters

HALO = 2 + REACH + POOLING_REACH
"""The ticks on each side of an instant that the derivative, the filter and the pooling read."""


def pressure_clock(clocks: Clocks, crossing_time: float) -> np.ndarray:
    """Every so many of the sensors' samples, or with no sensors, an even clock."""
    fast = clocks.probes if len(clocks.probes) else clocks.signals
    longest = min(crossing_time, clocks.period) if len(clocks.snapshots) else crossing_time
    if len(fast) and sampled(fast, clocks.output).all():
        stride = int(np.clip(longest / typical_step(fast), 1, max(1, len(fast) // (4 * HALO))))
        # Counting from the start of each run gives a tick there, however short the run.
        starts = np.r_[True, paused(fast, (fast[1:] + fast[:-1]) / 2)]
        within = np.arange(len(fast)) - np.flatnonzero(starts)[np.cumsum(starts) - 1]
        return fast[within % stride == 0]
    origin, step = clocks.snapshots[0], clocks.period / math.ceil(clocks.period / longest)
    ends = (np.r_[clocks.snapshots[[0, -1]], clocks.output[[0, -1]]] - origin) / step
    return origin + step * np.arange(math.floor(ends.min() + ON_TICK), ends.max() + 1 - ON_TICK)


@pytree
class PressurePlan:
    """How to get a window's pressure from the velocity at the instants that it holds.

    Attributes:
        ticks: the rows of the velocity that are ticks of the pressure's clock.
        rate: the time derivative over those ticks.
        filters: the filters along them.
        reading: reads the output instants from them.
    """

    ticks: Array
    rate: Derivative
    filters: TimeFilters
    reading: Stencil


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """The instants to estimate: those to write, and the ticks of the pressure's clock near them.

    Attributes:
        times: all of them, rising.
        outputs: the place in `times` of each instant to write.
        ticks: the place of each tick.
        spans: for each instant to write, the first and the last place (2, instant) that it needs.
        step: the usual time between ticks.
    """

    times: np.ndarray
    outputs: np.ndarray
    ticks: np.ndarray
    spans: np.ndarray
    step: float
    _sizes: dict[int, tuple[int, int]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, clocks: Clocks, crossing_time: float) -> "Timeline":
        """Lay out a record's instants."""
        clock, output = pressure_clock(clocks, crossing_time), clocks.output
        step, count = typical_step(clock), len(clock)
        nearest = np.rint(np.interp(output, clock, np.arange(count))).astype(int)
        fast = clocks.probes if len(clocks.probes) else clocks.signals
        finest = min([step, *(typical_step(t) for t in (fast, output) if len(t) > 1)])
        coincide = abs(clock[nearest] - output) <= ON_TICK * finest
        clock = clock.copy()
        clock[nearest[coincide]] = output[coincide]

        # An instant at the end of a run reaches further inwards, so that all need as many ticks.
        runs = np.r_[0, np.cumsum(paused(clock, (clock[1:] + clock[:-1]) / 2))]
        start, stop = (np.searchsorted(runs, runs[nearest], side) for side in ("left", "right"))
        first = np.maximum(start, np.minimum(nearest - HALO, stop - 2 * HALO - 1))
        last = np.minimum(first + 2 * HALO, stop - 1)
        opened, closed = (np.bincount(x, minlength=count + 1) for x in (first, last + 1))
        needed = clock[np.cumsum(opened - closed)[:-1] > 0]
        times = np.union1d(needed, output)
        spans = np.minimum(clock[first], output), np.maximum(clock[last], output)
        outputs, ticks, places = (np.searchsorted(times, x) for x in (output, needed, spans))
        return cls(times, outputs, ticks, places, step)

    @property
    def reach(self) -> float:
        """How far in time a window's instants may lie from those that it writes."""
        return (2 * HALO + 2) * self.step

    def run(self, output: slice) -> slice:
        """The instants that a run of the output needs, as many for each run of that length."""
        start, stop = self.spans[0, output.start], self.spans[1, output.stop - 1] + 1
        first, last = self.times[self.outputs[[output.start, output.stop - 1]]]
        lowest, highest = np.searchsorted(self.times, [first - self.reach, last + self.reach])
        length = self._most(output)[0]
        stop = max(stop, min(start + length, highest))
        return slice(int(min(start, max(stop - length, lowest))), int(stop))

    def plan(self, output: slice, shape: tuple[int, ...], time_scale: float) -> PressurePlan:
        """Work out the pressure's stencils for a run of the output, on a grid of some shape."""
        span = self.spans[0, output.start], self.spans[1, output.stop - 1] + 1
        places = self.ticks[slice(*np.searchsorted(self.ticks, span))]
        times = self.times[places]
        reading = _reading(times, self.times[self.outputs[output]], self.step)
        # Spare ticks, which lie beyond a pause and are never read, give all plans one shape.
        spare = self._most(output)[1] - len(places)
        times = np.r_[times, times[-1] + 100 * self.step * (1 + np.arange(spare))]
        step = time_scale * self.step
        return PressurePlan(
            np.pad(places - self.run(output).start, (0, spare)),
            time_derivative((len(times), *shape), time_scale * (times - times[0]), step=step),
            TimeFilters.of(paused(times, (times[1:] + times[:-1]) / 2, self.step)),
            reading,
        )

    def _most(self, output: slice) -> tuple[int, int]:
        """The most instants, and the most ticks, that any run of this length needs."""
        length = output.stop - output.start
        if length not in self._sizes:
            starts, stops = self.spans[0, : len(self.outputs) - length + 1], self.spans[1] + 1
            bounds = np.stack([starts, stops[length - 1 :]])
            ticks = np.searchsorted(self.ticks, bounds)
            self._sizes[length] = int(np.ptp(bounds, 0).max()), int(np.ptp(ticks, 0).max())
        return self._sizes[length]


def _reading(ticks: np.ndarray, wanted: np.ndarray, step: float) -> Stencil:
    """Read between ticks by a cubic, or hold the nearest tick where that would span a pause."""
    cubic = resampling(ticks, wanted)
    spare = [(0, 0), (0, 4 - cubic.columns.shape[1])]
    columns, weights = np.pad(cubic.columns, spare, "edge"), np.pad(cubic.weights, spare)
    runs = np.r_[0, np.cumsum(paused(ticks, (ticks[1:] + ticks[:-1]) / 2, step))]
    broken = np.ptp(runs[columns], axis=1) > 0
    nearest = abs(ticks[columns] - wanted[:, None]).argmin(1)
    return Stencil(columns, np.where(broken[:, None], np.eye(4)[nearest], weights))
