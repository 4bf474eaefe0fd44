"""From the samples of one kind of sensor to the inputs of the Gaussian process.

The same code runs in NumPy during the fit, which so compiles nothing, and in JAX afterwards.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.methods.histories import Sensors
from jaxfusion.operators.delays import DelayEmbedding

_LEAST_MEASURED = 0.6
"""An average over samples is missing unless this share of them was measured."""


@pytree(tag="jaxfusion.regression.Channels")
class Channels:
    """How to standardise channels, and mix them into principal components.

    Attributes:
        mean: (channel,).
        gain: one over the rms, (channel,). It is 0 for a channel that is not used.
        mixing: (channel, component).
    """

    mean: Array
    gain: Array
    mixing: Array

    def histories(self, samples: Any, embed: Callable[[Any], Any]) -> tuple[Any, Any]:
        """Standardised histories (instant, delay, channel), 0 where missing, and where that is."""
        xp = samples.__array_namespace__()
        finite, used = xp.isfinite(samples), self.gain > 0
        mean, gain = (xp.asarray(x, dtype=samples.dtype) for x in (self.mean, self.gain))
        values = embed((xp.where(finite, samples, mean) - mean) * gain)
        complete = xp is np and finite.all()
        share = embed((finite[:, :1] if complete else finite).astype(samples.dtype))
        missing = (share < _LEAST_MEASURED) & used
        return xp.where(missing, 0, values / xp.maximum(share, _LEAST_MEASURED)), missing

    def read(
        self, sensors: Sensors, instants: np.ndarray, delays: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `histories` at some instants of a whole record, in any order, on the host."""
        shape = len(instants), len(delays), len(self.gain)
        values, missing = np.empty(shape, np.float32), np.empty(shape, bool)
        order, done = np.argsort(instants), 0
        for run, embed in sensors.around(instants[order], delays, step):
            rows = order[done : done + len(embed.stencil.columns)]
            values[rows], missing[rows] = self.histories(sensors.record[run], embed.on_host)
            done += len(rows)
        return values, missing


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
    """

    channels: Channels
    factors: Array
    remainder: Array
    kind: str = static()
    step: float = static()
    first: int = static()

    @property
    def delays(self) -> np.ndarray:
        """The times, relative to an instant, at which the sensors are read."""
        return (self.first + np.arange(len(self.remainder))) * self.step

    def __call__(self, samples: jax.Array, embed: DelayEmbedding) -> tuple[jax.Array, jax.Array]:
        """The inputs (instant, delay × component), and the variance that gaps leave in them."""
        values, missing = self.channels.histories(samples, embed.apply)

        blank = jnp.zeros((2, len(self.remainder) * self.channels.mixing.shape[1]), values.dtype)

        def one(row: tuple[jax.Array, jax.Array, jax.Array]) -> jax.Array:
            return jax.lax.cond(row[0], self._hidden, lambda *_: blank, *row[1:])

        hidden = jax.lax.map(one, (_in_any_record(missing.any((1, 2))), values, missing))
        return self._mixed(values) + hidden[:, 0], hidden[:, 1]

    def read(self, sensors: Sensors, instants: np.ndarray) -> np.ndarray:
        """The inputs at some instants of a whole record, on the host."""
        values, missing = self.channels.read(sensors, instants, self.delays, self.step)
        inputs = self._mixed(values)
        for row in np.flatnonzero(missing.any((1, 2))):
            inputs[row] += self._hidden(values[row], missing[row])[0]
        return inputs

    def _mixed(self, values: Any) -> Any:
        mixed = values.reshape(-1, values.shape[-1]) @ self.channels.mixing
        return mixed.reshape(*values.shape[:-2], -1)

    def _hidden(self, values: Any, missing: Any) -> Any:
        """The mean and variance (2, input) of what one instant's missing entries add to it."""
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
