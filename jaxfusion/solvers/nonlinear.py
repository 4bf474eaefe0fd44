"""What the solvers of a nonlinear cost share: its variables, and the gradients of its minimum.

The first term with no operator is the background, with target m and covariance L Lᵀ. In the
variables w of z = m + L w it costs ½ ‖w‖², so it is never inverted and its variances may vanish.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion.cost import Cost, Residual, Term, mismatch, penalty
from jaxfusion.covariances.checks import require_finite
from jaxfusion.covariances.dense import as_covariance
from jaxfusion.solvers.base import Solution, checked_tolerance, reported, solve_system
from jaxfusion.solvers.cg import conjugate_directions
from jaxfusion.solvers.systems import Map, System


@dataclasses.dataclass(frozen=True)
class Problem:
    """A cost in the variables w.

    Attributes:
        field: z, given w.
        variables: w, given z.
        whitened: the whitened mismatch of each term, given w.
        losses: the loss of each term.
    """

    field: Map
    variables: Map
    whitened: Callable[[jax.Array], list[jax.Array]]
    losses: tuple[str, ...]

    def value(self, w: jax.Array) -> jax.Array:
        return self.total(self.whitened(w))

    def total(self, whitened: list[jax.Array]) -> jax.Array:
        return jnp.stack(list(map(penalty, whitened, self.losses))).sum()


class Stop(NamedTuple):
    """Where a solver stopped, its steps, and the gradient's norm there and at its start."""

    found: jax.Array
    steps: jax.Array
    slope: jax.Array
    first_slope: jax.Array


Aim = Callable[[jax.Array], jax.Array]
"""From the norm of the gradient at the start, to the norm that counts as converged."""
Search = Callable[[Problem, jax.Array, Aim, jax.Array], Stop]
"""A solver proper. It is given the first w and a limit on its steps, and must be hashable."""


def solve_nonlinear(
    cost: Cost, search: Search, start: ArrayLike | None, tolerance: float | None, max_steps: int
) -> Solution:
    """Run a solver, and warn if it fails."""
    tolerance = checked_tolerance(cost, tolerance, max_steps)
    if start is not None:
        require_finite(start, "the start")
        if (start := jnp.asarray(start, cost.dtype)).shape != cost.shape:
            raise InputError(f"the start has shape {start.shape}, but z has shape {cost.shape}.")
    return reported(_solve(cost, search, start, tolerance, max_steps), tolerance)


@functools.partial(jax.jit, static_argnames="search")
def _solve(
    cost: Cost, search: Search, start: jax.Array | None, tolerance: float, max_steps: int
) -> Solution:
    def find(gradient: Map, first: jax.Array) -> tuple[jax.Array, jax.Array]:
        # A start at the minimum has no gradient to reduce, so that at w = 0 sets the scale too.
        at_zero = 0 if start is None else jnp.linalg.norm(gradient(jnp.zeros_like(first)))
        least = jnp.where(jnp.isfinite(at_zero), at_zero, 0)
        stop = search(
            problem, first, lambda x: tolerance * jnp.maximum(x, least), jnp.asarray(max_steps)
        )
        residual = jnp.where(stop.slope == 0, 0, stop.slope / jnp.maximum(stop.first_slope, least))
        return stop.found, jnp.stack([stop.steps.astype(first.dtype), residual])

    def invert(hessian: Map, right_side: jax.Array) -> jax.Array:
        system = System(hessian, right_side, lambda change: change)
        return solve_system(system, conjugate_directions, tolerance, max_steps).value

    with jax.default_matmul_precision("highest"):
        problem = _problem(cost)
        first = jnp.zeros(cost.shape, cost.dtype) if start is None else problem.variables(start)
        # The minimum is a root of ∇C, so its derivative is one solve with the whole Hessian.
        found, (steps, residual) = jax.lax.custom_root(
            jax.grad(problem.value), first, find, invert, has_aux=True
        )
        value = problem.field(found)
    converged = (residual <= tolerance) & jnp.isfinite(value).all()
    return Solution(value, converged, steps.astype(jnp.int32), residual)


def _problem(cost: Cost) -> Problem:
    zero = jnp.zeros(cost.shape, cost.dtype)
    direct = [isinstance(term, Term) and term.operator is None for term in cost.terms]
    background = direct.index(True) if any(direct) else None

    def factored(linear: Map, like: jax.Array) -> Map:
        """Linearising factors a covariance once, outside the solver's loop."""
        return jax.linearize(lambda x: linear(x).astype(cost.dtype), like)[1]

    def whitening(term: Term | Residual) -> Map:
        like = jnp.zeros(jax.eval_shape(mismatch, term, zero).shape, cost.dtype)
        return factored(as_covariance(term.covariance).over(like.shape).whiten, like)

    others = {k: whitening(term) for k, term in enumerate(cost.terms) if k != background}
    field: Map = jnp.asarray
    variables: Map = jnp.asarray
    if background is not None:
        term = cost.terms[background]
        covariance = as_covariance(term.covariance).over(cost.shape)
        mean, colour = -mismatch(term, zero), factored(covariance.colour, zero)

        def field(w: jax.Array) -> jax.Array:
            return mean + colour(w)

        def variables(z: jax.Array) -> jax.Array:
            return covariance.whiten(z - mean).astype(cost.dtype)

    def whitened(w: jax.Array) -> list[jax.Array]:
        z = field(w)
        return [others[k](mismatch(t, z)) if k in others else w for k, t in enumerate(cost.terms)]

    return Problem(field, variables, whitened, tuple(term.loss for term in cost.terms))
