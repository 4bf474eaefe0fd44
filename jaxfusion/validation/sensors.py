"""What the sensors show between the snapshots, where no held-out snapshot can look."""

import dataclasses

import numpy as np

from jaxfusion.data.axes import typical_step
from jaxfusion.data.blocks import Record
from jaxfusion.data.geometry import paused, sampled
from jaxfusion.operators import spline_interpolation
from jaxfusion.operators.readings import at_times
from jaxfusion.validation.trial import PHASES, Trial

_MOST_VALUES, _PERIODS = 2**20, (200, 2000)
"""The periods that are read hold so many values at most, if their number stays in this range."""
_FAR_APART = 0.9
"""Snapshots are far apart if a spline through their instants has at least this NRMSE."""
_WHITE = 0.7
"""A channel is mere noise if its change in one sample has this share of an independent one's."""


@dataclasses.dataclass(frozen=True, eq=False)
class SplineErrors:
    """The mean square errors of a spline in time, on those channels that have no gap.

    Attributes:
        channels: their numbers.
        real: (phase, channel), between the real snapshots.
        held_out: (channel,), at the held-out snapshots, from the others.
        variance: (channel,), of the channel itself.
        roughness: (channel,), its mean square change in one sample.
    """

    channels: np.ndarray
    real: np.ndarray
    held_out: np.ndarray
    variance: np.ndarray
    roughness: np.ndarray

    @classmethod
    def of(cls, trial: Trial, record: Record, clock: np.ndarray) -> "SplineErrors":
        knots, step = trial.measured.snapshot_times, typical_step(clock)
        knots = knots[sampled(clock, knots)]
        count = int(np.clip(round(typical_step(knots) / step), 1, PHASES))
        knots = knots[: np.clip(_MOST_VALUES // (count * record.shape[1]), *_PERIODS)]
        phases = knots[:-1, None] + np.diff(knots)[:, None] * np.arange(count) / count
        phases = phases[~paused(clock, phases).any(1)].ravel()
        known, between, later = (at_times(record, clock, t) for t in (knots, phases, knots + step))
        whole = np.flatnonzero(np.isfinite(np.vstack([known, between, later])).all(0))
        known, between, later = known[:, whole], between[:, whole], later[:, whole]

        def missed(kept: np.ndarray, times: np.ndarray, values: np.ndarray) -> np.ndarray:
            spline = spline_interpolation(known[kept].shape, 0, knots[kept], times)
            return np.square(np.asarray(spline(known[kept])) - values)

        kept = np.isin(knots, trial.thinned.snapshot_times)
        real = missed(np.ones(len(knots), bool), phases, between)
        return cls(
            whole,
            real.reshape(len(real) // count, count, len(whole)).mean(0),
            missed(kept, knots[~kept], known[~kept]).mean(0),
            between.var(0),
            np.square(later - known).mean(0),
        )

    @property
    def relative(self) -> np.ndarray:
        """The error between the real snapshots over the variance, of each channel with a signal."""
        telling = self.roughness < 2 * _WHITE * self.variance
        return self.real.mean(0)[telling] / self.variance[telling]


def error_if_far_apart(trial: Trial) -> float | None:
    """If the snapshots are far apart, a time spline's mean square error over the variance."""
    measured = trial.measured
    for records, clock in (
        (measured.probes, measured.probe_times),
        (measured.signals, measured.signal_times),
    ):
        if records and sampled(clock, trial.times).any():
            errors = np.hstack(
                [SplineErrors.of(trial, x, clock).relative for x in records.values()]
            )
            if len(errors):
                typical = float(np.median(errors))
                return typical if typical > _FAR_APART**2 else None
    return None
