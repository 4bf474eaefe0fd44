"""Applying the weights: one matrix product a tile, for all the intervals of a window at once."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import HIGHEST, Array, pytree
from jaxfusion.data.axes import ON_TICK
from jaxfusion.data.geometry import Window
from jaxfusion.methods.kriging.seams import Seams
from jaxfusion.methods.kriging.tiles import Tiling
from jaxfusion.methods.kriging.timing import Timeline
from jaxfusion.methods.kriging.weights import Weights
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.sampling import resampling

_COLUMNS = 8
"""Intervals are padded to a multiple of this, so that windows share a compilation."""

_Sums = tuple[jax.Array, ...]


@pytree
class Intervals:
    """The intervals of a window that use one table.

    Attributes:
        snapshots: (frame, interval), each one's snapshots in the window.
        probes: reads the probes at each (time, interval).
        lacking: for each of the table's lacks, the intervals that have it, or one out of range.
    """

    snapshots: Array
    probes: Stencil | None
    lacking: tuple[Array, ...]


@pytree
class KrigingPlan:
    """How to go from a window's data to the knots of its intervals, and on to its instants.

    Attributes:
        values: reads the instants from all the tables' (knot, interval), one table after another.
        deviations: reads them from all the tables' (lack, knot).
        taps: if there is a filter, the instants as its intervals.
    """

    intervals: tuple[Intervals, ...]
    values: Stencil
    deviations: Stencil
    taps: Intervals | None

    @classmethod
    def of(
        cls, timeline: Timeline, window: Window, tables: tuple[Weights, ...], filter: Weights | None
    ) -> "KrigingPlan":
        times, ticks = timeline.output[window.output], timeline.probes[window.probes]
        patterns = [table.pattern for table in tables]
        interval, phase = timeline.place(times)
        numbers = timeline.pattern_numbers(patterns)[interval]
        values, deviations = _Rows(len(times), 4), _Rows(len(times), 2)
        groups = []
        for number, table in enumerate(tables):
            here = numbers == number
            used, column = np.unique(interval[here], return_inverse=True)
            lacks = [tuple(lack) for lack in timeline.lacking(table.pattern, used).tolist()]
            lack = np.array([table.lacks.index(x) + 1 if any(x) else 0 for x in lacks], int)
            width = max(1, -(-len(used) // _COLUMNS)) * _COLUMNS
            padded = np.resize(used if len(used) else interval[:1], width)
            lacking = [np.flatnonzero(lack == 1 + k) for k in range(len(table.lacks))]
            groups.append(
                Intervals(
                    np.maximum(timeline.snapshots_of(padded) - window.snapshots.start, 0),
                    _reading(ticks, timeline.probe_times(table.pattern, padded)),
                    tuple(found if len(found) else np.array([width]) for found in lacking),
                )
            )
            knots = np.arange(len(table.pattern.knots), dtype=float)
            index = table.pattern.knot_index(phase[here])
            cubic, linear = resampling(knots, index), resampling(knots, index, 2)
            values.add(here, cubic, width, column, len(knots) * width)
            deviations.add(
                here, linear, 1, lack[column] * len(knots), len(knots) * (1 + len(lacking))
            )
        taps = None
        if filter:
            reading = _reading(ticks, np.add.outer(filter.pattern.probes, times))
            taps = Intervals(np.zeros((0, len(times)), int), reading, ())
        return cls(tuple(groups), values.stencil(), deviations.stencil(), taps)


class _Rows:
    """A stencil that is put together from those of several tables, whose sources are stacked."""

    def __init__(self, count: int, width: int) -> None:
        self.columns, self.weights = np.zeros((count, width), int), np.zeros((count, width))
        self.stacked = 0

    def add(
        self, rows: np.ndarray, part: Stencil, stride: int, offsets: np.ndarray, size: int
    ) -> None:
        width = part.columns.shape[1]
        self.columns[rows, :width] = self.stacked + part.columns * stride + offsets[:, None]
        self.weights[rows, :width] = part.weights
        self.stacked += size

    def stencil(self) -> Stencil:
        used = self.weights.any(0)
        return Stencil(self.columns[:, used], self.weights[:, used])


def _reading(ticks: np.ndarray, times: np.ndarray) -> Stencil | None:
    if not times.size:
        return None
    reading = resampling(ticks, times.ravel())
    columns, weights = np.asarray(reading.columns), np.asarray(reading.weights)
    # Across a pause in the probes' clock a polynomial swings wide, so the nearest sample stands in.
    wild = abs(weights).sum(1) > 2 + ON_TICK
    nearest = np.argmin(abs(ticks[columns] - times.reshape(-1, 1)), 1)
    return Stencil(columns, np.where(wild[:, None], np.eye(columns.shape[1])[nearest], weights))


def at_knots(
    table: Weights, tiling: Tiling, intervals: Intervals, snapshots: jax.Array, wires: jax.Array
) -> jax.Array:
    """Estimate (knot · interval, variable, node) from (time, variable, node) and (time, wire)."""
    dtype, (_, variables, nodes) = snapshots.dtype, snapshots.shape
    count, knots = intervals.snapshots.shape[1], len(table.pattern.knots)
    parts = [
        jnp.take(snapshots, intervals.snapshots, 0, mode="clip").reshape(
            -1, count, variables * nodes
        )
    ]
    if intervals.probes:
        parts.append(intervals.probes(wires).reshape(-1, count, wires.shape[1]))
    columns = jnp.concatenate(
        [*(part.mT.reshape(-1, count) for part in parts), jnp.zeros((1, count), dtype)]
    )
    masks = [np.repeat(lack, table.sizes) for lack in table.lacks]

    def product(matrices: Array, kind: Array, inputs: jax.Array) -> jax.Array:
        return jnp.dot(jnp.asarray(matrices)[kind].astype(dtype), inputs, precision=HIGHEST)

    def add_tile(sums: _Sums, tile: tuple[Array, ...]) -> tuple[_Sums, None]:
        (total, gaps), (rows, kind, places, shares, faces, joints, signs) = sums, tile
        inputs = columns[rows]
        for mask, fills, lacking in zip(masks, table.fills, intervals.lacking, strict=True):
            known = jnp.take(inputs, lacking, 1, mode="clip")
            whole = known.at[np.flatnonzero(mask)].set(product(fills, kind, known[~mask]))
            inputs = inputs.at[:, lacking].set(whole, mode="drop")
        outputs = product(table.weights, kind, inputs).reshape(len(places), -1)
        total = total.at[places].add(shares[:, None] * outputs)
        return (total, gaps.at[joints].add(signs[:, None] * outputs[faces])), None

    (places, shares), seams = tiling.shares(), Seams.of(tiling)
    on_seams = seams.faces, seams.joints, seams.signs.astype(dtype)
    tiles = table.rows, table.kind, places, shares.astype(dtype), *on_seams
    zeros = [jnp.zeros((n, variables * knots * count), dtype) for n in (nodes, len(seams.nodes))]
    sums, _ = jax.lax.scan(add_tile, tuple(zeros), tiles)
    total, gaps = (x.reshape(len(x), -1, count) for x in sums)
    deviations = jnp.asarray(table.deviations, dtype)[0].T.reshape(nodes, -1)
    return seams.closed(total, gaps, deviations).reshape(nodes, variables, -1).T
