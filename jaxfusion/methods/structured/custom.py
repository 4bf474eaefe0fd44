"""A user's correlation: calling it, and checking what it gives."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion._support.pytrees import Array
from jaxfusion.covariances import Covariance
from jaxfusion.covariances.dense import as_covariance, check_covariance
from jaxfusion.kernels import Kernel
from jaxfusion.operators.base import Shape

Correlation = Callable[[Shape], Covariance | Array]
"""A pytree that is called with a block's shape, time first."""

_LANCZOS_STEPS = 40
_ROUNDING = 1e-4
_NEGLIGIBLE = 0.1


def as_pytree(correlation: Any) -> Correlation:
    """A plain function counts as a pytree with no leaves."""
    if not callable(correlation) or isinstance(correlation, type | Kernel):
        raise InputError(
            f"the correlation is a {type(correlation).__name__}. Give an instance of a pytree "
            "that, called with a block's shape, returns a Covariance, as kernel.covariance does."
        )
    if jax.tree_util.all_leaves([correlation]):
        return jax.tree_util.Partial(correlation)
    with named(correlation):
        for leaf in jax.tree.leaves(correlation):
            if not isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array):
                raise InputError(
                    f"it holds a {type(leaf).__name__}, which JAX cannot trace. "
                    "Mark that field with jaxfusion.static()."
                )
    return correlation


def named(correlation: Any, adjective: str = "") -> contextlib.AbstractContextManager[None]:
    """Put a correlation's name before any `InputError`."""
    inner = getattr(correlation, "func", correlation)
    return naming(f"the {adjective}correlation {getattr(inner, '__name__', type(inner).__name__)}")


def covariance_of(correlation: Correlation, shape: Shape) -> Covariance:
    """R for arrays of `shape`."""
    with named(correlation):
        return as_covariance(correlation(shape)).over(shape)


def check_correlation(correlation: Correlation, shape: Shape, adjective: str = "") -> None:
    """Refuse one that gives no symmetric, positive definite matrix for arrays of `shape`."""
    with named(correlation, adjective):
        covariance = as_covariance(correlation(shape))
        check_covariance(covariance, shape)
        lowest, highest = _extreme_eigenvalues(covariance.over(shape), shape)
        if lowest <= -_ROUNDING * highest:
            raise InputError(
                f"it is not positive definite: its eigenvalues reach from {lowest:.3g} to "
                f"{highest:.3g}. Correct it, and hold lengths and nuggets as logarithms."
            )


def check_reach(correlation: Correlation, shape: Shape, reach: int) -> None:
    """Warn if the middle node at one instant is correlated with any node beyond a block's halo."""
    unit = np.zeros(shape)
    unit[0, *(size // 2 for size in shape[1:])] = 1
    column = abs(np.asarray(_multiply(covariance_of(correlation, shape), unit)))
    if (beyond := column[reach + 1].max()) > _NEGLIGIBLE * column.max():
        warn(
            f"the correlation is still {beyond / column.max():.2f} beyond its reach of {reach} "
            "instants, so seams may show between blocks. Give a longer reach."
        )


def _extreme_eigenvalues(covariance: Covariance, shape: Shape) -> tuple[float, float]:
    """Inner bounds on them by the method of Lanczos, for a matrix too large to build."""
    start = np.random.default_rng(0).normal(size=shape)
    previous, vector = np.zeros(shape), start / np.linalg.norm(start)
    diagonal: list[Any] = []
    beside = [0.0]
    for _ in range(min(_LANCZOS_STEPS, vector.size)):
        image = np.asarray(_multiply(covariance, jnp.asarray(vector)), np.float64)
        if image.shape != shape:
            raise InputError(f"it multiplies shape {shape} into {image.shape}. Keep the shape.")
        if not np.isfinite(image).all():
            raise InputError("it gives NaN or infinite values. Check its parameters.")
        size = np.linalg.norm(image)
        if (
            len(diagonal) == 1
            and abs(np.vdot(previous, image) - beside[-1]) > 100 * _ROUNDING * size
        ):
            raise InputError("it is not symmetric. Give a covariance, and not a factor of one.")
        diagonal.append(np.vdot(vector, image))
        image = image - diagonal[-1] * vector - beside[-1] * previous
        beside.append(float(np.linalg.norm(image)))
        if beside[-1] <= _ROUNDING * size:
            break
        previous, vector = vector, image / beside[-1]
    eigenvalues = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1])
    return eigenvalues[0], eigenvalues[-1]


@jax.jit
def _multiply(covariance: Covariance, x: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        return covariance.multiply(x)
