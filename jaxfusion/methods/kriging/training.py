"""Learning each region's prior, by maximising the Gaussian likelihood of its patches."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxfusion._support.progress import tracked
from jaxfusion._support.pytrees import Array
from jaxfusion.gp.local import gram
from jaxfusion.gp.training import train_to_convergence, value_and_gradient
from jaxfusion.kernels import GaussianSum, Kernel, Prior
from jaxfusion.kernels.base import check_kernel
from jaxfusion.kernels.prior import NOISE_FLOOR
from jaxfusion.methods.kriging.likelihood import Geometry, likelihood_loss
from jaxfusion.methods.kriging.patches import region_patches
from jaxfusion.methods.kriging.regions import Region
from jaxfusion.methods.kriging.training_set import TrainingSet

_FIRST_STEPS, _LATER_STEPS = 150, 40
"""The most steps for each variable of the first region, and for each later region."""
_TOLERANCE = 2e-3
"""The norm of the loss's gradient at which learning stops."""
_LOG_NUGGET = -7.0
_STIFFNESS = 0.1
_SMOOTHING = 0.002
_LIKENESS = 0.05


class _Problem(NamedTuple):
    """All that one region's loss reads."""

    geometry: Geometry
    moments: Array
    weights: Array
    probed: Array
    coefficients: Array
    start: Prior


def starting_priors(
    kernel: Kernel | None, training: TrainingSet, regions: list[Region]
) -> list[Prior]:
    """Complete a kernel with each region's drift, a small nugget and the sensors' noise.

    A `Prior` is complete already. The default kernel is a `GaussianSum` that suits the data.
    """
    variables, central = len(training.layout.seen), regions[_outwards(regions)[0][0]]
    if kernel is None:
        kernel = _default_kernel(training, central)
    check_kernel(kernel, central.mask.ndim, variables)
    if isinstance(kernel, Prior):
        drift = np.broadcast_to(kernel.drift, central.mask.ndim)
        return [_on_host(dataclasses.replace(kernel, drift=drift))] * len(regions)
    log_noise = np.log(np.maximum([training.disagreement / 2] * 2, NOISE_FLOOR / 4))
    still = Prior(kernel, np.full(variables, _LOG_NUGGET), log_noise, np.zeros(central.mask.ndim))
    still = _on_host(still)
    # A kernel that already peaks nearer the drift than at rest must not be given it twice.
    lags = 0.1 * np.column_stack([np.append(1, share * central.drift.velocity) for share in (0, 1)])
    at_rest, drifting = np.trace(gram.values_at(still, lags))
    if drifting > at_rest:
        return [still] * len(regions)
    return [_on_host(dataclasses.replace(still, drift=own.drift.velocity)) for own in regions]


def learn_priors(starts: list[Prior], training: TrainingSet, regions: list[Region]) -> list[Prior]:
    """Learn a prior for each region.

    Each region but the first starts from the nearest one that is done. So it needs few steps, and
    inherits what its own data cannot tell.
    """
    order, problems = _outwards(regions), _problems(training, regions, starts)
    budgets = [_FIRST_STEPS * len(training.layout.seen), *[_LATER_STEPS] * (len(regions) - 1)]
    progress = iter(tracked(range(sum(budgets)), sum(budgets), "learning"))
    priors = list(starts)
    for (number, parent), budget in zip(order, budgets, strict=True):
        # The parent's learned drift is the finer, but the flow may have sheared since.
        candidates = [
            priors[parent],
            dataclasses.replace(priors[parent], drift=starts[number].drift),
        ]
        problem = problems[number]._replace(start=_best_start(candidates, problems[number]))
        steps = itertools.islice(progress, budget)
        advance = functools.partial(next, steps, None)
        priors[number] = train_to_convergence(
            _loss, problem.start, problem, budget, _TOLERANCE, advance
        )
        list(steps)
    next(progress, None)
    return priors


