"""Matrices that act along one axis of an array: dense, sparse, and the inverse of a banded one.

They are built on the host in float64, and applied in the precision of the data.
"""

from collections.abc import Callable, Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import HIGHEST, Array, pytree, static
from jaxfusion.operators.base import LinearOperator, Shape

LeadingMap = Callable[[jax.Array], jax.Array]
"""A pytree that maps the leading axis of an array linearly."""


@pytree(tag="jaxfusion.AlongAxis")
class AlongAxis(LinearOperator):
    """Maps that are applied one after another along one axis."""

    maps: tuple[LeadingMap, ...]
    axis: int = static()
    input_shape: Shape = static()

    def apply(self, x: jax.Array) -> jax.Array:
        chex.assert_shape(x, self.input_shape)
        x = jnp.moveaxis(x, self.axis, 0)
        for step in self.maps:
            x = step(x)
        return jnp.moveaxis(x, 0, self.axis)


def along_axis(shape: Sequence[int], axis: int, size: int, *maps: LeadingMap) -> LinearOperator:
    """Make an operator of maps that take `size` values along `axis`."""
    if axis_length(shape, axis) != size:
        raise InputError(f"axis {axis} of shape {tuple(shape)} does not have {size} entries.")
    return AlongAxis(maps, axis, tuple(shape))


def axis_length(shape: Sequence[int], axis: int) -> int:
    if not -len(shape) <= axis < len(shape):
        raise InputError(f"shape {tuple(shape)} has no axis {axis}.")
    return shape[axis]


def multiply_along(matrix: Array, x: jax.Array, axis: int) -> jax.Array:
    """Apply a dense matrix along one axis."""
    matrix = jnp.asarray(matrix, x.dtype)
    if axis == x.ndim - 1:  # In this order the product needs no transposing afterwards.
        return jnp.tensordot(x, matrix, (axis, 1), precision=HIGHEST)
    return jnp.moveaxis(jnp.tensordot(matrix, x, (1, axis), precision=HIGHEST), 0, axis)


@pytree(tag="jaxfusion.Matrix")
class Matrix:
    entries: Array

    def __call__(self, x: jax.Array) -> jax.Array:
        return multiply_along(self.entries, x, 0)


@pytree(tag="jaxfusion.Stencil")
class Stencil:
    """A sparse matrix: row i is Σ_k weights[i, k] x[columns[i, k]]. i may be several indices."""

    columns: Array
    weights: Array

    def __call__(self, x: jax.Array) -> jax.Array:
        weights = jnp.asarray(self.weights, x.dtype)
        trailing = (None,) * (x.ndim - 1)
        terms = [
            weights[..., k, *trailing] * jnp.take(x, self.columns[..., k], axis=0, mode="clip")
            for k in range(weights.shape[-1])
        ]
        return sum(terms[1:], terms[0])


@pytree(tag="jaxfusion.Scatter")
class Scatter:
    """The transpose of a stencil that reads `size` values."""

    stencil: Stencil
    size: int = static()

    def __call__(self, x: jax.Array) -> jax.Array:
        like = jax.ShapeDtypeStruct((self.size, *x.shape[1:]), x.dtype)
        return jax.linear_transpose(self.stencil, like)(x)[0]


@pytree(tag="jaxfusion.BandedSolve")
class BandedSolve:
    """The inverse of a banded matrix, as LU factors: two sweeps, at a cost linear in its size.

    Row i of `lower` and `upper` holds the entries beside the diagonal, nearest first.
    """

    lower: Array
    upper: Array
    pivots: Array

    @classmethod
    def of(cls, matrix: scipy.sparse.sparray, width: int) -> "BandedSolve":
        """Factor a matrix with `width` diagonals each side, which must not need pivoting."""
        size = matrix.shape[0]
        band = np.zeros((size + width, 2 * width + 1))
        for offset in range(-width, width + 1):
            band[max(0, -offset) : max(0, size - max(0, offset)), width + offset] = matrix.diagonal(
                offset
            )
        for row in range(size):
            for below in range(1, width + 1):
                entries = band[row + below, width - below : 2 * width - below + 1]
                entries[0] /= band[row, width]
                entries[1:] -= entries[0] * band[row, width + 1 :]
        band = band[:size]
        return cls(band[:, :width][:, ::-1].copy(), band[:, width + 1 :], band[:, width])

    def __call__(self, x: jax.Array) -> jax.Array:
        chex.assert_equal_shape_prefix([x, self.pivots], 1)
        lower, upper, pivots = (
            jnp.asarray(a, x.dtype) for a in (self.lower, self.upper, self.pivots)
        )
        forward = _sweep(lower, jnp.ones_like(pivots), x, reverse=False)
        return _sweep(upper, pivots, forward, reverse=True)


def _sweep(beside: jax.Array, pivots: jax.Array, x: jax.Array, *, reverse: bool) -> jax.Array:
    Rows = tuple[jax.Array, ...]

    def substitute(solved: Rows, row: Rows) -> tuple[Rows, jax.Array]:
        entries, pivot, value = row
        value = (value - sum(entries[k] * known for k, known in enumerate(solved))) / pivot
        return (value, *solved[:-1]), value

    start = (jnp.zeros_like(x[0]),) * beside.shape[1]
    return jax.lax.scan(substitute, start, (beside, pivots, x), reverse=reverse)[1]
