"""The best linear blend of two estimates whose errors are correlated (Bates and Granger, 1969).

With deviations σk and σr and a correlation ρ, the regression's weight is

    w = (σk² − ρ σk σr) / (σk² + σr² − 2 ρ σk σr),

kept between 0 and 1. Each model gives its deviation at each instant, so the weight follows the
phase. Held-out snapshots give ρ by place, and correct the two deviations.
"""

from typing import Any

import numpy as np

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.methods.auto.cells import Cells
from jaxfusion.methods.auto.held_out import HeldOut
from jaxfusion.methods.contract import Setup

_CELLS_ACROSS = 8
_NARROWEST = 3.0
_MOST_CORRELATION = 0.95


@pytree(tag="jaxfusion.Blend")
class Blend:
    """What held-out snapshots showed of one variable. Its maps take NumPy arrays or JAX ones.

    Attributes:
        kriging_gain: (*space), the factor that corrects kriging's deviation.
        regression_gain: likewise.
        kriging_error: (*space), its rms error at the held-out snapshots.
        regression_error: likewise.
        correlation: (*space), ρ.
        vouched: whether probes show kriging the flow between snapshots, and those do not alias it.
    """

    kriging_gain: Array
    regression_gain: Array
    kriging_error: Array
    regression_error: Array
    correlation: Array
    vouched: bool = static()

    def __call__(self, kriging_std: Any, regression_std: Any) -> tuple[Any, Any]:
        """The regression's weight and the blend's deviation, each (time, *space).

        No held-out snapshot tests how a deviation narrows towards a snapshot. Kriging learns that
        from the probes, and what the regression gains there is what kriging gains too. So the
        regression's narrows at most as the root of kriging's. Unless probes vouch for it, kriging
        takes the flow for smoother than it is, and its own narrows no faster than the regression's.
        """
        xp = kriging_std.__array_namespace__()
        k, r = self.kriging_gain * kriging_std, self.regression_gain * regression_std
        if self.vouched:
            narrowing = xp.clip(k / self.kriging_error, 1e-12, 1)
            r = xp.maximum(r, xp.sqrt(narrowing) * self.regression_error)
        else:
            k = xp.maximum(k, r / self.regression_error * self.kriging_error)
        return self.weigh(k, r)

    def weigh(self, k: Any, r: Any) -> tuple[Any, Any]:
        """The same, from deviations that need no correction."""
        xp = k.__array_namespace__()
        # Scaled to the larger of the two, nothing underflows whatever the units.
        size = xp.maximum(k, r)
        k, r = (xp.where(size > 0, x / xp.where(size > 0, size, 1), 1) for x in (k, r))
        shared = self.correlation * k * r
        w = xp.clip((k * k - shared) / (k * k + r * r - 2 * shared), 0, 1)
        return w, size * xp.sqrt(
            (w * r) ** 2 + ((1 - w) * k) ** 2 + 2 * w * (1 - w) * shared + 1e-12
        )


def learn_blends(
    kriging: HeldOut, regression: HeldOut, setup: Setup, vouched: bool
) -> tuple[dict[str, Blend], HeldOut]:
    """Return each variable's blend, and what it gives at the held-out snapshots."""
    axes = setup.rig.axes
    widths = [
        np.inf if number in setup.homogeneous else max(_NARROWEST, len(axis) / _CELLS_ACROSS)
        for number, axis in enumerate(axes)
    ]
    cells, blends, mean, std = Cells.of(axes, widths), {}, {}, {}
    for name in kriging.truth:
        scored = kriging.scored(name) & regression.scored(name)
        errors = [scored * part.error(name) for part in (kriging, regression)]
        stds = [np.where(scored, part.std[name], 0) for part in (kriging, regression)]
        k, r, both, said_k, said_r = (
            cells.spread(cells.average((a * b).mean(0, np.float64, keepdims=True)))[0] + 1e-100
            for a, b in (errors[:1] * 2, errors[1:] * 2, errors, stds[:1] * 2, stds[1:] * 2)
        )
        correlation = np.clip(both / np.sqrt(k * r), 0, _MOST_CORRELATION)
        gains = np.sqrt(k / said_k).astype("f4"), np.sqrt(r / said_r).astype("f4")
        sizes = [np.maximum(np.sqrt(x), 1e-30).astype("f4") for x in (k, r)]
        blend = blends[name] = Blend(*gains, sizes[0], sizes[1], correlation.astype("f4"), vouched)
        weight, std[name] = blend.weigh(
            gains[0] * kriging.std[name], gains[1] * regression.std[name]
        )
        mean[name] = kriging.mean[name] + weight * (regression.mean[name] - kriging.mean[name])
    return blends, HeldOut(kriging.indices, kriging.truth, mean, std)
