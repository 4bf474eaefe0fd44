"""The error of a rig that has not been built, from the Gaussian process that kriging learns.

A Gaussian process's posterior variance depends on where and when it is observed, and not on the
values. It is averaged here over a sample of points: nodes, each at its own phase between two
snapshots. Times are in snapshot periods of the record that kriging learned from.
"""

import dataclasses
import functools
from typing import Self, cast

import jax
import numpy as np

from jaxfusion._support.progress import stage
from jaxfusion.data.measurements import Measurements
from jaxfusion.gp.conditioning import condition
from jaxfusion.kernels import Prior
from jaxfusion.methods.base import caveats_of, fit_part
from jaxfusion.methods.calibration import HeldOutErrors
from jaxfusion.methods.caveats import warn_of
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.kriging import Kriging, KrigingModel
from jaxfusion.planning.rakes import Rake
from jaxfusion.planning.survey import Survey, drawn
from jaxfusion.statistics.spacing import Spacing
from jaxfusion.statistics.subsets import spread

_HELD_OUT, _POINTS = 32, 192
"""The forecast is calibrated on so many snapshots, and averaged over so many points."""
_PROBES = 8
"""How many of the nearest probes a point reads."""
_DELAYS = np.array([0, 1.5, -1.5, 4, -4, 10, -10])
"""When it reads them, in times within which the flow changes little."""
_STRIDES = (1, 2, 4, 8)
"""It reads the two snapshots around it at so many nodes from its eddy, each way along each axis."""
_LEAST_THINNING = 4.0
"""Snapshots alone show the flow between those of a rig that is at least so many times slower."""
_GOLDEN = (5**0.5 - 1) / 2


def shortest_period(measured: Measurements, setup: Setup) -> tuple[float, str]:
    """The shortest snapshot period whose error a record can tell, and why no shorter one."""
    spacing = Spacing(measured, setup.rig, setup.clocks)
    if spacing.aliased and not spacing.well_probed:
        return np.inf, (
            "the flow oscillates faster than the snapshots are taken, and few probes see it. "
            "For the rig as it is, `jaxfusion fuse` says what error to expect."
        )
    if setup.rig.probed:
        return 0.0, ""
    unseen = "no probe shows how the flow changes between snapshots. Take a pilot run with a few"
    if spacing.far_apart:
        return np.inf, f"{unseen}."
    return _LEAST_THINNING, f"{unseen}, or ask for at most a quarter of this snapshot rate."


