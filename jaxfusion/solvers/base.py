"""What the solvers share: the result, restarts on the true residual, and implicit gradients."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.pytrees import HIGHEST, pytree
from jaxfusion.cost import Cost, misfits
from jaxfusion.operators.linearity import is_linear
from jaxfusion.solvers.systems import Map, System, linear_system

MAX_STEPS = 10_000
MARGIN = 0.1
"""Solvers aim at this share of the tolerance, and settle for less if rounding stops them."""

Attempt = Callable[[jax.Array, jax.Array, jax.Array], tuple[jax.Array, jax.Array]]
"""From b with an rms of 1, a relative tolerance and a step limit, to v ≈ H⁻¹ b and its steps."""
Method = Callable[[Map, jax.Array], Attempt]
"""A solver proper. It is given H as a function, and an array like b. It must be hashable."""


@pytree(tag="jaxfusion.Solution")
class Solution:
    """The result of every solver.

    Attributes:
        value: the field z, in the cost's shape. After a failure, it is the best one that was found.
        converged: whether `residual` is within the tolerance, and `value` is finite.
        steps: the number of iterations.
        residual: the norm of the gradient in the solver's scaled variables, computed afresh at
            the end, as a share of what it was at the start.
    """

    value: jax.Array
    converged: jax.Array
    steps: jax.Array
    residual: jax.Array


def solve(
    cost: Cost, method: Method, dual: bool | None, tolerance: float | None, max_steps: int
) -> Solution:
    """Run a solver of linear systems on a quadratic cost."""
    tolerance = checked_tolerance(cost, tolerance, max_steps)
    if not cost.is_quadratic:
        raise InputError(
            "this solver is for linear terms with squared losses, and the cost has a Residual or "
            "a Huber loss. Use jaxfusion.minimize or jaxfusion.gauss_newton."
        )
    return reported(_solve(cost, method, dual, tolerance, max_steps), tolerance)


def checked_tolerance(cost: Cost, tolerance: float | None, max_steps: int) -> float:
    """Check a solver's arguments, and return the tolerance, whose default is √ε."""
    if not isinstance(cost, Cost):
        raise InputError(f"expected a Cost, got {type(cost).__name__}. See jaxfusion.fusion_cost.")
    if tolerance is None:
        tolerance = float(jnp.finfo(cost.dtype).eps) ** 0.5
    check_limits(tolerance, max_steps)
    return tolerance


def reported(solution: Solution, tolerance: float) -> Solution:
    """Warn if a solve failed. Under a JAX transformation only `converged` can tell."""
    if not isinstance(solution.converged, jax.core.Tracer) and not solution.converged:
        warn(
            f"the solve did not converge: after {solution.steps} steps its residual is "
            f"{solution.residual:.2g}, and the tolerance {tolerance:.2g}. Allow more steps, add a "
            "nugget to a nearly singular covariance, or work in float64."
        )
    return solution


def check_limits(tolerance: float, max_steps: int) -> None:
    """Refuse a limit that is no number from zero up. A traced one has no value to look at."""
    for name, value in (("tolerance", tolerance), ("max_steps", max_steps)):
        if isinstance(value, jax.core.Tracer):
            continue
        if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu" or not value >= 0:
            raise InputError(f"{name} is {value!r}. Give a number from 0 up.")


@functools.partial(jax.jit, static_argnames=("method", "dual"))
def _solve(
    cost: Cost, method: Method, dual: bool | None, tolerance: float, max_steps: int
) -> Solution:
    with jax.default_matmul_precision("highest"):
        solution = solve_system(linear_system(cost, dual), method, tolerance, max_steps)
    # An operator that was being traced when the cost was built could not be refused then.
    linear = jnp.array([is_linear(term.operator) for term in misfits(cost)]).all()
    return dataclasses.replace(solution, converged=solution.converged & linear)


def solve_system(
    system: System, method: Method, tolerance: float, max_steps: int, *, restart: bool = True
) -> Solution:
    """Solve H v = b. A derivative is one more solve with H, so no step is ever stored.

    A well-conditioned H needs no `restart`, which saves several copies of v.
    """

    def invert(multiply: Map, right_side: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        run = _restarted if restart else _once
        found, (steps, residual) = run(method, tolerance, max_steps, multiply, right_side)
        # Under `shard_map`, every result must vary over the same devices, and a count does not.
        return found, (steps + jnp.zeros_like(residual, steps.dtype), residual)

    found, (steps, residual) = jax.lax.custom_linear_solve(
        system.multiply,
        system.right_side,
        invert,
        symmetric=True,
        has_aux=True,
    )
    value = system.field(found)
    return Solution(value, (residual <= tolerance) & jnp.isfinite(value).all(), steps, residual)


def _once(
    method: Method, tolerance: float, max_steps: int, multiply: Map, right_side: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    size, aim = _rms(right_side), jnp.asarray(MARGIN * tolerance, right_side.dtype)
    size = jnp.where(size == 0, 1, size)
    found, steps = method(multiply, right_side)(right_side / size, aim, jnp.asarray(max_steps))
    return size * found, (steps, _rms(right_side / size - multiply(found)))


class _Round(NamedTuple):
    found: jax.Array
    remainder: jax.Array
    steps: jax.Array
    gaining: jax.Array


def _restarted(
    method: Method, tolerance: float, max_steps: int, multiply: Map, right_side: jax.Array
) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """Iterative refinement: solve for what remains, brought back to unit size, until it is small.

    In float32, a line search goes blind and CG's own residual drifts long before that.
    """
    attempt = method(multiply, right_side)
    peak = abs(right_side).max()
    unit = jnp.where(peak == 0, 1, peak)
    right_side = right_side / unit
    initial = jnp.where(peak == 0, 1, _rms(right_side))
    aim = MARGIN * tolerance * initial

    def unfinished(last: _Round) -> jax.Array:
        return (_rms(last.remainder) > aim) & (last.steps < max_steps) & last.gaining

    def improve(last: _Round) -> _Round:
        size = _rms(last.remainder)
        change, steps = attempt(last.remainder / size, aim / size / 2, max_steps - last.steps)
        found = last.found + size * change
        remainder = right_side - multiply(found)
        # The quadratic fell by a positive multiple of this. NaN counts as no gain.
        lower = inner(change, last.remainder + remainder) > 0
        return _Round(
            jnp.where(lower, found, last.found),
            jnp.where(lower, remainder, last.remainder),
            last.steps + steps,
            lower & (_rms(remainder) < size),
        )

    start = _Round(jnp.zeros_like(right_side), right_side, jnp.int32(0), jnp.bool(True))
    end = jax.lax.while_loop(unfinished, improve, start)
    return unit * end.found, (end.steps, _rms(end.remainder) / initial)


def inner(x: jax.Array, y: jax.Array) -> jax.Array:
    chex.assert_equal_shape([x, y])
    return jnp.vdot(x, y, precision=HIGHEST)


def _rms(x: jax.Array) -> jax.Array:
    return jnp.sqrt(jnp.square(x).mean())
