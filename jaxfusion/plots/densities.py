"""Welch's spectral densities of records that may have gaps, with a confidence band."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxfusion.data.axes import Axis, typical_step
from jaxfusion.data.blocks import Record, selected, walk
from jaxfusion.plots.quantities import rough_mean, spread_out

SHORTEST, _LONGEST = 8, 4096
"""Samples in a window of Welch's method."""
_MOST_INSTANTS = 200
_UNEVEN = 0.1
"""A step that differs from the usual one by this share of it breaks a window."""
_OVERLAP = 1 + 2 / 36
"""Hann windows that overlap by half correlate by 1/6, which raises the variance of a mean."""
_POOLED_FREQUENCIES = 9


class Density(NamedTuple):
    """A one-sided density, and the ends of its 95% confidence interval, at each frequency."""

    frequencies: np.ndarray
    values: np.ndarray
    low: np.ndarray
    high: np.ndarray


def is_even(axis: Axis) -> bool:
    """Whether an axis has a spectrum."""
    steps = abs(np.diff(axis.coordinates))
    return len(axis) >= SHORTEST and bool(np.ptp(steps) < _UNEVEN * steps.mean())


def in_time(values: np.ndarray, times: np.ndarray) -> Density | None:
    """The mean density of series (time, place), or None if they have no run without a gap."""
    if len(times) < SHORTEST:
        return None
    step = typical_step(times)
    values = np.ma.masked_invalid(values.astype(float)).anom(0).filled(np.nan)
    values[1:][abs(np.diff(times) - step) > _UNEVEN * step] = np.nan
    # A window is a quarter of the longest run that has no gap, unless that would be very short.
    gaps = np.flatnonzero(np.r_[True, np.isnan(values).mean(1) > 0.999, True])
    longest = int(np.diff(gaps).max()) - 1
    segment = int(np.clip(longest // 4, min(max(longest, 2), 8 * SHORTEST), _LONGEST))
    windows = np.lib.stride_tricks.sliding_window_view(values, segment, 0)[:: segment // 2]
    frequencies, densities, counts = _periodograms(windows, step, "hann")
    return _averaged(frequencies, densities, counts, _OVERLAP)


def in_space(
    record: Record, instants: range, axes: tuple[Axis, ...], numbers: list[int]
) -> list[Density | None]:
    """The mean density along each of some even axes, from instants all over a run."""
    mean, found = rough_mean(record), []
    for _, block in walk(selected(record, spread_out(instants, _MOST_INSTANTS))):
        found.append([_along(block - mean, axes[number], number) for number in numbers])
    spectra = []
    for blocks in zip(*found, strict=True):
        cycles, densities, counts = zip(*blocks, strict=True)
        spectra.append(_averaged(cycles[0], np.vstack(densities), np.hstack(counts), 1.0))
    return spectra


def _along(block: np.ndarray, axis: Axis, number: int) -> tuple[np.ndarray, ...]:
    lines = np.moveaxis(block, number + 1, -1).reshape(len(block), -1, len(axis))
    step = np.ptp(axis.coordinates) / (len(axis) - 1)
    closed = axis.period and abs(axis.period - step * len(axis)) < _UNEVEN * step
    return _periodograms(lines, step, "boxcar" if closed else "hann")


def _periodograms(windows: np.ndarray, step: float, taper: str) -> tuple[np.ndarray, ...]:
    """Transform windows (group, line, sample), and leave out those that hold NaN.

    Returns:
        The frequencies, the mean density (group, frequency), and each group's number of lines.
    """
    whole = np.isfinite(windows).all(-1, keepdims=True)
    frequencies, densities = scipy.signal.periodogram(
        np.where(whole, windows, 0), 1 / step, taper, detrend=False
    )
    counts = whole.sum(1)
    return frequencies, densities.sum(1) / np.maximum(counts, 1), counts[:, 0]


def _averaged(
    frequencies: np.ndarray, densities: np.ndarray, counts: np.ndarray, overlap: float
) -> Density | None:
    """Average over groups, which are taken to be independent but for their `overlap`.

    The mean is a multiple of χ². One line gives a group two degrees of freedom. Neighbouring lines
    are correlated, so how many they are worth is read from the scatter between the groups.
    """
    densities, counts = densities[counts > 0], counts[counts > 0]
    if not len(counts):
        return None
    mean, lines = np.average(densities, 0, counts), np.ones(len(frequencies))
    if len(counts) > 2:
        scatter = densities.var(0, ddof=1) / np.where(mean > 0, mean**2, np.inf)
        pooled = scipy.ndimage.uniform_filter1d(scatter, _POOLED_FREQUENCIES)
        lines = 1 / np.clip(pooled, 1 / counts.mean(), 1)
    freedom = 2 * lines * max(1, len(counts) / overlap)
    low, high = (mean * freedom / scipy.special.chdtri(freedom, tail) for tail in (0.025, 0.975))
    return Density(frequencies, mean, low, high)
