"""Independent points."""

import jax
import jax.numpy as jnp

from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.covariances.base import Covariance, floating
from jaxfusion.covariances.checks import require_broadcast, require_positive
from jaxfusion.operators.base import Shape


@pytree(tag="jaxfusion.Diagonal")
class Diagonal(Covariance):
    """Independent errors, Σ = diag(variances). Every operation on n points costs n.

    A variance of zero marks a point as known exactly. Σ then has no inverse, so `whiten` and
    `solve` take that variance as ε times the largest, and `log_determinant` leaves it out.

    Attributes:
        variances: the diagonal, with no negative entry. It broadcasts to the shape of the data.

    >>> Diagonal(jnp.array([1.0, 4.0])).solve(jnp.array([1.0, 1.0])).tolist()
    [1.0, 0.25]
    """

    variances: Array | float

    @property
    def shape(self) -> Shape:
        return jnp.asarray(self.variances).shape

    def multiply(self, x: jax.Array) -> jax.Array:
        return self.diagonal() * x

    def diagonal(self) -> jax.Array:
        return floating(self.variances)

    def colour(self, x: jax.Array) -> jax.Array:
        # The square root has no slope at zero, so it must never see one.
        return jnp.where(self.diagonal() == 0, 0, jnp.sqrt(self._zeros_as(1))) * x

    def whiten(self, x: jax.Array) -> jax.Array:
        largest = self.diagonal().max()
        floor = jnp.finfo(largest.dtype).eps * jnp.where(largest > 0, largest, 1)
        return x / jnp.sqrt(self._zeros_as(floor))

    def log_determinant(self) -> jax.Array:
        return jnp.log(self._zeros_as(1)).sum()

    def over(self, shape: Shape) -> Covariance:
        require_broadcast(self.variances, shape, "the variances")
        return Diagonal(jnp.broadcast_to(self.diagonal(), shape))

    def check(self) -> None:
        require_positive(self.variances, "the variances", or_zero=True)

    def _zeros_as(self, value: jax.Array | float) -> jax.Array:
        return jnp.where(self.diagonal() == 0, value, self.diagonal())
