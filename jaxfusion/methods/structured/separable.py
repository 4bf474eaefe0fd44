"""The default correlation R: a Gaussian and a nugget along each axis, applied as stencils."""

import math
from collections.abc import Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve

from jaxfusion._support.pytrees import HIGHEST, Array, pytree, static
from jaxfusion.covariances import Covariance, Kronecker
from jaxfusion.data.axes import Axis
from jaxfusion.operators.base import Shape

REACH = 3
"""A Gaussian is cut off at so many lengths."""
LONGEST = 8.0
"""The longest length, in nodes or instants. It bounds the stencils, and R's condition number."""


def gaussian_taps(lengths: np.ndarray, strength: float, axes: Sequence[Axis]) -> tuple[Array, ...]:
    """The correlation at lags 1, 2, … along time and each axis: strength × exp(−½ lag² / ℓ²)."""
    # Round a periodic axis, the two tails must not meet.
    limits = [LONGEST, *((len(axis) - 1) // 2 / REACH if axis.period else LONGEST for axis in axes)]
    taps = []
    for length in np.minimum(np.minimum(lengths, LONGEST), limits):
        lags = np.arange(1, math.floor(REACH * length) + 1)
        taps.append(strength * np.exp(-0.5 * (lags / length) ** 2))
    return tuple(taps)


@pytree
class Separable(Covariance):
    """A Kronecker product of stationary correlations of short range, applied as stencils.

    Attributes:
        taps: for each axis, the correlation at lags 1, 2, …
    """

    taps: tuple[Array, ...]
    periodic: tuple[bool, ...] = static()
    shape: Shape = static()

    def multiply(self, x: jax.Array) -> jax.Array:
        chex.assert_shape(x, self.shape)
        for axis, (taps, periodic) in enumerate(zip(self.taps, self.periodic, strict=True)):
            x = _convolve(x, jnp.asarray(taps, x.dtype), axis, periodic)
        return x

    def diagonal(self) -> jax.Array:
        return jnp.ones(self.shape, "f4")

    def check(self) -> None:
        """Nothing to do: `gaussian_taps` gives a correlation at any strength up to 0.9."""

    def rough_inverse(self) -> "Separable":
        """Stencils of the same range, whose product is near a multiple of R⁻¹."""
        return Separable(tuple(map(_inverse_taps, self.taps)), self.periodic, self.shape)

    def as_kronecker(self) -> Kronecker:
        """R with a dense matrix for each axis, which can also be factored."""
        factors = []
        for taps, periodic, size in zip(self.taps, self.periodic, self.shape, strict=True):
            lags = abs(np.arange(size)[:, None] - np.arange(size))
            lags = np.minimum(lags, size - lags) if periodic else lags
            factors.append(jnp.r_[1.0, taps, 0.0][np.minimum(lags, len(taps) + 1)])
        return Kronecker(*factors)


def _inverse_taps(taps: Array) -> jax.Array:
    """The stencil whose spectrum, times that of `taps`, is nearest a constant by least squares."""
    lags = np.arange(len(taps) + 1)
    waves = np.cos(np.linspace(0, np.pi, 8 * len(lags))[:, None] * lags) * np.where(lags, 2, 1)
    waves = waves.astype(taps.dtype)
    design = waves * (waves * jnp.r_[1.0, taps]).sum(1, keepdims=True)
    normal = jnp.matmul(design.T, design, precision=HIGHEST)
    inverse = cho_solve(cho_factor(normal), design.sum(0))
    return inverse[1:] / inverse[0]


def _convolve(x: jax.Array, taps: jax.Array, axis: int, periodic: bool) -> jax.Array:
    reach, size = len(taps), x.shape[axis]
    margins = [(reach, reach) if other == axis else (0, 0) for other in range(x.ndim)]
    # Without the barrier, XLA works the padding out again for every tap.
    padded = jax.lax.optimization_barrier(jnp.pad(x, margins, "wrap" if periodic else "constant"))

    def shifted(lag: int) -> jax.Array:
        return jax.lax.slice_in_dim(padded, reach + lag, reach + lag + size, axis=axis)

    return sum(
        (tap * (shifted(lag) + shifted(-lag)) for lag, tap in enumerate(taps, 1)), shifted(0)
    )
