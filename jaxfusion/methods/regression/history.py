"""From the samples of one kind of sensor to the inputs of the Gaussian process.

The same code runs in NumPy during the fit, which so compiles nothing, and in JAX afterwards.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.methods.histories import Sensors
from jaxfusion.operators.delays import DelayEmbedding

_LEAST_MEASURED = 0.6
"""An average over samples is missing unless this share of them was measured."""
_BATCH = 16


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

        def batch(rows: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            def whole(values: jax.Array, _: jax.Array) -> tuple[jax.Array, jax.Array]:
                inputs = self._mixed(values)
                return inputs, jnp.zeros_like(inputs)

            return jax.lax.cond(rows[1].any(), jax.vmap(self._imputed), whole, *rows)

        padding = [(0, -len(values) % _BATCH), (0, 0), (0, 0)]
        batches = [jnp.pad(x, padding).reshape(-1, _BATCH, *x.shape[1:]) for x in (values, missing)]
        inputs, variance = (
            x.reshape(-1, x.shape[-1])[: len(values)] for x in jax.lax.map(batch, tuple(batches))
        )
        return inputs, variance

    def read(self, sensors: Sensors, instants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same at some instants of a whole record, on the host."""
        values, missing = self.channels.read(sensors, instants, self.delays, self.step)
        inputs = self._mixed(values)
        variance = np.zeros_like(inputs)
        for row in np.flatnonzero(missing.any((1, 2))):
            inputs[row], variance[row] = self._imputed(values[row], missing[row])
        return inputs, variance

    def _mixed(self, values: Any) -> Any:
        mixed = values.reshape(-1, values.shape[-1]) @ self.channels.mixing
        return mixed.reshape(*values.shape[:-2], -1)

    def _imputed(self, values: Any, missing: Any) -> tuple[Any, Any]:
        """The mean and variance of one instant's inputs, given the entries that were measured."""
        xp, rank = values.__array_namespace__(), len(self.factors)
        factors = self.factors.astype(values.dtype)
        seen = (factors * ~missing / self.remainder).reshape(rank, -1)
        precision = xp.eye(rank, dtype=values.dtype) + seen @ factors.reshape(rank, -1).T
        unseen = self._mixed(factors * missing)
        gain = xp.linalg.solve(precision, unseen)
        own = ((self.remainder * missing) @ self.channels.mixing**2).ravel()
        return self._mixed(values) + (seen @ values.ravel()) @ gain, (unseen * gain).sum(0) + own
