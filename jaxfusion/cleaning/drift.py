"""Slow drift: of a sensor's zero, and of a wire's calibration.

A drift is a polynomial in time, written in Legendre polynomials over the length of the record.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from jaxfusion.cleaning.alignment import Pairs
from jaxfusion.cleaning.edits import mapped
from jaxfusion.cleaning.report import Finding, sensor_finding
from jaxfusion.data.blocks import Record, instant_bytes, walk
from jaxfusion.data.measurements import Measurements

_BINS = 256
_TREND, _HIGHEST, _REFERENCE = 2, 8, 24
"""Degrees. A drift shows up to the first, and is removed up to the second at most. Those from there
to the third tell how much slow motion a steady flow has."""
_PLAIN = 15.0
"""A plain drift has so many times the energy a degree of that reference. Chance gives it once in
some 30,000 channels."""
_OVER_THE_FLOW = 2.0
"""And it is so many times as strong as any trend of the flow itself."""
_LEAST_TREND = 0.1
"""A drift of a zero under this share of the channel's rms is left alone."""
_LEAST_MISFIT = 0.03
"""Likewise for a wire's calibration, which the snapshots show more precisely."""
_CALIBRATION_DEGREE = 4
_SAMPLE_BYTES = 4 * 2**20


@dataclasses.dataclass(frozen=True)
class Bins:
    """A record (time, channel), averaged over equal runs of samples.

    Attributes:
        times: the mean time (bin,) of each run.
        counts: how many finite samples (bin, channel) it has.
        means: their mean, or 0.
        scatter: the sum of their squares about that mean.
    """

    times: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(cls, record: Record, times: np.ndarray, count: int = _BINS) -> "Bins":
        count = min(count, len(times))
        numbers = np.arange(len(times)) * count // len(times)
        sums, origin = np.zeros((3, count, record.shape[1])), np.full(record.shape[1], np.nan)
        for run, block in walk(record, _SAMPLE_BYTES):
            known = np.isfinite(block)
            # Sums about one of the samples lose no digits to a large mean.
            first = block[known.argmax(0), np.arange(block.shape[1])]
            origin = np.where(np.isfinite(origin), origin, first)
            with np.errstate(invalid="ignore"):
                values = np.where(known, block - origin, 0)
            bins, starts = np.unique(numbers[run], return_index=True)
            for total, part in zip(sums, (known, values, values**2), strict=True):
                total[bins] += np.add.reduceat(part, starts, dtype=np.float64)
        counts, means = sums[0], sums[1] / np.maximum(sums[0], 1)
        scatter = np.maximum(sums[2] - counts * means**2, 0)
        middles = np.bincount(numbers, times) / np.bincount(numbers)
        return cls(middles, counts, np.where(counts > 0, means + origin, 0), scatter)

    @property
    def mean(self) -> np.ndarray:
        """Each channel's mean, or 0 if it has no sample."""
        return (self.counts * self.means).sum(0) / np.maximum(self.counts.sum(0), 1)

    @property
    def squares(self) -> np.ndarray:
        """The sum (bin, channel) of the squares about the channel's mean."""
        return self.scatter + self.counts * (self.means - self.mean) ** 2

    @property
    def variance(self) -> np.ndarray:
        return self.squares.sum(0) / np.maximum(self.counts.sum(0), 1)


def detrend(
    measured: Measurements,
    kind: str,
    name: str,
    channels: np.ndarray,
    flow_trend: Callable[[], float],
) -> tuple[Record, list[Finding]]:
    """Hold the zero of each channel that plainly drifts at its first value.

    Args:
        measured: the record.
        kind: "probes" or "signals".
        name: the variable or the signal.
        channels: those to look at.
        flow_trend: gives the most that the flow itself may drift, as the variance of a trend over
            the variance about it.
    """
    record, times = getattr(measured, kind)[name], getattr(measured, f"{kind[:-1]}_times")
    if len(times) < _BINS or not len(channels):
        return record, []
    bins = Bins.of(record, times)
    basis, variances = _basis(bins.times, times, _REFERENCE), bins.variance
    fits, trends = {}, []
    for channel in channels:
        weights = bins.counts[:, channel, None] / max(1, bins.counts[:, channel].sum())
        if np.count_nonzero(weights) < _BINS // 4:
            continue
        orthogonal, triangle = np.linalg.qr(np.sqrt(weights) * basis)
        parts = orthogonal.T @ (np.sqrt(weights[:, 0]) * bins.means[:, channel])
        plain = parts**2 > _PLAIN * np.mean(parts[_HIGHEST + 1 :] ** 2)
        trend = np.sum(parts[1 : _TREND + 1] ** 2)
        rest = max(variances[channel] - trend, 1e-12 * trend)
        if trend > max(
            _TREND * _PLAIN * np.mean(parts[_HIGHEST + 1 :] ** 2), _LEAST_TREND**2 * rest
        ):
            size = 1 + max(_TREND, *np.flatnonzero(plain[: _HIGHEST + 1]), 0)
            fits[channel] = np.linalg.solve(triangle[:size, :size], parts[:size])
            trends.append(trend / rest)
    least = _OVER_THE_FLOW * flow_trend() if fits else np.inf
    if not len(drifting := np.array(list(fits), int)[np.array(trends) > least]):
        return record, []

    coefficients = np.zeros((_HIGHEST + 1, record.shape[1]))
    for channel in drifting:
        coefficients[: len(fits[channel]), channel] = fits[channel]
    coefficients[0] -= (_basis(times[:1], times, _HIGHEST) @ coefficients)[0]
    changes = (_basis(times[-1:], times, _HIGHEST) @ coefficients)[0, drifting]
    action = f"removed a drift of the zero, by up to {abs(changes).max():.3g} at the end, from"
    found = sensor_finding(measured, kind, name, "calibration", action, drifting, drifts=changes)

    def steadied(block: np.ndarray, run: slice) -> np.ndarray:
        return block - _basis(times[run], times, _HIGHEST) @ coefficients

    return mapped(record, steadied), [found]


