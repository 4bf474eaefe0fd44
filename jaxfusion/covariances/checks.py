"""Checks of a covariance's parameters. They run on the host, and pass over traced values."""

from typing import Any

import jax
import numpy as np
import scipy.linalg

from jaxfusion._support.errors import InputError
from jaxfusion.operators.base import Shape


def known(array: Any) -> np.ndarray | None:
    """The values in the precision that JAX will use, or None under `jit`, `grad` or `vmap`."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(array)):
        return None
    values = np.ma.asarray(array)
    if values.dtype.kind not in "fiub":
        raise InputError(f"expected real numbers, got {type(array).__name__} of {values.dtype}.")
    dtype = jax.dtypes.canonicalize_dtype(np.promote_types(values.dtype, np.float32))
    return np.asarray(np.ma.filled(values.astype(dtype, copy=False), np.nan))


def require_finite(array: Any, what: str) -> np.ndarray | None:
    values = known(array)
    if values is not None and not np.isfinite(values).all():
        raise InputError(
            f"NaN or infinity in {what}, at index {_first(~np.isfinite(values))}. "
            "Fill it, or leave that point out."
        )
    return values


def require_positive(array: Any, what: str, *, or_zero: bool = False) -> None:
    values = require_finite(array, what)
    if values is not None and (wrong := values < 0 if or_zero else values <= 0).any():
        index = _first(wrong)
        raise InputError(
            f"it is not positive definite, with {values[index]:g} in {what} at index {index}. "
            f"Make every entry {'zero or more' if or_zero else 'positive'}."
        )


def require_definite(matrix: Any) -> None:
    values = require_finite(matrix, "the matrix")
    if values is None:
        return
    if abs(values - values.T).max() > 1e-4 * abs(values).max():
        raise InputError(
            "the matrix is not symmetric, and so not positive definite. "
            "Give a covariance, and not a factor of one."
        )
    try:
        scipy.linalg.cholesky(values, lower=True)
    except np.linalg.LinAlgError:
        lowest, highest = np.linalg.eigvalsh(values)[[0, -1]]
        raise InputError(
            f"the matrix is not positive definite in {values.dtype}: its eigenvalues run from "
            f"{lowest:.3g} to {highest:.3g}. Correct it, or add a small nugget to its diagonal."
        ) from None


def require_broadcast(array: Any, shape: Shape, what: str) -> None:
    sizes = np.shape(array)
    pairs = zip(sizes[::-1], shape[::-1], strict=False)
    if len(sizes) > len(shape) or any(ours not in (1, theirs) for ours, theirs in pairs):
        raise InputError(
            f"{what} have shape {sizes}, which does not broadcast to shape {shape}. "
            "Give them length 1 along each axis where they do not vary."
        )


def _first(wrong: np.ndarray) -> tuple[int, ...]:
    return tuple(map(int, np.unravel_index(np.argmax(wrong), wrong.shape)))
