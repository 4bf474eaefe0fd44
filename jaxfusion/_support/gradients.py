"""Refusing a gradient that JAX would otherwise give as zero, or as only a part of the truth."""

import functools
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero

from jaxfusion._support.errors import InputError

T = TypeVar("T")


def without_gradient(message: str, inputs: Any, value: T) -> T:
    """Return `value`, and raise `InputError` with a message if it is differentiated in `inputs`."""
    return _guarded(message, inputs, value)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(message: str, inputs: Any, value: Any) -> Any:
    return value


def _tangent(message: str, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    leaves = jax.tree.leaves(tangents[0], lambda leaf: isinstance(leaf, SymbolicZero))
    if not all(isinstance(leaf, SymbolicZero) for leaf in leaves):
        raise InputError(message)
    return _guarded(message, *primals), tangents[1]


_guarded.defjvp(_tangent, symbolic_zeros=True)
