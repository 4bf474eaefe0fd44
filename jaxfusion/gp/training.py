"""Training a kernel with optax: by Adam on random batches, or by L-BFGS on fixed data.

A loss is a function `loss(params, data)` that is defined once, at a module's top level, and takes
all its arrays as `data`. It is then compiled once for each set of shapes. The loop over steps runs
on the host, which keeps compiling short, lets progress move, and lets Ctrl-C through.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
import optax

Params = TypeVar("Params")
Loss = Callable[[Any, Any], jax.Array]

_ADAM = optax.scale_by_adam(b1=0.7, b2=0.95, eps=1e-6)
"""A fit takes only tens of steps, so the moments must forget sooner than a network's do."""
_LBFGS = optax.scale_by_lbfgs(memory_size=30)
_SUFFICIENT_DECREASE, _CURVATURE = 1e-4, 0.9
"""The constants of the Wolfe conditions (Nocedal and Wright 2006, section 3.1)."""
_MOST_TRIALS = 10


def train_on_batches(
    loss: Loss, params: Params, batches: Iterable[Any], steps: int, rate: float
) -> Params:
    """Take one step of Adam on each of some batches. A step with no finite gradient is skipped.

    Args:
        loss: a scalar function of the parameters and of one batch.
        params: a pytree of arrays to start from.
        batches: pytrees of one shape.
        steps: how many batches to take.
        rate: the learning rate. It falls to zero over the second half of the steps.

    Returns:
        The trained parameters, as NumPy arrays.
    """
    state = _start(_ADAM, params)
    for step, batch in zip(range(steps), batches, strict=False):
        share = np.float32(min(1.0, 2 * (1 - step / steps)))
        params, state = _adam_step(loss, params, state, batch, rate * share)
    return jax.device_get(params)


def train_to_convergence(
    loss: Loss, params: Params, terms: Sequence[Any], steps: int, tolerance: float
) -> Params:
    """Minimise a sum of losses by L-BFGS. A step to where it is not finite is shortened.

    Args:
        loss: a scalar function of the parameters and of one term's data.
        params: a pytree of arrays to start from, at which the loss and its gradient are finite.
        terms: pytrees of one shape. The host sums them, so any number share one compilation.
        steps: the most steps to take.
        tolerance: the norm of the gradient at which to stop.

    Returns:
        The trained parameters, as NumPy arrays.
    """
    terms, (leaves, structure) = jax.device_put(terms), jax.tree.flatten(jax.device_get(params))
    edges = np.cumsum([np.size(leaf) for leaf in leaves])[:-1]

    def unflattened(point: np.ndarray) -> Params:
        parts = zip(np.split(point, edges), leaves, strict=True)
        return jax.tree.unflatten(structure, [x.reshape(np.shape(leaf)) for x, leaf in parts])

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        trial = unflattened(point)
        found = jax.device_get([value_and_gradient(loss, trial, term) for term in terms])
        values, gradients = zip(*found, strict=True)
        return float(sum(values)), np.sum(list(map(_flattened, gradients)), 0)

    point = _flattened(leaves)
    (value, gradient), state = evaluate(point), _start(_LBFGS, point)
    for _ in range(steps):
        if not np.linalg.norm(gradient) > tolerance:
            break
        ascent, state = _lbfgs_direction(gradient, state, point)
        found = _line_search(evaluate, point, value, gradient, -np.asarray(ascent))
        if found is None:  # Rounding hides any further descent.
            break
        point, value, gradient = found
    return unflattened(point)


@functools.partial(jax.jit, static_argnums=0)
def value_and_gradient(loss: Loss, params: Params, data: Any) -> tuple[jax.Array, Params]:
    """Evaluate a loss and its gradient, with the compilation that training uses."""
    with jax.default_matmul_precision("highest"):
        return jax.value_and_grad(loss)(params, data)


def _start(optimizer: optax.GradientTransformation, params: Any) -> Any:
    """Both optimisers start from zeros, which the host can make with no compilation."""
    shapes = jax.eval_shape(optimizer.init, params)
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


@functools.partial(jax.jit, static_argnums=0)
def _adam_step(loss: Loss, params: Any, state: Any, batch: Any, rate: Any) -> tuple[Any, Any]:
    _, gradient = value_and_gradient(loss, params, batch)
    ascent, new_state = _ADAM.update(gradient, state)
    moved = optax.apply_updates(params, optax.tree.scale(-rate, ascent))
    finite = jax.numpy.isfinite(optax.tree.norm(gradient))
    return optax.tree.where(finite, (moved, new_state), (params, state))


@jax.jit
def _lbfgs_direction(gradient: Any, state: Any, point: Any) -> tuple[Any, Any]:
    with jax.default_matmul_precision("highest"):
        return _LBFGS.update(gradient, state, point)


def _line_search(
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]],
    point: np.ndarray,
    value: float,
    gradient: np.ndarray,
    direction: np.ndarray,
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """Bisect for a step that meets the weak Wolfe conditions, or at least lowers the loss.

    optax's own line searches would compile the loss a second time, inside their loop.
    """
    if (slope := gradient @ direction) >= 0:
        direction, slope = -gradient, -gradient @ gradient
    too_short, too_long, length, found = 0.0, np.inf, 1.0, None
    for _ in range(_MOST_TRIALS):
        trial = point + length * direction
        new_value, new_gradient = evaluate(trial)
        lower = new_value < value + _SUFFICIENT_DECREASE * length * slope
        if not (lower and np.isfinite(new_gradient).all()):
            too_long = length
        else:
            too_short, found = length, (trial, new_value, new_gradient)
            if new_gradient @ direction >= _CURVATURE * slope:
                break
        length = 2 * length if np.isinf(too_long) else (too_short + too_long) / 2
    return found


def _flattened(tree: Any) -> np.ndarray:
    leaves = [np.ravel(leaf) for leaf in jax.tree.leaves(tree)]
    return np.concatenate(leaves, dtype=jax.dtypes.canonicalize_dtype(float))
