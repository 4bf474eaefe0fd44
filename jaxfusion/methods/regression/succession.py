"""What the residuals of successive snapshots share, if those are close enough to share anything."""

import dataclasses

import numpy as np

from jaxfusion.methods.regression.carrying import Convection, Fade
from jaxfusion.methods.regression.modes import Snapshots

_FAINT = 0.1
"""A correlation of residuals is known to about this."""


@dataclasses.dataclass(frozen=True)
class Succession:
    """Sets the residuals of some snapshots beside those of the snapshots before and after.

    Attributes:
        snapshots: the record.
        used: the snapshots that were trained on.
        times: theirs.
        shown: those to look at, by their place in `used`.
        modes: (mode, node × variable).
        scale: the unit (node, variable) in which a residual is carried.
        convection: how it moves.
        period: the usual time between snapshots.
    """

    snapshots: Snapshots
    used: np.ndarray
    times: np.ndarray
    shown: np.ndarray
    modes: np.ndarray
    scale: np.ndarray
    convection: Convection
    period: float

    def learn(
        self, fade: Fade, left_out: np.ndarray, run_left_out: np.ndarray
    ) -> tuple[Fade, np.ndarray | float]:
        """Keep a fade within what the residuals of two estimates (snapshot, mode) show.

        An estimate that has seen the neighbours has used up part of what they share, so its
        residuals give too little correlation. Those of one that has not give too much, from the
        large scales that the neighbours would have taught. So the most is half way between.

        Returns:
            The fade, and what the neighbours predict of each shown residual of `left_out`.
        """
        some = dataclasses.replace(self, shown=self.shown[:: 1 + len(self.shown) // 64])
        lags = self.period * np.arange(1, 3)
        least, untaught = (some._correlations(x) for x in (left_out, run_left_out))
        most = np.maximum((least + untaught) / 2, [_FAINT, 0])
        if fade(lags)[0] < least[0] - _FAINT:
            fade = Fade.through(lags, least)
        elif fade(lags)[0] > most[0]:
            fade = Fade.through(lags, most, [fade.roundness])
        return fade, self._foreseen(left_out) if least[0] > 0 else 0.0

    def _foreseen(self, left_out: np.ndarray) -> np.ndarray:
        before, own, after = self._carried(left_out)
        both = before + after
        weight = max(0.0, float(np.vdot(own, both) / (np.vdot(both, both) + 1e-30)))
        return (weight * self.scale * both).astype(np.float32)

    def _correlations(self, estimates: np.ndarray) -> np.ndarray:
        """Of the residuals, one period apart and two."""
        before, own, after = self._carried(estimates)
        next_to = (_correlation(before, own) + _correlation(own, after)) / 2
        return np.array([next_to, _correlation(before, after)])

    def _carried(self, estimates: np.ndarray) -> list[np.ndarray]:
        """The residuals before, at and after each shown snapshot, all carried to its instant."""
        carried, rows = [], np.arange(len(self.shown))
        for offset in (-1, 0, 1):
            other = np.clip(self.shown + offset, 0, len(self.used) - 1)
            once, repeats = np.unique(other, return_inverse=True)
            missed = self.snapshots.rows(self.used[once]) - estimates[once] @ self.modes
            missed = missed[repeats].reshape(-1, *self.scale.shape) / self.scale
            if offset:
                lags = (self.times[self.shown] - self.times[other]).astype(np.float32)
                moved, inside = self.convection.carry(missed, rows, lags)
                missed = moved * inside * (abs(abs(lags) / self.period - 1) < 0.5)[:, None, None]
            carried.append(missed)
        return carried


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return np.vdot(first, second) / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-30)
