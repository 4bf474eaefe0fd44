"""A stationary covariance on an even grid."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import naming
from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.covariances import Covariance
from jaxfusion.covariances.checks import require_finite
from jaxfusion.operators.base import Shape


def grid_lags(grid: Sequence[int]) -> np.ndarray:
    """All the lags (axis, *(2 grid − 1)) between the points of a grid, in the order of an FFT."""
    lines = [np.r_[:size, 1 - size : 0] for size in grid]
    return np.stack(np.meshgrid(*lines, indexing="ij"))


@pytree
class Toeplitz(Covariance):
    """Σ whose entries depend only on the lag. It is part of a circulant, so FFTs multiply by it.

    Attributes:
        values: the covariance at `grid_lags`, after two axes of variables if it couples them.
        nugget: the variance of white noise that is added.
        grid: the sizes of the axes.
        name: the kernel's, for messages.
    """

    values: Array
    nugget: Array
    grid: Shape = static()
    name: str = static()

    @property
    def shape(self) -> Shape:
        return np.shape(self.values)[: -len(self.grid)][:1] + self.grid

    @property
    def _blocks(self) -> jax.Array:
        """The values as (variable, variable, *lags)."""
        return jnp.array(self.values, ndmin=2 + len(self.grid))

    def multiply(self, x: jax.Array) -> jax.Array:
        sizes, axes = self._blocks.shape[2:], range(-len(self.grid), 0)
        response = jnp.fft.rfftn(self._blocks, axes=axes)
        spectrum = (response * jnp.fft.rfftn(x.reshape(-1, *self.grid), sizes, axes)).sum(1)
        product = jnp.fft.irfftn(spectrum, sizes, axes)[:, *map(slice, self.grid)]
        return product.reshape(x.shape) + self.nugget * x

    def diagonal(self) -> jax.Array:
        variances = self._blocks[:, :, *[0] * len(self.grid)].diagonal()
        return jnp.repeat(variances, math.prod(self.grid)).reshape(self.shape) + self.nugget

    def as_matrix(self) -> jax.Array:
        points = np.indices(self.grid).reshape(len(self.grid), -1)
        blocks = self._blocks[:, :, *(points[:, :, None] - points[:, None])]
        matrix = blocks.swapaxes(1, 2).reshape(math.prod(self.shape), -1)
        return matrix + jnp.diag(jnp.broadcast_to(self.nugget, self.shape).ravel())

    def check(self) -> None:
        with naming(f"the kernel {self.name}"):
            require_finite(self.values, "its values")
            super().check()
