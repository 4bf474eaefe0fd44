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

_BLUR = 1e-3
"""White noise added to both the data's covariance and the model's. It keeps float32 sound, and
stops the finest scales, which hardly matter to the estimate, from ruling the fit."""
_FEWEST_LAGS = 4096


class Geometry(NamedTuple):
    """Where the points of some patches are, as arrays for JAX.

    Attributes:
        lags: (1 + axes, lag), all at which the prior is read, padded with zeros.
        entries: (patch, point, point), where each covariance is among the flattened values there.
        readings: (patch, point), where each point's noise is in the flattened `Prior.noise`.
        observed: (patch, point), false for padding.
    """

    lags: Array
    entries: Array
    readings: Array
    observed: Array

    @classmethod
    def of_each(
        cls, groups: Sequence[Sequence[Points]], first: Sequence[np.ndarray], variables: int
    ) -> list[Self]:
        """Describe groups of patches with arrays of one shape, so that one compilation serves all.

        Args:
            groups: lists of equally many patches.
            first: for each group, any other lags (1 + axes, count), to go before its own.
            variables: how many the prior has.
        """
        tables = [[lag_table(points, points, variables) for points in group] for group in groups]
        joined = [
            np.hstack([x, *(lags for lags, _ in own)]) for x, own in zip(first, tables, strict=True)
        ]
        size = padded_size(max(lags.shape[1] for lags in joined), _FEWEST_LAGS)
        geometries = []
        for group, own, lags, others in zip(groups, tables, joined, first, strict=True):
            entries, start = [], others.shape[1]
            for table, index in own:
                pair, lag = np.divmod(index, table.shape[1])
                entries.append(pair * size + start + lag)
                start += table.shape[1]
            geometries.append(
                cls(
                    np.pad(lags, ((0, 0), (0, size - start))),
                    np.array(entries, np.int32),
                    np.array([points.sensor * variables + points.variable for points in group]),
                    np.array([points.row >= 0 for points in group]),
                )
            )
        return geometries

    def covariances(self, values: jax.Array, noise: jax.Array) -> jax.Array:
        """Return the covariance (patch, point, point) of what the sensors read.

        Args:
            values: the prior at `lags`.
            noise: the prior's `noise`.
        """
        flow = values.ravel().at[self.entries].get(mode="promise_in_bounds")
        flow = jnp.where(self.observed[..., None] & self.observed[:, None], flow, 0)
        return flow + jnp.eye(flow.shape[1]) * (noise.ravel()[self.readings] + _BLUR)[:, None]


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
