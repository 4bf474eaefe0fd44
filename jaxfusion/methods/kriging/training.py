"""Learning each region's prior, by maximising the Gaussian likelihood of its patches."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxfusion._support.progress import tracked
from jaxfusion._support.pytrees import Array
from jaxfusion.gp.local import gram
from jaxfusion.gp.training import train_to_convergence, value_and_gradient
from jaxfusion.kernels import GaussianSum, Kernel, Prior
from jaxfusion.kernels.base import check_kernel
from jaxfusion.kernels.prior import NOISE_FLOOR
from jaxfusion.methods.kriging.hyperprior import Hyperprior
from jaxfusion.methods.kriging.likelihood import Geometry, likelihood_loss
from jaxfusion.methods.kriging.patches import Patch, region_patches
from jaxfusion.methods.kriging.regions import Region
from jaxfusion.methods.kriging.training_set import TrainingSet

_FIRST_STEPS, _LATER_STEPS = 150, 40
"""The most steps for each variable of the first region, and for each later region."""
_TOLERANCE, _UNPROBED_TOLERANCE = 2e-3, 5e-4
"""The norm of the loss's gradient at which learning stops. The loss is a mean over the variables,
so the first is divided by their number. The second holds if a variable has no probes: a weak
penalty then shapes the kernel between snapshots, and learning must go on until that has acted."""
_LOG_NUGGET = -7.0
_SMOOTH_TIMES = 5
"""The first length in time is at most so many of the probes' smooth times. Snapshots alone suggest
too long a one, from which learning does not find the fast part of a flow."""


class _Term(NamedTuple):
    """One patch's part in a region's loss.

    Attributes:
        geometry: where its points are.
        moments: (point, point), the mean of y yᵀ over its samples.
        share: its weight in the loss. The shares of a region sum to one.
        hyperprior: the region's, or None if probes measure every variable in every region.
    """

    geometry: Geometry
    moments: Array
    share: float
    hyperprior: Hyperprior | None


def starting_priors(
    kernel: Kernel | None, training: TrainingSet, regions: list[Region]
) -> list[Prior]:
    """Complete a kernel with each region's drift, a small nugget and the sensors' noise.

    A `Prior` is complete already. The default kernel is a `GaussianSum` that suits the data.
    """
    variables, axes = len(training.layout.seen), regions[0].mask.ndim
    if kernel is None:
        kernel = _default_kernel(training, regions[_outwards(regions)[0][0]])
    else:
        check_kernel(kernel, axes, variables)
    if isinstance(kernel, Prior):
        drift = np.broadcast_to(kernel.drift, axes)
        return [_on_host(dataclasses.replace(kernel, drift=drift))] * len(regions)
    log_noise = np.log(np.maximum([training.disagreement / 2] * 2, NOISE_FLOOR / 4))
    prior = Prior(kernel, np.full(variables, _LOG_NUGGET), log_noise)
    return [_drifting(prior, region.drift.velocity) for region in regions]


def learn_priors(starts: list[Prior], training: TrainingSet, regions: list[Region]) -> list[Prior]:
    """Learn a prior for each region.

    Each region but the first starts from the nearest one that is done. So it needs few steps, and
    inherits what its own data cannot tell.
    """
    order, terms, priors = _outwards(regions), _terms(training, regions), list(starts)
    variables, first = len(training.layout.seen), order[0][0]
    _check_start(priors[first], terms[first][0])
    for number, parent in tracked(order, len(order), "learning the kernel"):
        start, velocity = priors[parent], regions[number].drift.velocity
        # Drifts are found to a whole node, so within that the parent's learned one is the better.
        if abs(velocity - regions[parent].drift.velocity).max() > 1:
            start = _drifting(start, velocity)
        steps = _FIRST_STEPS * variables if number == first else _LATER_STEPS
        tolerance = _TOLERANCE / variables if regions[number].probed.all() else _UNPROBED_TOLERANCE
        priors[number] = train_to_convergence(_loss, start, terms[number], steps, tolerance)
    return priors


def _loss(prior: Prior, term: _Term) -> jax.Array:
    misfit = likelihood_loss(term.geometry.covariance(prior), term.moments, term.geometry.observed)
    return term.share * (misfit + (term.hyperprior(prior) if term.hyperprior else 0))


def _terms(training: TrainingSet, regions: list[Region]) -> list[list[_Term]]:
    """Return the terms of each region's loss. All have one shape."""
    found = [region_patches(training, region.mask, region.drift.velocity) for region in regions]
    points = [patch.points for patches in found for patch in patches]
    geometries = iter(Geometry.of_each(points, len(training.layout.seen)))
    all_probed = all(region.probed.all() for region in regions)

    def of_region(region: Region, patches: list[Patch]) -> list[_Term]:
        # A patch's places overlap, so it counts only as the root of their number.
        weights = np.sqrt([len(patch.rows) for patch in patches])
        hyperprior = None if all_probed else Hyperprior.of(region)
        return [
            _Term(next(geometries), patch.moments(training), share, hyperprior)
            for patch, share in zip(patches, weights / weights.sum(), strict=True)
        ]

    return list(map(of_region, regions, found))


