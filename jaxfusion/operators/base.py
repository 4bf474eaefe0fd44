"""The linear operator, and its algebra."""

import abc
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import pytree, static

Shape = tuple[int, ...]


class LinearOperator(abc.ABC):
    """A linear map between arrays of fixed shapes, computed in the precision of its input.

    `A(x)` applies it, compiled. `A @ B` composes, `A + B` and `A - B` add, and `A.T` transposes.
    A subclass is a `jaxfusion.pytree` with an `input_shape` and an `apply`.
    """

    input_shape: Shape

    @abc.abstractmethod
    def apply(self, x: jax.Array) -> jax.Array:
        """The map itself, on a floating-point array of `input_shape`."""

    @property
    def output_shape(self) -> Shape:
        return jax.eval_shape(_apply, self, jax.ShapeDtypeStruct(self.input_shape, "f4")).shape

    def __call__(self, x: ArrayLike) -> jax.Array:
        x = jnp.asarray(x)
        if x.shape != self.input_shape:
            raise InputError(f"the operator takes shape {self.input_shape}, but got {x.shape}.")
        return _apply(self, x.astype(jnp.result_type(x, float)))

    @property
    def T(self) -> "LinearOperator":
        return Transposed(self, self.output_shape)

    def __matmul__(self, first: "LinearOperator") -> "LinearOperator":
        if not isinstance(first, LinearOperator):
            raise InputError("`@` composes two operators. To apply one to an array, call it.")
        if first.output_shape != self.input_shape:
            raise InputError(
                f"cannot compose: the right operator gives shape {first.output_shape}, "
                f"but the left one takes {self.input_shape}."
            )
        return Composed(first, self, first.input_shape)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return self._plus(other, 1)

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self._plus(other, -1)

    def _plus(self, other: "LinearOperator", sign: int) -> "LinearOperator":
        ours, theirs = ((term.input_shape, term.output_shape) for term in (self, other))
        if ours != theirs:
            raise InputError(f"cannot add operators that map shapes {ours} and {theirs}.")
        return Sum(self, other, sign, self.input_shape)

    def as_matrix(self, dtype: DTypeLike = float) -> jax.Array:
        """The dense matrix that acts on flattened arrays. It is for tests and small problems."""
        size = math.prod(self.input_shape)
        basis = jnp.eye(size, dtype=dtype).reshape(size, *self.input_shape)
        return jax.vmap(self)(basis).reshape(size, -1).T


@jax.jit
def _apply(operator: LinearOperator, x: jax.Array) -> jax.Array:
    return operator.apply(x)


@pytree(tag="jaxfusion.Identity")
class Identity(LinearOperator):
    """The operator that changes nothing."""

    input_shape: Shape = static()

    def apply(self, x: jax.Array) -> jax.Array:
        return x


@pytree(tag="jaxfusion.Transposed")
class Transposed(LinearOperator):
    original: LinearOperator
    input_shape: Shape = static()

    def apply(self, x: jax.Array) -> jax.Array:
        _, pull_back = jax.vjp(self.original.apply, jnp.zeros(self.original.input_shape, x.dtype))
        return pull_back(x)[0]

    @property
    def T(self) -> LinearOperator:
        return self.original


@pytree(tag="jaxfusion.Composed")
class Composed(LinearOperator):
    first: LinearOperator
    second: LinearOperator
    input_shape: Shape = static()

    def apply(self, x: jax.Array) -> jax.Array:
        return self.second.apply(self.first.apply(x))


@pytree(tag="jaxfusion.Sum")
class Sum(LinearOperator):
    left: LinearOperator
    right: LinearOperator
    sign: int = static()
    input_shape: Shape = static()

    def apply(self, x: jax.Array) -> jax.Array:
        return self.left.apply(x) + self.sign * self.right.apply(x)


def dot_test(operator: LinearOperator, seed: int = 0, dtype: DTypeLike = float) -> float:
    """Return |⟨Ax, y⟩ − ⟨x, Aᵀy⟩| / (‖Ax‖ ‖y‖) for random x and y.

    It is at the level of rounding if the operator is linear and its transpose is right.
    """
    random = np.random.default_rng(seed)
    x = jnp.asarray(random.normal(size=operator.input_shape), dtype)
    y = jnp.asarray(random.normal(size=operator.output_shape), dtype)
    forward, back = (np.asarray(image, np.float64) for image in (operator(x), operator.T(y)))
    gap = np.vdot(forward, y) - np.vdot(x, back)
    return float(abs(gap) / (np.linalg.norm(forward) * np.linalg.norm(y)))
