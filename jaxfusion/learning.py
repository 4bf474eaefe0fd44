"""Learning a covariance's parameters. `descend` minimises any other loss."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from jaxfusion._support.errors import InputError, warn
from jaxfusion.covariances.base import floating
from jaxfusion.covariances.checks import require_finite
from jaxfusion.covariances.dense import as_covariance, check_covariance
from jaxfusion.solvers import descent
from jaxfusion.solvers.base import check_limits
from jaxfusion.solvers.descent import Descent

__all__ = ["Descent", "descend", "learn"]

descend = jax.jit(descent.descend, static_argnames=("loss", "optimizer"))


def learn(
    build: Callable[[Any], Any],
    params: Any,
    samples: Any,
    optimizer: optax.GradientTransformation | None = None,
    *,
    max_steps: int = 200,
    tolerance: float = 1e-3,
) -> Descent:
    """Find the parameters under which samples of zero mean are most likely.

    The loss is −log N(samples; 0, Σ) for each value, so `tolerance` suits any amount of data.

    Args:
        build: makes Σ from the parameters. Every real value should give a valid covariance,
            so hold variances and lengths as logarithms.
        params: a pytree to start from.
        samples: independent draws, (count, *shape). If this is a dict or a tuple of such arrays,
            as for snapshots and probes that share parameters, `build` returns one like it.
        optimizer: by default L-BFGS.
        max_steps: the most updates to make.
        tolerance: the norm of the gradient at which to stop.

    Returns:
        Where it stopped, with `params` laid out as they were given.

    >>> from jaxfusion.covariances import Diagonal
    >>> found = learn(lambda log: Diagonal(jnp.exp(log)), 0.0, jnp.array([[3.0], [-3.0]]))
    >>> round(float(jnp.exp(found.params)), 1)
    9.0
    """
    check_limits(tolerance, max_steps)
    if not jax.tree.leaves(params) or not jax.tree.leaves(samples):
        raise InputError("there is nothing to learn, or to learn from. Give params and samples.")
    for draws in jax.tree.leaves(samples):
        require_finite(draws, "the samples")
    samples = jax.tree.map(floating, samples)
    for covariance, draws in _paired(build(params), samples):
        if not draws.ndim or not draws.size:
            raise InputError(f"the samples have shape {draws.shape}. Give (count, *shape).")
        check_covariance(covariance, draws.shape[1:])
    found = descend(
        _NegativeLogLikelihood(build),
        params,
        samples,
        optimizer,
        max_steps=max_steps,
        tolerance=tolerance,
    )
    if not isinstance(found.converged, jax.core.Tracer) and not found.converged:
        warn(
            f"learning did not converge in {found.steps} steps. Allow more, start nearer the "
            "answer, or give the covariance a nugget."
        )
    return found


@dataclasses.dataclass(frozen=True)
class _NegativeLogLikelihood:
    """The negative log-likelihood of a value. It equals another with the same `build`."""

    build: Callable[[Any], Any]

    def __call__(self, params: Any, samples: Any) -> jax.Array:
        densities = [
            jax.vmap(covariance.over(draws.shape[1:]).log_density)(draws).sum()
            for covariance, draws in _paired(self.build(params), samples)
        ]
        return -jnp.stack(densities).sum() / float(optax.tree.size(samples))


def _paired(covariances: Any, samples: Any) -> list[tuple[Any, jax.Array]]:
    pairs = []
    try:
        jax.tree.map(lambda draws, given: pairs.append((given, draws)), samples, covariances)
    except ValueError:
        raise InputError(
            f"the samples are laid out as {jax.tree.structure(samples)}. "
            "Build one covariance for each of their arrays."
        ) from None
    return [(as_covariance(given), draws) for given, draws in pairs]