def _check_start(prior: Prior, term: _Term) -> None:
    """Refuse a kernel at which the loss or its gradient is not finite."""
    value, gradient = value_and_gradient(_loss, prior, jax.device_put(term))
    if not np.isfinite(gram.values_at(prior, np.asarray(term.geometry.lags))).all():
        raise gram.invalid(prior, "gives NaN or infinite values")
    if not np.isfinite(float(value)):
        raise gram.invalid(prior)
    if not np.isfinite(gram.flattened(gradient)).all():
        raise gram.invalid(prior, "has a gradient of NaN, as a square root has at a lag of zero")


def _drifting(prior: Prior, velocity: np.ndarray) -> Prior:
    """Give a prior the flow's drift, unless its kernel already drifts about as fast."""
    still = _on_host(dataclasses.replace(prior, drift=0 * velocity))
    lags = np.outer(np.append(1, velocity), [0.1, 0.1])
    lags[1:, 0] = 0
    in_place, along_flow = np.trace(gram.values_at(still, lags))
    return still if along_flow > in_place else _on_host(dataclasses.replace(prior, drift=velocity))


def _outwards(regions: list[Region]) -> list[tuple[int, int]]:
    """Pair each region with the nearest earlier one, from the most central that has probes."""
    centres = np.array([np.argwhere(region.mask).mean(0) for region in regions])
    distances = np.linalg.norm(centres[:, None] - centres, axis=-1)
    first = int(np.lexsort((distances.sum(1), [not own.probed.any() for own in regions]))[0])
    parents = {first: first}
    while waiting := [number for number in range(len(regions)) if number not in parents]:
        done = list(parents)
        row, column = divmod(int(np.argmin(distances[np.ix_(waiting, done)])), len(done))
        parents[waiting[row]] = done[column]
    return list(parents.items())


def _default_kernel(training: TrainingSet, region: Region) -> GaussianSum:
    """Start from the lengths over which the snapshots and the probes are seen to change."""
    lengths = np.nanmedian(training.lengths[:, region.mask], 1)
    if correlation := region.drift.correlation:  # The change along the flow, and not at a point.
        lengths[0] = np.clip(2 * (1 - correlation), 1e-3, 2) ** -0.5
    if training.smooth_time:
        lengths[0] = min(lengths[0], _SMOOTH_TIMES * training.smooth_time)
    return GaussianSum.initial(lengths, variables=len(training.layout.seen))


def _on_host(prior: Prior) -> Prior:
    """Give a prior NumPy leaves in JAX's precision, so that all of a kind share a compilation."""
    return jax.tree.map(lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(float)), prior)
