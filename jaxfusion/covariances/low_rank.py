"""A few coherent modes, and independent noise."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import HIGHEST, Array, pytree
from jaxfusion.covariances.base import Covariance, floating
from jaxfusion.covariances.checks import require_broadcast, require_finite, require_positive
from jaxfusion.operators.base import Shape


@pytree(tag="jaxfusion.LowRank")
class LowRank(Covariance):
    """Σ = U Uᵀ + D, low rank plus diagonal. With r modes, a product costs n r and a solve n r².

    With V = D^-½ U and C Cᵀ = I + VᵀV, a square root is L = D^½ (I + V (I + C)⁻¹ Vᵀ), and
    Woodbury's identity inverts it. It needs no eigenvectors, so it stays differentiable when modes
    vanish or have equal energy.

    Attributes:
        modes: the columns of U, as (r, *shape). They need not be orthogonal.
        variances: the diagonal of D, positive. They broadcast to `shape`.
    """

    modes: Array
    variances: Array | float

    @property
    def shape(self) -> Shape:
        return np.shape(self.modes)[1:]

    def multiply(self, x: jax.Array) -> jax.Array:
        modes = floating(self.modes)
        return _combine(modes, _project(modes, x)) + self.variances * x

    def diagonal(self) -> jax.Array:
        return jnp.square(floating(self.modes)).sum(0) + self.variances

    def colour(self, x: jax.Array) -> jax.Array:
        modes, _, shifted = self._factors()
        amplitudes = solve_triangular(shifted, _project(modes, x), lower=True)
        return jnp.sqrt(self.variances) * (x + _combine(modes, amplitudes))

    def whiten(self, x: jax.Array) -> jax.Array:
        modes, root, shifted = self._factors()
        x = x / jnp.sqrt(self.variances)
        amplitudes = solve_triangular(root, _project(modes, x), lower=True)
        return x - _combine(modes, solve_triangular(shifted, amplitudes, lower=True, trans="T"))

    def log_determinant(self) -> jax.Array:
        _, root, _ = self._factors()
        noise = jnp.broadcast_to(jnp.log(self.variances), self.shape)
        return 2 * jnp.log(jnp.diagonal(root)).sum() + noise.sum()

    def check(self) -> None:
        if not self.shape:
            raise InputError(
                f"the modes have shape {np.shape(self.modes)}. Give them as (count, *shape)."
            )
        require_finite(self.modes, "the modes")
        require_broadcast(self.variances, self.shape, "the variances")
        require_positive(self.variances, "the variances")

    def _factors(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        """V, C and I + C."""
        modes = floating(self.modes) / jnp.sqrt(self.variances)
        identity = jnp.eye(len(modes), dtype=modes.dtype)
        root = jnp.linalg.cholesky(identity + jax.vmap(_project, (None, 0))(modes, modes))
        return modes, root, identity + root


def _project(modes: jax.Array, x: jax.Array) -> jax.Array:
    chex.assert_shape(x, modes.shape[1:])
    return jnp.tensordot(modes, x, x.ndim, precision=HIGHEST)


def _combine(modes: jax.Array, amplitudes: jax.Array) -> jax.Array:
    return jnp.tensordot(amplitudes, modes, 1, precision=HIGHEST)
