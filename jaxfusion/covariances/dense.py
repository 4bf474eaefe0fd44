"""A covariance with no structure, which is also what a plain matrix stands for."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError, naming
from jaxfusion._support.pytrees import HIGHEST, Array, pytree
from jaxfusion.covariances.base import Covariance, floating
from jaxfusion.covariances.checks import require_definite
from jaxfusion.operators.base import Shape


@pytree(tag="jaxfusion.Dense")
class Dense(Covariance):
    """A covariance given as its matrix. A product costs n², and a factorisation n³.

    Attributes:
        matrix: (n, n) for any array of n points, flattened; or (*shape, *shape).
    """

    matrix: Array

    @property
    def shape(self) -> Shape:
        sizes = np.shape(self.matrix)
        return sizes[: len(sizes) // 2]

    def multiply(self, x: jax.Array) -> jax.Array:
        chex.assert_size(x, math.prod(self.shape))
        return jnp.matmul(self.as_matrix(), x.ravel(), precision=HIGHEST).reshape(x.shape)

    def as_matrix(self) -> jax.Array:
        return floating(self.matrix).reshape(math.prod(self.shape), -1)

    def over(self, shape: Shape) -> Covariance:
        if self.shape == (math.prod(shape),):
            return Dense(jnp.reshape(floating(self.matrix), shape + shape))
        return super().over(shape)

    def check(self) -> None:
        if np.shape(self.matrix) != self.shape * 2 or not self.shape or 0 in self.shape:
            raise InputError(
                f"the matrix has shape {np.shape(self.matrix)}, which is not square. "
                "Give an (n, n) matrix, or Diagonal(variances)."
            )
        require_definite(self.matrix.reshape(math.prod(self.shape), -1))


def as_covariance(given: Covariance | Array) -> Covariance:
    if isinstance(given, Covariance):
        return given
    if not isinstance(given, jax.Array | np.ndarray | list):
        raise InputError(
            f"expected a covariance or a square matrix, got {type(given).__name__}. "
            "For one variance at every point, give Diagonal(variance)."
        )
    return Dense(np.asarray(given) if isinstance(given, list) else given)


def check_covariance(covariance: Covariance, shape: Shape | None = None) -> None:
    """Check a covariance, and that it suits arrays of `shape`. An error names its class."""
    with naming(f"{type(covariance).__name__} covariance"):
        if jax.tree_util.all_leaves([covariance]):
            raise InputError("JAX cannot trace it. Decorate its class with @jaxfusion.pytree.")
        covariance.check()
        if shape is not None:
            jax.eval_shape(lambda: covariance.over(shape))
