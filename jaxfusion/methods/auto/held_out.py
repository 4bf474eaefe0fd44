"""Snapshots beside their estimates by a model that was not shown them."""

import dataclasses
from collections.abc import Mapping

import numpy as np

Fields = Mapping[str, np.ndarray]


@dataclasses.dataclass(frozen=True, eq=False)
class HeldOut:
    """Some snapshots, with arrays (snapshot, *space) by variable.

    Attributes:
        indices: which they are.
        truth: what was measured.
        mean: what was estimated.
        std: the standard deviation that the model gave for the difference.
    """

    indices: np.ndarray
    truth: Fields
    mean: Fields
    std: Fields

    def error(self, name: str) -> np.ndarray:
        """The estimate less the snapshot, and zero under a mask."""
        return np.nan_to_num(self.mean[name] - self.truth[name])

    def scored(self, name: str) -> np.ndarray:
        """Where the error can be set against the error bar."""
        std = np.nan_to_num(self.std[name])
        return np.isfinite(self.truth[name]) & (std > 1e-4 * std.max())

    def nrmse(self, variances: Fields) -> float:
        """The rms over the variables of the NRMSE, given their variances at each node."""
        shares = [
            np.square(self.error(name)).mean(0).sum() / variance.sum()
            for name, variance in variances.items()
            if variance.any()
        ]
        return float(np.sqrt(np.mean(shares))) if shares else 0.0
