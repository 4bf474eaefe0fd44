"""Choosing the measurements that an estimate draws on.

All of an interval's data form one column: the snapshots as (frame, variable, node), then the
probes as (time, wire), then a zero. A neighbourhood is a list of its rows.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxfusion.data.geometry import Rig
from jaxfusion.gp.local.tiles import Tiling

SNAPSHOT, PROBE, FIELD = range(3)
"""What a point is a value of: one of the two sensors, or the flow itself."""

LONGEST_PATH = 40
"""The flow is followed upstream and downstream for at most so many nodes."""
_THINNING = 1.7
"""A node counts as so much nearer if it is on every second row, and again on every fourth."""


@dataclasses.dataclass(frozen=True, eq=False)
class Points:
    """Values of the flow. A `row` of -1 is padding, which reads zero and is given no weight.

    Attributes:
        places: (point, 1 + axes), in periods and in nodes from some origin.
        variable: (point,), its number in alphabetical order.
        sensor: (point,), `SNAPSHOT`, `PROBE` or `FIELD`.
        row: (point,), where its value is in an interval's column.
    """

    places: np.ndarray
    variable: np.ndarray
    sensor: np.ndarray
    row: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["Points"]) -> "Points":
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    @classmethod
    def at(
        cls, lag: ArrayLike, nodes: np.ndarray, variable: np.ndarray, sensor: int, row: np.ndarray
    ) -> "Points":
        places = np.column_stack([np.full(len(nodes), lag), nodes])
        return cls(places, variable, np.full(len(nodes), sensor), row)

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Points":
        return Points(*(column[chosen] for column in vars(self).values()))

    def padded(self, count: int) -> "Points":
        if (extra := count - len(self)) <= 0:
            return self[:count]
        zeros = np.zeros(extra, int)
        padding = Points(np.zeros((extra, self.places.shape[1])), zeros, zeros, zeros - 1)
        return Points.join([self, padding])

    @property
    def geometry(self) -> bytes:
        """Equal for two sets of points that have the same covariance under any one kernel."""
        columns = [self.places.round(3) + 0.0, self.variable, self.sensor, self.row < 0]
        return np.column_stack(columns).tobytes()


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Where there are measurements.

    Attributes:
        seen: (variable, node), whether the snapshots have a fluctuation there.
        wire_nodes: (wire, axis). A wire is one probe's measurement of one variable.
        useful: the wires that have a fluctuation.
    """

    tiling: Tiling
    seen: np.ndarray
    wire_nodes: np.ndarray
    wire_variable: np.ndarray
    useful: np.ndarray

    @classmethod
    def of(cls, rig: Rig, tiling: Tiling, snapshot_rms: ArrayLike, wire_rms: ArrayLike) -> "Layout":
        live = [rig.wires[name] for name in sorted(rig.variables)]
        variable = np.repeat(np.arange(len(live)), list(map(len, live)))
        useful = np.flatnonzero(np.asarray(wire_rms) > 0)
        seen = np.asarray(snapshot_rms) > 0
        return cls(tiling, seen, rig.nodes[np.concatenate(live)], variable, useful)

    @property
    def nearest_nodes(self) -> np.ndarray:
        """(wire, axis), the node of the grid that is nearest to each, which may stand outside."""
        nodes, tiling = self.wire_nodes.round().astype(int), self.tiling
        return np.where(tiling.periodic, nodes, np.clip(nodes, 0, np.subtract(tiling.shape, 1)))

    def wires_near(self, region: np.ndarray) -> np.ndarray:
        """Return the wires whose nearest node is in a region, which is a mask over the grid."""
        return self.useful[region.ravel()[self.tiling.flat(self.nearest_nodes[self.useful])]]

    def in_snapshot(
        self, origin: np.ndarray, offsets: np.ndarray, frame: int, lag: float, count: int
    ) -> Points:
        """Return the first `count` values of one frame that lie at `offsets` from `origin`."""
        for searched in (offsets[:count], offsets):  # Away from edges and masks, the first suffice.
            flat = self.tiling.flat(origin + searched)
            found = np.nonzero((flat >= 0)[:, None] & self.seen.T[flat])
            node, variable = (x[:count] for x in found)
            if len(node) == count:
                break
        row = (frame * len(self.seen) + variable) * self.seen.shape[1] + flat[node]
        return Points.at(lag, offsets[node], variable, SNAPSHOT, row).padded(count)

    def in_probes(
        self, origin: np.ndarray, box: Sequence[int], frames: int, lags: Sequence[float], count: int
    ) -> Points:
        """Return the `count` wires nearest to a box, at each of `lags`."""
        half = (np.array(box) - 1) / 2
        offsets = self.tiling.nearest_image(self.wire_nodes[self.useful] - origin, half)
        # Under the 4-norm, a lattice's whole ring around the box comes before anything further.
        outside = np.linalg.norm(np.maximum(abs(offsets - half) - half, 0), 4, axis=1)
        closeness = outside + 0.01 * np.linalg.norm(offsets - half, axis=1)
        nearest = np.lexsort((*offsets.T, closeness.round(6)))[:count]
        wires = self.useful[nearest]
        first_rows = frames * self.seen.size + len(self.wire_nodes) * np.arange(len(lags))
        time, wire = np.indices((len(lags), len(wires))).reshape(2, -1)
        variable, row = self.wire_variable[wires[wire]], first_rows[time] + wires[wire]
        return Points.at(np.array(lags)[time], offsets[nearest[wire]], variable, PROBE, row)

    def swath(
        self, box: Sequence[int], start: np.ndarray, end: np.ndarray, sparse: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """List the nodes around a box that moves from `start` to `end`, the nearest first.

        Returns:
            Their offsets from the box's origin, and their distances from its path. Thinning
            shortens the distance of some, so that far nodes are read on a coarser grid. With
            `sparse`, the nodes on the path are thinned too.
        """
        first, last = (
            tuple(np.round(x * LONGEST_PATH / max(LONGEST_PATH, *abs(x))).astype(int))
            for x in (start, end)
        )
        return _swath(self.tiling.shape, self.tiling.periodic, tuple(box), first, last, sparse)


@functools.lru_cache(512)
def _swath(
    shape: tuple[int, ...],
    periodic: tuple[bool, ...],
    box: tuple[int, ...],
    start: tuple[int, ...],
    end: tuple[int, ...],
    sparse: bool,
) -> tuple[np.ndarray, np.ndarray]:
    reach = math.ceil(12 ** (2 / max(1.5, sum(size > 1 for size in shape)))) + 1
    lines = []
    for size, wraps, width, *ends in zip(shape, periodic, box, start, end, strict=True):
        low, high = min(ends) - reach, max(ends) + width + reach
        surplus = max(0, high - low - size) if wraps else 0  # No node is taken twice.
        lines.append(np.arange(low + surplus // 2, high - (surplus + 1) // 2) if size > 1 else [0])
    offsets = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(shape))

    half = (np.array(box) - 1) / 2
    path = np.linspace(start, end, 1 + abs(np.subtract(end, start)).max())
    outside = np.maximum(abs(offsets[:, None] - path - half) - half, 0)
    distance = np.linalg.norm(outside, axis=-1).min(1) + 1.5 * sparse
    level = sum((offsets % stride == 0).all(1).astype(int) for stride in (2, 4))
    distance = distance / _THINNING**level
    order = np.argsort(distance.round(6), kind="stable")
    return offsets[order], distance[order]
