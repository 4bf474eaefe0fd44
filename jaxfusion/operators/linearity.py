"""Whether an operator that a user wrote is linear, as the solvers take it to be."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.operators.base import LinearOperator

_FACTOR = -64.0
"""Negative, to show an absolute value, and large, to show a weak power or a distant limit."""
_ROUNDING = 1e-3


def require_linear(operator: LinearOperator) -> None:
    """Refuse a nonlinear operator. One whose parameters are being traced cannot be tried."""
    with jax.ensure_compile_time_eval():
        linear = is_linear(operator)
    if not isinstance(linear, jax.core.Tracer) and not linear:
        raise InputError(
            f"the operator {type(operator).__name__} is not linear: A(x + c y) differs from "
            "A x + c A y. Give it as jaxfusion.Residual(lambda z: A(z) - target, covariance), "
            "and solve with jaxfusion.minimize."
        )


def is_linear(operator: LinearOperator) -> jax.Array | bool:
    """Try A(x + c y) = A x + c A y on two irregular arrays, unless all of A is our own code."""
    if _is_ours(operator):
        return True
    counter = np.arange(2 * math.prod(operator.input_shape), dtype=float)
    x, y = np.sin(1 + counter**2).reshape(2, *operator.input_shape)
    whole, first, second, zero = (operator(v) for v in (x + _FACTOR * y, x, y, 0 * x))
    gap = abs(whole - first - _FACTOR * second).max(initial=0)
    return (gap <= _ROUNDING * abs(_FACTOR * second).max(initial=0)) & jnp.all(zero == 0)


def _is_ours(operator: LinearOperator) -> bool:
    def is_part(node: object) -> bool:
        return node is not operator and isinstance(node, LinearOperator)

    parts = filter(is_part, jax.tree.leaves(operator, is_part))
    return type(operator).__module__.startswith("jaxfusion.") and all(map(_is_ours, parts))
