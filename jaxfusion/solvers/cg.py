"""Matrix-free preconditioned conjugate gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxfusion.cost import Cost
from jaxfusion.solvers.base import MAX_STEPS, Attempt, Solution, inner, solve
from jaxfusion.solvers.systems import Map


def conjugate_gradients(
    cost: Cost,
    *,
    tolerance: float | None = None,
    max_steps: int = MAX_STEPS,
    dual: bool | None = None,
) -> Solution:
    """Minimise a cost by conjugate gradients (Hestenes and Stiefel 1952), with Jacobi's scaling.

    A step takes one product with each covariance, and it holds a few arrays like z. This is the
    solver for large problems.

    Args:
        cost: the sum of Gaussian terms.
        tolerance: the `residual` to reach. The default is √ε: 3e-4 in float32, 1e-8 in float64.
        max_steps: the most iterations to make.
        dual: whether to solve the cost's Lagrange dual, as in `minimize`.

    Returns:
        The solution, whose `value` has the cost's shape.
    """
    return solve(cost, conjugate_directions, dual, tolerance, max_steps)


class _State(NamedTuple):
    found: jax.Array
    remainder: jax.Array
    direction: jax.Array
    energy: jax.Array
    squared_norm: jax.Array
    steps: jax.Array


def conjugate_directions(
    multiply: Map, like: jax.Array, precondition: Map = lambda x: x
) -> Attempt:
    """The iteration of Hestenes and Stiefel (1952). `precondition` is roughly H⁻¹, to a factor."""

    def step(state: _State) -> _State:
        steepest = precondition(state.remainder)
        unchanged = steepest is state.remainder
        energy = state.squared_norm if unchanged else inner(state.remainder, steepest)
        direction = steepest + energy / state.energy * state.direction
        image = multiply(direction)
        curvature = inner(direction, image)
        # Curvature that is not positive shows that H is no covariance. Stay, and stop.
        length = jnp.where(curvature > 0, energy / curvature, 0)
        remainder = state.remainder - length * image
        squared_norm = jnp.where(curvature > 0, inner(remainder, remainder), 0)
        found = state.found + length * direction
        return _State(found, remainder, direction, energy, squared_norm, state.steps + 1)

    def attempt(
        right_side: jax.Array, tolerance: jax.Array, max_steps: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        def unfinished(state: _State) -> jax.Array:
            return (state.squared_norm > tolerance**2 * like.size) & (state.steps < max_steps)

        zeros, size = jnp.zeros_like(like), inner(right_side, right_side)
        start = _State(zeros, right_side, zeros, size, size, jnp.int32(0))
        end = jax.lax.while_loop(unfinished, step, start)
        return end.found, end.steps

    return attempt
