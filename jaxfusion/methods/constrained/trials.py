"""Solving around snapshots that the background has not seen, to learn what equations gain."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import jax
import numpy as np
import scipy.ndimage

from jaxfusion._support.progress import tracked
from jaxfusion.data.geometry import Clocks, Rig
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Model, estimated_at
from jaxfusion.methods.constrained.pieces import Layout, Timing, running
from jaxfusion.methods.constrained.solving import Background, Solver
from jaxfusion.methods.held_out import FOLDS, Fields, snapshots_at
from jaxfusion.statistics.noise import white_noise

TRIALS = 16
"""So many snapshots are held out. Each is compared with itself, with and without the equations, so
that few are enough."""
FEWEST_TRIALS = 4
LONGEST_TRIAL = 33
"""The instants that are solved around one. It then lies as far from an end as a piece's seams."""
_PLACES = 8
"""A map is smoothed over one part in so many of each axis, and over 3 nodes at least."""


@dataclasses.dataclass(frozen=True, eq=False)
class Surroundings:
    """Even runs of instants, each of which holds the instant of one snapshot.

    Attributes:
        indices: the numbers of the snapshots.
        times: the instants (snapshot, instant).
        places: which of them is the snapshot's.
    """

    indices: np.ndarray
    times: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, clocks: Clocks, timing: Timing, indices: np.ndarray) -> "Surroundings":
        """Centre a run on each snapshot as far as the sensors allow, or leave that snapshot out."""
        length = min(LONGEST_TRIAL, Layout.of(timing, clocks).length)
        runs, at = running(clocks), clocks.snapshots[indices]
        own = runs[np.maximum(0, np.searchsorted(runs[:, 0], at, "right") - 1)]
        before, after = np.floor((own - at[:, None]) * [-1, 1] / timing.step + 1e-3).T
        fits = (np.minimum(before, after) >= 0) & (before + after + 1 >= length)
        places = np.clip(length // 2, length - 1 - after, before)[fits].astype(int)
        times = at[fits, None] + timing.step * (np.arange(length) - places[:, None])
        return cls(indices[fits], times, places)

    @classmethod
    def spread(cls, clocks: Clocks, timing: Timing) -> "Surroundings":
        """Those of a few snapshots through the record, no two of which are neighbours."""
        usable = cls.of(clocks, timing, np.arange(len(clocks.snapshots))).indices
        count = min(TRIALS, math.ceil(len(usable) / FOLDS))
        chosen = (np.arange(count) + 0.5) * len(usable) / max(1, count)
        return cls.of(clocks, timing, usable[chosen.astype(int)])

    def backgrounds(self, model: Model, measured: Measurements, names: Sequence[str]) -> Background:
        """A model's mean and standard deviation (snapshot, instant, *space)."""
        # Runs may overlap, and two instants that differ by rounding are the same instant.
        ticks = (self.times - self.times.min()) / np.ptp(self.times[0, :2])
        _, first, rows = np.unique(ticks.round(3), return_index=True, return_inverse=True)
        found = estimated_at(model, measured, self.times.ravel()[first])
        rows = rows.reshape(self.times.shape)
        return Background(
            *({k: x[k][rows] for k in sorted(names)} for x in (found.mean, found.std))
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Trials:
    """Some snapshots, and a background around each.

    Attributes:
        rig: the grid.
        snapshots: what was measured, (trial, *space) by variable.
        backgrounds: the mean and the standard deviation, (trial, instant, *space) by variable.
        places: the instant of each trial's snapshot.
        held_out: whether the background has not seen the snapshots.
    """

    rig: Rig
    snapshots: Fields
    backgrounds: Background
    places: np.ndarray
    held_out: bool

    @classmethod
    def of(
        cls,
        measured: Measurements,
        around: Surroundings,
        backgrounds: Background,
        rig: Rig,
        held_out: bool,
    ) -> "Trials":
        snapshots = snapshots_at(measured, around.indices)
        snapshots = {name: snapshots[name] for name in backgrounds.mean}
        return cls(rig, snapshots, backgrounds, around.places, held_out)

    @functools.cached_property
    def before(self) -> Fields:
        """The background's estimates (trial, *space) of the snapshots."""
        trials = np.arange(len(self.places))
        return {
            name: np.asarray(x[trials, self.places]) for name, x in self.backgrounds.mean.items()
        }

    @functools.cached_property
    def noise(self) -> dict[str, float]:
        """The variance of the snapshots' noise."""
        return {name: white_noise(x - self.before[name]) for name, x in self.snapshots.items()}

    def solved(self, solver: Solver, label: str) -> tuple[Fields, np.ndarray]:
        """The estimates of the snapshots with the equations, and each solve's `residual`."""
        after, residuals = jax.tree.map(np.copy, self.before), np.empty(len(self.places))
        for trial, place in tracked(enumerate(self.places), len(self.places), label):
            background = jax.tree.map(lambda values, k=trial: values[k], self.backgrounds)
            changes, residuals[trial] = _correction(solver, background, self.rig)
            for name, values in after.items():
                values[trial] += np.asarray(changes[name])[place]
        return after, residuals

    def squared_error(self, estimates: Fields) -> dict[str, np.ndarray]:
        """That of estimates (trial, *space), less the snapshots' noise, and 0 under a mask."""
        return {
            name: np.nan_to_num(np.square(estimates[name] - snapshots, dtype=float) - noise)
            for (name, snapshots), noise in zip(
                self.snapshots.items(), self.noise.values(), strict=True
            )
        }

    def shrinkage(self, after: Fields) -> dict[str, np.ndarray]:
        """The rms error (*space) of these estimates, over that of the background.

        Where the error is lost in the snapshots' noise, the ratio tends to the whole field's.
        """
        ratios, errors = {}, (self.squared_error(after), self.squared_error(self.before))
        for name, noise in self.noise.items():
            new, old = (np.maximum(0, self.pooled(error[name].mean(0))) for error in errors)
            usual = new.sum() / old.sum() if new.any() and old.any() else 1.0
            prior = noise + 1e-3 * old.mean() or 1.0
            ratios[name] = np.sqrt((new + prior * usual) / (old + prior)).astype(np.float32)
        return ratios

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """Smooth a map (..., *space), so that a few snapshots are enough to tell it."""
        axes = self.rig.axes
        return scipy.ndimage.gaussian_filter(
            values,
            [max(3, len(axis) / _PLACES) for axis in axes],
            mode=["wrap" if axis.period else "reflect" for axis in axes],
            axes=range(values.ndim - len(axes), values.ndim),
        )


_correction = jax.jit(Solver.correction, static_argnames="rig")
