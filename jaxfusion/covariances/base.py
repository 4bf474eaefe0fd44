"""The covariance interface."""

import abc
import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import HIGHEST
from jaxfusion.covariances.checks import require_definite
from jaxfusion.operators.base import Shape

LARGEST_CHECKED = 2048
"""The default check builds the dense matrix, so it passes over a covariance of more points."""


class Covariance(abc.ABC):
    """The covariance Σ = L Lᵀ of arrays of one `shape`.

    A subclass is a `jaxfusion.pytree` with a `shape` and a `multiply`. Every other method has a
    default that builds the dense matrix, which suits a factor of a `Kronecker`. A large structure
    overrides `diagonal` for the solvers; `whiten` and `log_determinant` for the cost's value and
    for learning; and `colour` for samples.

    Attributes:
        shape: the shape of the arrays, which have n points.
    """

    if TYPE_CHECKING:  # Absent at run time, so that a subclass may make it a field or a property.

        @property
        def shape(self) -> Shape: ...

    @abc.abstractmethod
    def multiply(self, x: jax.Array) -> jax.Array:
        """Return Σ x, for an array x of `shape`."""

    def diagonal(self) -> jax.Array:
        """Return the variance of each point, as an array of `shape`."""
        return jnp.diagonal(self.as_matrix()).reshape(self.shape)

    def colour(self, x: jax.Array) -> jax.Array:
        """Return L x, which turns white noise x into a sample. Both have `shape`."""
        return jnp.matmul(self._cholesky(), x.ravel(), precision=HIGHEST).reshape(x.shape)

    def whiten(self, x: jax.Array) -> jax.Array:
        """Return L⁻¹ x, which undoes `colour`, for an array x of `shape`."""
        return solve_triangular(self._cholesky(), x.ravel(), lower=True).reshape(x.shape)

    def log_determinant(self) -> jax.Array:
        """Return log det Σ, a scalar."""
        return 2 * jnp.log(jnp.diagonal(self._cholesky())).sum()

    def solve(self, x: jax.Array) -> jax.Array:
        """Return Σ⁻¹ x, for an array x of `shape`."""
        white, transposed = jax.vjp(self.whiten, floating(x))
        return transposed(white)[0]

    def sample(self, key: jax.Array) -> jax.Array:
        """Draw one array of `shape` from N(0, Σ). For several, `jax.vmap` this over random keys."""
        dtype = jax.eval_shape(self.diagonal).dtype
        return self.colour(jax.random.normal(key, self.shape, dtype))

    def log_density(self, x: jax.Array) -> jax.Array:
        """Return the scalar log N(x; 0, Σ) = −½ (xᵀ Σ⁻¹ x + log det 2πΣ), for x of `shape`."""
        distance = jnp.square(self.whiten(x)).sum()
        return -0.5 * (distance + self.log_determinant() + x.size * math.log(2 * math.pi))

    def as_matrix(self) -> jax.Array:
        """Return the dense matrix (n, n) that acts on flattened arrays."""
        size = math.prod(self.shape)
        dtype = jnp.result_type(float, *jax.tree.leaves(self))
        basis = jnp.eye(size, dtype=dtype).reshape(size, *self.shape)
        return jax.vmap(self.multiply)(basis).reshape(size, size).T

    def over(self, shape: Shape) -> "Covariance":
        """Return this as the covariance of arrays of `shape`, or raise an `InputError`."""
        if tuple(self.shape) != shape:
            raise InputError(
                f"it is for arrays of shape {tuple(self.shape)}, but the data have shape {shape}. "
                "Check the order of the axes, and the length of each."
            )
        return self

    def check(self) -> None:
        """Raise an `InputError` unless the parameters make a covariance."""
        shape = tuple(self.shape)
        image = jax.eval_shape(lambda: self.multiply(jnp.zeros(shape)))
        if image.shape != shape:
            raise InputError(f"it multiplies shape {shape} into {image.shape}. Keep the shape.")
        if math.prod(shape) <= LARGEST_CHECKED:
            require_definite(_as_matrix(self))

    def _cholesky(self) -> jax.Array:
        return jnp.linalg.cholesky(self.as_matrix())


_as_matrix = jax.jit(lambda covariance: covariance.as_matrix())


def floating(array: Any) -> jax.Array:
    array = jnp.asarray(array)
    return array.astype(jnp.result_type(array, float))
