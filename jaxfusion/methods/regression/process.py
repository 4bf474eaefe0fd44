"""The Gaussian processes from the inputs to the modes' coefficients: their kernel and posterior."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxfusion._support.pytrees import Array, pytree

MOST_INDUCING = 1500
"""With more snapshots than this, the posterior is the subset-of-regressors approximation."""


@pytree(tag="jaxfusion.regression.Kernel")
class Kernel:
    """k(a, b) = 1 + linear aᵀWb + 1 / (1 + (a − b)ᵀW(a − b)), with W = diag(relevance).

    The last term is the rational quadratic kernel, with automatic relevance determination
    (Rasmussen and Williams 2006, sections 4.2 and 5.1). `noise` is the likelihood's variance.
    """

    relevance: Array
    linear: Array
    noise: Array

    def __call__(self, left: Any, right: Any) -> tuple[Any, Any]:
        """The kernel and the squared distance between rows, each (left, right)."""
        weighted = left * self.relevance
        inner = weighted @ right.T
        squares = (weighted * left).sum(1)[:, None] + right**2 @ self.relevance - 2 * inner
        squares = squares.__array_namespace__().maximum(squares, 0)
        return 1 + self.linear * inner + 1 / (1 + squares), squares


@pytree(tag="jaxfusion.regression.Processes")
class Processes:
    """The posterior means of one process for each region, which add up to the coefficients.

    Attributes:
        inputs: those of the training snapshots, or of a subset, (snapshot, input).
        kernels: the regions' kernels, stacked along a first axis.
        weights: (region, snapshot, mode).
    """

    inputs: Array
    kernels: Kernel
    weights: Array

    def __call__(
        self, inputs: jax.Array, trust: jax.Array, skipped: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Predict.

        Args:
            inputs: (instant, input).
            trust: a factor (instant, region) on each region's part.
            skipped: training snapshots (instant, any) that don't count as the nearest.

        Returns:
            The coefficients (instant, mode), and the squared distance (instant, region) to the
            nearest training snapshot.
        """
        counted = (skipped[..., None] != jnp.arange(len(self.inputs))).all(1)

        def add(total: jax.Array, region: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
            kernel, weights, factor = region
            covariance, squares = kernel(inputs, self.inputs)
            nearest = jnp.where(counted, squares, jnp.inf).min(1)
            return total + factor[:, None] * (covariance @ weights), nearest

        start = jnp.zeros((len(inputs), self.weights.shape[-1]), inputs.dtype)
        total, nearest = jax.lax.scan(add, start, (self.kernels, self.weights, trust.T))
        return total, nearest.T

    def recognise(self, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The training snapshot nearest to each input, and 1 if it is that very one, or else 0."""
        norms = (self.inputs**2).sum(1)
        nearest = (norms - 2 * inputs @ self.inputs.T).argmin(1)
        distance = ((inputs - self.inputs[nearest]) ** 2).sum(1) / (norms.mean() + 1e-12)
        return nearest, jnp.exp(-((distance / 3e-3) ** 2))


@dataclasses.dataclass(frozen=True)
class Posterior:
    """A process that is conditioned on its training set.

    Attributes:
        weights: (inducing snapshot, target). The mean is the kernel times these.
        fitted: the mean at each training snapshot, (snapshot, target).
        left_out: the mean at each, had it not been seen.
        run_left_out: the mean at each, had the run around it not been seen.
        nearest: the squared distance from each to the nearest that is not it or next to it.
    """

    weights: np.ndarray
    fitted: np.ndarray
    left_out: np.ndarray
    run_left_out: np.ndarray
    nearest: np.ndarray


def condition(
    kernel: Kernel, inputs: np.ndarray, targets: np.ndarray, inducing: np.ndarray, run: int = 1
) -> Posterior:
    """Condition on targets (snapshot, target), and cross-validate in closed form.

    With H the hat matrix, leaving out a set B turns its residuals r into (I − H)_BB⁻¹ r
    (Rasmussen and Williams 2006, sections 5.4.2 and 8.3.1).

    Args:
        kernel: the prior and the likelihood.
        inputs: (snapshot, input), in the order of time.
        targets: (snapshot, target).
        inducing: the snapshots that the posterior keeps. With all of them it is exact.
        run: how many successive snapshots `run_left_out` leaves out, with its own in the middle.
    """
    count = len(inputs)
    covariance, squares = kernel(inputs, inputs[inducing])
    squares[abs(np.arange(count)[:, None] - inducing) <= 1] = np.inf
    if len(inducing) == count:
        inverse = inverted(covariance, float(kernel.noise))
        weights = inverse @ targets
        residuals = kernel.noise * weights
        bands = [float(kernel.noise) * inverse.diagonal(lag) for lag in range(run)]
    else:
        lower = cholesky(covariance[inducing], 0.1 * float(kernel.noise))
        features = _solve(lower, covariance.T.astype(np.float64))
        # What the inducing snapshots cannot express of the prior acts as more noise.
        prior = 2 + kernel.linear * (inputs**2 @ kernel.relevance).mean()
        unexpressed = max(0.0, prior - np.einsum("ms,ms", features, features) / count)
        inner = cholesky(features @ features.T, float(kernel.noise + unexpressed))
        root = _solve(inner, features)
        projected = root @ targets
        residuals = targets - root.T @ projected
        weights = _solve(lower, _solve(inner, projected, "T"), "T")
        bands = [
            (lag == 0) - np.einsum("ms,ms->s", root[:, : count - lag], root[:, lag:])
            for lag in range(run)
        ]
    alone = residuals / bands[0][:, None]
    together = _without_runs(bands, residuals) if run > 1 else alone
    means = (targets - errors for errors in (residuals, alone, together))
    return Posterior(*(x.astype(np.float32) for x in (weights, *means, squares.min(1))))


def _without_runs(bands: list[np.ndarray], residuals: np.ndarray) -> np.ndarray:
    """Each snapshot's residual with the run around it left out, from the diagonals of I − H."""
    count, places = len(residuals), np.arange(len(bands))
    starts = np.clip(np.arange(count) - len(bands) // 2, 0, count - len(bands))
    table = np.stack([np.pad(band, (0, count - len(band))) for band in bands])
    firsts = starts[:, None, None] + np.minimum.outer(places, places)
    blocks = table[abs(places[:, None] - places), firsts]
    rows = np.linalg.inv(blocks)[np.arange(count), np.arange(count) - starts]
    together = np.zeros_like(residuals)
    for place in places:
        together += rows[:, place, None] * residuals[starts + place]
    return together


def cholesky(covariance: np.ndarray, noise: float) -> np.ndarray:
    """The lower factor of K + noise I in float64, with more noise if rounding calls for it."""
    for jitter in noise * 10.0 ** np.arange(8):
        matrix = covariance.astype(np.float64).T
        matrix[np.diag_indices(len(matrix))] += jitter
        lower, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if not failed:
            return lower
    raise np.linalg.LinAlgError("the kernel matrix is not positive definite")


def inverted(covariance: np.ndarray, noise: float) -> np.ndarray:
    """(K + noise I)⁻¹, in float64."""
    half, _ = scipy.linalg.lapack.dpotri(cholesky(covariance, noise), lower=True, overwrite_c=True)
    inverse = half + half.T
    inverse[np.diag_indices(len(half))] /= 2
    return inverse


def _solve(lower: np.ndarray, right: np.ndarray, trans: str = "N") -> np.ndarray:
    return scipy.linalg.solve_triangular(
        lower, right, trans, lower=True, overwrite_b=True, check_finite=False
    )
