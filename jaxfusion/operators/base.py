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

    Attributes:
        input_shape: the shape of the arrays that it takes.
    """

    input_shape: Shape

    @abc.abstractmethod
    def apply(self, x: jax.Array) -> jax.Array:
        """Return A x, of `output_shape`, for a floating-point array x of `input_shape`."""

    @property
    def output_shape(self) -> Shape:
        """The shape of the arrays that it gives."""
        return jax.eval_shape(_apply, self, jax.ShapeDtypeStruct(self.input_shape, "f4")).shape

    def __call__(self, x: ArrayLike) -> jax.Array:
        """Return A x, of `output_shape`, for any array x of `input_shape`."""
        x = jnp.asarray(x)
        if x.shape != self.input_shape:
            raise InputError(f"the operator takes shape {self.input_shape}, but got {x.shape}.")
        return _apply(self, x.astype(jnp.result_type(x, float)))

    @property
    def T(self) -> "LinearOperator":
        """The transpose, from `output_shape` to `input_shape`. Autodiff supplies it."""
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
        if not isinstance(other, LinearOperator):
            raise InputError(f"cannot add an operator and a {type(other).__name__}. Give two.")
        ours, theirs = ((term.input_shape, term.output_shape) for term in (self, other))
        if ours != theirs:
            raise InputError(f"cannot add operators that map shapes {ours} and {theirs}.")
        return Sum(self, other, sign, self.input_shape)

    def as_matrix(self, dtype: DTypeLike = float) -> jax.Array:
        """Return the dense matrix (outputs, inputs) in `dtype`. It acts on flattened arrays."""
        size = math.prod(self.input_shape)
        basis = jnp.eye(size, dtype=dtype).reshape(size, *self.input_shape)
        return jax.vmap(self)(basis).reshape(size, -1).T


@jax.jit
def _apply(operator: LinearOperator, x: jax.Array) -> jax.Array:
    return operator.apply(x)


@pytree(tag="jaxfusion.Identity")
class Identity(LinearOperator):
    """The operator that changes nothing.

    Attributes:
        input_shape: the shape of the arrays that it takes and gives.
    """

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
    """Test that an operator is linear, and that its transpose is right.

    Args:
        operator: the operator A.
        seed: the seed of the random arrays x and y.
        dtype: their precision.

    Returns:
        |⟨Ax, y⟩ − ⟨x, Aᵀy⟩| / (‖Ax‖ ‖y‖), which should be at the level of rounding.
    """
    random = np.random.default_rng(seed)
    x = jnp.asarray(random.normal(size=operator.input_shape), dtype)
    y = jnp.asarray(random.normal(size=operator.output_shape), dtype)
    forward, back = (np.asarray(image, np.float64) for image in (operator(x), operator.T(y)))
    gap = np.vdot(forward, y) - np.vdot(x, back)
    return float(abs(gap) / (np.linalg.norm(forward) * np.linalg.norm(y)))
