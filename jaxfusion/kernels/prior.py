"""The Gaussian process that kriging learns for one region of the field."""

import jax
import jax.numpy as jnp

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.kernels.base import Kernel, evaluated

NOISE_FLOOR = 2e-5
"""No sensor is trusted beyond this share of the variance, which keeps float32 weights sound."""

_SAME_PLACE = 1e-4


@pytree(tag="jaxfusion.Prior")
class Prior(Kernel):
    """A kernel that drifts with the flow, with white fine structure and the sensors' noise.

    At a lag τ in time and ξ in space, the flow's covariance is k(τ, ξ − drift · τ), plus the nugget
    where both are zero. Variances are shares of the local variance of the flow.

    Attributes:
        kernel: the kernel k.
        log_nugget: (variable,), the variance of structure that is part of the flow, but is finer
            than the grid.
        log_noise: (2, variable), the variance of the noise of the snapshots and of the probes.
        drift: (axes,), the nodes that the flow crosses in a snapshot period.
    """

    kernel: Kernel
    log_nugget: Array
    log_noise: Array
    drift: Array | float = 0.0

    def __call__(self, lags: jax.Array) -> jax.Array:
        """Return the flow's covariance (variable, variable, count) at lags (1 + axes, count)."""
        if jnp.ndim(self.log_nugget) != 1 or jnp.shape(self.log_noise) != (2, len(self.log_nugget)):
            raise InputError(
                f"the kernel Prior has a log_noise of shape {jnp.shape(self.log_noise)}, and a "
                f"log_nugget of {jnp.shape(self.log_nugget)}. Give (2, variables) and (variables,)."
            )
        lags = jnp.asarray(lags, float)
        carried = lags[1:] - jnp.reshape(self.drift, (-1, 1)) * lags[0]
        values = evaluated(self.kernel, jnp.concatenate([lags[:1], carried]), len(self.log_nugget))
        unit = jnp.eye(len(self.log_nugget))[..., None]
        nugget = unit * jnp.exp(self.log_nugget)[:, None] * (abs(lags) < _SAME_PLACE).all(0)
        return (unit * values if values.ndim == 1 else values) + nugget

    @property
    def noise(self) -> jax.Array:
        """(2, variable), the variance of the noise of the snapshots and of the probes."""
        return NOISE_FLOOR + jnp.exp(self.log_noise)
