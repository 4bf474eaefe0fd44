"""Learning a kernel: how much each delay and each component matters, by marginal likelihood."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxfusion._support.pytrees import Array
from jaxfusion.gp.likelihood import padded_size, profile_negative_log_likelihood
from jaxfusion.gp.training import train_on_batches
from jaxfusion.methods.regression.process import HistoryKernel

_BATCH = 256
_RATE = 0.25
_SMOOTHING = 1.5
"""The width, in delays, over which the logarithm of the relevance is smooth."""
_FIRST_LOG_LINEAR, _FIRST_LOG_NOISE = -1.0, -3.0
_LEAST_NOISE = 3e-5
"""This share of the prior's variance keeps the posterior's weights small enough for float32."""
_PRIOR_PRECISION = 0.01
"""Of the parameters about their start. It holds still those that the snapshots do not bear on."""


class Sizes(NamedTuple):
    """The shapes that every batch of a fit is padded to, so that its step compiles once."""

    snapshots: int
    inputs: int
    parameters: int

    @classmethod
    def of(cls, snapshots: int, shapes: Sequence[tuple[int, int]]) -> "Sizes":
        """Return the sizes for histories of at most some shapes (delay, component)."""
        inputs, parameters = _design(shapes).shape
        batch = min(_BATCH, padded_size(snapshots, 64))
        return cls(batch, -(-inputs // 128) * 128, padded_size(parameters + 2, 64))


class _Batch(NamedTuple):
    design: Array
    power: Array
    start: Array
    stiffness: Array
    inputs: Array
    moments: Array
    observed: Array


@dataclasses.dataclass(frozen=True)
class Hyperparameters:
    """The free parameters of a kernel. The last two set its linear term and the noise.

    The relevance is a product: of a smooth function of the delay, a factor for each component, a
    power of the component's rank, a factor for each kind of sensor, and one for all.

    Attributes:
        design: the map (input, parameter) to the logarithm of the relevance.
        values: (parameter,).
        sizes: what the batches are padded to.
    """

    design: np.ndarray
    values: np.ndarray
    sizes: Sizes

    @classmethod
    def initial(cls, shapes: Sequence[tuple[int, int]], sizes: Sizes) -> Self:
        """Return equal relevance, for histories of some shapes (delay, component)."""
        design = _design(shapes)
        design = _padded(design, (len(design), sizes.parameters))
        return cls(design, np.zeros(sizes.parameters, np.float32), sizes)

    def kernel(self, power: np.ndarray) -> tuple[HistoryKernel, float]:
        """Return the kernel and the noise variance, for inputs with the mean squares `power`."""
        kernel, noise = _kernel(self.values, self.design, power)
        return jax.tree.map(lambda x: np.asarray(x, np.float32), kernel), float(noise)

    def learned(self, inputs: np.ndarray, targets: np.ndarray, steps: int) -> Self:
        """Train on random batches of inputs (snapshot, input) and targets (snapshot, target)."""
        batches = self._batches(inputs, targets / (np.sqrt(np.square(targets).mean()) or 1))
        values = train_on_batches(_loss, self.values, batches, steps, _RATE)
        return dataclasses.replace(self, values=values)

    def _batches(self, inputs: np.ndarray, targets: np.ndarray) -> Iterator[_Batch]:
        (count, width, parameters), random = self.sizes, np.random.default_rng(0)
        inputs = _padded(inputs, (len(inputs), width))
        design, power = _padded(self.design, (width, parameters)), np.square(inputs).mean(0)
        stiffness = np.float32(_PRIOR_PRECISION / len(inputs))
        shared: tuple[Array, Array, Array, Array] = jax.device_put(
            (design, power, self.values, stiffness)
        )
        while True:
            rows = random.permutation(len(inputs))[:count]
            own = _padded(targets[rows], (count, targets.shape[1]))
            observed = np.arange(count) < len(rows)
            yield _Batch(*shared, _padded(inputs[rows], (count, width)), own @ own.T, observed)


def _loss(values: jax.Array, batch: _Batch) -> jax.Array:
    """Return the negative log marginal likelihood of targets that share the kernel, and a prior."""
    kernel, noise = _kernel(values, batch.design, batch.power)
    covariance = kernel(batch.inputs, batch.inputs)[0] + noise * jnp.eye(len(batch.inputs))
    likelihood = profile_negative_log_likelihood(covariance, batch.moments, batch.observed)
    return likelihood + batch.stiffness * jnp.square(values - batch.start).sum() / 2


def _kernel(values: Any, design: Any, power: Any) -> tuple[HistoryKernel, Any]:
    xp, total = values.__array_namespace__(), power.sum()
    # At the start, two unrelated histories are at a squared distance of a half.
    relevance = xp.exp(design @ values) / xp.where(total > 0, 4 * total, 1)
    linear, noise = xp.exp(values[-2] + _FIRST_LOG_LINEAR), xp.exp(values[-1] + _FIRST_LOG_NOISE)
    least = _LEAST_NOISE * (2 + (linear + 0.1) * (relevance @ power))
    return HistoryKernel(relevance, linear), noise + least


def _design(shapes: Sequence[tuple[int, int]]) -> np.ndarray:
    blocks = []
    for delays, components in shapes:
        lag = np.arange(delays)
        smooth = np.exp(-0.5 * ((lag[:, None] - lag) / min(_SMOOTHING, delays / 16)) ** 2)
        # The weak components of noisy sensors are mostly noise. One parameter damps them all.
        rank = np.log(np.arange(components) + 1.0)
        by_component = np.c_[np.eye(components), rank - rank.mean(), np.ones(components)]
        by_delay = np.repeat(smooth / smooth.sum(1, keepdims=True), components, 0)
        blocks.append(np.c_[by_delay, np.tile(by_component, (delays, 1))])
    design = scipy.linalg.block_diag(*blocks)
    return np.c_[design, np.ones(len(design))]


def _padded(values: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    padded = np.zeros(shape, np.float32)
    padded[: len(values), : values.shape[1]] = values
    return padded
