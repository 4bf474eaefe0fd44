"""The error of a rig that has not been built, from the Gaussian process that kriging learns.

A Gaussian process's posterior variance depends on where and when it is observed, and not on the
values. It is averaged here over a sample of nodes, each at its own phase between two snapshots.
"""

import dataclasses
import functools

import jax
import numpy as np
import scipy.ndimage

from jaxfusion.methods.kriging import KrigingModel
from jaxfusion.planning.posterior import posterior_variances
from jaxfusion.planning.rakes import Rake
from jaxfusion.planning.survey import Survey, drawn

_POINTS = 256
_PROBES = 12
"""How many of the nearest probes a point may read."""
_DELAYS = np.array([1, 2, 3.5, 6, 10, 18])
"""When it may read them, before and after, in times within which the flow changes little."""
_CONDITIONS = 16
"""A point is conditioned on so many measurements, and as many again for each variable."""
_GOLDEN = (5**0.5 - 1) / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """Rates rigs under the priors of a model. A period is in units of the measurements' own.

    Attributes:
        model: kriging's, learned from the measurements.
        survey: their snapshots.
        shares: (variable, node), each node's share of the variance that is scored.
    """

    model: KrigingModel
    survey: Survey
    shares: np.ndarray

    @functools.cached_property
    def points(self) -> np.ndarray:
        """The flat nodes at which the variance is worked out."""
        return drawn(self.shares.sum(0), _POINTS)

    def nrmse(self, rake: Rake, period: float) -> np.ndarray:
        """The NRMSE (variable,) to expect."""
        weights = self.shares[:, self.points] / self.shares[:, self.points].sum(0)
        totals = np.maximum(weights.sum(1), np.finfo(float).tiny)
        return np.sqrt((weights * self.variances(rake, period).T).sum(1) / totals)

    def unknown(self, period: float) -> np.ndarray:
        """(variable, node): the share of the variance that snapshots alone leave, smoothed."""
        survey = self.survey
        left = self.variances(
            Rake.on_nodes(survey, [], np.zeros(len(survey.names), bool)), period
        ).T
        sums = [np.bincount(self.points, row, len(survey.seen)) for row in (*left, None)]
        modes = ["wrap" if wraps else "constant" for wraps in survey.periodic]
        widths = np.maximum(survey.lengths, np.array(survey.shape) / 10)
        *totals, counts = (
            scipy.ndimage.gaussian_filter(np.reshape(row, survey.shape) * 1.0, widths, mode=modes)
            for row in sums
        )
        slight = 0.01 * counts.mean()  # Far from every point, the average stands in.
        totals = np.reshape(totals, self.shares.shape) + slight * left.mean(1, keepdims=True)
        return np.clip(totals / (counts.ravel() + slight), 1e-4, 1)

    def variances(self, rake: Rake, period: float) -> np.ndarray:
        """The posterior variance (point, variable), as a share of the flow's."""
        numbers = self.model.prior_numbers.ravel()[self.points]
        phases = (0.5 + _GOLDEN * np.arange(len(numbers))) % 1
        times = (np.arange(-1, 3) - phases[:, None]) * period
        offsets, measures = self._nearest_probes(rake)
        noises = np.array([prior.noise for prior in self.model.priors])[numbers]

        in_snapshots, seen = self._in_snapshots(times, offsets, numbers)
        delays = (self.model.smooth_time or 0.1) * np.r_[0, _DELAYS, -_DELAYS]
        at_probes = _lags(
            np.repeat(np.broadcast_to(delays, (len(times), len(delays))), _PROBES, 1),
            np.tile(offsets, (1, len(delays), 1)),
        )
        noise = [
            np.where(seen[:, None], noises[:, 0, :, None], np.inf),
            np.where(np.tile(measures.mT, len(delays)), noises[:, 1, :, None], np.inf),
        ]
        lags = np.concatenate([in_snapshots, at_probes], 1).mT
        count = _CONDITIONS * (1 + len(self.shares))
        return np.asarray(
            posterior_variances(self._priors, numbers, lags, np.concatenate(noise, 2), count)
        )

    @functools.cached_property
    def _priors(self) -> object:
        return jax.tree.map(lambda *leaves: np.stack(leaves), *self.model.priors)

    def _nearest_probes(self, rake: Rake) -> tuple[np.ndarray, np.ndarray]:
        """Their offsets (point, probe, axis), and what they measure (point, probe, variable)."""
        survey, spare = self.survey, ((0, max(0, _PROBES - len(rake))), (0, 0))
        measures = np.pad(rake.measures, spare)
        offsets = np.pad(rake.nodes, spare) - survey.nodes(self.points)[:, None]
        offsets -= survey.periodic * np.round(offsets / survey.shape) * survey.shape
        distances = np.where(measures.any(1), np.square(offsets / survey.lengths).sum(2), np.inf)
        nearest = np.argsort(distances, 1, kind="stable")[:, :_PROBES]
        return np.take_along_axis(offsets, nearest[..., None], 1), measures[nearest]

    def _in_snapshots(
        self, times: np.ndarray, probes: np.ndarray, numbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lags (point, place, 1 + axes) of the nodes to read, and which of them are seen.

        They lie around where the point's eddy is in each of four snapshots, and at the probes.
        """
        survey, parts = self.survey, []
        drifts = np.array(self.model.drifts)[numbers]
        for time, bounding in zip(times.T, (False, True, True, False), strict=True):
            around = np.round(drifts * time[:, None])[:, None] + _stencil(survey.shape, bounding)
            parts.append(_lags(time[:, None], np.concatenate([around, np.round(probes)], 1)))
        lags = np.concatenate(parts, 1)
        flat, seen = survey.flat(survey.nodes(self.points)[:, None] + lags[..., 1:])

        snapshot = np.repeat(np.arange(4), [part.shape[1] for part in parts])
        for own, row in zip(np.where(seen, 4 * flat + snapshot, -1), seen, strict=True):
            repeats = np.ones(len(row), bool)  # A node that is listed twice is measured once.
            repeats[np.unique(own, return_index=True)[1]] = False
            row[repeats] = False
        return lags, seen


def _lags(times: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    return np.concatenate([np.broadcast_to(times, offsets.shape[:2])[..., None], offsets], 2)


@functools.cache
def _stencil(shape: tuple[int, ...], wide: bool) -> np.ndarray:
    """Offsets (node, axis), nearest first: a ball of nodes, and the same at 2, 4 and 8 times."""
    spread = np.array(shape) > 1
    radius = 1 if not wide else {1: 4, 2: 2}.get(int(spread.sum()), 1)
    box = np.indices((1 + 2 * radius * spread).tolist()).reshape(len(shape), -1).T - radius * spread
    ball = box[np.square(box).sum(1) <= radius * (radius + 1)]
    offsets = np.unique(
        [scale * node for scale in (1, 2, 4, 8)[: 3 + wide] for node in ball], axis=0
    )
    return offsets[np.argsort(np.square(offsets).sum(1), kind="stable")]
