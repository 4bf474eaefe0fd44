"""Any optax optimiser, on the gradient that autodiff gives."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion.cost import Cost
from jaxfusion.solvers.base import MARGIN, MAX_STEPS, Attempt, Solution, solve
from jaxfusion.solvers.descent import descend
from jaxfusion.solvers.nonlinear import Aim, Problem, Stop, solve_nonlinear
from jaxfusion.solvers.systems import Map

GAIN_A_RUN = 1e-3
"""The optimiser starts afresh when the gradient has fallen so far. The loss has then settled to
the square of this, which is about all that float32 can show to a line search."""


def minimize(
    cost: Cost,
    optimizer: optax.GradientTransformation | None = None,
    *,
    tolerance: float | None = None,
    max_steps: int = MAX_STEPS,
    dual: bool | None = None,
    start: ArrayLike | None = None,
) -> Solution:
    """Minimise a cost with optax, inside one compiled loop.

    The optimiser sees variables scaled to unit curvature and size, so a learning rate does not
    depend on the data's units. Gradients pass through the solution implicitly.

    A cost with a `Residual` or a Huber loss is minimised over w, where z = m + L w for its first
    term with no operator, whose target is m and whose covariance is L Lᵀ. It may have several
    minima, and this finds one that lies downhill of `start`.

    Args:
        cost: the sum of terms.
        optimizer: by default L-BFGS. Each new optimiser object compiles anew, so reuse one.
        tolerance: the `residual` to reach. The default is √ε: 3e-4 in float32, 1e-8 in float64.
        max_steps: the most updates to make.
        dual: whether to descend on the cost's Lagrange dual, which gives the same z and stays
            smooth where variances vanish, or on C(z) itself. The default is the dual if some
            term has no operator. A cost that is not quadratic has no dual.
        start: the z to start from if the cost is not quadratic. The default is m, or else zero.

    Returns:
        The solution, whose `value` has the cost's shape.

    >>> import jaxfusion as jf
    >>> cost = jf.fusion_cost(jnp.zeros(2), jnp.ones(2), jnp.eye(2), 3 * jnp.eye(2))
    >>> solution = minimize(cost)
    >>> bool(solution.converged), round(float(solution.value[0]), 3)
    (True, 0.25)
    """
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(
            f"expected an optax optimiser, got {type(optimizer).__name__}. "
            "Give one such as optax.lbfgs() or optax.adam(0.1)."
        )
    if not isinstance(cost, Cost) or cost.is_quadratic:
        return solve(cost, _Optimizing(optimizer), dual, tolerance, max_steps)
    if dual:
        raise InputError("a cost with a Residual or a Huber loss has no dual. Leave out dual=True.")
    return solve_nonlinear(cost, _Descending(optimizer), start, tolerance, max_steps)


@dataclasses.dataclass(frozen=True)
class _Optimizing:
    optimizer: optax.GradientTransformation | None

    def __call__(self, multiply: Map, like: jax.Array) -> Attempt:
        def quadratic(v: jax.Array, right_side: jax.Array) -> jax.Array:
            return (v * (multiply(v) / 2 - right_side)).sum()

        def attempt(
            right_side: jax.Array, tolerance: jax.Array, max_steps: jax.Array
        ) -> tuple[jax.Array, jax.Array]:
            found = descend(
                quadratic,
                jnp.zeros_like(like),
                right_side,
                self.optimizer,
                max_steps=max_steps,
                tolerance=jnp.maximum(tolerance, GAIN_A_RUN) * like.size**0.5,
            )
            return found.params, found.steps

        return attempt


@dataclasses.dataclass(frozen=True)
class _Descending:
    optimizer: optax.GradientTransformation | None

    def __call__(self, problem: Problem, start: jax.Array, aim: Aim, max_steps: jax.Array) -> Stop:
        value, gradient = jax.value_and_grad(problem.value)(start)
        first = jnp.linalg.norm(gradient)
        end = descend(
            lambda w, _: problem.value(w),
            start,
            optimizer=self.optimizer,
            max_steps=max_steps,
            tolerance=MARGIN * aim(first),
        )
        found = jnp.where(end.converged | (end.loss <= value), end.params, start)
        return Stop(found, end.steps, jnp.linalg.norm(jax.grad(problem.value)(found)), first)
