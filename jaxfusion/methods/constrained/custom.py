"""A user's equations as a constraint, and the checks of them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.axes import Axis
from jaxfusion.data.geometry import Rig
from jaxfusion.methods.constrained.pieces import SHORTEST
from jaxfusion.methods.constrained.solving import Background, Constraint, Whitened
from jaxfusion.methods.contract import Arrays

Function = Callable[[Arrays, np.ndarray, tuple[Axis, ...]], Any]


@pytree(tag="jaxfusion.constrained.UserConstraint")
class UserConstraint(Constraint):
    """A residual, and 1/σ for each of its arrays.

    Attributes:
        weights: 1/σ, as (*space) or anything else that broadcasts against one instant.
        traced: the residual if it is a pytree, whose parameters can then be differentiated.
        function: the residual if it is not.
    """

    weights: tuple[Array, ...]
    traced: Function | None
    function: Function | None = static()

    @classmethod
    def of(cls, residual: Function, std: Any, rig: Rig, step: float) -> "UserConstraint":
        if not callable(residual):
            raise InputError(
                f"the residual is a {type(residual).__name__}. "
                "Give a function residual(fields, times, axes)."
            )
        weights = _weights(std, _tried(residual, rig, step))
        plain = jax.tree_util.all_leaves([residual])
        return cls(weights, None, residual) if plain else cls(weights, residual, None)

    def variables(self, outputs: Sequence[str]) -> Sequence[str]:
        return outputs

    def equations(self, background: Background, times: np.ndarray, rig: Rig) -> list[Whitened]:
        def whitened(number: int, fields: Arrays) -> jax.Array:
            residual = self.traced if self.function is None else self.function
            assert residual is not None
            weight = self.weights[number]
            values = jax.tree.leaves(residual(dict(fields), times, rig.axes))[number]
            return jnp.where(weight > 0, weight * values, 0)

        return [functools.partial(whitened, number) for number in range(len(self.weights))]


def _tried(residual: Function, rig: Rig, step: float) -> Any:
    """Return the residual of random fields, unless it fails or depends on the origin of time."""
    random, times = np.random.default_rng(0), step * np.arange(SHORTEST)
    fields = {k: random.uniform(1, 2, (SHORTEST, *rig.shape)).astype("f4") for k in rig.variables}

    def at(times: np.ndarray) -> Any:
        return jax.jit(lambda fields: residual(fields, times, rig.axes))(fields)

    try:
        first, later = at(times), at(times + np.pi * step)
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"the residual fails with {type(error).__name__}: {error}\nIt is called as "
            f"residual(fields, times, axes), with JAX arrays (time, *space) under {rig.variables}, "
            "and must be written with jax.numpy."
        ) from error
    arrays = jax.tree.leaves(first)
    if not arrays or not all(jnp.issubdtype(x.dtype, jnp.floating) and x.size for x in arrays):
        raise InputError("the residual must return an array of real numbers, or several.")
    for ours, theirs in zip(arrays, jax.tree.leaves(later), strict=True):
        if np.nan_to_num(abs(ours - theirs)).max() > 1e-3 * np.nan_to_num(abs(ours)).max():
            raise InputError(
                "the residual depends on the origin of time, but each piece of the record counts "
                "its times from 0. Use only their differences."
            )
    return first


def _weights(std: Any, result: Any) -> tuple[np.ndarray, ...]:
    arrays = jax.tree.leaves(result)
    structure: Any = jax.tree.structure(result)
    try:
        several = isinstance(std, dict | tuple | list) and not isinstance(result, jax.Array)
        if several and not isinstance(std, dict):
            std = type(result)(std)
        given = structure.flatten_up_to(std) if several else [std] * len(arrays)
        deviations = [np.asarray(value, float) for value in given]
        for deviation, array in zip(deviations, arrays, strict=True):
            np.broadcast_to(deviation, (1, *array.shape[1:]))
    except (TypeError, ValueError):
        shapes = jax.tree.map(lambda array: list(array.shape[1:]), result)
        raise InputError(
            f"std does not suit the residual, one instant of which has the shape {shapes}. "
            "Give a number, an array that broadcasts to that, or one for each array."
        ) from None
    if not all((deviation > 0).all() for deviation in deviations):
        raise InputError("std must be above zero everywhere. Give a small one for a sure equation.")
    return tuple(np.asarray(1 / deviation) for deviation in deviations)
