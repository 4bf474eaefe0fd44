"""The size and the shape of the regression's residual, from its estimates of left-out snapshots."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from jaxfusion.data.geometry import Rig
from jaxfusion.methods.regression.regions import Trained
from jaxfusion.methods.regression.residual import Novelty
from jaxfusion.statistics.moments import pooled_mean
from jaxfusion.statistics.pod import SnapshotMatrix
from jaxfusion.statistics.subsets import affordable, spread

_MOST_PATTERNS = 128
_NOISE_WIDTH = 1.0
"""A Gaussian filter of so many nodes takes nine tenths of the white noise off a plane."""


def learn_novelty(trained: Trained) -> Novelty:
    """Fit a power law from the distance to the nearest history, to the left-out error."""
    usual = trained.nearest.mean(0) + np.float32(1e-12)
    x = np.log(Novelty(usual, np.ones((), np.float32))(trained.nearest))
    y = np.log(np.maximum(trained.errors, 0) + 1e-6 * trained.errors.mean() + 1e-30)
    x, y = x - x.mean(0), y - y.mean(0)
    # With few snapshots the slope stays near 1, at which the error grows as the distance does.
    slope = (np.vdot(x, y) + 1) / (np.vdot(x, x) + 1)
    return Novelty(usual, np.asarray(np.clip(slope, 0, 1), np.float32))


def variances(
    snapshots: SnapshotMatrix,
    used: np.ndarray,
    left_out: np.ndarray,
    modes: np.ndarray,
    factors: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """Return mean squares (3, node, variable) of the flow, the residual, and that over novelty.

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
    return np.broadcast_to(pooled_mean(grid[None], homogeneous), grid.shape).reshape(values.shape)


def measured_nodes(rig: Rig) -> np.ndarray:
    """Whether each (node, variable) lies outside the permanent masks."""
    nowhere = np.zeros(rig.shape, bool)
    return ~np.stack([rig.masks.get(name, nowhere).ravel() for name in rig.variables], 1)


def denoised(modes: np.ndarray, noise: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Damp each mode where it is no larger than its noise, by a Wiener filter.

    Args:
        modes: (mode, node × variable).
        noise: the variance (mode, variable) that the snapshots' noise leaves in each.
        shape: that of the grid.
    """
    grid = modes.reshape(len(modes), *shape, -1)
    energy = _smoothed(grid**2, 2 * _NOISE_WIDTH)
    noise = noise.reshape(len(modes), *[1] * len(shape), -1).astype(np.float32)
    return (grid * np.maximum(1 - noise / (energy + 1e-30), 0)).reshape(modes.shape)


def patterns(
    residuals: np.ndarray, signal_share: np.ndarray, shape: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return residuals with a unit sum of squares, and their correlation between adjacent nodes.

    They are smoothed as far as they are noise, which a realisation would carry along as eddies.
    """
    some = residuals[spread(len(residuals), affordable(_MOST_PATTERNS, residuals[0].size, 8))]
    smooth = _smoothed(some.reshape(len(some), *shape, -1), _NOISE_WIDTH).reshape(some.shape)
    some = smooth + signal_share * (some - smooth)
    some /= np.maximum(np.linalg.norm(some, axis=0), 1e-30)
    grid = some.reshape(len(some), *shape, -1)
    adjacent = np.ones((len(shape), some.shape[-1]), np.float32)
    for axis in np.flatnonzero(np.array(shape) > 1):
        steps = np.square(np.diff(grid, axis=axis + 1)).sum(0)
        adjacent[axis] -= steps.reshape(-1, some.shape[-1]).mean(0) / 2
    return some, np.maximum(adjacent, 0)


def _smoothed(fields: np.ndarray, width: float) -> np.ndarray:
    """Filter fields (field, *space, variable) in space."""
    return scipy.ndimage.gaussian_filter(fields, width, axes=range(1, fields.ndim - 1), truncate=2)
