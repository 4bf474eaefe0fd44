"""Kriging's default kernel."""

import functools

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
        mix: (Gaussian, variable, latent field, 2 + axes), the coefficient a and then the vector b.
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
            variables: the number of variables that the kernel couples.
            gaussians: the number of Gaussians in the sum.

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
        moving = lags - jnp.pad(self.drift, (1, 0))[:, None] * lags[0]
        metric = (jnp.eye(size) + jnp.tril(self.tilt, -1)) * jnp.exp(-self.log_lengths)[:, None]
        mix = self.mix * jnp.exp(self.log_amplitudes)[:, None, None, None]
        einsum = functools.partial(jnp.einsum, precision=HIGHEST)

        # The exponent and the bracket are quadratic forms in (1, lag), so two products give all.
        constant = np.eye(1 + size, dtype=np.int8)[0]
        metric, corner = jnp.pad(metric, ((0, 0), (1, 0), (1, 0))), np.diag(constant)
        exponent = -0.5 * einsum("gki,gkj->gij", metric, metric)
        plus = einsum("gcfi,gij->gcfj", mix, metric + corner)  # a + b · s.
        slopes = einsum("gcfi,gdfi->gcd", mix * (1 - constant), mix)  # b · b.
        bracket = einsum("gcfi,gdfj->gcdij", plus * (2 * constant - 1), plus)
        bracket += slopes[..., None, None] * corner

        factors, (rows, columns) = [jnp.ones_like(lags[0]), *moving], np.triu_indices(1 + size)
        monomials = jnp.stack([factors[i] * factors[j] for i, j in zip(rows, columns, strict=True)])
        folding = np.zeros((len(rows), 1 + size, 1 + size), np.int8)
        folding[range(len(rows)), rows, columns] = folding[range(len(rows)), columns, rows] = 1

        def evaluate(form: jax.Array) -> jax.Array:
            return einsum("...m,ml->...l", einsum("...ij,mij->...m", form, folding), monomials)

        terms = jnp.exp(evaluate(exponent))[:, None, None] * evaluate(bracket)
        return sum(terms[1:], terms[0])
