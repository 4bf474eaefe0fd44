"""The Gaussian density of zero-mean samples, as a function of their covariance.

For samples y of covariance K, whose mean of y yᵀ is S, the negative log-likelihood of one sample is
(log det K + tr K⁻¹S) / 2, apart from a constant (Rasmussen and Williams 2006, equation 5.8).
"""

import jax
import jax.numpy as jnp

from jaxfusion._support.pytrees import HIGHEST, Array


def negative_log_likelihood(
    covariance: Array, moments: Array, observed: Array | None = None
) -> jax.Array:
    """Return (log det K + tr K⁻¹S) / 2n, the negative log-likelihood of one of the n points.

    Args:
        covariance: K, (point, point), with the noise on its diagonal.
        moments: S, (point, point).
        observed: (point,), false for the points that only pad the matrices to a common size.

    Returns:
        A scalar, which is NaN if K is not positive definite.
    """
    log_determinant, misfit = _terms_per_point(covariance, moments, observed)
    return (log_determinant + misfit) / 2


def profile_negative_log_likelihood(
    covariance: Array, moments: Array, observed: Array | None = None
) -> jax.Array:
    """Return `negative_log_likelihood` of the covariance a K, at the best amplitude a.

    That amplitude is a = tr K⁻¹S / n. The arguments are those of `negative_log_likelihood`.
    """
    log_determinant, amplitude = _terms_per_point(covariance, moments, observed)
    return (log_determinant + jnp.log(amplitude + jnp.finfo(amplitude.dtype).tiny) + 1) / 2


def padded_size(size: int, least: int = 32) -> int:
    """Round a size up to 2ᵏ or 1.5 × 2ᵏ, so that problems of similar size share a compilation."""
    power = 1 << (max(size, least) - 1).bit_length()
    return 3 * power // 4 if max(size, least) <= 3 * power // 4 else power


def _terms_per_point(
    covariance: Array, moments: Array, observed: Array | None
) -> tuple[jax.Array, jax.Array]:
    """Return log det K / n and tr K⁻¹S / n. A padding point has unit variance and no data."""
    covariance, moments = jnp.asarray(covariance), jnp.asarray(moments, covariance.dtype)
    count = jnp.asarray(len(covariance))
    if observed is not None:
        both = observed[:, None] & observed
        covariance = jnp.where(both, covariance, jnp.eye(len(both), dtype=covariance.dtype))
        moments, count = jnp.where(both, moments, 0), jnp.maximum(observed.sum(), 1)
    log_determinant, misfit = _terms(covariance, moments)
    return log_determinant / count, misfit / count


@jax.custom_jvp
def _terms(covariance: jax.Array, moments: jax.Array) -> tuple[jax.Array, jax.Array]:
    log_determinant, precision = _inverted(covariance)
    return log_determinant, (precision * moments).sum()


@_terms.defjvp
def _terms_and_tangents(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    """Use d log det K = tr K⁻¹dK and dK⁻¹ = −K⁻¹ dK K⁻¹.

    These take two matrix products, where differentiating the factorisation takes many solves.
    """
    (covariance, moments), (d_covariance, d_moments) = primals, tangents
    log_determinant, precision = _inverted(covariance)
    weighted = jnp.matmul(precision, moments, precision=HIGHEST)
    sandwich = jnp.matmul(weighted, precision, precision=HIGHEST)
    d_misfit = (precision * d_moments).sum() - (sandwich * d_covariance).sum()
    return (log_determinant, jnp.trace(weighted)), ((precision * d_covariance).sum(), d_misfit)


def _inverted(covariance: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return log det K and K⁻¹."""
    lower = jnp.linalg.cholesky(covariance)
    identity = jnp.eye(len(lower), dtype=lower.dtype)
    whitening = jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
    precision = jnp.matmul(whitening.T, whitening, precision=HIGHEST)
    return 2 * jnp.log(jnp.diagonal(lower)).sum(), precision
