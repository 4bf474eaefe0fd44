"""Any optax optimiser, in one compiled loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxfusion._support.pytrees import pytree

FRUITLESS_SEARCHES = 3
"""So many line searches in a row that find no lower loss mean that rounding hides the way on."""
_FLATTENED = 0.9
"""That of the strong Wolfe condition, which the line search of L-BFGS aims at."""
HALVINGS = 30
"""An optimiser with no line search may halve its step so many times, to keep the loss finite."""


@pytree(tag="jaxfusion.Descent")
class Descent:
    """Where an optimiser stopped.

    Attributes:
        params: the last parameters at which the loss and its gradient were finite.
        loss: the loss there.
        steps: the number of updates that it tried.
        converged: whether the gradient's norm fell to the tolerance.
    """

    params: Any
    loss: jax.Array
    steps: jax.Array
    converged: jax.Array


class _Point(NamedTuple):
    params: Any
    loss: jax.Array
    gradient: Any
    state: optax.OptState


class _Progress(NamedTuple):
    point: _Point
    steps: jax.Array
    setbacks: jax.Array


def descend(
    loss: Callable[[Any, Any], jax.Array],
    params: Any,
    data: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    *,
    max_steps: int | jax.Array = 200,
    tolerance: float | jax.Array = 1e-3,
) -> Descent:
    """Minimise `loss(params, data)` over a pytree of parameters, by default with L-BFGS.

    It also stops when it can make no more progress. A step to where the loss or its gradient is
    not finite is taken back.

    Args:
        loss: gives a scalar. `jaxfusion.learning.descend` compiles once for each `loss`,
            `optimizer` and set of shapes.
        params: a pytree of real arrays to start from.
        data: any pytree. Pass arrays here rather than in a closure, which would compile anew.
        optimizer: any optax optimiser.
        max_steps: the most updates to make.
        tolerance: the norm of the gradient at which to stop.

    Returns:
        Where it stopped, with `params` laid out as they were given.

    >>> found = descend(lambda x, target: (jnp.exp(x) - target) ** 2, 0.0, 2.0)
    >>> round(float(jnp.exp(found.params)), 2), bool(found.converged)
    (2.0, True)
    """
    transform = optax.with_extra_args_support(optimizer or optax.lbfgs())
    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf, float)), params)
    dtype = jnp.result_type(*jax.tree.leaves(params))
    state = transform.init(params)
    searches = _ends_in_line_search(state)

    def objective(params: Any) -> jax.Array:
        return loss(params, data).astype(dtype)

    def unfinished(progress: _Progress) -> jax.Array:
        steep = optax.tree.norm(progress.point.gradient) > tolerance
        patience = FRUITLESS_SEARCHES if searches else HALVINGS
        return steep & (progress.steps < max_steps) & (progress.setbacks < patience)

    def step(progress: _Progress) -> _Progress:
        old, steps, setbacks = progress
        updates, state = transform.update(
            old.gradient,
            old.state,
            old.params,
            value=old.loss,
            grad=old.gradient,
            value_fn=objective,
        )
        if searches:
            search = state[-1]
            new = _Point(optax.apply_updates(old.params, updates), search.value, search.grad, state)
            setbacks = jnp.where(_is_finite(new) & _is_lower(new, old), 0, setbacks + 1)
        else:
            shortened = optax.tree.scale(jnp.exp2(-setbacks.astype(dtype)), updates)
            params = optax.apply_updates(old.params, shortened)
            new = _Point(params, *jax.value_and_grad(objective)(params), state)
            setbacks += ~_is_finite(new)
        return _Progress(optax.tree.where(_is_finite(new), new, old), steps + 1, setbacks)

    with jax.default_matmul_precision("highest"):
        start = _Point(params, *jax.value_and_grad(objective)(params), state)
        none = jnp.zeros((), jnp.int32)
        end, steps, _ = jax.lax.while_loop(unfinished, step, _Progress(start, none, none))
    converged = _is_finite(end) & (optax.tree.norm(end.gradient) <= tolerance)
    return Descent(end.params, end.loss, steps, converged)


def _ends_in_line_search(state: optax.OptState) -> bool:
    """Such an optimiser has already computed the loss and the gradient where it lands."""
    last = state[-1] if isinstance(state, tuple) and state else None
    return isinstance(last, optax.ScaleByZoomLinesearchState)


def _is_lower(new: _Point, old: _Point) -> jax.Array:
    """Where rounding hides a fall of the loss, a flatter slope along the step shows it."""
    step = optax.tree.sub(new.params, old.params)
    before, after = (optax.tree.vdot(point.gradient, step) for point in (old, new))
    return (new.loss < old.loss) | (abs(after) < -_FLATTENED * before)


def _is_finite(point: _Point) -> jax.Array:
    return jnp.isfinite(point.loss) & jnp.isfinite(optax.tree.norm(point.gradient))
