"""What the snapshots show of a flow, from a sample of them that fits in memory."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.progress import tracked
from jaxfusion.data.axes import Axis
from jaxfusion.data.geometry import FEWEST_SNAPSHOTS
from jaxfusion.data.measurements import Measurements

_SAMPLE_BYTES = 64 * 2**20
_FEWEST_SAMPLED, _MOST_SAMPLED = 32, 1000
_SAMPLED_FOR_SCALES = 48


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    """Snapshots spread through a record, and their statistics. Nodes are numbered flat.

    Attributes:
        axes: the grid.
        names: the variables, in alphabetical order.
        fluctuations: (snapshot, variable, node), and zero where nothing was measured.
        mean: (variable, node), over time and the homogeneous axes.
        variance: (variable, node), likewise.
        seen: (node,), whether every variable was measured there, in most snapshots.
    """

    axes: tuple[Axis, ...]
    names: list[str]
    fluctuations: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    seen: np.ndarray

    @classmethod
    def of(cls, measured: Measurements, homogeneous: Sequence[int]) -> "Survey":
        names, total = sorted(measured.snapshots), len(measured.snapshot_times)
        if total < FEWEST_SNAPSHOTS:
            raise InputError(
                f"too few snapshots: there are {total}, and a plan needs {FEWEST_SNAPSHOTS}. "
                "Use a longer record."
            )
        shape = (len(names), *map(len, measured.axes))
        room = np.clip(_SAMPLE_BYTES // (4 * np.prod(shape)), _FEWEST_SAMPLED, _MOST_SAMPLED)
        instants = np.linspace(0, total - 1, min(total, int(room))).round().astype(int)
        values = np.empty((len(instants), *shape), np.float32)
        for row, instant in enumerate(tracked(instants, len(instants), "reading")):
            values[row] = [measured.snapshots[name][instant] for name in names]
        missing = ~np.isfinite(values)
        counts = len(values) - missing.sum(0)
        pooled = tuple(1 + axis for axis in homogeneous)

        def average(sums: np.ndarray) -> np.ndarray:
            above, below = (x.sum(pooled, keepdims=True) for x in (sums, counts))
            return above / np.maximum(below, 1) * (counts > 0)

        values[missing] = 0
        mean = average(values.sum(0, np.float64))
        values -= mean
        values[missing] = 0
        variance = average(np.einsum("t...,t...->...", values, values, dtype=np.float64))
        return cls(
            measured.axes,
            names,
            values.reshape(len(values), len(names), -1),
            mean.reshape(len(names), -1),
            variance.reshape(len(names), -1),
            (counts > len(values) / 2).all(0).ravel(),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(map(len, self.axes))

    @property
    def periodic(self) -> np.ndarray:
        """(axis,), whether each axis has a period."""
        return np.array([axis.period is not None for axis in self.axes])

    def nodes(self, flat: np.ndarray) -> np.ndarray:
        """The indices (..., axis) of flat nodes."""
        return np.stack(np.unravel_index(flat, self.shape), -1)

    def flat(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat node nearest to each of `nodes` (..., axis), and whether snapshots see it."""
        nearest = np.round(nodes).astype(int)
        nearest = np.where(self.periodic, nearest % self.shape, nearest)
        flat = np.ravel_multi_index(tuple(np.moveaxis(nearest, -1, 0)), self.shape, "clip")
        return flat, ((nearest >= 0) & (nearest < self.shape)).all(-1) & self.seen[flat]

    def shares(self, target: np.ndarray) -> np.ndarray:
        """(variable, node): each node's share of a variable's variance within a mask (node,)."""
        energy = self.variance * target
        return energy / np.maximum(energy.sum(1, keepdims=True), np.finfo(float).tiny)

    def changes(self, axis: int, lag: int) -> np.ndarray:
        """(variable, node): 1 − the correlation with the node `lag` further along an axis.

        It is NaN where there is no such node, or either does not vary.
        """
        ours = self._standardised
        changes = np.square(np.roll(ours, -lag, 2 + axis) - ours).mean(0) / 2
        if not self.periodic[axis]:
            np.moveaxis(changes, 1 + axis, 0)[-lag:] = np.nan
        return changes.reshape(self.variance.shape)

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        """(axis,): the nodes over which the correlation falls to a half, on average by energy."""
        shares, lengths = self.shares(self.seen), []
        for axis, size in enumerate(self.shape):
            lags, changes = [0], [0.0]
            while changes[-1] < 0.5 and (lag := max(lags[-1] + 1, lags[-1] * 3 // 2)) <= size / 2:
                change = self.changes(axis, lag)
                weight = shares[np.isfinite(change)].sum()
                lags.append(lag)
                changes.append(np.nansum(change * shares) / weight if weight else 1.0)
            lengths.append(max(1.0, np.interp(0.5, np.maximum.accumulate(changes), lags)))
        return np.array(lengths)

    @functools.cached_property
    def _standardised(self) -> np.ndarray:
        some = self.fluctuations[:: max(1, len(self.fluctuations) // _SAMPLED_FOR_SCALES)]
        rms = np.sqrt(np.square(some).mean(0))
        return (some / np.where(rms > 0, rms, np.nan)).reshape(len(some), -1, *self.shape)


def drawn(weights: np.ndarray, count: int) -> np.ndarray:
    """Draw `count` indices in proportion to `weights`, one from each equal part of their sum."""
    levels = (np.arange(count) + np.random.default_rng(0).random(count)) / count
    sums = np.cumsum(weights, dtype=float)
    return np.searchsorted(sums, levels * sums[-1])
