"""Solving around snapshots that the background has not seen, to learn what equations gain."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.special

from jaxfusion.data.geometry import Clocks, Rig
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Model, estimated_at
from jaxfusion.methods.constrained.pieces import Layout, Timing, running
from jaxfusion.methods.constrained.solving import Background, Solver
from jaxfusion.methods.held_out import FOLDS, Fields
from jaxfusion.statistics.noise import QUANTILE, white_noise
from jaxfusion.statistics.subsets import spread

TRIALS = 16
"""So many snapshots are held out. Each is compared with itself, with and without the equations, so
that few are enough."""
FEWEST_TRIALS = 4
LONGEST_TRIAL = 33
"""The instants that are solved around one. It then lies as far from an end as a piece's seams."""
ORDINARY_PIECES = 4
_GOLDEN = (math.sqrt(5) - 1) / 2
_PLACES = 8
"""A map is smoothed over one part in so many of each axis, and over 3 nodes at least."""


@dataclasses.dataclass(frozen=True, eq=False)
class Surroundings:
    """Runs of even instants around some chosen ones.

    Attributes:
        chosen: the numbers of those that have a run.
        times: the instants (run, instant).
        places: which instant of each run is the chosen one.
    """

    chosen: np.ndarray
    times: np.ndarray
    places: np.ndarray

    @classmethod
    def of(
        cls, at: np.ndarray, clocks: Clocks, timing: Timing, longest: int = LONGEST_TRIAL
    ) -> "Surroundings":
        """Centre a run on each time as far as the sensors allow, or leave that time out."""
        length, runs = min(longest, Layout.of(timing, clocks).length), running(clocks)
        if not length:
            return cls(np.empty(0, int), np.empty((0, 0)), np.empty(0, int))
        own = runs[np.maximum(0, np.searchsorted(runs[:, 0], at, "right") - 1)]
        before, after = np.floor((own - at[:, None]) * [-1, 1] / timing.step + 1e-3).T
        fits = (np.minimum(before, after) >= 0) & (before + after + 1 >= length)
        places = np.clip(length // 2, length - 1 - after, before)[fits].astype(int)
        times = at[fits, None] + timing.step * (np.arange(length) - places[:, None])
        return cls(np.flatnonzero(fits), times, places)

    @classmethod
    def of_snapshots(cls, clocks: Clocks, timing: Timing) -> "Surroundings":
        """Those of a few snapshots through the record, no two of which are neighbours."""
        every = cls.of(clocks.snapshots, clocks, timing)
        return every.some(min(TRIALS, math.ceil(len(every.chosen) / FOLDS)))

    @classmethod
    def of_ordinary(cls, clocks: Clocks, timing: Timing) -> "Surroundings":
        """A few whole pieces, at scattered phases between the snapshots."""
        gaps = np.diff(clocks.snapshots)
        phases = np.arange(len(gaps)) * _GOLDEN % 1
        at = clocks.snapshots[:-1] + timing.step * np.round(phases * gaps / timing.step)
        return cls.of(at, clocks, timing, timing.longest).some(ORDINARY_PIECES)

    def some(self, most: int) -> "Surroundings":
        kept = spread(len(self.chosen), most) if len(self.chosen) else self.chosen
        return Surroundings(self.chosen[kept], self.times[kept], self.places[kept])

    def backgrounds(self, model: Model, measured: Measurements, names: Sequence[str]) -> Background:
        """A model's mean and standard deviation (run, instant, *space)."""
        # Runs may overlap, and two instants that differ by rounding are the same instant.
        ticks = (self.times - self.times.min()) / np.ptp(self.times[0, :2])
        _, first, rows = np.unique(ticks.round(3), return_index=True, return_inverse=True)
        found = estimated_at(model, measured, self.times.ravel()[first])
        rows = rows.reshape(self.times.shape)
        return Background(
            *({k: x[k][rows] for k in names if k in x} for x in (found.mean, found.std))
        )

    def at_chosen(self, runs: Mapping[str, Any]) -> Fields:
        """Pick the chosen instants (run, *space) out of arrays (run, instant, *space)."""
        return {name: x[np.arange(len(self.places)), self.places] for name, x in runs.items()}


@dataclasses.dataclass(frozen=True, eq=False)
class Trials:
    """Some snapshots, and a background around each.

    Attributes:
        rig: the grid.
        snapshots: what was measured, (trial, *space) by variable.
        backgrounds: the mean and the standard deviation, (trial, instant, *space) by variable.
        around: the instants of the trials.
        held_out: whether the background has not seen the snapshots.
    """

    rig: Rig
    snapshots: Fields
    backgrounds: Background
    around: Surroundings
    held_out: bool

    @functools.cached_property
    def before(self) -> Fields:
        """The background's estimates (trial, *space) of the snapshots."""
        return self.around.at_chosen(self.backgrounds.mean)

    @functools.cached_property
    def noise(self) -> dict[str, float]:
        """The variance of the snapshots' noise."""
        # `white_noise` reads a low quantile of mean squares, which so few snapshots scatter.
        half = len(self.around.places) / 2
        bias = scipy.special.gammaincinv(half, QUANTILE) / half
        return {k: white_noise(x - self.before[k]) / bias for k, x in self.snapshots.items()}

    def estimates(self, solver: Solver, label: str) -> Fields:
        """The estimates (trial, *space) of the snapshots after a solve."""
        return self.around.at_chosen(solver.solved(self.backgrounds, self.rig, label)[0])

    def squared_error(self, estimates: Fields) -> dict[str, np.ndarray]:
        """That of estimates (trial, *space), less the snapshots' noise, and 0 under a mask."""
        return {
            name: np.nan_to_num(np.square(estimates[name] - seen, dtype=float) - self.noise[name])
            for name, seen in self.snapshots.items()
        }

    def total_error(self, estimates: Fields) -> np.ndarray:
        """That error (trial, *space), summed over the variables."""
        return np.sum(list(self.squared_error(estimates).values()), 0)

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """Smooth a map (..., *space), so that a few snapshots are enough to tell it."""
        axes = self.rig.axes
        return scipy.ndimage.gaussian_filter(
            values,
            [max(3, len(axis) / _PLACES) for axis in axes],
            mode=["wrap" if axis.period else "reflect" for axis in axes],
            axes=range(values.ndim - len(axes), values.ndim),
        )
