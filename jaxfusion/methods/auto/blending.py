"""The best linear blend of two estimates whose errors are correlated (Bates and Granger, 1969).

With standard deviations σ₁ and σ₂ and a correlation ρ, the second estimate has the weight

    w = (σ₁² − ρ σ₁ σ₂) / (σ₁² + σ₂² − 2 ρ σ₁ σ₂),

kept between 0 and 1. Each model gives its σ at each instant, so the weight follows the phase.
Held-out snapshots give ρ by place, and a factor that corrects each σ. More than two estimates are
blended one after another.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.methods.calibration import HeldOutErrors
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.held_out import Fields, HeldOut
from jaxfusion.statistics.cells import Cells

_CELLS_ACROSS, _NARROWEST_CELL = 8, 3.0
"""The maps are smooth over an eighth of the field, and over three nodes at least."""
_MOST_CORRELATION = 0.95
"""Nearer to 1, the weight would swing between 0 and 1 with the least change in either σ."""


@pytree(tag="jaxfusion.Blend")
class Blend:
    """What held-out snapshots showed of two estimates of a variable. It takes NumPy or JAX arrays.

    Attributes:
        first_gain: (*space), the factor that corrects σ₁.
        second_gain: likewise for σ₂.
        first_error: (*space), e₁, the first estimate's rms error at the held-out snapshots.
        second_error: likewise e₂.
        correlation: (*space), ρ.
        resolves_time: whether probes have shown the first estimate how its error falls towards a
            snapshot.
    """

    first_gain: Array
    second_gain: Array
    first_error: Array
    second_error: Array
    correlation: Array
    resolves_time: bool = static()

    @classmethod
    def learn(cls, first: HeldOutErrors, second: HeldOutErrors, name: str, setup: Setup) -> Self:
        """Learn the maps of one variable."""
        widths = [
            np.inf if k in setup.homogeneous else max(_NARROWEST_CELL, len(axis) / _CELLS_ACROSS)
            for k, axis in enumerate(setup.rig.axes)
        ]
        cells, scored = Cells.of(setup.rig.axes, widths), first.scored(name) & second.scored(name)

        def local_mean(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            products = np.where(scored, left * right, 0).mean(0, np.float64, keepdims=True)
            return cells.spread(cells.average(products))[0] + 1e-100

        errors, stds = (first.error(name), second.error(name)), (first.held.std, second.held.std)
        made = [local_mean(error, error) for error in errors]
        gains = [
            np.sqrt(x / local_mean(std[name], std[name])) for x, std in zip(made, stds, strict=True)
        ]
        sizes = [np.maximum(np.sqrt(x), 1e-30) for x in made]
        correlation = np.clip(
            local_mean(*errors) / np.sqrt(made[0] * made[1]), 0, _MOST_CORRELATION
        )
        maps = (x.astype("f4") for x in (*gains, *sizes, correlation))
        return cls(*maps, resolves_time=first.held.resolves_time)  # type: ignore[misc]

    def __call__(self, first_std: Any, second_std: Any) -> tuple[Any, Any]:
        """Return the weight w and the blend's standard deviation, each (time, *space).

        No held-out snapshot tests how a σ narrows towards a snapshot. If the first estimate has
        learned that from probes, the second is held to σ₂ / e₂ ≥ √(σ₁ / e₁). If not, the first
        takes the flow for smoother than it is, and is held to σ₁ / e₁ ≥ σ₂ / e₂.
        """
        xp = first_std.__array_namespace__()
        first, second = self.first_gain * first_std, self.second_gain * second_std
        if self.resolves_time:
            narrowing = xp.clip(first / self.first_error, 1e-12, 1)
            second = xp.maximum(second, xp.sqrt(narrowing) * self.second_error)
        else:
            first = xp.maximum(first, second / self.second_error * self.first_error)
        return self.weigh(first, second)

    def weigh(self, first: Any, second: Any) -> tuple[Any, Any]:
        """Return the same, from standard deviations that need no correction."""
        xp = first.__array_namespace__()
        # Scaled to the larger of the two, nothing underflows whatever the units.
        size = xp.maximum(first, second)
        a, b = (xp.where(size > 0, x / xp.where(size > 0, size, 1), 1) for x in (first, second))
        shared = self.correlation * a * b
        w = xp.clip((a * a - shared) / (a * a + b * b - 2 * shared), 0, 1)
        variance = (w * b) ** 2 + ((1 - w) * a) ** 2 + 2 * w * (1 - w) * shared
        return w, size * xp.sqrt(variance + 1e-12)


def blended(blends: dict[str, Blend], first: HeldOut, second: HeldOut) -> HeldOut:
    """Return the blend of two parts' estimates of the same held-out snapshots."""
    mean, std = {}, {}
    for name, blend in blends.items():
        stds = blend.first_gain * first.std[name], blend.second_gain * second.std[name]
        weight, std[name] = blend.weigh(*stds)
        mean[name] = first.mean[name] + weight * (second.mean[name] - first.mean[name])
    return HeldOut(first.indices, mean, std, first.noise or second.noise, first.resolves_time)


def blended_std(blends: Sequence[dict[str, Blend]], stds: Sequence[Fields]) -> Fields:
    """Return the error bar of the blend of some parts, from the error bar of each."""
    std, *others = stds
    for own, other in zip(blends, others, strict=True):
        std = {name: blend(std[name], other[name])[1] for name, blend in own.items()}
    return std
