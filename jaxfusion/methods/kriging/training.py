"""Learning each region's prior, by maximising the Gaussian likelihood of its patches."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.progress import tracked
from jaxfusion._support.pytrees import HIGHEST
from jaxfusion.kernels import GaussianSum, Kernel
from jaxfusion.learning import descend
from jaxfusion.methods.kriging.patches import Patches, region_patches, stacked
from jaxfusion.methods.kriging.prior import Prior
from jaxfusion.methods.kriging.training_set import TrainingSet

_BLUR = 1e-3
"""White noise added to both the data's covariance and the model's. It keeps float32 sound, and
stops the finest scales, which hardly matter to the estimate, from ruling the fit."""
_FIRST_STEPS, _LATER_STEPS = 150, 40
_SMOOTHING = 0.002
"""With no probes, many kernels fit the snapshots alike. This favours the smoothest in time."""
_FEW_VALUES = 100
_TOLERANCE = 2e-3
_OPTIMIZER = optax.lbfgs(memory_size=30)


def learn_priors(
    examples: TrainingSet,
    regions: list[np.ndarray],
    motions: list[tuple[np.ndarray, float]],
    kernel: Kernel | None,
    smooth_time: float,
) -> list[Prior]:
    """Return a prior for each region, given as a mask over the grid, and a drift with its memory.

    Each region starts from the nearest one that is done, so it needs few steps, and inherits what
    its own data can't tell.
    """
    variables = len(examples.sensors.seen)
    values = examples.independent_values(np.any(regions, 0)) * examples.columns.shape[1]
    if values < _FEW_VALUES:
        warn(
            f"the snapshots hold only some {values:.0f} independent values, which is little to "
            "learn a covariance from. The error bar may be too small: record longer if you can."
        )
    drifts = np.array([drift for drift, _ in motions])
    own = [
        region_patches(examples, region, drift)
        for region, drift in zip(regions, drifts, strict=True)
    ]
    patches = list(stacked(own, variables))
    centres = np.array([np.argwhere(region).mean(0) for region in regions])
    distances = np.linalg.norm(centres[:, None] - centres, axis=-1)

    priors: dict[int, Prior] = {}
    unprobed = np.array([len(kinds) == 1 for kinds in own])
    number = int(np.lexsort((distances.sum(1), unprobed))[0])
    start = Prior.around(
        kernel or _first_kernel(examples, regions[number], *motions[number], smooth_time),
        examples.disagreement / 2,
    )
    steps = _FIRST_STEPS * variables
    for _ in tracked(regions, len(regions), "learning"):
        if done := list(priors):
            waiting = [other for other in range(len(regions)) if other not in priors]
            nearest = np.argmin(distances[np.ix_(waiting, done)])
            number, parent = waiting[nearest // len(done)], done[nearest % len(done)]
            start, steps = priors[parent], _LATER_STEPS
            if kernel is None:
                start = _with_better_drift(start, drifts[number], patches[number])
        drift, memory = motions[number]
        smoothing = _SMOOTHING if unprobed[number] and memory else 0.0
        priors[number] = _learn(start, patches[number], drift, smoothing, steps)
    return [priors[number] for number in sorted(priors)]


def _with_better_drift(start: Prior, drift: np.ndarray, patches: Patches) -> Prior:
    """A neighbour's default kernel, with its own drift or this region's, whichever fits better."""
    kernel = dataclasses.replace(cast(GaussianSum, start.kernel), drift=drift)
    moved = dataclasses.replace(start, kernel=kernel)
    return min((start, moved), key=lambda prior: float(negative_log_likelihood(prior, patches)))


def _first_kernel(
    examples: TrainingSet, region: np.ndarray, drift: np.ndarray, memory: float, smooth_time: float
) -> GaussianSum:
    lengths = np.nanmedian(examples.lengths[:, region], 1)
    if memory:
        lengths[0] = np.clip(2 * (1 - memory), 1e-3, 2) ** -0.5
    if smooth_time and abs(drift).max() < 3:
        lengths[0] = min(lengths[0], 5 * smooth_time)
    return GaussianSum.initial(lengths, drift, len(examples.sensors.seen))


def _learn(
    start: Prior, patches: Patches, drift: np.ndarray, smoothing: float, steps: int
) -> Prior:
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), start)
    found = descend(
        _loss,
        start,
        (patches, start, drift, smoothing),
        _OPTIMIZER,
        max_steps=steps,
        tolerance=_TOLERANCE,
    )
    if not np.isfinite(found.loss):
        raise InputError(
            "the kriging fit failed, as the kernel gives NaN or is not positive definite. "
            "Check the kernel and its starting values, or use the method 'diagonal'."
        )
    return found.params


def _loss(prior: Prior, data: tuple[Patches, Prior, jax.Array, jax.Array]) -> jax.Array:
    patches, start, drift, smoothing = data
    moved = optax.tree.norm(optax.tree.sub(prior, start), squared=True)
    along_flow = prior(jnp.outer(jnp.append(1.0, drift), jnp.array([0, 0.25]))).trace()
    change = jnp.log(_BLUR + jnp.maximum(along_flow[0] - along_flow[1], 0))
    return (
        negative_log_likelihood(prior, patches) + 0.05 * moved / patches.values + smoothing * change
    )


@jax.jit
def negative_log_likelihood(prior: Prior, patches: Patches) -> jax.Array:
    """The negative log-likelihood of a value, on average and but for a constant."""
    real = jnp.asarray(patches.real)
    covariances = jnp.where(
        real[:, :, None] & real[:, None], prior(jnp.asarray(patches.lags)).ravel()[patches.entry], 0
    )
    unit = jnp.eye(real.shape[1])
    noise = jnp.where(real, prior.noise.ravel()[patches.noise] + _BLUR, 1)
    misfits = _misfit(
        covariances + unit * noise[:, None], patches.moments + _BLUR * unit * real[:, None]
    )
    return (patches.weights * misfits / jnp.maximum(real.sum(1), 1)).sum() / 2


@jax.custom_vjp
def _misfit(covariances: jax.Array, moments: jax.Array) -> jax.Array:
    """log det K + tr(K⁻¹ S), whose gradient K⁻¹ − K⁻¹ S K⁻¹ is cheaper than autodiff's."""
    return _misfit_and_gradient(covariances, moments)[0]


def _misfit_and_gradient(covariances: jax.Array, moments: jax.Array) -> tuple[jax.Array, jax.Array]:
    factor = jax.lax.linalg.cholesky(covariances, symmetrize_input=False)
    unit = jnp.broadcast_to(jnp.eye(factor.shape[-1]), factor.shape)
    whiten = jax.lax.linalg.triangular_solve(factor, unit, left_side=True, lower=True)

    def product(*matrices: jax.Array) -> jax.Array:
        return jnp.einsum("pij,pjk,pkl->pil", *matrices, precision=HIGHEST)

    whitened = product(whiten, moments, whiten.mT)
    value = 2 * jnp.log(factor.diagonal(0, 1, 2)).sum(1) + whitened.trace(0, 1, 2)
    return value, product(whiten.mT, unit - whitened, whiten)


_misfit.defvjp(
    _misfit_and_gradient, lambda gradient, weight: (weight[:, None, None] * gradient, None)
)
