"""The Gauss-Newton method, matrix-free."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion.cost import HUBER_THRESHOLD, Cost
from jaxfusion.solvers.base import MARGIN, MAX_STEPS, Solution
from jaxfusion.solvers.cg import conjugate_directions
from jaxfusion.solvers.nonlinear import Aim, Problem, Stop, solve_nonlinear

_INNER_GAIN = 0.03
"""A linearised cost is worth solving only until its gradient has fallen to this share."""
_HALVINGS = 20
_ROUNDINGS = 16
"""A rise of the cost by under so many ε of itself may be rounding, and does not stop a step."""


def gauss_newton(
    cost: Cost,
    *,
    tolerance: float | None = None,
    max_steps: int = MAX_STEPS,
    start: ArrayLike | None = None,
    inner_steps: int = 100,
) -> Solution:
    """Minimise any cost by linearising its terms, and solving for each step by conjugate gradients.

    A step s solves Jᵀ W J s = −∇C, where J is the Jacobian of the whitened terms, and W holds the
    weights of a Huber loss. It is halved until the cost falls. The method holds a few arrays like
    z, so it is the one for a large nonlinear cost. It whitens z, and differentiates its
    solution, as `minimize` does.

    Args:
        cost: the sum of terms.
        tolerance: the `residual` to reach. The default is √ε: 3e-4 in float32, 1e-8 in float64.
        max_steps: the most iterations of conjugate gradients to make in all.
        start: the z to start from, as in `minimize`.
        inner_steps: the most iterations to make before the terms are linearised again.

    Returns:
        The solution, whose `value` has the cost's shape.

    >>> import jaxfusion as jf
    >>> from jaxfusion.covariances import Diagonal
    >>> guess = jf.Term(jnp.ones(1), Diagonal(1.0))
    >>> root = gauss_newton(jf.Cost(guess, jf.Residual(lambda z: z**2 - 2, Diagonal(1e-6))))
    >>> round(float(root.value[0]), 3)
    1.414
    """
    if not isinstance(inner_steps, int) or inner_steps < 1:
        raise InputError(f"inner_steps is {inner_steps!r}. Give a whole number from 1 up.")
    return solve_nonlinear(cost, _GaussNewton(inner_steps), start, tolerance, max_steps)


class _State(NamedTuple):
    stop: Stop
    length: jax.Array
    change: jax.Array
    value: jax.Array
    finished: jax.Array


@dataclasses.dataclass(frozen=True)
class _GaussNewton:
    """Each turn of the loop tries one point, so that the terms are compiled only once."""

    inner_steps: int

    def __call__(self, problem: Problem, start: jax.Array, aim: Aim, max_steps: jax.Array) -> Stop:
        slack = 1 + _ROUNDINGS * jnp.finfo(start.dtype).eps

        def turn(last: _State) -> _State:
            point = last.stop.found + last.length * last.change
            whitened, jacobian = jax.linearize(problem.whitened, point)
            weights = list(map(_weights, whitened, problem.losses))

            def pulled(images: list[jax.Array]) -> jax.Array:
                weighted = [weight * image for weight, image in zip(weights, images, strict=True)]
                return jax.linear_transpose(jacobian, point)(weighted)[0]

            value, gradient = problem.total(whitened), pulled(whitened)
            slope = jnp.linalg.norm(gradient)
            first = jnp.where(jnp.isinf(last.value), slope, last.stop.first_slope)
            lower = (value <= slack * last.value) & jnp.isfinite(value + slope)
            allowed = jnp.minimum(self.inner_steps, max_steps - last.stop.steps)
            gaining = (value < last.value) | (slope < last.stop.slope)
            allowed = jnp.where(lower & gaining & (slope > MARGIN * aim(first)), allowed, 0)

            unit = jnp.where(slope > 0, slope, 1) / point.size**0.5
            solve = conjugate_directions(lambda x: pulled(jacobian(x)), point)
            change, steps = solve(-gradient / unit, jnp.asarray(_INNER_GAIN), allowed)
            stop = Stop(point, last.stop.steps + steps, slope, first)
            onward = _State(stop, jnp.ones_like(slope), unit * change, value, steps == 0)
            hopeless = (last.length < 0.5**_HALVINGS) | jnp.isinf(last.value)
            back = last._replace(length=last.length / 2, finished=hopeless)
            return jax.tree.map(lambda new, old: jnp.where(lower, new, old), onward, back)

        one, unknown, endless = (jnp.asarray(x, start.dtype) for x in (1, jnp.nan, jnp.inf))
        stop = Stop(start, jnp.int32(0), unknown, unknown)
        begun = _State(stop, one, jnp.zeros_like(start), endless, jnp.bool(False))
        return jax.lax.while_loop(lambda state: ~state.finished, turn, begun).stop


def _weights(whitened: jax.Array, loss: str) -> jax.Array | float:
    """The slope of the loss over that of a square, as in iteratively reweighted least squares."""
    if loss == "huber":
        return HUBER_THRESHOLD / jnp.maximum(abs(whitened), HUBER_THRESHOLD)
    return 1.0
