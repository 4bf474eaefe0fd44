"""The posterior variance at a point, given those of many measurements that tell most about it."""

import chex
import jax
import jax.numpy as jnp

from jaxfusion._support.pytrees import HIGHEST
from jaxfusion.kernels import Prior

_LEAST_NOISE = 1e-4
"""It keeps the factorisation sound in float32."""


def posterior_variance(prior: Prior, lags: jax.Array, noise: jax.Array, count: int) -> jax.Array:
    """Condition on `count` measurements, each time on the one that takes most off the variance.

    This is a partial Cholesky factorisation, pivoted for the point. Leaving measurements out can
    only raise the variance, so the result is an upper bound, and is exact if none is left out.

    Args:
        prior: the flow's covariance.
        lags: (1 + axes, place), from the point to each place in time and space.
        noise: (variable, place), the variance of each measurement, and infinity if there is none.
        count: how many measurements to condition on.

    Returns:
        The variance (variable,) that is left at the point.
    """
    chex.assert_equal_shape_suffix([lags, noise], 1)
    variables, places = noise.shape
    own = prior(jnp.zeros_like(lags[:, :1]))[..., 0].diagonal()

    def condition(step: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        factor, cross, spread, left = state
        best = jnp.argmax(jnp.square(cross).sum(0) / spread)
        variable, place = jnp.divmod(best, places)
        column = prior(lags - lags[:, place, None])[:, variable].ravel()
        scale = jax.lax.rsqrt(spread[best])
        row = (column - jnp.matmul(factor[:, best], factor, precision=HIGHEST)) * scale
        told = cross[:, best] * scale
        spread = jnp.maximum(spread - row**2, _LEAST_NOISE).at[best].set(jnp.inf)
        return factor.at[step].set(row), cross - told[:, None] * row, spread, left - told**2

    cross = prior(-lags).reshape(variables, -1)
    spread = (own[:, None] + jnp.maximum(noise, _LEAST_NOISE)).ravel()
    start = jnp.zeros((count, noise.size)), cross, spread, own
    return jnp.maximum(jax.lax.fori_loop(0, count, condition, start)[-1], 0)


@jax.jit(static_argnames="count")
def posterior_variances(
    priors: Prior, numbers: jax.Array, lags: jax.Array, noise: jax.Array, count: int
) -> jax.Array:
    """The same (point, variable) at many points, each under one of some stacked `priors`."""

    def at_point(point: tuple[jax.Array, ...]) -> jax.Array:
        number, own_lags, own_noise = point
        prior = jax.tree.map(lambda leaf: leaf[number], priors)
        return posterior_variance(prior, own_lags, own_noise, count)

    return jax.lax.map(at_point, (numbers, lags, noise))
