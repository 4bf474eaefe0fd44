"""The size and the shape of the regression's error, from its estimates of left-out snapshots."""

import math
from collections.abc import Sequence

import numpy as np

from jaxfusion.data.geometry import Rig
from jaxfusion.methods.regression.modes import Snapshots, affordable, spread
from jaxfusion.methods.regression.regions import Trained
from jaxfusion.methods.regression.residual import Novelty

_MOST_PATTERNS = 128
_ORDER = 6
"""Differences of this order keep white noise, and little of a resolved flow."""


def learn_novelty(trained: Trained) -> Novelty:
    """Fit a power law from the distance to the nearest history, to the left-out error."""
    usual = trained.nearest.mean(0) + np.float32(1e-12)
    x = np.log(Novelty(usual, np.ones((), np.float32))(trained.nearest))
    y = np.log(np.maximum(trained.errors, 0) + 1e-6 * trained.errors.mean() + 1e-30)
    x, y = x - x.mean(0), y - y.mean(0)
    slope = np.vdot(x, y) / (np.vdot(x, x) + 1)
    return Novelty(usual, np.asarray(np.clip(slope, 0, 1), np.float32))


def optimism(trained: Trained, novelty: Novelty, taught: np.ndarray) -> float:
    """The factor by which the left-out variance is too low.

    Leaving a snapshot out does not take it out of the mean flow, or undo what the kernels learned
    from it. The snapshots that the kernels were not taught measure the latter.
    """
    errors = trained.errors.sum(1) / novelty(trained.nearest).mean(1)
    untaught, count = np.delete(errors, taught), len(errors)
    ratio = untaught.mean() / (errors.mean() + 1e-30) if len(untaught) else 1.0
    return max(1.0, float(ratio)) * (count + 1) / (count - 1)


def variances(
    snapshots: Snapshots,
    used: np.ndarray,
    left_out: np.ndarray,
    modes: np.ndarray,
    factors: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """Mean squares (3, node, variable): of the flow, the residual, and the residual over novelty.

    Args:
        snapshots: the record.
        used: the snapshots that were trained on.
        left_out: their left-out coefficients, (snapshot, mode).
        modes: (mode, node × variable).
        factors: their novelty, (snapshot, region).
        shares: (region, node).
    """
    some, totals = spread(len(used), 2048), np.zeros((3, *snapshots.mean.shape))
    for run, rows in snapshots.blocks(used[some]):
        missed = np.square(rows - left_out[some[run]] @ modes).reshape(-1, *totals.shape[1:])
        totals[0] += np.square(rows).sum(0).reshape(totals.shape[1:])
        totals[1] += missed.sum(0)
        totals[2] += (missed / (factors[some[run]] @ shares)[..., None]).sum(0)
    return (totals / len(some)).astype(np.float32)


def pooled(values: np.ndarray, rig: Rig, homogeneous: Sequence[int]) -> np.ndarray:
    """Average (node, variable) along the homogeneous axes."""
    grid = values.reshape(*rig.shape, -1)
    means = grid.mean(tuple(homogeneous), keepdims=True)
    return np.broadcast_to(means, grid.shape).reshape(values.shape)


def measured_nodes(rig: Rig) -> np.ndarray:
    """Whether each (node, variable) lies outside the permanent masks."""
    nowhere = np.zeros(rig.shape, bool)
    return ~np.stack([rig.masks.get(name, nowhere).ravel() for name in rig.variables], 1)


def white_noise(residuals: np.ndarray, rig: Rig) -> np.ndarray:
    """The variance (variable,) of the snapshots' noise, from residuals (snapshot, node, variable).

    Fine structure adds to the estimate, so it is taken along the smoothest axis, at calm nodes.
    """
    some = residuals[spread(len(residuals), affordable(64, residuals[0].size, 4))]
    grid = np.where(measured_nodes(rig), some, np.nan).reshape(len(some), *rig.shape, -1)
    levels = np.full(len(rig.variables), np.inf)
    for axis in np.flatnonzero(np.array(rig.shape) > _ORDER):
        squares = np.square(np.diff(grid, _ORDER, axis + 1)).mean(0).reshape(-1, len(levels))
        for variable, own in enumerate(squares.T / math.comb(2 * _ORDER, _ORDER)):
            if np.isfinite(own).any():
                levels[variable] = min(levels[variable], np.nanquantile(own, 0.25))
    return np.where(np.isfinite(levels), levels, 0).astype(np.float32)


def patterns(residuals: np.ndarray, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Residuals scaled to a unit sum of squares, and their correlation between adjacent nodes."""
    some = residuals[spread(len(residuals), affordable(_MOST_PATTERNS, residuals[0].size, 8))]
    some /= np.maximum(np.linalg.norm(some, axis=0), 1e-30)
    grid = some.reshape(len(some), *shape, -1)
    adjacent = np.ones((len(shape), some.shape[-1]), np.float32)
    for axis in np.flatnonzero(np.array(shape) > 1):
        steps = np.square(np.diff(grid, axis=axis + 1)).sum(0)
        adjacent[axis] -= steps.reshape(-1, some.shape[-1]).mean(0) / 2
    return some, np.maximum(adjacent, 0)
