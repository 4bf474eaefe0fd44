"""Which instants to write, and the part of a record that they need."""

import dataclasses
import math
import numbers

import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion.cleaning.baseline import Baseline
from jaxfusion.data.axes import as_coordinates, instants_within, typical_step
from jaxfusion.data.blocks import with_halo
from jaxfusion.data.geometry import Clocks, bracket
from jaxfusion.data.measurements import Measurements
from jaxfusion.data.runs import select
from jaxfusion.methods.contract import Needs

Span = tuple[float | None, float | None]
"""A first and a last time. None leaves that end open."""

_ENDLESS = -math.inf, math.inf
FEWEST_CLEANED = 400
"""Cleaning draws its statistics from up to so many snapshots, so an excerpt keeps as many."""
MARGIN = 24
"""Snapshots beyond a model's halo, since cleaning may move the probes by 20 of their periods."""
_MEMORIES = 100
"""Sensors alone are kept for so many times their memory on each side, to know their zeros well."""


@dataclasses.dataclass(frozen=True, eq=False)
class Instants:
    """Every so many of the `times` that lie in a `window`. With no times, they are the sensors'."""

    times: np.ndarray | None
    window: tuple[float, float]
    every: int

    @classmethod
    def of(cls, times: ArrayLike | None, window: Span | None, every: int) -> "Instants":
        if not isinstance(every, numbers.Integral) or every < 1:
            raise InputError(f"every is {every!r}. Give a whole number from 1 up.")
        try:
            ends = zip((None, None) if window is None else window, _ENDLESS, strict=True)
            first, last = (default if end is None else float(end) for end, default in ends)
        except (TypeError, ValueError):
            raise InputError(f"the window is {window!r}. Give its first and last time.") from None
        checked = None if times is None else as_coordinates(times, "output times")
        return cls(checked, (first, last), int(every))

    def stretched(self, ratio: float) -> "Instants":
        """The same instants, on a clock whose times are so many times as large."""
        first, last = self.window
        times = None if self.times is None else self.times * ratio
        return Instants(times, (first * ratio, last * ratio), self.every)

    def clocks(self, measured: Measurements) -> Clocks:
        """The record's clocks, with the chosen instants as their output."""
        whole = Clocks.of_record(measured, self.times)
        chosen = whole.output[instants_within(whole.output, self.window, self.every)]
        return whole if len(chosen) == len(whole.output) else Clocks.of_record(measured, chosen)


def excerpt(
    measured: Measurements, times: np.ndarray, needs: Needs, baseline: Baseline | None
) -> Measurements:
    """The part of a record that cleaning and then a model need, to give the flow at `times`."""
    frames, clocks = measured.snapshot_times, (measured.probe_times, measured.signal_times)
    if not len(frames):
        memory = max((own.memory for own in baseline.sensors), default=0) if baseline else 0
        margin = needs.time_halo + _MEMORIES * memory
        runs = (
            with_halo(bracket(t, times[0] - margin, times[-1] + margin), MARGIN, len(t))
            for t in clocks
        )
        return select(measured, slice(0), *runs)
    halo = needs.snapshot_halo + MARGIN + math.ceil(needs.time_halo / typical_step(frames))
    run = with_halo(bracket(frames, times[0], times[-1]), halo, len(frames))
    lacking = max(0, FEWEST_CLEANED - (run.stop - run.start))
    start = max(0, min(run.start - lacking // 2, len(frames) - FEWEST_CLEANED))
    run = slice(start, min(len(frames), max(run.stop, start + FEWEST_CLEANED)))
    # Sensors that outlast the record's snapshots stay with the first or the last of them.
    edges = np.r_[-np.inf, frames[1:-1], np.inf]
    span = edges[run.start], edges[run.stop - 1]
    sensors = (bracket(clock, *span) for clock in clocks)
    return select(measured, run, *sensors)
