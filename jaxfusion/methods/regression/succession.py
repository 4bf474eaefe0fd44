"""What the residuals of successive snapshots share, if those are close enough to share anything."""

import dataclasses

import numpy as np

from jaxfusion.data.axes import typical_step
from jaxfusion.methods.regression.carrying import SHAPES, Convection, TemporalCorrelation
from jaxfusion.methods.regression.choosing import Examples

Carried = tuple[np.ndarray, np.ndarray]
"""Fields (snapshot, node, variable), and how far each node came from inside the grid."""

_FAINT = 0.1
"""A correlation of residuals is known to about this."""
_LEAST_OVERLAP = 0.1
"""Snapshots show nothing of it unless this share of one is still in the field at the next."""


@dataclasses.dataclass(frozen=True)
class Succession:
    """Sets the residuals of some snapshots beside those of the snapshots before and after.

    Attributes:
        examples: the snapshots that were trained on.
        shown: those to look at, by their places among them.
        modes: (mode, node × variable).
        scale: the unit (node, variable) in which a residual is carried.
        convection: how it moves.
    """

    examples: Examples
    shown: np.ndarray
    modes: np.ndarray
    scale: np.ndarray
    convection: Convection

    @property
    def period(self) -> float:
        """The usual time between the snapshots."""
        return typical_step(self.examples.times)

    def bounded(
        self, inferred: TemporalCorrelation, left_out: np.ndarray, run_left_out: np.ndarray
    ) -> TemporalCorrelation:
        """Keep an inferred correlation within what the residuals of two estimates show.

        An estimate (snapshot, mode) that has seen the neighbours has used up part of what they
        share, so its residuals give too little correlation. Those of one that has not give too
        much, from the large scales that it could have learned. So the most is half way between.
        """
        some = dataclasses.replace(self, shown=self.shown[:: 1 + len(self.shown) // 64])
        lags = self.period * np.arange(1, 3)
        least, unaided = (some._correlations(x) for x in (left_out, run_left_out))
        if np.isnan(least[0]):
            return inferred
        most = np.maximum((least + unaided) / 2, [_FAINT, 0])
        if inferred(lags)[0] < least[0] - _FAINT:
            # Too long a correlation makes the error bar too narrow, so it is taken on the low side.
            return TemporalCorrelation.through(lags, least - _FAINT)
        if inferred(lags)[0] <= most[0] and not most[1] > _FAINT:
            return inferred
        shapes = [shape for shape in SHAPES if shape <= inferred.roundness]
        if most[1] > _FAINT:  # It lasts two periods, which shows whether it is a step less round.
            return TemporalCorrelation.through(lags, most, shapes[-2:])
        if inferred(lags)[0] > most[0] + _FAINT:  # The estimate is plainly smoother than it.
            shapes = shapes[:2]
        return TemporalCorrelation.through(lags, most, shapes[-1:])

    def predicted(self, left_out: np.ndarray) -> np.ndarray:
        """Return what the neighbours predict of each shown residual of an estimate."""
        before, own, after = (values * inside for values, inside in self._carried(left_out))
        both = before + after
        weight = max(0.0, float(np.vdot(own, both) / (np.vdot(both, both) + 1e-30)))
        return (weight * self.scale * both).astype(np.float32)

    def _correlations(self, estimates: np.ndarray) -> np.ndarray:
        """Return those of the residuals one period apart and two, or NaN with little overlap."""
        before, own, after = ((self.scale * x, inside) for x, inside in self._carried(estimates))
        next_to = (_correlation(before, own) + _correlation(own, after)) / 2
        return np.array([next_to, _correlation(before, after)])

    def _carried(self, estimates: np.ndarray) -> list[Carried]:
        """Return the residuals before, at and after each shown snapshot, carried to its instant."""
        carried, rows = [], np.arange(len(self.shown))
        for offset in (-1, 0, 1):
            other = np.clip(self.shown + offset, 0, len(self.examples.used) - 1)
            once, repeats = np.unique(other, return_inverse=True)
            missed = (
                self.examples.snapshots.rows(self.examples.used[once])
                - estimates[once] @ self.modes
            )
            missed = missed[repeats].reshape(-1, *self.scale.shape) / self.scale
            inside = np.ones((1, 1, 1), np.float32)
            if offset:
                lags = (self.examples.times[self.shown] - self.examples.times[other]).astype(
                    np.float32
                )
                missed, inside = self.convection.carry(missed, rows, lags)
                inside = inside * (abs(abs(lags) / self.period - 1) < 0.5)[:, None, None]
            carried.append((missed, inside))
        return carried


def _correlation(first: Carried, second: Carried) -> float:
    weight = np.floor(first[1] * second[1])
    if weight.mean() < _LEAST_OVERLAP:
        return np.nan
    a, b = first[0] * weight, second[0] * weight
    return np.vdot(a, b) / (np.linalg.norm(a) * np.linalg.norm(b) + 1e-30)
