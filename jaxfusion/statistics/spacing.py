"""How much the snapshots tell of the flow between them, and how much of it the probes see."""

import dataclasses
import functools

import numpy as np
import scipy.fft
from scipy.spatial import KDTree

from jaxfusion.data.blocks import instant_bytes
from jaxfusion.data.geometry import Clocks, Rig
from jaxfusion.data.measurements import Measurements
from jaxfusion.statistics.aliasing import is_aliased
from jaxfusion.statistics.sensors import SensorRecord

_SAMPLE_BYTES = 4 * 2**20
_MOST_PAIRS = 48
_FORGOTTEN = 0.3
"""Under this correlation, one snapshot has forgotten the last."""
_FEW_PROBES = 0.25
"""Probes that reach less than this share of the field cannot show how it changes in time."""


@dataclasses.dataclass(frozen=True)
class Spacing:
    """The spacing of the snapshots and of the probes, beside the flow's own scales.

    Each figure is worked out when it is first asked for.
    """

    measured: Measurements
    rig: Rig
    clocks: Clocks

    @functools.cached_property
    def _shifted(self) -> np.ndarray:
        total = len(self.measured.snapshot_times) - 1
        room = _SAMPLE_BYTES // instant_bytes(self.measured.snapshots.values())
        firsts = np.linspace(0, total - 1, min(total, _MOST_PAIRS, max(8, room))).astype(int)
        return _correlations(self.measured, self.rig, firsts)

    @property
    def memory(self) -> float:
        """The correlation of successive snapshots, at the shift where it is highest."""
        return float(self._shifted[1].max())

    @functools.cached_property
    def reach(self) -> float:
        """The share of the nodes at which the flow is correlated with some probe's by a half."""
        return _reach(self.rig, self._shifted[0]) if self.rig.probed else 0.0

    @functools.cached_property
    def aliased(self) -> bool:
        """Whether the snapshots alias what the sensors see."""
        return is_aliased(SensorRecord.of(self.measured, self.rig, self.clocks), self.clocks.period)

    @property
    def far_apart(self) -> bool:
        """Whether the snapshots tell little of the flow half way between them."""
        return self.aliased or self.memory < _FORGOTTEN

    @property
    def well_probed(self) -> bool:
        """Whether the probes see much of the field."""
        return self.reach >= _FEW_PROBES

    @property
    def least_local_nrmse(self) -> float:
        """The least NRMSE of a method that reads only the snapshots and probes near each point.

        It is infinite if held-out snapshots would flatter such a method, as aliased ones do.
        """
        if self.well_probed or not self.far_apart:
            return 0.0
        return np.inf if self.aliased else (1 - max(2 * self.reach, self.memory**2)) ** 0.5


def _correlations(measured: Measurements, rig: Rig, firsts: np.ndarray) -> np.ndarray:
    """Return the correlation (2, *shifts) of a snapshot with itself, and with the next."""
    sizes = [
        len(axis) if axis.period else scipy.fft.next_fast_len(2 * len(axis)) for axis in rig.axes
    ]

    def overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return scipy.fft.irfftn((first.conj() * second).mean(0), sizes)

    ones = scipy.fft.rfftn(np.ones((1, *rig.shape)), sizes)
    counts, found = overlap(ones, ones), []
    for record in measured.snapshots.values():
        pairs = np.stack([np.asarray(record[first : first + 2]) for first in firsts], 1)
        pairs = np.nan_to_num(pairs - pairs.mean((0, 1)))  # A mask is NaN.
        rms = pairs.std((0, 1))
        if rms.any():
            # Calm nodes hold mostly noise, so they count for less.
            earlier, later = scipy.fft.rfftn(pairs / np.maximum(rms, rms.mean()), sizes)
            products = np.stack([overlap(earlier, earlier), overlap(earlier, later)])
            products = np.where(counts > 0.3 * counts.max(), products / np.maximum(counts, 1), 0)
            found.append(products / products[0].flat[0])
    return np.mean(found, 0) if found else np.zeros((2, *sizes))


def _reach(rig: Rig, correlation: np.ndarray) -> float:
    lines = (
        np.moveaxis(correlation, k, -1).reshape(-1, n)[0] for k, n in enumerate(correlation.shape)
    )
    lengths = np.array([max(1, np.argmax(np.append(line, 0) < 0.5)) for line in lines])
    nodes = np.indices(rig.shape).reshape(len(rig.shape), -1).T
    probes = rig.nodes[np.concatenate(list(rig.columns.values()))]
    return float((KDTree(probes / lengths).query(nodes / lengths)[0] < 1).mean())
