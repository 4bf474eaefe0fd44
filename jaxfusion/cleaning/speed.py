"""Relating a run at one tunnel speed to a run at another, by similarity.

At s times the speed, times are divided by s, velocities multiplied by s, and pressures by s².
That holds as far as the flow does not change with the Reynolds number.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxfusion.cleaning.baseline import Baseline, sample_of
from jaxfusion.cleaning.channels import RIDGE, ChannelStatistics, clock
from jaxfusion.cleaning.drift import Bins
from jaxfusion.cleaning.edits import kept_as, mapped
from jaxfusion.cleaning.faults import Faults
from jaxfusion.data.blocks import Record
from jaxfusion.data.measurements import ImputationVariance, Measurements
from jaxfusion.data.runs import select
from jaxfusion.data.units import in_si

_SEARCH = np.log(2.0) * np.linspace(-1, 1, 19)
"""The logarithms of the ratios that are tried first: from a half to twice, 8% apart."""
_PIECES = 6
SETTLED = 0.01
"""A speed that is off by more than this share adds markedly to the error."""
_LEAST_MEAN = 10.0
"""A mean flow whose square is under so many variances is too much its own sampling error."""
_AGREE = 4.0
"""Two estimates agree if they are within so many standard errors."""
_PRESSURES = frozenset(["p", "pressure"])
_PRESSURE_UNITS = frozenset(["pa", "hpa", "kpa", "mbar", "bar", "psi"])
_UNCHANGED_UNITS = frozenset(["k", "°c", "degc"])


class Ratio(NamedTuple):
    """A ratio of speeds, and the standard error of its logarithm."""

    value: float
    error: float


def power_of_speed(name: str, units: Mapping[str, str], signal: bool) -> int:
    """The power of the speed by which a quantity scales.

    Unless its units or its name say otherwise, a signal is a pressure and a variable a velocity.
    """
    unit = units.get(name, "").strip().lower()
    if (in_si(unit) or ("",))[0] == "speed":
        return 1
    if unit in _UNCHANGED_UNITS:
        return 0
    return 2 if signal or unit in _PRESSURE_UNITS or name.lower() in _PRESSURES else 1


def slowed(measured: Measurements, ratio: float) -> Measurements:
    """The record as it would have been at its speed over `ratio`."""

    def scaled(
        records: Mapping[str, Record], signal: bool = False, order: int = 1
    ) -> dict[str, Record]:
        def one(name: str, record: Record) -> Record:
            factor = ratio ** (order * power_of_speed(name, measured.units, signal))
            return mapped(record, lambda block, _: block / factor)

        return {name: one(name, record) for name, record in records.items()}

    imputed = measured.imputation_variance
    similar = dataclasses.replace(
        measured,
        snapshots=scaled(measured.snapshots),
        snapshot_times=measured.snapshot_times * ratio,
        probes=scaled(measured.probes),
        probe_times=measured.probe_times * ratio,
        signals=scaled(measured.signals, signal=True),
        signal_times=measured.signal_times * ratio,
        imputation_variance=ImputationVariance(
            scaled(imputed.snapshots, order=2), scaled(imputed.probes, order=2)
        ),
    )
    return kept_as(measured, similar)


def find_speed(measured: Measurements, baseline: Baseline) -> Ratio:
    """Estimate a record's speed over that of a fit.

    The mean flow settles it, if the record has snapshots. Otherwise the time scale of the sensors
    gives one estimate. Their means give a finer one, which counts only if it agrees with the first
    and leaves no zero to be explained.
    """
    if (by_flow := _by_mean_flow(measured, baseline)).error < SETTLED:
        return by_flow
    sensors = [x for x in baseline.sensors if x.columns.keys() <= getattr(measured, x.kind).keys()]
    by_means = [_by_means(measured, own) for own in sensors]
    if (unchanged := _pooled(by_means)).error + abs(np.log(unchanged.value)) < SETTLED:
        return unchanged  # Means that are as they were need no second witness.
    by_time = _pooled([_by_time_scale(measured, own) for own in sensors])
    estimates = [by_flow, by_time]
    for by_mean in by_means:
        apart = abs(np.log(by_mean.value / by_time.value))
        if np.isfinite(by_mean.error) and apart < _AGREE * np.hypot(by_mean.error, by_time.error):
            estimates.append(by_mean)
    return _pooled(estimates)


def _pooled(estimates: Sequence[Ratio]) -> Ratio:
    weights = np.array([estimate.error**-2 for estimate in estimates])
    if not weights.any():
        return Ratio(1.0, np.inf)
    logarithm = np.average(np.log([estimate.value for estimate in estimates]), weights=weights)
    return Ratio(float(np.exp(logarithm)), float(weights.sum() ** -0.5))


def _by_mean_flow(measured: Measurements, baseline: Baseline) -> Ratio:
    """The least-squares factor on the mean flow, in which the calm nodes count most."""
    total = len(measured.snapshot_times)
    if total < _PIECES:
        return Ratio(1.0, np.inf)
    products, norm, count = 0.0, 0.0, 0
    for name, record in measured.snapshots.items():
        if power_of_speed(name, measured.units, signal=False) == 1 and baseline.rms[name]:
            frames = sample_of(record)
            known = np.isfinite(frames).all(0)
            frames, mean = frames[:, known].astype(np.float64), baseline.mean[name][known]
            weights = mean / (frames.var(0) + 0.01 * baseline.rms[name] ** 2)
            pieces = np.array_split(frames @ weights, _PIECES)
            products, norm = products + np.array([x.mean() for x in pieces]), norm + mean @ weights
            count += len(mean)
    if not norm > _LEAST_MEAN * count or not np.mean(products) > 0:
        return Ratio(1.0, np.inf)
    # The fit's mean flow is about as uncertain as this record's.
    error = np.std(products, ddof=1) / np.mean(products) * np.sqrt(2 / _PIECES)
    return Ratio(float(np.mean(products) / norm), max(float(error), 1e-4))


def _by_time_scale(measured: Measurements, usual: ChannelStatistics) -> Ratio:
    """The ratio at which the lagged correlations are most like the usual ones.

    Its error is the scatter of that ratio among pieces of the record.
    """
    if len(usual.lags) < 3:
        return Ratio(1.0, np.inf)
    usual = dataclasses.replace(usual, groups=usual.groups[:2], covariances=usual.covariances[:2])
    coarse = [_divergence(measured, usual, logarithm) for logarithm in _SEARCH]
    if not 0 < (best := int(np.argmin(coarse))) < len(_SEARCH) - 1:
        return Ratio(1.0, np.inf)
    near = _SEARCH[best] + np.diff(_SEARCH[:2]) * np.linspace(-0.75, 0.75, 5)

    def parabola(record: Measurements) -> np.ndarray:
        values = np.array([_divergence(record, usual, logarithm) for logarithm in near])
        return np.polyfit(near, values, 2) if np.isfinite(values).all() else np.full(3, np.nan)

    curvature, slope, _ = parabola(measured)
    if not curvature > 0 or not near[0] < (logarithm := -slope / (2 * curvature)) < near[-1]:
        return Ratio(float(np.exp(_SEARCH[best])), float(np.ptp(near)))
    edges = np.linspace(0, len(clock(measured, usual.kind)), _PIECES + 1).astype(int)
    alone = dataclasses.replace(measured, snapshots={})
    pieces = (
        select(alone, slice(0), **{usual.kind: slice(*edges[k : k + 2])}) for k in range(_PIECES)
    )
    slopes = [np.polyval(np.polyder(parabola(piece)), logarithm) for piece in pieces]
    error = np.std(slopes, ddof=1) / (2 * curvature * np.sqrt(_PIECES))
    return Ratio(float(np.exp(logarithm)), float(max(error, 1e-4)) if error >= 0 else np.inf)


def _divergence(measured: Measurements, usual: ChannelStatistics, log_ratio: float) -> float:
    """The Kullback–Leibler divergence of the histories, read at a ratio and scaled to unit rms."""
    total, (found, covered) = 0.0, usual.covariances_in(measured, float(np.exp(-log_ratio)))
    for pair, members in zip(zip(usual.covariances, found, strict=True), covered, strict=True):
        kept = np.repeat(members, len(usual.lags)) & (pair[0].diagonal() * pair[1].diagonal() > 0)
        if not kept.any():
            return np.inf
        ours, theirs = (_correlations(matrix[np.ix_(kept, kept)]) for matrix in pair)
        quotient = np.linalg.solve(ours, theirs)
        total += np.trace(quotient) - np.linalg.slogdet(quotient)[1] - len(quotient)
    return total


def _correlations(covariance: np.ndarray) -> np.ndarray:
    rms = np.sqrt(covariance.diagonal().astype(np.float64))
    return covariance / np.outer(rms, rms) + RIDGE * np.eye(len(rms))


def _by_means(measured: Measurements, usual: ChannelStatistics) -> Ratio:
    """The ratio that brings the means nearest to the usual ones, by generalised least squares."""
    times = clock(measured, usual.kind)
    bins, signal = Bins.of(usual.record(measured), times, 1), usual.kind == "signals"
    powers = np.concatenate(
        [
            np.full(len(own), power_of_speed(x, measured.units, signal))
            for x, own in usual.columns.items()
        ]
    )
    # The flow's slow changes are shared among the groups, so only one is taken.
    channels, covariance = usual.simultaneous(len(usual.groups) // 2)
    live = bins.variance[channels] > 0
    channels, covariance = channels[live], covariance[np.ix_(live, live)]
    share = min(1.0, usual.memory * (1 / np.ptp(times) + 1 / usual.duration))
    precision, logarithm = np.linalg.inv(share * covariance), 0.0
    expected = (usual.mean * usual.gain)[channels]
    slopes = powers[channels] * expected
    if not (information := slopes @ precision @ slopes) > _SEARCH[-1] ** -2:
        return Ratio(1.0, np.inf)
    for _ in range(20):
        means = (bins.mean * usual.gain * np.exp(-powers * logarithm))[channels]
        step = slopes @ precision @ (means - expected) / information
        logarithm = np.clip(logarithm + np.clip(step, -0.2, 0.2), *2 * _SEARCH[[0, -1]])
    ratio = float(np.exp(logarithm))
    faults = Faults.of(slowed(dataclasses.replace(measured, snapshots={}), ratio), usual)
    explained = faults.gain == 1 and not (faults.offsets.any() or faults.unrelated)
    return Ratio(ratio, float(information**-0.5) if explained else np.inf)