def trend_of_snapshots(measured: Measurements) -> float:
    """The variance of the trend over the variance about it, where the snapshots drift most.

    Few snapshots have a large trend by chance, and so vouch for no drift of a sensor.
    """
    total, ratios = len(measured.snapshot_times), []
    count = min(
        total, 400, max(100, 4 * _SAMPLE_BYTES // instant_bytes(measured.snapshots.values()))
    )
    if count < 4 * _HIGHEST:
        return np.inf
    instants = np.linspace(0, total - 1, count).round().astype(int)
    times = measured.snapshot_times[instants]
    basis = np.linalg.qr(_basis(times, times, _TREND))[0][:, 1:]
    for record in measured.snapshots.values():
        every = 1 + int(np.prod(record.shape[1:])) // 4096
        frames = np.stack([np.ravel(record[k])[::every] for k in instants]).astype(np.float64)
        frames = frames[:, np.isfinite(frames).all(0)]
        trend, whole = np.square(basis.T @ frames).sum(0), count * frames.var(0)
        ratios.append((trend / np.maximum(whole - trend, 1e-9 * whole + 1e-300))[whole > 0])
    found = np.concatenate(ratios)
    return float(np.quantile(found, 0.99)) if len(found) else np.inf


def recalibrate(measured: Measurements, name: str, pairs: Pairs) -> tuple[Record, list[Finding]]:
    """Undo a drift of the wires against the snapshots.

    The model is wire − snapshot = a(t) + b(t) · (snapshot − its mean), with polynomials a and b.
    """
    times, degree = measured.probe_times, _CALIBRATION_DEGREE
    if len(pairs.index) < 8 * (degree + 1):
        return pairs.probes, []
    basis = _basis(np.interp(pairs.index, np.arange(len(times)), times), times, degree)
    misfits = pairs.delayed(np.zeros(measured.probe_count))[0] - pairs.in_snapshots
    known = np.isfinite(misfits)
    counts = np.maximum(known.sum(0), 1)
    means = np.where(known, pairs.in_snapshots, 0).sum(0) / counts
    flow, misfits = np.where(known, pairs.in_snapshots - means, 0), np.where(known, misfits, 0)
    variances = np.square(flow).sum(0) / counts

    # A constant gain and offset leave this much, and a drift must be part of it.
    slopes = (flow * misfits).sum(0) / np.maximum(counts * variances, 1e-300)
    steady = np.square(known * (misfits - misfits.sum(0) / counts - slopes * flow)).sum(0)
    suspects = (counts >= 8 * (degree + 1)) & (steady > _LEAST_MISFIT**2 * counts * variances)
    offsets, gains = np.zeros((2, degree + 1, measured.probe_count))
    for probe in np.flatnonzero(suspects & (variances > 0)):
        rows, count = known[:, probe], counts[probe]
        design = np.hstack([basis[rows], basis[rows] * flow[rows, probe, None]])
        fit = np.linalg.lstsq(design, misfits[rows, probe])[0]
        left = np.square(misfits[rows, probe] - design @ fit).sum()
        chance = 2 * degree * left / (count - len(fit))
        # A wire that hardly follows the snapshots shows the flow's own trend in this misfit.
        follows = (
            left < 0.25 * count * variances[probe] and (basis @ fit[degree + 1 :]).min() > -0.7
        )
        least = max(_PLAIN / 2 * chance, _LEAST_MISFIT**2 * count * variances[probe])
        if follows and steady[probe] - left > least:
            offsets[:, probe], gains[:, probe] = fit.reshape(2, -1)
    if not len(drifting := np.flatnonzero(offsets.any(0))):
        return pairs.probes, []

    def matched(block: np.ndarray, run: slice) -> np.ndarray:
        now, centre = _basis(times[run], times, degree), means[drifting]
        offset, gain = now @ offsets[:, drifting], 1 + now @ gains[:, drifting]
        block[:, drifting] = centre + (block[:, drifting] - centre - offset) / np.maximum(gain, 0.3)
        return block

    drifts = np.ptp(basis @ offsets[:, drifting], axis=0)
    action = f"matched to the snapshots a calibration that drifts by up to {drifts.max():.3g}, in"
    found = sensor_finding(measured, "probes", name, "calibration", action, drifting, drifts=drifts)
    return mapped(pairs.probes, matched), [found]


def _basis(wanted: np.ndarray, times: np.ndarray, degree: int) -> np.ndarray:
    """The Legendre polynomials (instant, degree) over the span of a clock."""
    return legendre.legvander(2 * (wanted - times[0]) / (times[-1] - times[0]) - 1, degree)