@dataclasses.dataclass(frozen=True, eq=False)
class Forecast:
    """Rates rigs under the priors of a model.

    Attributes:
        model: kriging's, learned from the measurements.
        factors: (variable,), by which its variance is too low at held-out snapshots.
        survey: the measurements' snapshots.
        shares: (variable, node), each node's share of the variance that is scored.
    """

    model: KrigingModel
    factors: np.ndarray
    survey: Survey
    shares: np.ndarray

    @classmethod
    def of(cls, measured: Measurements, setup: Setup, survey: Survey, shares: np.ndarray) -> Self:
        """Fit kriging, and calibrate its variance on held-out snapshots."""
        inner = 1 + spread(len(measured.snapshot_times) - 2, _HELD_OUT)
        with stage("fitting the method 'kriging'"):
            model, held = fit_part(Kriging(), measured, setup, inner)
        warn_of(caveats_of(model))
        errors = HeldOutErrors.of(held, measured, setup)
        nodes = np.reshape(shares.any(0), survey.shape)
        factors = [errors.variance_factor(name, nodes) for name in survey.names]
        return cls(cast(KrigingModel, model), np.array(factors), survey, shares)

    def nrmse(self, rake: Rake, period: float) -> np.ndarray:
        """The NRMSE (variable,) to expect of a rake, with snapshots `period` apart."""
        flat = drawn(self.shares.sum(0), _POINTS)
        phases = (0.5 + _GOLDEN * np.arange(_POINTS)) % 1
        pairs = zip(flat, phases, strict=True)
        variances = [
            self.variance(rake, node, (np.arange(-1, 3) - x) * period) for node, x in pairs
        ]
        weights = self.shares[:, flat] / self.shares[:, flat].sum(0) + np.finfo(float).tiny
        return np.sqrt(self.factors * np.average(np.transpose(variances), 1, weights))

    def variance(self, rake: Rake, node: int, times: np.ndarray) -> np.ndarray:
        """The posterior variance (variable,) at a flat node, as a share of the flow's.

        `times` are those of the two snapshots before the instant, and of the two after it.
        """
        prior, noise, drift = self._regions[self._region_of[node]]
        lags, measured = self._surroundings(rake, self.survey.nodes(node), times, drift)
        whole = np.asarray(_covariance(prior, lags.astype("f4")))
        variable, place = np.nonzero(measured.T)
        rows = variable * len(lags) + place
        own = len(lags) * np.arange(len(self.shares))
        by_probe = (place >= len(lags) - _PROBES * len(_DELAYS)).astype(int)
        among = whole[rows][:, rows] + np.diag(noise[by_probe, variable])
        return np.maximum(whole[own, own] - condition(among, whole[own][:, rows]).explained, 0)

    def _surroundings(
        self, rake: Rake, here: np.ndarray, times: np.ndarray, drift: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The lags (place, 1 + axes) around a point, and what is measured (place, variable) there.

        The point itself is first. Then come the snapshots, around where its eddy is in each and at
        the probes, and last the probes. Their number is fixed, so the kernel compiles once.
        """
        survey, spare = self.survey, ((0, max(0, _PROBES - len(rake))), (0, 0))
        offsets = survey.wrapped(rake.nodes - here)
        nearest = np.argsort(np.square(offsets / survey.lengths).sum(1))[:_PROBES]
        probes, measures = np.pad(offsets[nearest], spare), np.pad(rake.measures[nearest], spare)
        steps = np.vstack([s * sign * np.eye(len(here)) for s in _STRIDES for sign in (1, -1)])
        parts = [np.zeros((1, 1 + len(here)))]
        for time, bounding in zip(times, (False, True, True, False), strict=True):
            around = np.vstack([0 * here, steps if bounding else steps[: 4 * len(here)]])
            offsets = np.vstack([around + drift * time, probes[: _PROBES * bounding]])
            parts.append(np.insert(offsets.round(), 0, time, 1))
        lags = np.vstack(parts)
        repeated = np.tril((lags[:, None] == lags[1:]).all(2), -2).any(1)
        seen = survey.flat(here + lags[:, 1:])[1] & ~repeated
        seen[0] = False
        delays = (self.model.smooth_time or 0.1) * _DELAYS
        lags = np.vstack([lags, *(np.insert(probes, 0, delay, 1) for delay in delays)])
        return lags, np.vstack(
            [np.tile(seen[:, None], len(self.shares)), *[measures] * len(delays)]
        )

    @functools.cached_property
    def _region_of(self) -> np.ndarray:
        return self.model.prior_numbers.ravel()

    @functools.cached_property
    def _regions(self) -> list[tuple[Prior, np.ndarray, np.ndarray]]:
        pairs = zip(self.model.priors, self.model.drifts, strict=True)
        return [(jax.device_put(x), np.asarray(x.noise), np.array(drift)) for x, drift in pairs]


@jax.jit
def _covariance(prior: Prior, places: jax.Array) -> jax.Array:
    """The prior's matrix among places (place, 1 + axes), in blocks by pairs of variables."""
    blocks = prior((places.T[:, :, None] - places.T[:, None]).reshape(places.shape[1], -1))
    size = len(blocks) * len(places)
    return blocks.reshape(*blocks.shape[:2], len(places), -1).swapaxes(1, 2).reshape(size, size)
