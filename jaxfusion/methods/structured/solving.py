"""Σt (Σt + Σs)⁻¹ (b − a), for Σt = Dt^½ R Dt^½ and Σs = Ds^½ R Ds^½.

Scaled by (Dt + Ds)^½, the system is H = C R C + S R S, where C² + S² = I. If the ratio of the two
variances were the same everywhere, H would be R. It changes slowly within a correlation length, so
a rough R⁻¹ is a good preconditioner.
"""

import functools
import math

import chex
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

from jaxfusion.covariances import Covariance, Dense, Diagonal, Kronecker, Scaled, Spectral
from jaxfusion.covariances.dense import as_covariance
from jaxfusion.methods.structured.separable import Separable
from jaxfusion.solvers.base import Solution, solve_system
from jaxfusion.solvers.cg import conjugate_directions
from jaxfusion.solvers.systems import System

TOLERANCE = {"float32": 2e-2, "float64": 1e-6}
"""Of the residual, relative to b − a. The solver aims ten times lower."""
MAX_STEPS = 5000
NUGGET = 0.03
"""What a rough inverse adds along each axis, as a share of the variance. The ratio of the variances
is not smooth, so H is never as near to singular as a smooth R is."""
LARGEST_INVERTED = 2048


def correlated_update(
    gap: jax.Array,
    in_time: jax.Array,
    in_space: jax.Array,
    correlation: Covariance,
) -> Solution:
    """Solve for ẑ − a. A point where both variances vanish takes no part.

    Args:
        gap: b − a, (time, *space).
        in_time: the diagonal of Dt, likewise.
        in_space: the diagonal of Ds, likewise.
        correlation: R. It needs only a `multiply`.
    """
    chex.assert_equal_shape([gap, in_time, in_space])
    total = in_time + in_space
    active = total > 0
    total = jnp.where(active, total, 1)
    cosine, sine = (Diagonal(part / total).colour(active) for part in (in_time, in_space))
    # Without the barrier, XLA works these out again at every step.
    cosine, sine, active = jax.lax.optimization_barrier((cosine, sine, active))

    def between(weights: jax.Array, x: jax.Array) -> jax.Array:
        return weights * correlation.multiply(weights * x).astype(x.dtype)

    def precondition(x: jax.Array) -> jax.Array:
        return jnp.where(active, inverse.multiply(x).astype(x.dtype), 0)

    system = System(
        lambda x: between(cosine, x) + between(sine, x),
        jnp.where(active, gap * jax.lax.rsqrt(total), 0),
        lambda x: jnp.sqrt(total) * between(cosine, x),
    )
    method = functools.partial(conjugate_directions, precondition=precondition)
    with jax.default_matmul_precision("highest"):
        inverse = rough_inverse(correlation)
        return solve_system(system, method, TOLERANCE[gap.dtype.name], MAX_STEPS)


def rough_inverse(correlation: Covariance) -> Covariance:
    """A positive definite matrix near a multiple of R⁻¹, or the identity if none is cheap."""
    shape = tuple(correlation.shape)
    match correlation:
        case Separable():
            return correlation.rough_inverse()
        case Kronecker(factors=factors):
            return Kronecker(*map(rough_inverse, factors))
        case Scaled(variances=variances, correlation=inner):
            precisions = 1 / (variances + NUGGET * jnp.mean(variances))
            return Scaled(precisions, rough_inverse(as_covariance(inner)))
        case Spectral(power=power, axes=axes):
            return Spectral(1 / (power + NUGGET ** len(axes or shape) * power.mean()), axes)
    if isinstance(correlation, Diagonal) or math.prod(shape) > LARGEST_INVERTED:
        return Diagonal(1.0).over(shape)
    matrix = correlation.as_matrix()
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    nugget = NUGGET ** len(shape) * jnp.diagonal(matrix).mean()
    return Dense(cho_solve(cho_factor(matrix + nugget * identity), identity)).over(shape)
