"""The covariance of patches under a prior, and the two scores of how well it fits their samples."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import HIGHEST, Array
from jaxfusion.gp.likelihood import negative_log_likelihood, padded_size
from jaxfusion.gp.local.gram import lag_table
from jaxfusion.gp.local.points import Points
from jaxfusion.kernels import Prior

_BLUR = 1e-3
"""White noise added to both the data's covariance and the model's. It keeps float32 sound, and
stops the finest scales, which hardly matter to the estimate, from ruling the fit."""
_FEWEST_LAGS = 4096


class Geometry(NamedTuple):
    """Where the points of a patch are, as arrays for JAX.

    Attributes:
        lags: (1 + axes, lag), the distinct lags between the points, padded with zeros.
        entries: (point, point), where each covariance is among the prior's flattened values there.
        readings: (point,), where each point's noise is in the flattened `Prior.noise`.
        observed: (point,), false for padding.
    """

    lags: Array
    entries: Array
    readings: Array
    observed: Array

    @classmethod
    def of_each(cls, patches: Sequence[Points], variables: int) -> list[Self]:
        """Describe patches with arrays of one shape, so that one compilation serves them all."""
        tables = [lag_table(points, points, variables) for points in patches]
        size = padded_size(max(lags.shape[1] for lags, _ in tables), _FEWEST_LAGS)
        geometries = []
        for points, (lags, entries) in zip(patches, tables, strict=True):
            pair, lag = np.divmod(entries.astype(np.int32), lags.shape[1])
            padded = np.pad(lags, ((0, 0), (0, size - lags.shape[1])))
            readings = points.sensor * variables + points.variable
            geometries.append(cls(padded, pair * size + lag, readings, points.row >= 0))
        return geometries

    def covariance(self, prior: Prior) -> jax.Array:
        """Return the covariance (point, point) of what the sensors read."""
        flow = prior(jnp.asarray(self.lags)).ravel().at[self.entries].get(mode="promise_in_bounds")
        flow = jnp.where(self.observed[:, None] & self.observed, flow, 0)
        return flow + jnp.eye(len(flow)) * (prior.noise.ravel()[self.readings] + _BLUR)


def likelihood_loss(covariance: Array, moments: Array, observed: Array) -> jax.Array:
    """Return the negative log-likelihood of one value of a patch, given its mean of y yᵀ."""
    return negative_log_likelihood(covariance, moments + _BLUR * jnp.eye(len(moments)), observed)


def held_out_loss(covariance: Array, moments: Array, observed: Array, source: Array) -> jax.Array:
    """Score the reconstruction of each snapshot and each probe of a patch from all the others.

    With Q = K⁻¹, leaving out the points B gives them the error e = (Q_BB)⁻¹ (Q y)_B, whose
    covariance should be (Q_BB)⁻¹ (Rasmussen and Williams 2006, section 5.4.2). With σ² its
    diagonal, the score is the mean of (e² / σ² + log σ²) / 2. It is least for a small error with an
    error bar to match. `source` (point,) numbers the snapshots and the probes.
    """
    precision = _inverse(covariance)
    spread = _inverse(jnp.where(source[:, None] == source, precision, 0))
    residual = jnp.matmul(spread, precision, precision=HIGHEST)
    blurred = moments + _BLUR * jnp.eye(len(moments))
    squared_errors = (jnp.matmul(residual, blurred, precision=HIGHEST) * residual).sum(1)
    scores = squared_errors / spread.diagonal() + jnp.log(spread.diagonal())
    return scores.mean(where=observed) / 2


def _inverse(matrix: Array) -> jax.Array:
    return jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(matrix), jnp.eye(len(matrix)))
