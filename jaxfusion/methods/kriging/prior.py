"""The covariance of any two values: a kernel, white fine structure, and each sensor's noise."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.kernels import Kernel
from jaxfusion.methods.kriging.neighbours import Points

NOISE_FLOOR = 2e-5
"""No sensor is trusted beyond this share of the variance, which keeps float32 weights sound."""

_CHUNK = 64
_SAME_PLACE = 1e-4


@pytree(tag="jaxfusion.Prior")
class Prior:
    """What is learned for one region.

    Attributes:
        log_nugget: (variable,), fine structure that is part of the flow, but has no extent.
        log_noise: (2, variable), the variance of the noise of the snapshots and of the probes.
    """

    kernel: Kernel
    log_nugget: Array
    log_noise: Array

    @classmethod
    def around(cls, kernel: Kernel, noise: np.ndarray) -> "Prior":
        """A start for learning, from a guess of either sensor's noise for each variable."""
        log_noise = np.log(np.maximum(noise, NOISE_FLOOR / 4))
        return cls(kernel, np.full(len(noise), -7.0), np.stack([log_noise] * 2))

    def __call__(self, lags: jax.Array) -> jax.Array:
        """The covariance of the flow, (variable, variable, lag)."""
        values = self.kernel(lags)
        unit = jnp.eye(len(self.log_nugget))[..., None]
        if values.shape not in (lags.shape[1:], unit.shape[:2] + lags.shape[1:]):
            raise InputError(
                f"the kernel gives shape {values.shape} for lags of shape {lags.shape}. "
                f"Return {lags.shape[1:]}, or {unit.shape[:2] + lags.shape[1:]}."
            )
        same_place = (abs(lags) < _SAME_PLACE).all(0)
        nugget = unit * jnp.exp(self.log_nugget)[:, None] * same_place
        return (unit * values if values.ndim == 1 else values) + nugget

    @property
    def noise(self) -> jax.Array:
        return NOISE_FLOOR + jnp.exp(self.log_noise)

    def between(self, rows: Points, columns: Points) -> np.ndarray:
        """The covariance matrix of the flow at two sets of points, on the host in float64."""
        (ours, our_site), (theirs, their_site) = (_sites(points) for points in (rows, columns))
        blocks = [
            _block(self, ours[start : start + _CHUNK], theirs)
            for start in range(0, len(ours), _CHUNK)
        ]
        count = len(self.log_nugget)
        table = np.concatenate(blocks).reshape(len(ours) * count, -1)
        table = table[our_site * count + rows.variable]
        return table.take(columns.variable * len(theirs) + their_site, 1).astype(np.float64)

    def of_readings(self, points: Points) -> np.ndarray:
        """The covariance matrix of what the sensors read."""
        matrix = self.between(points, points)
        matrix[np.diag_indices(len(points))] += np.asarray(self.noise)[
            points.sensor, points.variable
        ]
        return matrix


def _sites(points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The distinct places, padded so that few shapes are compiled, and the one of each point."""
    places, site = np.unique(points.places, axis=0, return_inverse=True)
    return np.pad(places, ((0, -len(places) % _CHUNK), (0, 0))), site.ravel()


@jax.jit
def _block(prior: Prior, rows: jax.Array, columns: jax.Array) -> jax.Array:
    """The covariances (row, variable, variable, column) between places."""
    lags = rows.T[:, :, None] - columns.T[:, None]
    values = prior(lags.reshape(len(lags), -1))
    return jnp.moveaxis(values.reshape(*values.shape[:2], *lags.shape[1:]), 2, 0)
