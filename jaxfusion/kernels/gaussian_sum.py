"""Kriging's default kernel."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.pytrees import HIGHEST, Array, pytree
from jaxfusion.kernels.base import Kernel


@pytree(tag="jaxfusion.GaussianSum")
class GaussianSum(Kernel):
    """A sum of Gaussians, each with its own metric, that drift with the flow.

    A Gaussian is φ = exp(−½ |s|²) with s = L · lag, and is the covariance of some independent
    latent fields f. A variable is a mix Σ (a f + b · ∇f) of those fields and their first
    derivatives, which can express continuity and Taylor's hypothesis, and is positive definite
    whatever a and b are:

        cov(z_c, z_d) = φ Σ_f [(a_c − b_c · s)(a_d + b_d · s) + b_c · b_d]

    Attributes:
        drift: (axes,), the nodes that the flow crosses in a period. `tilt` lets each Gaussian
            depart from it.
        log_lengths: (Gaussian, 1 + axes), along time and each axis.
        tilt: (Gaussian, 1 + axes, 1 + axes), of which the part below the diagonal is used.
        log_amplitudes: (Gaussian,).
        mix: (Gaussian, variable, latent field, 2 + axes): a, then b.
    """

    drift: Array
    log_lengths: Array
    tilt: Array
    log_amplitudes: Array
    mix: Array

    @classmethod
    def initial(
        cls, lengths: ArrayLike, drift: ArrayLike = 0.0, variables: int = 1, gaussians: int = 6
    ) -> "GaussianSum":
        """Build a start for learning, whose Gaussians have scales spread around `lengths`.

        Args:
            lengths: (1 + axes,), in snapshot periods and then in nodes.
            drift: (axes,), or one number for all.
            variables: how many it couples.
            gaussians: how many it sums.

        Returns:
            A kernel of about unit variance.
        """
        lengths = np.asarray(lengths, float)
        size = len(lengths)
        scales = np.geomspace(0.3, 6, gaussians)
        latent = variables + (variables > 1)
        # With no derivatives at all the mix would stand on a saddle of the likelihood.
        mix = 0.15 * np.random.default_rng(0).normal(size=(gaussians, variables, latent, 1 + size))
        mix[..., 0] = np.eye(variables, latent)
        shares = np.minimum(scales, 1.5) ** 2
        return cls(
            np.broadcast_to(np.asarray(drift, float), size - 1).copy(),
            np.log(scales[:, None] * lengths),
            np.zeros((gaussians, size, size)),
            np.log(shares / shares.sum()) / 2,
            mix,
        )

    def __call__(self, lags: jax.Array) -> jax.Array:
        size = len(lags)
        moving = jnp.asarray(lags).at[1:].add(-jnp.asarray(self.drift)[:, None] * lags[0])
        metric = (jnp.eye(size) + jnp.tril(self.tilt, -1)) * jnp.exp(-self.log_lengths)[:, None]

        # Both the exponent and the bracket are quadratic in the lag, so two products give all.
        mix = self.mix * jnp.exp(self.log_amplitudes)[:, None, None, None]
        a, b = mix[..., :1], jnp.einsum("gcfi,gij->gcfj", mix[..., 1:], metric, precision=HIGHEST)
        left, right = jnp.concatenate([a, -b], -1), jnp.concatenate([a, b], -1)
        bracket = jnp.einsum("gcfi,gdfj->gcdij", left, right, precision=HIGHEST)
        bracket = bracket.at[..., 0, 0].add(
            jnp.einsum("gcfi,gdfi->gcd", mix[..., 1:], mix[..., 1:], precision=HIGHEST)
        )
        padded = jnp.pad(metric, ((0, 0), (0, 0), (1, 0)))
        exponent = -0.5 * jnp.einsum("gki,gkj->gij", padded, padded, precision=HIGHEST)

        factors = [jnp.ones_like(lags[0]), *moving]
        pairs = list(itertools.combinations_with_replacement(range(1 + size), 2))
        monomials = jnp.stack([factors[i] * factors[j] for i, j in pairs])
        rows, columns = np.array(pairs).T

        def evaluate(form: jax.Array) -> jax.Array:
            terms = form[..., rows, columns] + (rows != columns) * form[..., columns, rows]
            return jnp.tensordot(terms, monomials, 1, precision=HIGHEST)

        terms = jnp.exp(evaluate(exponent))[:, None, None] * evaluate(bracket)
        return sum(terms[1:], terms[0])
