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


def correction(
    gap: jax.Array,
    in_time: jax.Array,
    in_space: jax.Array,
    active: jax.Array,
    correlation: Covariance,
) -> Solution:
    """Solve for the structured estimate less the diagonal one. It is zero at every measurement.

    Args:
        gap: b − a, (time, *space).
        in_time: the diagonal of Dt, which broadcasts to that.
        in_space: the diagonal of Ds, likewise.
        active: the points that take part, (time, *space). Each must have some variance.
        correlation: R. It needs only a `multiply`.
    """
    chex.assert_equal_shape([gap, active])
    # C and S are `scale` times these roots, which are small, so one array serves both.
    of_time, of_space = (Diagonal(x).colour(jnp.ones_like(x)) for x in (in_time, in_space))
    scale = jnp.where(active, jax.lax.rsqrt(jnp.where(active, in_time + in_space, 1)), 0)
    # Without the barrier, XLA works it out again at every step.
    scale = jax.lax.optimization_barrier(scale)
    right_side = scale * gap

    def correlated(root: jax.Array, x: jax.Array) -> jax.Array:
        return root * correlation.multiply(root * scale * x).astype(x.dtype)

    def multiply(x: jax.Array) -> jax.Array:
        """As a loop, its two terms share their code and their scratch memory."""

        def add(term: jax.Array, total: jax.Array) -> jax.Array:
            return total + scale * correlated(jnp.where(term == 0, of_time, of_space), x)

        return jax.lax.fori_loop(0, 2, add, jnp.zeros_like(x))

    def precondition(x: jax.Array) -> jax.Array:
        return jnp.where(scale > 0, inverse.multiply(x).astype(x.dtype), 0)

    def field(x: jax.Array) -> jax.Array:
        change = correlated(of_time, x) - in_time * scale * right_side
        return jnp.where((scale > 0) & (in_space > 0), change, 0)

    method = functools.partial(conjugate_directions, precondition=precondition)
    with jax.default_matmul_precision("highest"):
        inverse = rough_inverse(correlation)
        return solve_system(
            System(multiply, right_side, field),
            method,
            TOLERANCE[gap.dtype.name],
            MAX_STEPS,
            restart=not isinstance(correlation, Separable),  # Its nugget keeps it well conditioned.
        )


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
