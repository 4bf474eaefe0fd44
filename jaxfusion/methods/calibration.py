"""The one calibration: setting an error bar against the errors at held-out snapshots.

A held-out snapshot doubles the gap around it, so its error is not that of an ordinary instant. But
the ratio of squared errors to the error bar's variance carries over. So the NRMSE to expect is

    √(c Σ σ² / Σ var z),    c = Σ e² / Σ σₕ²,

where e and σₕ are the error and the error bar at the held-out snapshots, σ is the error bar at
ordinary instants, and the sums run over the nodes. `Auto`, `validate` and `plan` all use this.
"""

import dataclasses
from typing import Self

import numpy as np

from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.held_out import Fields, HeldOut, snapshots_at
from jaxfusion.statistics.moments import pooled_mean


@dataclasses.dataclass(frozen=True, eq=False)
class HeldOutErrors:
    """Held-out estimates beside the snapshots that they estimate.

    Attributes:
        held: the estimates.
        snapshots: what was measured, (snapshot, *space) by variable.
        variances: the flow's variance (*space) by variable, which is 0 under a mask.
    """

    held: HeldOut
    snapshots: Fields
    variances: Fields

    @classmethod
    def of(cls, held: HeldOut, measured: Measurements, setup: Setup) -> Self:
        """Read the snapshots that were held out."""
        snapshots = snapshots_at(measured, held.indices)
        return cls(held, snapshots, flow_variances(snapshots, setup))

    def beside(self, held: HeldOut) -> Self:
        """Set other estimates beside the same snapshots."""
        return dataclasses.replace(self, held=held)

    def error(self, name: str) -> np.ndarray:
        """Return the estimates less the snapshots, and 0 under a mask."""
        return np.nan_to_num(self.held.mean[name] - self.snapshots[name])

    def scored(self, name: str) -> np.ndarray:
        """Return where the error can be set against the error bar."""
        std = np.nan_to_num(self.held.std[name])
        return np.isfinite(self.snapshots[name]) & (std > 1e-4 * std.max())

    def nrmse(self) -> float:
        """Return the rms over the variables of the held-out NRMSE."""
        shares = [
            np.square(self.error(name), dtype=float).mean(0).sum() / variance.sum()
            for name, variance in self.variances.items()
            if variance.any()
        ]
        return float(np.sqrt(np.mean(shares))) if shares else 0.0

    def variance_factor(self, name: str, nodes: np.ndarray | bool = True) -> float:
        """Return c, by which the error bar's variance is too low, over a mask of nodes (*space)."""
        counted = self.scored(name) & nodes
        made, said = (
            np.square(x[counted], dtype=float).sum()
            for x in (self.error(name), self.held.std[name])
        )
        return float(made / said) if said else 1.0


def flow_variances(snapshots: Fields, setup: Setup) -> Fields:
    """Return the variance (*space) of snapshots about their pooled mean, and 0 under a mask."""
    return {
        name: np.nan_to_num(np.square(x - pooled_mean(x, setup.homogeneous), dtype=float).mean(0))
        for name, x in snapshots.items()
    }


def expected_nrmse(
    std_by_phase: np.ndarray,
    variance: np.ndarray,
    factor: float = 1.0,
    nodes: np.ndarray | bool = True,
) -> float:
    """Return the NRMSE to expect of one variable.

    Args:
        std_by_phase: σ, (phase, *space).
        variance: the flow's, (*space).
        factor: c.
        nodes: a mask (*space) of the nodes that count.
    """
    squares, counted = np.square(np.nan_to_num(std_by_phase), dtype=float).mean(0), variance > 0
    counted &= nodes
    energy = variance[counted].sum()
    return float(np.sqrt(factor * squares[counted].sum() / energy)) if energy else 0.0
