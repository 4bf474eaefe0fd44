"""What the snapshots leave unknown of a flow, from a sample of them that fits in memory.

A probe is worth most where the snapshots tell least. So probes are placed by the covariance of the
innovations, zₖ − a (zₖ₋₁ + zₖ₊₁) / 2, which are what a fluctuation's neighbours in time miss of it.
If the snapshots are independent, that is the covariance of the flow itself, up to a factor.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import numpy as np

from jaxfusion._support.progress import tracked
from jaxfusion.data.axes import Axis
from jaxfusion.data.measurements import Measurements
from jaxfusion.statistics.moments import pooled_mean

_SAMPLE_BYTES, _FEWEST_SAMPLED, _MOST_SAMPLED = 32 * 2**20, 32, 1000
_NEIGHBOURS = 0.8
"""The weight a. With 1, snapshots that are very close would leave only their noise."""
_SAMPLED_FOR_LENGTHS = 48


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """Innovations from throughout a record, and the flow's statistics. Nodes are numbered flat.

    Attributes:
        axes: the grid.
        names: the variables, in alphabetical order.
        fluctuations: (snapshot, variable, node), and zero where nothing was measured.
        innovations: likewise.
        mean: (variable, node), the flow's, over time and the homogeneous axes.
        variance: (variable, node), likewise.
        unknown: (variable, node), the variance of the innovations over that of the flow.
        seen: (node,), whether every variable was measured there, in most snapshots.
    """

    axes: tuple[Axis, ...]
    names: list[str]
    fluctuations: np.ndarray
    innovations: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    unknown: np.ndarray
    seen: np.ndarray

    @classmethod
    def of(cls, measured: Measurements, homogeneous: Sequence[int], period: float) -> Self:
        """Survey a record for a rig whose snapshots are `period` of the record's own apart."""
        names, total = sorted(measured.snapshots), len(measured.snapshot_times)
        shape, lag = (len(names), *map(len, measured.axes)), max(1, min(round(period), total // 4))
        room = int(np.clip(_SAMPLE_BYTES // (4 * np.prod(shape)), _FEWEST_SAMPLED, _MOST_SAMPLED))
        instants = np.linspace(lag, total - 1 - lag, min(total - 2 * lag, room)).round().astype(int)
        values, neighbours = np.empty((2, len(instants), *shape), np.float32)
        for row, instant in enumerate(tracked(instants, len(instants), "reading the snapshots")):
            for column, name in enumerate(names):
                before, now, after = (measured.snapshots[name][instant + k] for k in (-lag, 0, lag))
                values[row, column], neighbours[row, column] = now, (before + after) / 2
        pooled = [1 + axis for axis in homogeneous]
        mean, seen = pooled_mean(values, pooled), (np.isfinite(values).mean(0) > 0.5).all(0)
        samples = values - mean, values - mean - _NEIGHBOURS * (neighbours - mean)
        variance, unknown = (pooled_mean(np.square(x), pooled) for x in samples)
        maps = mean, variance, unknown / np.where(variance > 0, variance, 1)
        flat = len(names), seen.size
        fluctuations, innovations = (
            np.nan_to_num(x, False, 0, 0, 0).reshape(-1, *flat) for x in samples
        )
        mean, variance, unknown = ((x * seen).reshape(flat).astype(float) for x in maps)
        return cls(
            measured.axes, names, fluctuations, innovations, mean, variance, unknown, seen.ravel()
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(map(len, self.axes))

    @property
    def periods(self) -> np.ndarray:
        """(axis,), the number of nodes of a periodic axis, and 0 for any other."""
        return np.array([len(axis) if axis.period else 0 for axis in self.axes])

    def nodes(self, flat: np.ndarray | int) -> np.ndarray:
        """The indices (..., axis) of flat nodes."""
        return np.stack(np.unravel_index(flat, self.shape), -1)

    def flat(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat node nearest to each of `nodes` (..., axis), and whether snapshots see it."""
        nearest = np.round(nodes).astype(int)
        nearest = np.where(self.periods, nearest % self.shape, nearest)
        flat = np.ravel_multi_index(tuple(np.moveaxis(nearest, -1, 0)), self.shape, "clip")
        return flat, ((nearest >= 0) & (nearest < self.shape)).all(-1) & self.seen[flat]

    def wrapped(self, offsets: np.ndarray) -> np.ndarray:
        """Offsets (..., axis) in nodes, taken the short way round a periodic axis."""
        return offsets - self.periods * np.round(offsets / self.shape)

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        """(axis,): the nodes over which the innovations' correlation falls to a half."""
        some = self.innovations[:: 1 + len(self.innovations) // _SAMPLED_FOR_LENGTHS]
        some = some / np.sqrt(self.variance.sum(1, keepdims=True) + 1e-30).astype(some.dtype)
        lengths = []
        for axis, size in enumerate(self.shape):
            lines = np.moveaxis(some.reshape(-1, *self.shape), 1 + axis, 0).reshape(size, -1)
            products = lines @ lines.T
            sums = np.array([products.trace(lag) for lag in range(1 + size // 2)]) + 1e-30
            changes = np.maximum.accumulate(1 - sums / sums[0])
            lengths.append(max(1.0, np.interp(0.5, changes, range(len(changes)))))
        return np.array(lengths)


def drawn(weights: np.ndarray, count: int) -> np.ndarray:
    """Draw `count` indices in proportion to `weights`, one from each equal part of their sum."""
    levels = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    sums = np.cumsum(weights, dtype=float)
    return np.searchsorted(sums, levels * sums[-1])