def _loss(prior: Prior, problem: _Problem) -> jax.Array:
    values, geometry = prior(problem.geometry.lags), problem.geometry
    patches = geometry.covariances(values, prior.noise), problem.moments, geometry.observed
    misfits = jax.lax.map(lambda patch: likelihood_loss(*patch), patches)
    stiffness, smoothing, likeness = problem.coefficients
    moved = optax.tree.sub(prior, problem.start)
    own = values[..., :3].diagonal()
    change = 1e-3 + jnp.maximum(0, (own[0] - own[1]).sum())
    decay = -jnp.log(jnp.clip(own[1:] / own[0], 0.05, 0.999))
    early = jnp.log(decay[0] / decay[1])
    lateness = (
        jnp.maximum(
            0, (early * problem.probed).sum() / jnp.maximum(problem.probed.sum(), 1) - early
        )
        * ~problem.probed
    )
    return (
        (problem.weights * misfits).sum()
        + stiffness * optax.tree.vdot(moved, moved) / 2
        + smoothing * jnp.log(change)
        + likeness * jnp.square(lateness).sum()
    )


def _problems(training: TrainingSet, regions: list[Region], starts: list[Prior]) -> list[_Problem]:
    """State each region's problem, with arrays of one shape."""
    patches = [region_patches(training, own.mask, own.drift.velocity) for own in regions]
    # All take as many patches as is usual where there are probes. A repeated one has no weight.
    count = round(np.median([len(own) for own in patches if len(own) > 1] or [1]))
    patches = [[*own[:-1][: count - 1], own[-1]] for own in patches]
    patches = [[*own, *own[:1] * (count - len(own))] for own in patches]
    along_flow = [np.outer(np.append(1, own.drift.velocity), [0, 0.25, 1]) for own in regions]
    points = [[patch.points for patch in own] for own in patches]
    geometries = Geometry.of_each(points, along_flow, len(training.layout.seen))
    problems = []
    for region, own, geometry, start in zip(regions, patches, geometries, starts, strict=True):
        samples = (patch.samples(training) for patch in own)
        moments = np.stack([values @ values.T / values.shape[1] for values in samples])
        # Shifted patches overlap, so their samples are far from independent.
        weights = np.sqrt([len(patch.rows) * training.columns.shape[1] for patch in own])
        weights[1:] *= [patch is not own[0] for patch in own[1:]]
        values = weights @ geometry.observed.sum(1)
        probed = region.probed.any()
        problems.append(
            _Problem(
                geometry,
                moments,
                weights / weights.sum(),
                region.probed,
                np.array(
                    [
                        _STIFFNESS / values,
                        _SMOOTHING * (region.drift.correlation > 0 and not probed),
                        _LIKENESS * probed,
                    ]
                ),
                start,
            )
        )
    return problems


def _best_start(candidates: list[Prior], problem: _Problem) -> Prior:
    """Return the most likely candidate, and refuse a kernel that cannot be learned from there."""
    found = [
        value_and_gradient(_loss, prior, problem._replace(start=prior)) for prior in candidates
    ]
    best = int(np.argmin(np.nan_to_num([float(value) for value, _ in found], nan=np.inf)))
    prior, (value, gradient) = candidates[best], found[best]
    if not np.isfinite(float(value)):
        finite = np.isfinite(gram.values_at(prior, np.asarray(problem.geometry.lags))).all()
        raise gram.invalid(prior, *([] if finite else ["gives NaN or infinite values"]))
    if not np.isfinite(gram.flattened(gradient)).all():
        raise gram.invalid(prior, "has a gradient of NaN, as a square root has at a lag of zero")
    return prior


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
    lengths, (velocity, correlation) = (
        np.nanmedian(training.lengths[:, region.mask], 1),
        region.drift,
    )
    if correlation:
        lengths[0] = np.clip(2 * (1 - correlation), 1e-3, 2) ** -0.5
    if training.smooth_time and abs(velocity).max() < 3:
        lengths[0] = min(lengths[0], 5 * training.smooth_time)
    return GaussianSum.initial(lengths, variables=len(training.layout.seen))


def _on_host(prior: Prior) -> Prior:
    """Give a prior NumPy leaves in JAX's precision, so that all of a kind share a compilation."""
    return jax.tree.map(lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(float)), prior)
