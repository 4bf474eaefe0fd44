"""The analytic solution."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve

from jaxfusion._support.errors import InputError
from jaxfusion.cost import Cost, Term
from jaxfusion.covariances import Diagonal
from jaxfusion.solvers.base import Attempt, Solution, solve
from jaxfusion.solvers.systems import Map

LARGEST = 2**14
"""The most unknowns that are solved densely. Their matrix takes 1 GiB in float32."""
REFINEMENTS = 5


def closed_form(cost: Cost, *, tolerance: float | None = None) -> Solution:
    """Minimise a cost by its formula: for `fusion_cost`, ẑ = a + Σt (Σt + Σs)⁻¹ (b − a).

    With diagonal covariances and no operators, it works point by point at any size. Otherwise
    it factors a dense matrix.

    Args:
        cost: the sum of Gaussian terms. Unless it is diagonal, it may have 16,384 unknowns.
        tolerance: the `residual` to refine the answer to, with the default of `minimize`.

    Returns:
        The solution, whose `value` has the cost's shape.

    >>> import jaxfusion as jf
    >>> cost = jf.fusion_cost(jnp.zeros(2), jnp.ones(2), Diagonal(1.0), Diagonal(jnp.array([3, 0])))
    >>> closed_form(cost).value.tolist()
    [0.25, 1.0]
    """
    if isinstance(cost, Cost) and all(
        isinstance(term, Term) and term.operator is None and isinstance(term.covariance, Diagonal)
        for term in cost.terms
    ):
        # Either form is then diagonal, and so scales to H = I. The dual one is for two terms.
        return solve(cost, _pointwise, len(cost.terms) == 2, tolerance, REFINEMENTS)
    return solve(cost, _cholesky, None, tolerance, REFINEMENTS)


def _pointwise(multiply: Map, like: jax.Array) -> Attempt:
    return lambda right_side, tolerance, max_steps: (right_side, jnp.int32(1))


def _cholesky(multiply: Map, like: jax.Array) -> Attempt:
    if like.size > LARGEST:
        raise InputError(
            f"the closed form would factor a dense matrix of {like.size} rows, and its limit is "
            f"{LARGEST}. Use conjugate_gradients, or a smaller problem."
        )
    factor = cho_factor(jax.vmap(multiply)(jnp.eye(like.size, dtype=like.dtype)))
    return lambda right_side, tolerance, max_steps: (cho_solve(factor, right_side), jnp.int32(1))
