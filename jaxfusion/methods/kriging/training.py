"""Learning each region's prior, by maximising the Gaussian likelihood of its patches."""

import dataclasses
import itertools
from collections.abc import Iterator

import jax
import numpy as np
import scipy.optimize

from jaxfusion._support.errors import warn
from jaxfusion._support.progress import tracked
from jaxfusion.kernels import GaussianSum, Kernel, Prior
from jaxfusion.kernels.base import evaluated
from jaxfusion.kernels.prior import NOISE_FLOOR
from jaxfusion.methods.kriging import gram
from jaxfusion.methods.kriging.hyperprior import Hyperprior
from jaxfusion.methods.kriging.likelihood import Loss
from jaxfusion.methods.kriging.patches import region_patches, wires_near
from jaxfusion.methods.kriging.training_set import TrainingSet

_FIRST_STEPS, _LATER_STEPS = 150, 40
_FEW_VALUES = 100
_TOLERANCE = 2e-3
"""The norm of the loss's gradient at which learning stops."""


def learn_priors(
    training: TrainingSet,
    regions: list[np.ndarray],
    motions: list[tuple[np.ndarray, float]],
    kernel: Kernel | None,
    smooth_time: float,
) -> list[Prior]:
    """Learn a prior for each region.

    Each region starts from the nearest one that is done, so it needs few steps, and inherits what
    its own data can't tell.

    Args:
        training: the data.
        regions: a mask over the grid for each.
        motions: for each, what `DriftFinder` found.
        kernel: the start, or None for a `GaussianSum` that suits the data.
        smooth_time: the time within which the probes change little, or zero if there are none.
    """
    sensors, variables = training.sensors, len(training.sensors.seen)
    values = training.independent_values(np.any(regions, 0)) * training.columns.shape[1]
    if values < _FEW_VALUES:
        warn(
            f"the snapshots hold only some {values:.0f} independent values, which is little to "
            "learn a covariance from. The error bar may be too small: record longer if you can."
        )
    nearby = [sensors.wire_variable[wires_near(sensors, region)] for region in regions]
    probed = np.array([np.isin(np.arange(variables), own) for own in nearby])
    order = list(_outwards(regions, probed.sum(1) == 0))
    first = order[0][0]
    if kernel is None:
        kernel = _first_kernel(training, regions[first], *motions[first], smooth_time)
    lags = jax.ShapeDtypeStruct((1 + regions[0].ndim, 7), jax.dtypes.canonicalize_dtype(float))
    jax.eval_shape(lambda lags: evaluated(kernel, lags, variables), lags)
    log_noise = np.log(np.maximum([training.disagreement / 2] * 2, NOISE_FLOOR / 4))
    priors = {-1: Prior(kernel, np.full(variables, -7.0), log_noise, np.zeros(regions[0].ndim))}

    budgets = [_FIRST_STEPS * variables, *[_LATER_STEPS] * (len(regions) - 1)]
    progress = iter(tracked(range(sum(budgets)), sum(budgets), "learning"))
    for (number, parent), budget in zip(order, budgets, strict=True):
        drift, correlation = motions[number]
        patches = region_patches(training, regions[number], drift)
        loss = Loss(patches, Hyperprior(drift, probed[number], bool(correlation)))
        # A neighbour's drift, or a kernel's own, may fit better than the one that was found.
        starts = dataclasses.replace(priors[parent], drift=drift), priors[parent]
        start = min(map(_on_host, starts), key=lambda prior: loss(prior)[0])
        priors[number] = _learn(start, loss, budget, itertools.islice(progress, budget))
    next(progress, None)
    return [priors[number] for number in range(len(regions))]


def _outwards(regions: list[np.ndarray], unprobed: np.ndarray) -> Iterator[tuple[int, int]]:
    """Each region with the nearest earlier one, from the most central that has probes, with -1."""
    centres = np.array([np.argwhere(region).mean(0) for region in regions])
    distances = np.linalg.norm(centres[:, None] - centres, axis=-1)
    done = [int(np.lexsort((distances.sum(1), unprobed))[0])]
    yield done[0], -1
    while waiting := [number for number in range(len(regions)) if number not in done]:
        row, column = divmod(int(np.argmin(distances[np.ix_(waiting, done)])), len(done))
        yield waiting[row], done[column]
        done.append(waiting[row])


def _first_kernel(
    training: TrainingSet,
    region: np.ndarray,
    drift: np.ndarray,
    correlation: float,
    smooth_time: float,
) -> GaussianSum:
    lengths = np.nanmedian(training.lengths[:, region], 1)
    if correlation:
        lengths[0] = np.clip(2 * (1 - correlation), 1e-3, 2) ** -0.5
    if smooth_time and abs(drift).max() < 3:
        lengths[0] = min(lengths[0], 5 * smooth_time)
    return GaussianSum.initial(lengths, variables=len(training.sensors.seen))


def _on_host(prior: Prior) -> Prior:
    """With NumPy leaves in JAX's precision, so that every prior of a kind shares a compilation."""
    return jax.tree.map(lambda x: np.asarray(x, jax.dtypes.canonicalize_dtype(float)), prior)


def _learn(start: Prior, loss: Loss, steps: int, progress: Iterator[int]) -> Prior:
    """Minimise the loss with L-BFGS, near the start. Each step takes one item of `progress`."""
    leaves, structure = jax.tree.flatten(start)
    origin, edges = gram.flattened(start), np.cumsum([leaf.size for leaf in leaves])[:-1]
    stiffness = 0.1 / loss.values
    best: dict[str, np.ndarray | float] = {"loss": np.inf}

    def prior_at(point: np.ndarray) -> Prior:
        parts = zip(np.split(point, edges), leaves, strict=True)
        return jax.tree.unflatten(
            structure, [x.astype(leaf.dtype).reshape(leaf.shape) for x, leaf in parts]
        )

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, gradient = loss(prior_at(point))
        if not np.isfinite(value + gradient.sum()):
            if np.isinf(best["loss"]):
                raise gram.invalid(start, _fault(start, loss, value))
            return float(best["loss"]) + 1, np.zeros(len(point))  # The line search turns back.
        value += stiffness * np.square(point - origin).sum() / 2
        gradient += stiffness * (point - origin)
        if value < best["loss"]:
            best.update(loss=value, point=point.copy(), gradient=gradient)
        return value, gradient

    def after_step(_: np.ndarray) -> None:
        next(progress, None)
        if np.linalg.norm(best["gradient"]) <= _TOLERANCE:
            raise StopIteration

    options = {"maxiter": steps, "maxcor": 30, "maxls": 10, "ftol": 0, "gtol": 0}
    scipy.optimize.minimize(
        objective, origin, method="L-BFGS-B", jac=True, callback=after_step, options=options
    )
    list(progress)
    return prior_at(np.asarray(best["point"]))


def _fault(prior: Prior, loss: Loss, value: float) -> str:
    """Why a loss or its gradient is not finite."""
    if not np.isfinite(gram.values_at(prior, loss.lags)).all():
        return "gives NaN or infinite values"
    if np.isfinite(value):
        return "has a gradient of NaN, as a square root has at a lag of zero"
    return "is not positive definite"
