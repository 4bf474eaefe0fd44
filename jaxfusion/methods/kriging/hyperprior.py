"""What is assumed of the flow between snapshots, where no probe shows it.

Many kernels then fit the measurements alike, so a weak penalty chooses among them.
"""

import dataclasses

import numpy as np

_SMOOTHING = 0.002
_LIKENESS = 0.05
_CORRELATIONS = 0.05, 0.999
"""Outside this range, the logarithm of a correlation tells little."""


@dataclasses.dataclass(frozen=True, eq=False)
class Hyperprior:
    """A penalty on a region's covariance along its drift.

    With no probes, it favours the kernel that is smoothest in time. With probes of some variables,
    the correlation of any other should fall within a period no later than theirs does, raised to
    the power that matches the two at a whole period.

    Attributes:
        drift: (axes,).
        probed: (variable,), whether probes measure each in the region.
        correlated: whether one snapshot resembles the next.
    """

    drift: np.ndarray
    probed: np.ndarray
    correlated: bool

    @property
    def lags(self) -> np.ndarray:
        """(1 + axes, 3): none, a quarter of a period, and a whole one."""
        return np.outer(np.append(1, self.drift), [0, 0.25, 1])

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient, from the covariances (variable, variable, 3) at `lags`."""
        own = values.diagonal().astype(float)
        penalty, slopes = (self._likeness if self.probed.any() else self._smoothness)(own)
        return penalty, np.eye(len(values))[..., None] * slopes.T

    def _smoothness(self, own: np.ndarray) -> tuple[float, np.ndarray]:
        change = 1e-3 + max(0.0, (own[0] - own[1]).sum())
        weight = _SMOOTHING * self.correlated
        return weight * np.log(change), np.outer([1, -1, 0], np.full(own.shape[1], weight / change))

    def _likeness(self, own: np.ndarray) -> tuple[float, np.ndarray]:
        correlations = np.clip(own[1:] / own[0], *_CORRELATIONS)
        decay = -np.log(correlations)
        early = np.log(decay[0] / decay[1])  # A power of the correlation leaves this as it is.
        lateness = np.maximum(0, early[self.probed].mean() - early) * ~self.probed
        in_early = 2 * _LIKENESS * (self.probed * lateness.sum() / self.probed.sum() - lateness)
        in_logs = np.outer([-1, 1], in_early) / decay * ~np.isin(correlations, _CORRELATIONS)
        slopes = np.vstack([-in_logs.sum(0), in_logs / correlations]) / own[0]
        return _LIKENESS * np.square(lateness).sum(), slopes
