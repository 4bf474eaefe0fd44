"""The correlation of a background's errors in time and space."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage

from jaxfusion._support.pytrees import HIGHEST, pytree, static
from jaxfusion.covariances import Covariance
from jaxfusion.operators.base import Shape
from jaxfusion.operators.smoothing import moving_sum

AMPLITUDES = (0.5, 0.15, 0.6)
"""Those of a white part, a short part and a long part. The white one lets a solve take out the
snapshots' noise. Other amplitudes changed the error on a wake by 1%, and its divergence twofold."""
_WIDTH, _LONG_DURATION = 3, 5
"""The widths of the moving sums. An error lasts for more instants than it spans nodes."""


@pytree
class ShortCorrelation(Covariance):
    """R = L Lᵀ with L = N (a + b A + c A B), where A and B are moving sums in time and space.

    The diagonal N makes every variance 1. R falls to a half within 2 nodes or 3 instants.

    Attributes:
        shape: (time, *space), or (variable, time, *space) for variables that are independent.
        periodic: whether each space axis wraps around.
    """

    shape: Shape = static()
    periodic: tuple[bool, ...] = static()

    def colour(self, x: jax.Array) -> jax.Array:
        periodic, space = (False, *self.periodic), [_WIDTH] * len(self.periodic)
        (white, short, long), variance = self._normalisation(x.dtype)
        inner = short * x + long * moving_sum(x, [_LONG_DURATION, *space], periodic)
        return (white * x + moving_sum(inner, [_WIDTH, *space], periodic)) / jnp.sqrt(variance)

    def multiply(self, x: jax.Array) -> jax.Array:
        return self.colour(*jax.linear_transpose(self.colour, x)(x))

    def diagonal(self) -> jax.Array:
        return jnp.ones(self.shape)

    def whiten(self, x: jax.Array) -> jax.Array:
        """Solve with the dense L. Only the value of a cost needs this, and no solver."""
        root = jax.jacfwd(self.colour)(jnp.zeros_like(x)).reshape(x.size, x.size)
        return jnp.matmul(jnp.linalg.inv(root), x.ravel(), precision=HIGHEST).reshape(x.shape)

    def check(self) -> None:
        """It has no parameters to be wrong."""

    def _normalisation(self, dtype: np.dtype) -> tuple[list[float], jax.Array]:
        """a, b and c, and the variance (time, *space) that they give, which falls at an end."""
        sizes = self.shape[-1 - len(self.periodic) :]
        inner = [_LONG_DURATION, *[_WIDTH] * len(self.periodic)]
        products = list(map(_row_products, sizes, inner, (False, *self.periodic)))
        peaks = np.prod([np.einsum("iin->in", along).max(1) for along in products], 0)
        weights = (AMPLITUDES / np.sqrt(peaks)).tolist()
        variance = jnp.zeros(sizes, dtype)
        for i, j in itertools.product(range(3), repeat=2):
            factors = jnp.ix_(*(jnp.asarray(along[i, j], dtype) for along in products))
            variance += functools.reduce(jnp.multiply, factors, weights[i] * weights[j])
        return weights, variance


def _row_products(size: int, inner_width: int, periodic: bool) -> np.ndarray:
    """The diagonals (3, 3, size) of P Qᵀ along one axis, for P and Q among I, A and A B."""

    def summed(matrix: np.ndarray, width: int) -> np.ndarray:
        mode = "wrap" if periodic else "constant"
        return scipy.ndimage.convolve1d(matrix, np.ones(width), axis=0, mode=mode)

    unit = np.eye(size)
    parts = np.stack([unit, summed(unit, _WIDTH), summed(summed(unit, inner_width), _WIDTH)])
    return np.einsum("pij,qij->pqi", parts, parts)
