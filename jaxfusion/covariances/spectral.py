"""A covariance that is diagonal in wavenumber."""

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.covariances.base import Covariance, floating
from jaxfusion.covariances.checks import require_positive
from jaxfusion.operators.base import Shape


@pytree(tag="jaxfusion.Spectral")
class Spectral(Covariance):
    """Σ = F⁻¹ diag(power) F, which is stationary along periodic axes. It costs n log n.

    Attributes:
        power: Σ's eigenvalues, with the data's shape, in the order of `numpy.fft.fftfreq`. Their
            mean is the variance. A real field has equal power at k and −k, so the mean of the two
            is used.
        axes: the periodic axes, by default all. Along any other, points are independent, and
            each has its own spectrum.
    """

    power: Array
    axes: tuple[int, ...] | None = static(default=None)

    @property
    def shape(self) -> Shape:
        return np.shape(self.power)

    def multiply(self, x: jax.Array) -> jax.Array:
        return self._filter(x, 1)

    def colour(self, x: jax.Array) -> jax.Array:
        return self._filter(x, 0.5)

    def whiten(self, x: jax.Array) -> jax.Array:
        return self._filter(x, -0.5)

    def diagonal(self) -> jax.Array:
        return jnp.broadcast_to(self._even().mean(self._periodic, keepdims=True), self.shape)

    def log_determinant(self) -> jax.Array:
        return jnp.log(self._even()).sum()

    def check(self) -> None:
        rank, axes = len(self.shape), self._periodic
        distinct = {axis % rank for axis in axes if -rank <= axis < rank}
        if not 1 <= len(distinct) == len(axes) <= 3:
            raise InputError(
                f"the periodic axes are {axes}, and the power has shape {self.shape}. "
                "Name one to three of its axes, once each."
            )
        require_positive(self.power, "the power")

    @property
    def _periodic(self) -> tuple[int, ...]:
        return tuple(range(len(self.shape)) if self.axes is None else self.axes)

    def _even(self) -> jax.Array:
        power, axes = floating(self.power), self._periodic
        return (power + jnp.roll(jnp.flip(power, axes), (1,) * len(axes), axes)) / 2

    def _filter(self, x: jax.Array, exponent: float) -> jax.Array:
        chex.assert_shape(x, self.shape)
        axes = self._periodic
        modes = jnp.fft.rfftn(x, axes=axes)
        gain = jax.lax.slice_in_dim(self._even(), 0, modes.shape[axes[-1]], axis=axes[-1])
        return jnp.fft.irfftn(gain**exponent * modes, [self.shape[axis] for axis in axes], axes)
