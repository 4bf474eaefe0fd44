"""Correlation over a short range, along one axis."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.covariances.base import Covariance, floating
from jaxfusion.covariances.checks import require_finite
from jaxfusion.operators.base import Shape


@pytree(tag="jaxfusion.Banded")
class Banded(Covariance):
    """A banded covariance, with w diagonals on each side. A product costs n w, and a solve n w².

    Attributes:
        bands: (w + 1, n), with bands[k, i] = Σ[i + k, i], as `scipy.linalg.cholesky_banded`
            takes its lower form. The last k entries of row k are not used.
    """

    bands: Array

    @property
    def shape(self) -> Shape:
        return np.shape(self.bands)[1:]

    def multiply(self, x: jax.Array) -> jax.Array:
        chex.assert_shape(x, self.shape)
        bands = floating(self.bands)
        above = (band * _shifted(x, -k) for k, band in enumerate(bands) if k)
        return sum(above, _lower_product(bands, x))

    def diagonal(self) -> jax.Array:
        return floating(self.bands)[0]

    def colour(self, x: jax.Array) -> jax.Array:
        chex.assert_shape(x, self.shape)
        return _lower_product(self._root(), x)

    def whiten(self, x: jax.Array) -> jax.Array:
        def substitute(
            owed: jax.Array, entry: tuple[jax.Array, jax.Array]
        ) -> tuple[jax.Array, jax.Array]:
            column, value = entry
            solved = (value - owed[0]) / column[0]
            return _shifted(owed + solved * column, -1), solved

        chex.assert_shape(x, self.shape)
        root = self._root()
        nothing = jnp.zeros(len(root), jnp.result_type(root, x))
        return jax.lax.scan(substitute, nothing, (root.T, x))[1]

    def log_determinant(self) -> jax.Array:
        return 2 * jnp.log(self._root()[0]).sum()

    def check(self) -> None:
        sizes = np.shape(self.bands)
        if len(sizes) != 2 or not 1 <= sizes[0] <= sizes[1]:
            raise InputError(
                f"the bands have shape {sizes}. Give one row for the diagonal and one for each "
                "band below it, all as long as the axis."
            )
        if (bands := require_finite(self.bands, "the bands")) is not None:
            try:
                scipy.linalg.cholesky_banded(bands, lower=True)
            except np.linalg.LinAlgError:
                raise InputError(
                    "it is not positive definite. Taper the bands, or raise the diagonal."
                ) from None

    def _root(self) -> jax.Array:
        """The Cholesky factor, laid out like `bands`."""

        def eliminate(owed: jax.Array, column: jax.Array) -> tuple[jax.Array, jax.Array]:
            column = column - owed[:, 0]
            column = column / jnp.sqrt(column[0])
            return jnp.pad((owed + jnp.outer(column, column))[1:, 1:], (0, 1)), column

        bands = floating(self.bands)
        nothing = jnp.zeros((len(bands), len(bands)), bands.dtype)
        inside = jnp.stack([_shifted(_shifted(band, k), -k) for k, band in enumerate(bands)], 1)
        return jax.lax.scan(eliminate, nothing, inside)[1].T


def _lower_product(bands: jax.Array, x: jax.Array) -> jax.Array:
    return sum((_shifted(band * x, k) for k, band in enumerate(bands) if k), bands[0] * x)


def _shifted(x: jax.Array, by: int) -> jax.Array:
    """Move entries to later places, or to earlier ones if `by` is negative. Zeros come in."""
    return jax.lax.pad(x, jnp.zeros((), x.dtype), [(by, -by, 0)])
