"""From the samples of one kind of sensor to the inputs of the Gaussian process.

The same code runs in NumPy during the fit, which so compiles nothing, and in JAX afterwards.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.methods.histories import Channels
from jaxfusion.statistics.sensors import SensorRecord


@pytree(tag="jaxfusion.regression.History")
class History:
    """The delays at which one kind of sensor is read, and a prior for what is missing there.

    That prior is a factor model: histories have the covariance FᵀF + diag(ψ).

    Attributes:
        channels: how the channels are standardised and mixed.
        factors: F, (factor, delay, channel).
        remainder: ψ, (delay, channel).
        kind: "probes" or "signals".
        step: the time between delays, and the duration that each averages over.
        first: the first delay, in steps.
        offset: added to every delay. A causal history uses it to end at the instant.
    """

    channels: Channels
    factors: Array
    remainder: Array
    kind: str = static()
    step: float = static()
    first: int = static()
    offset: float = static(default=0.0)

    @property
    def delays(self) -> np.ndarray:
        """The times, relative to an instant, at which the sensors are read."""
        return (self.first + np.arange(len(self.remainder))) * self.step + self.offset

    def __call__(self, values: jax.Array, missing: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the inputs (instant, delay × component), and the variance that gaps leave.

        The arguments are what `Channels.histories` gives.
        """
        size = len(self.remainder) * self.channels.mixing.shape[1]
        blank = jnp.zeros_like(values, shape=(2, size))

        def one(row: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
            return jax.lax.cond(row[0], self._hidden, lambda *_: blank, *row[1:])

        hidden = jax.lax.map(one, (_in_any_record(missing.any((1, 2))), values, missing))
        return self._mixed(values) + hidden[:, 0], hidden[:, 1]

    def read(self, sensors: SensorRecord, instants: np.ndarray) -> np.ndarray:
        """Return the inputs at some instants of a whole record, on the host."""
        values, missing = self.channels.read(sensors, instants, self.delays, self.step)
        inputs = self._mixed(values)
        for row in np.flatnonzero(missing.any((1, 2))):
            inputs[row] += self._hidden(values[row], missing[row])[0]
        return inputs

    def _mixed(self, values: Any) -> Any:
        mixed = values.reshape(-1, values.shape[-1]) @ self.channels.mixing
        return mixed.reshape(*values.shape[:-2], -1)

    def _hidden(self, values: Any, missing: Any) -> Any:
        """Return the mean and variance (2, input) of what the missing entries add to an instant."""
        xp, rank = values.__array_namespace__(), len(self.factors)
        linalg = scipy.linalg if xp is np else jax.scipy.linalg
        factors = self.factors.astype(values.dtype)
        seen = (factors * ~missing / self.remainder).reshape(rank, -1)
        precision = xp.eye(rank, dtype=values.dtype) + seen @ factors.reshape(rank, -1).T
        right = xp.hstack([seen @ values.reshape(-1, 1), self._mixed(factors * missing)])
        solved = linalg.solve_triangular(linalg.cholesky(precision, lower=True), right, lower=True)
        scores, loadings = solved[:, 0], solved[:, 1:]
        own = ((self.remainder * missing) @ self.channels.mixing**2).ravel()
        return xp.stack([scores @ loadings, (loadings**2).sum(0) + own])


@jax.custom_batching.custom_vmap
def _in_any_record(flags: jax.Array) -> jax.Array:
    """Flags that `vmap` merges over its batch, so that a `cond` on them still skips its work."""
    return flags


@_in_any_record.def_vmap
def _merge(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return _in_any_record(flags.any(0) if batched[0] else flags), False
