"""A product of one covariance an axis."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp

from jaxfusion._support.errors import InputError, naming
from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.covariances.base import Covariance
from jaxfusion.covariances.dense import as_covariance, check_covariance
from jaxfusion.operators.base import Shape


@pytree(tag="jaxfusion.Kronecker")
class Kronecker(Covariance):
    """Σ = A ⊗ B ⊗ …, with a matrix or a covariance for each axis, or for each run of axes.

    Every operation goes axis by axis, so dense factors cost n (n₁ + n₂ + …).

    Attributes:
        factors: A, B, …, each a covariance or a matrix (nᵢ, nᵢ). Their shapes join into `shape`.

    >>> Kronecker(jnp.eye(5), 2 * jnp.eye(3)).shape
    (5, 3)
    """

    factors: tuple[Covariance, ...]

    def __init__(self, *given: Covariance | Array, factors: tuple[Covariance, ...] = ()) -> None:
        # JAX rebuilds a pytree by keyword, from leaves that need not be arrays.
        vars(self)["factors"] = (*factors, *map(as_covariance, given))

    @property
    def shape(self) -> Shape:
        return tuple(size for factor in self.factors for size in factor.shape)

    def multiply(self, x: jax.Array) -> jax.Array:
        return self._by_axis([factor.multiply for factor in self.factors], x)

    def colour(self, x: jax.Array) -> jax.Array:
        return self._by_axis([factor.colour for factor in self.factors], x)

    def whiten(self, x: jax.Array) -> jax.Array:
        return self._by_axis([factor.whiten for factor in self.factors], x)

    def diagonal(self) -> jax.Array:
        diagonals = (factor.diagonal() for factor in self.factors)
        return functools.reduce(jnp.outer, diagonals).reshape(self.shape)

    def log_determinant(self) -> jax.Array:
        size = math.prod(self.shape)
        shares = [size / math.prod(part.shape) * part.log_determinant() for part in self.factors]
        return jnp.stack(shares).sum()

    def check(self) -> None:
        if not self.factors:
            raise InputError("it has no factors. Give a matrix or a covariance for each axis.")
        for number, factor in enumerate(self.factors):
            with naming(f"factor {number}"):
                check_covariance(factor)

    def _by_axis(self, maps: list[Callable[[jax.Array], jax.Array]], x: jax.Array) -> jax.Array:
        with naming("Kronecker covariance"):
            self.over(x.shape)
        # Each step moves its axes from first to last, so a full turn restores their order.
        for factor, step in zip(self.factors, maps, strict=True):
            x = jax.vmap(step, in_axes=-1)(x.reshape(*factor.shape, -1))
        return x.reshape(self.shape)
