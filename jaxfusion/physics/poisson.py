"""Inverses of the weighted Laplacian of a grid. They are factored on the host, and applied in JAX.

The matrix is (A p)ᵢ = gᵢ pᵢ + Σⱼ wᵢⱼ (pᵢ − pⱼ), over the neighbours j of node i. The weight g ties
one node of each connected part to zero, which makes A positive definite.
"""

import functools
import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

from jaxfusion._support.pytrees import HIGHEST, Array, pytree, static
from jaxfusion.operators.axiswise import multiply_along


def laplacian_matrix(
    weights: Mapping[int, np.ndarray], nodes: np.ndarray
) -> scipy.sparse.csr_array:
    """Σⱼ wᵢⱼ (pᵢ − pⱼ), from the weights (*space) between each node and the next along some axes.

    `nodes` (*space) numbers the rows.
    """
    values = np.concatenate([np.ravel(weight) for weight in weights.values()])
    rows = np.tile(nodes.ravel(), len(weights))
    columns = np.concatenate([np.roll(nodes, -1, axis).ravel() for axis in weights])
    upper = scipy.sparse.csr_array((values, (rows, columns)), (nodes.size, nodes.size))
    upper.eliminate_zeros()
    both = upper + upper.T
    return (scipy.sparse.diags_array(both.sum(1)) - both).tocsr()


@pytree
class Sweep:
    """The exact inverse, by block elimination of one slice of the grid after another.

    Attributes:
        inverses: those of the Schur complements, (slice, node, node).
        couplings: the weights (slice, node) between each slice and the next.
        axis: the axis that is swept, which must not be periodic.
    """

    inverses: Array
    couplings: Array
    axis: int = static()

    @staticmethod
    def entries(shape: tuple[int, ...], axis: int) -> int:
        """How many numbers the factors hold."""
        return math.prod(shape) ** 2 // shape[axis]

    @classmethod
    def of(cls, weights: Mapping[int, np.ndarray], ground: np.ndarray, axis: int) -> "Sweep":
        """Factor A, from the weights w along each axis and g, all (*space)."""
        sliced = np.moveaxis(ground, axis, 0)
        count, size = len(sliced), sliced[0].size
        nodes = np.moveaxis(np.arange(ground.size).reshape(sliced.shape), 0, axis)
        matrix = laplacian_matrix(weights, nodes) + scipy.sparse.diags_array(sliced.ravel())
        couplings = np.moveaxis(weights[axis], axis, 0).reshape(count, size)
        inverses = np.empty((count, size, size), jax.dtypes.canonicalize_dtype(float))
        eliminated = np.zeros((size, size))
        for number, coupling in enumerate(couplings):
            rows = slice(number * size, (number + 1) * size)
            inverses[number] = inverse = np.linalg.inv(matrix[rows, rows].toarray() - eliminated)
            eliminated = coupling[:, None] * inverse * coupling
        return cls(inverses, couplings, axis)

    def __call__(self, source: jax.Array) -> jax.Array:
        """Return A⁻¹ b for one b (*space)."""
        sliced = jnp.moveaxis(source, self.axis, 0)
        factors = [jnp.asarray(part, source.dtype) for part in (self.inverses, self.couplings)]

        def eliminate(carried: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
            inverse, coupling, own = row
            solved = jnp.matmul(own + carried, inverse, precision=HIGHEST)
            return coupling * solved, solved

        def substitute(following: jax.Array, row: tuple) -> tuple[jax.Array, jax.Array]:
            inverse, coupling, own = row
            solved = own + jnp.matmul(coupling * following, inverse, precision=HIGHEST)
            return solved, solved

        rows = sliced.reshape(len(sliced), -1)
        for step, reverse in ((eliminate, False), (substitute, True)):
            _, rows = jax.lax.scan(step, jnp.zeros_like(rows[0]), (*factors, rows), reverse=reverse)
        return jnp.moveaxis(rows.reshape(sliced.shape), 0, self.axis)


@pytree
class Separable:
    """An approximate inverse, to precondition conjugate gradients on a grid of any size.

    With no mask and even variances, A is diagonal in a product of one basis for each axis. The
    variances enter as a scaling on each side (Concus and Golub, 1973).

    Attributes:
        bases: the eigenvectors (node, mode) along each of `axes`.
        eigenvalues: those of A, (*space).
        scale: the root of the variance, (*space).
    """

    bases: tuple[Array, ...]
    eigenvalues: Array
    scale: Array
    axes: tuple[int, ...] = static()

    @classmethod
    def of(
        cls, weights: Mapping[int, np.ndarray], widths: Mapping[int, np.ndarray], scale: Array
    ) -> "Separable":
        """Diagonalise A, from the weights (node,) and the cells' widths (node,) along each axis."""
        values, bases = [np.zeros(size) for size in scale.shape], []
        for axis, weight in weights.items():
            line = laplacian_matrix({0: weight}, np.arange(len(weight))).toarray()
            values[axis], basis = scipy.linalg.eigh(line, np.diag(widths[axis]))
            bases.append(basis)
        # The constant has an eigenvalue of zero, and is given that of the smoothest other mode.
        smoothest = min(values[axis][1] for axis in weights)
        eigenvalues = np.maximum(functools.reduce(np.add.outer, values), smoothest)
        return cls(tuple(bases), eigenvalues, scale, tuple(weights))

    def __call__(self, source: jax.Array) -> jax.Array:
        """Return roughly A⁻¹ b for one b (*space)."""
        scale, eigenvalues = (jnp.asarray(x, source.dtype) for x in (self.scale, self.eigenvalues))
        values = scale * source
        for axis, basis in zip(self.axes, self.bases, strict=True):
            values = multiply_along(basis.T, values, axis)
        values /= eigenvalues
        for axis, basis in zip(self.axes, self.bases, strict=True):
            values = multiply_along(basis, values, axis)
        return scale * values
