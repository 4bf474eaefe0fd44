"""The Matérn kernels."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.kernels.base import Kernel


@pytree(tag="jaxfusion.Matern")
class Matern(Kernel):
    """The Matérn kernel of smoothness ν (Rasmussen and Williams 2006, section 4.2.1).

    With s = √(2ν) |lag / lengths|, it is the variance times exp(−s) for ν = ½, (1 + s) exp(−s) for
    ν = 3/2, and (1 + s + s²/3) exp(−s) for ν = 5/2. The first has a cusp at zero lag, and so no
    derivative in the lag there.

    Attributes:
        log_lengths: (1 + axes,), along time and each axis.
        log_variance: a scalar.
        smoothness: ν, which is 0.5, 1.5 or 2.5. It is not learned.
    """

    log_lengths: Array
    log_variance: Array | float = 0.0
    smoothness: float = static(default=1.5)

    @classmethod
    def initial(
        cls, lengths: ArrayLike, variance: float = 1.0, smoothness: float = 1.5
    ) -> "Matern":
        """Build one from plain values.

        Args:
            lengths: (1 + axes,), in snapshot periods and then in nodes.
            variance: the covariance at zero lag.
            smoothness: 0.5, 1.5 or 2.5.

        Returns:
            The kernel, as a start for learning or to use as it is.
        """
        if not (np.append(lengths, variance) > 0).all():
            raise InputError("a Matern kernel needs positive lengths and a positive variance.")
        return cls(np.log(np.asarray(lengths, float)), np.log(np.asarray(variance)), smoothness)

    def __call__(self, lags: jax.Array) -> jax.Array:
        if self.smoothness not in _CORRELATIONS:
            raise InputError(
                f"the kernel Matern has no smoothness {self.smoothness}. Use 0.5, 1.5 or 2.5."
            )
        squares = jnp.square(lags.T * jnp.exp(-jnp.asarray(self.log_lengths))).sum(1)
        return jnp.exp(self.log_variance) * _CORRELATIONS[self.smoothness](
            2 * self.smoothness * squares
        )


def _root(squares: jax.Array) -> jax.Array:
    """Return √q, with a slope of zero at q = 0, where no change of the lengths moves it."""
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def _one_half(squares: jax.Array) -> jax.Array:
    return jnp.exp(-_root(squares))


@jax.custom_jvp
def _three_halves(squares: jax.Array) -> jax.Array:
    return (1 + _root(squares)) * _one_half(squares)


@jax.custom_jvp
def _five_halves(squares: jax.Array) -> jax.Array:
    return (1 + _root(squares) + squares / 3) * _one_half(squares)


# The slope of each in q = s² is a multiple of the next rougher one. Differentiating through the
# root would lose that slope at q = 0, and with it the variance of the field's derivative.
_three_halves.defjvps(lambda tangent, _, squares: -tangent * _one_half(squares) / 2)
_five_halves.defjvps(lambda tangent, _, squares: -tangent * _three_halves(squares) / 6)
_CORRELATIONS: dict[float, Callable[[jax.Array], jax.Array]] = {
    0.5: _one_half,
    1.5: _three_halves,
    2.5: _five_halves,
}
