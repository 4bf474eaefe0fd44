"""Variances around a correlation."""

import jax

from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.covariances.base import Covariance
from jaxfusion.covariances.checks import require_broadcast
from jaxfusion.covariances.dense import as_covariance, check_covariance
from jaxfusion.covariances.diagonal import Diagonal
from jaxfusion.operators.base import Shape


@pytree(tag="jaxfusion.Scaled")
class Scaled(Covariance):
    """A correlation R with variances D, Σ = D^½ R D^½. Each operation costs as much as R's.

    Attributes:
        variances: the diagonal of D. As in `Diagonal`, they broadcast to `shape` and may vanish.
        correlation: R, as any covariance or a matrix (n, n). It gives the `shape`.
    """

    variances: Array | float
    correlation: Covariance | Array

    @property
    def shape(self) -> Shape:
        return self._inner.shape

    def multiply(self, x: jax.Array) -> jax.Array:
        return self._outer.colour(self._inner.multiply(self._outer.colour(x)))

    def diagonal(self) -> jax.Array:
        return self._outer.multiply(self._inner.diagonal())

    def colour(self, x: jax.Array) -> jax.Array:
        return self._outer.colour(self._inner.colour(x))

    def whiten(self, x: jax.Array) -> jax.Array:
        return self._inner.whiten(self._outer.whiten(x))

    def log_determinant(self) -> jax.Array:
        return self._outer.over(self.shape).log_determinant() + self._inner.log_determinant()

    def over(self, shape: Shape) -> Covariance:
        require_broadcast(self.variances, shape, "the variances")
        return Scaled(self.variances, self._inner.over(shape))

    def check(self) -> None:
        self._outer.check()
        check_covariance(self._inner)

    @property
    def _outer(self) -> Diagonal:
        return Diagonal(self.variances)

    @property
    def _inner(self) -> Covariance:
        return as_covariance(self.correlation)
