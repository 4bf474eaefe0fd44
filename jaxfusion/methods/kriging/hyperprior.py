"""What is assumed of the flow between snapshots, where no probe shows it.

Many kernels then fit the measurements alike, so a weak penalty chooses among them.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array
from jaxfusion.methods.kriging.regions import Region

RESOLVED = 0.9
"""Snapshots that are correlated so well along the drift resolve nearly all of the flow in time."""
_UNRESOLVED = 0.7
"""Under this correlation half of the variance is new in each snapshot, and may be fast."""
_SMOOTHING, _LIKENESS = 0.002, 0.05
_CORRELATIONS = 0.05, 0.999
"""Outside this range, the logarithm of a correlation tells little."""


class Hyperprior(NamedTuple):
    """A penalty on a region's covariance along its drift.

    With no probes, it favours the kernel that is smoothest in time, as far as the snapshots resolve
    the flow. With probes of some variables, the correlation of any other should fall within a
    period no later than theirs does, raised to the power that matches the two at a whole period.

    Attributes:
        smoothing: the weight of the first penalty.
        probed: (variable,), whether probes measure each in the region.
    """

    smoothing: Array
    probed: Array

    @classmethod
    def of(cls, region: Region) -> Self:
        share = np.interp(region.drift.correlation, [_UNRESOLVED, RESOLVED], [0, 1])
        return cls(np.array(0.0 if region.probed.any() else _SMOOTHING * share), region.probed)

    @staticmethod
    def lags(region: Region) -> np.ndarray:
        """Return the lags (1 + axes, 3) along the drift: none, a quarter of a period, and one."""
        return np.outer(np.append(1, region.drift.velocity), [0, 0.25, 1])

    def __call__(self, values: jax.Array) -> jax.Array:
        """Return the penalty, given covariances (variable, variable, lag) that start at `lags`."""
        own = values[..., :3].diagonal()
        penalty = self.smoothing * jnp.log(1e-3 + jnp.maximum(0, (own[0] - own[1]).sum()))
        if len(values) == 1:
            return penalty
        decay = -jnp.log(jnp.clip(own[1:] / own[0], *_CORRELATIONS))
        early = jnp.log(decay[0] / decay[1])  # A power of the correlation leaves this as it is.
        usual = (early * self.probed).sum() / jnp.maximum(self.probed.sum(), 1)
        lateness = jnp.maximum(0, usual - early) * ~self.probed * self.probed.any()
        return penalty + _LIKENESS * jnp.square(lateness).sum()
