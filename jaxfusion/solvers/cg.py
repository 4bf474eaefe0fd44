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
    """Minimise a cost by conjugate gradients, with Jacobi's preconditioner.

    A step takes one product with each covariance, and it holds a few arrays like z. This is the
    solver for large problems. The arguments are those of `minimize`.
    """
    return solve(cost, _conjugate_gradients, dual, tolerance, max_steps)


class _State(NamedTuple):
    found: jax.Array
    remainder: jax.Array
    direction: jax.Array
    energy: jax.Array
    steps: jax.Array


def _conjugate_gradients(multiply: Map, like: jax.Array) -> Attempt:
    def step(state: _State) -> _State:
        image = multiply(state.direction)
        curvature = inner(state.direction, image)
        # Curvature that is not positive shows that H is no covariance. Stay, and stop.
        length = jnp.where(curvature > 0, state.energy / curvature, 0)
        remainder = state.remainder - length * image
        energy = jnp.where(curvature > 0, inner(remainder, remainder), 0)
        direction = remainder + energy / state.energy * state.direction
        found = state.found + length * state.direction
        return _State(found, remainder, direction, energy, state.steps + 1)

    def attempt(
        right_side: jax.Array, tolerance: jax.Array, max_steps: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        def unfinished(state: _State) -> jax.Array:
            return (state.energy > tolerance**2 * like.size) & (state.steps < max_steps)

        energy = inner(right_side, right_side)
        start = _State(jnp.zeros_like(like), right_side, right_side, energy, jnp.int32(0))
        end = jax.lax.while_loop(unfinished, step, start)
        return end.found, end.steps

    return attempt
