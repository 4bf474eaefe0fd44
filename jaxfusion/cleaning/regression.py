"""Regressing the snapshots on each wire, and believing the result only as far as it stands out."""

import dataclasses

import numpy as np

FEWEST_PAIRS = 8
SIGNIFICANT = 4.0
"""A correction is made only if it is this many standard errors from none."""


@dataclasses.dataclass(frozen=True)
class Regression:
    """Each probe's least-squares fit of the snapshots. It is NaN where the pairs are too few."""

    slopes: np.ndarray
    errors: np.ndarray
    count: np.ndarray
    centre: np.ndarray
    bias: np.ndarray
    rms: np.ndarray
    correlation: np.ndarray
    patience: np.ndarray

    @classmethod
    def of(cls, in_snapshots: np.ndarray, *regressors: np.ndarray) -> "Regression":
        values = np.stack([in_snapshots, *regressors])
        known = np.isfinite(values).all(0)
        count = known.sum(0)
        values = np.where(known, values, 0)
        means = values.sum(1) / np.maximum(count, 1)
        values = (values - means[:, None]) * known
        moments = np.einsum("itp,jtp->pij", values, values) / np.maximum(count, 1)[:, None, None]
        rms = np.sqrt(moments.diagonal(0, 1, 2).T)
        rms = np.where((count >= FEWEST_PAIRS) & (rms > 1e-9 * abs(means[0])).all(0), rms, np.nan)
        inverse = np.linalg.pinv(moments[:, 1:, 1:], hermitian=True)
        slopes = np.einsum("pij,pj->ip", inverse, moments[:, 0, 1:])
        left = np.maximum(rms[0] ** 2 - np.einsum("ip,pi->p", slopes, moments[:, 0, 1:]), 0)
        errors = np.sqrt(left * inverse.diagonal(0, 1, 2).T / np.maximum(count - 3, 1))
        correlation = moments[:, 0, 1] / (rms[0] * rms[1])
        slopes = np.where(np.isnan(left), np.nan, slopes)
        bias = means[0] - means[1]
        return cls(
            slopes, errors, count, means[1], bias, rms[1], correlation, 0.4 * rms[1] / rms[-1]
        )


def credible(
    estimates: np.ndarray, errors: np.ndarray, least: float, guess: float = 0
) -> np.ndarray:
    """Shrink each wire's estimate to what all share, and that to zero, as far as they are noise.

    Wires that have no estimate get the shared value. Anything smaller than `least` is zero.
    """
    usable = np.isfinite(estimates + errors)
    if not usable.any():
        return np.full(len(estimates), float(guess))
    values, variances = estimates[usable], errors[usable] ** 2 + (0.1 * least) ** 2
    shared = float(np.median(values))
    deviations = (values - shared) ** 2
    # A few pairs give heavy tails, so the wires must differ by well more than their errors.
    differ = np.median(deviations / variances) > 1 + 4 / np.sqrt(len(values))
    between = np.median(deviations) / 0.455 if differ else 0.0
    if abs(shared) < SIGNIFICANT * np.sqrt(1.6 * np.median(variances) / len(values)) + least:
        shared = 0.0
    stands_out = (values - shared) ** 2 > (1.5 * SIGNIFICANT) ** 2 * variances
    trust = np.where(stands_out, 1, between / (between + variances))
    result = np.full(len(estimates), shared)
    result[usable] += trust * (values - shared)
    return np.where(abs(result) < least, 0, result)
