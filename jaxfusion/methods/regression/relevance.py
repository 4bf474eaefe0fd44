"""Learning a kernel: how much each delay and each component matters, by marginal likelihood.

The gradient has a closed form, and a step takes milliseconds. So this is plain NumPy: JAX would
take longer to compile the step for each shape than all the steps take to run.
"""

import dataclasses
from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.linalg

from jaxfusion.methods.regression.process import Kernel, inverted

_BATCH = 256
_RATE = 0.25
_SMOOTHING = 1.5
"""The width, in delays, over which the logarithm of the relevance is smooth."""


@dataclasses.dataclass(frozen=True)
class Parameters:
    """A kernel's free parameters. The last two set its `linear` and its `noise`.

    The relevance is a product: of a smooth function of the delay, a factor for each component, a
    power of the component's rank, a factor for each kind of sensor, and one for all.

    Attributes:
        design: the map (input, parameter) from the others to the logarithm of the relevance.
        values: (parameter,).
    """

    design: np.ndarray
    values: np.ndarray

    @classmethod
    def initial(cls, shapes: Sequence[tuple[int, int]]) -> Self:
        """Equal relevance, for histories of some shapes (delay, component)."""
        blocks = []
        for delays, components in shapes:
            lag = np.arange(delays)
            smooth = np.exp(-0.5 * ((lag[:, None] - lag) / min(_SMOOTHING, delays / 16)) ** 2)
            rank = np.log(np.arange(components) + 1.0)
            by_component = np.c_[np.eye(components), rank - rank.mean(), np.ones(components)]
            by_delay = np.repeat(smooth / smooth.sum(1, keepdims=True), components, 0)
            blocks.append(np.c_[by_delay, np.tile(by_component, (delays, 1))])
        design = scipy.linalg.block_diag(*blocks)
        design = np.c_[design, np.ones(len(design))]
        return cls(design, np.zeros(design.shape[1] + 2))

    def kernel(self, power: np.ndarray) -> Kernel:
        """The kernel, for inputs with the mean squares `power`."""
        relevance = np.exp(self.design @ self.values[:-2]) / (4 * power.sum() or 1.0)
        linear, noise = np.exp(self.values[-2:] + np.array([-1.0, -3.0]))
        # This much noise keeps the posterior's weights small enough for float32.
        least = 3e-5 * (2 + (linear + 0.1) * (relevance @ power))
        return Kernel(*(np.asarray(x, np.float32) for x in (relevance, linear, noise + least)))

    def learned(self, inputs: np.ndarray, targets: np.ndarray, steps: int) -> Self:
        """Take steps of Adam (Kingma and Ba 2015), each on a random batch of the snapshots."""
        random, power = np.random.default_rng(0), np.square(inputs).mean(0)
        current, momentum, scale = self, 0.0, 0.0
        for step in range(1, steps + 1):
            batch = random.permutation(len(inputs))[:_BATCH]
            slopes = log_gradient(current.kernel(power), inputs[batch], targets[batch])
            noise = slopes.noise * np.exp(current.values[-1] - 3) / current.kernel(power).noise
            gradient = np.r_[slopes.relevance @ self.design, slopes.linear, noise]
            # A weak Gaussian prior holds still what the snapshots say nothing about.
            gradient += (current.values - self.values) * (0.02 / len(inputs))
            momentum, scale = 0.7 * momentum + 0.3 * gradient, 0.95 * scale + 0.05 * gradient**2
            move = momentum / (1 - 0.7**step) / (np.sqrt(scale / (1 - 0.95**step)) + 1e-6)
            rate = _RATE * min(1.0, 2 * (1 - (step - 1) / steps))
            current = dataclasses.replace(self, values=current.values - rate * move)
        return current


def log_gradient(kernel: Kernel, inputs: np.ndarray, targets: np.ndarray) -> Kernel:
    """The gradient of the loss by the logarithm of each of the kernel's fields.

    The loss is log tr(YᵀK⁻¹Y) + log|K| / n. That is the negative log marginal likelihood of n rows
    of targets Y that share the kernel, at its best amplitude (Rasmussen and Williams 2006, 5.4.1).
    """
    covariance, squares = kernel(inputs, inputs)
    inverse = inverted(covariance, float(kernel.noise)).astype(np.float32)
    weights = inverse @ targets
    slope = inverse / len(inputs) - weights @ weights.T / (np.vdot(weights, targets) + 1e-30)
    by_square = -slope / (1 + squares) ** 2
    by_inner = kernel.linear * slope - 2 * by_square
    by_inner[np.diag_indices(len(inputs))] += 2 * by_square.sum(1)
    relevance = kernel.relevance * np.einsum("sd,sd->d", inputs, by_inner @ inputs)
    linear = np.vdot(slope, covariance - 1 - 1 / (1 + squares))
    return Kernel(relevance, linear, kernel.noise * slope.trace())
