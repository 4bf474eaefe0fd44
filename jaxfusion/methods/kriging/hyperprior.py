"""What is assumed of the flow between snapshots, where no probe shows it.

Many kernels then fit the measurements alike, so a weak penalty chooses among them.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array
from jaxfusion.kernels import Prior
from jaxfusion.methods.kriging.regions import Region

_SMOOTHING, _LIKENESS = 0.002, 0.05
_CORRELATIONS = 0.05, 0.999
"""Outside this range, the logarithm of a correlation tells little."""


class Hyperprior(NamedTuple):
    """A penalty on a region's covariance along its drift.

    With no probes, it favours the kernel that is smoothest in time. With probes of some
    variables, the correlation of any other should fall within a period no later than theirs does,
    raised to the power that matches the two at a whole period.

    Attributes:
        smoothing: the weight of the first penalty.
        probed: (variable,), whether probes measure each in the region.
        lags: (1 + axes, 3), along the drift: none, a quarter of a period, and a whole one.
    """

    smoothing: Array
    probed: Array
    lags: Array

    @classmethod
    def of(cls, region: Region) -> Self:
        """Snapshots that are not alike give no ground to think the flow smooth between them."""
        smooth = region.drift.correlation > 0 and not region.probed.any()
        lags = np.outer(np.append(1, region.drift.velocity), [0, 0.25, 1])
        return cls(np.array(_SMOOTHING * smooth), region.probed, lags)

    def __call__(self, prior: Prior) -> jax.Array:
        """Return the penalty."""
        own = prior(jnp.asarray(self.lags)).diagonal()
        penalty = jnp.log(1e-3 + jnp.maximum(0, (own[0] - own[1]).sum())) * self.smoothing
        if len(self.probed) == 1:
            return penalty
        decay = -jnp.log(jnp.clip(own[1:] / own[0], *_CORRELATIONS))
        early = jnp.log(decay[0] / decay[1])  # A power of the correlation leaves this as it is.
        usual = (early * self.probed).sum() / jnp.maximum(self.probed.sum(), 1)
        lateness = jnp.maximum(0, usual - early) * ~self.probed * self.probed.any()
        return penalty + _LIKENESS * jnp.square(lateness).sum()
