"""Applying the weights: a few matrix products a tile, for all the intervals of a window at once."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import HIGHEST, Array, pytree
from jaxfusion.gp.local.seams import Seams
from jaxfusion.gp.local.tiles import Tiling
from jaxfusion.gp.local.weights import Weights
from jaxfusion.operators.axiswise import Stencil

_Sums = tuple[jax.Array, ...]
_RUN = 256
"""About so many rows are transposed at a time."""


@pytree
class Intervals:
    """The intervals of a window that use one table.

    Attributes:
        snapshots: (frame, interval), each one's snapshots in the window.
        probes: reads the probes at each (time, interval).
        missing: for each of the table's masks of missing inputs, the intervals that have it, or
            one that is out of range.
    """

    snapshots: Array
    probes: Stencil | None
    missing: tuple[Array, ...]

    @classmethod
    def of(
        cls, table: Weights, snapshots: np.ndarray, probes: Stencil | None, masks: np.ndarray
    ) -> "Intervals":
        """`masks` has each interval's number among the table's `missing` from 1, or else 0."""
        found = [np.flatnonzero(masks == 1 + k) for k in range(len(table.missing))]
        none = np.array([snapshots.shape[1]])
        return cls(np.maximum(snapshots, 0), probes, tuple(x if len(x) else none for x in found))


def at_knots(
    table: Weights, tiling: Tiling, intervals: Intervals, snapshots: jax.Array, probes: jax.Array
) -> jax.Array:
    """Estimate (knot · interval, variable, node) from (time, variable, node) and (time, wire)."""
    dtype, (_, variables, nodes) = snapshots.dtype, snapshots.shape
    count, knots = intervals.snapshots.shape[1], len(table.pattern.knots)
    frames = jnp.take(snapshots, intervals.snapshots, 0, mode="clip")
    parts = [frames.reshape(-1, count, variables * nodes)]
    if intervals.probes:
        parts.append(intervals.probes(probes).reshape(-1, count, probes.shape[1]))
    columns = jnp.concatenate(
        [*(part.mT.reshape(-1, count) for part in parts), jnp.zeros((1, count), dtype)]
    )

    def add_batch(sums: _Sums, batch: tuple[jax.Array, ...]) -> tuple[_Sums, None]:
        (total, gaps), (tiles, rows, places, shares, faces, joints, signs) = sums, batch
        outputs = _outputs(table, tiles, columns[rows], intervals)
        outputs = outputs.reshape(len(tiles), places.shape[1], -1)
        on_faces = outputs[np.arange(len(tiles))[:, None], faces]
        total = total.at[places].add(shares[..., None] * outputs)
        return (total, gaps.at[joints].add(signs[..., None] * on_faces)), None

    (places, shares), seams = tiling.shares(), Seams.of(tiling)
    tiles = np.arange(len(places))[:, None] if table.batches is None else table.batches
    by_tile = table.rows, places, shares.astype(dtype), seams.faces, seams.joints
    batches = [
        jnp.take(values, jnp.where(tiles < 0, len(places), tiles), 0, fill_value=0)
        for values in (*by_tile, seams.signs.astype(dtype))
    ]
    # Zeros that are made like the data vary over the same devices, as `scan` requires.
    shapes = [(rows, variables * knots * count) for rows in (nodes, len(seams.nodes))]
    zeros = [jnp.zeros_like(columns, shape=shape) for shape in shapes]
    sums, _ = jax.lax.scan(add_batch, tuple(zeros), (jnp.asarray(tiles), *batches))
    total, gaps = (x.reshape(len(x), -1, count) for x in sums)
    deviations = jnp.asarray(table.deviations, dtype)[0].T.reshape(nodes, -1)
    closed = seams.closed(total, gaps, deviations).reshape(nodes, -1)
    return _transposed(closed).reshape(variables, -1, nodes).swapaxes(0, 1)


def _transposed(matrix: jax.Array) -> jax.Array:
    """Transpose runs of rows in place. XLA would fuse a whole transpose, and miss a CPU's cache."""
    rows, columns = matrix.shape
    divisors = 1 + np.flatnonzero(rows % np.arange(1, rows + 1) == 0)
    run = int(divisors[abs(np.log(divisors / _RUN)).argmin()])

    def turn(number: jax.Array, runs: jax.Array) -> jax.Array:
        return runs.at[number].set(runs[number].T.reshape(run, columns))

    runs = jax.lax.fori_loop(0, rows // run, turn, matrix.reshape(-1, run, columns))
    return runs.reshape(-1, columns, run).swapaxes(0, 1).reshape(columns, rows)


def _outputs(
    table: Weights, tiles: jax.Array, inputs: jax.Array, intervals: Intervals
) -> jax.Array:
    """Turn a batch's inputs (tile, input, interval) into outputs (tile, output, interval)."""
    update, first = table.update, table.weights.shape[2]

    def product(stack: Array, kind: Array, values: jax.Array) -> jax.Array:
        matrices = jnp.asarray(stack)[kind].astype(values.dtype)
        return jnp.matmul(matrices, values, precision=HIGHEST)

    def shared(stack: Array, values: jax.Array) -> jax.Array:
        side_by_side = values.swapaxes(0, 1).reshape(values.shape[1], len(tiles) * values.shape[2])
        outputs = product(stack, jnp.asarray(table.kind)[tiles[0]], side_by_side)
        return outputs.reshape(len(outputs), *values.shape[::2]).swapaxes(0, 1)

    def own(stack: Array, values: jax.Array) -> jax.Array:
        assert update
        return product(stack, jnp.asarray(update.kind)[tiles], values)

    for number, chosen in enumerate(intervals.missing):
        mask = np.repeat(table.missing[number], table.sizes)
        early, late = mask[:first], mask[first:]
        known = jnp.take(inputs, chosen, 2, mode="clip")
        guess = shared(table.imputation[number], known[:, np.flatnonzero(~early)])
        known = known.at[:, np.flatnonzero(early)].set(guess)
        if update:
            forecast = own(update.forecast, known[:, :first])
            correction = own(update.imputation[number], (known[:, first:] - forecast)[:, ~late])
            guess = jnp.concatenate([guess, forecast[:, late]], 1) + correction
            known = known.at[:, np.flatnonzero(mask)].set(guess)
        inputs = inputs.at[..., chosen].set(known, mode="drop")
    snapshots, probes = inputs[:, :first], inputs[:, first:]
    outputs = shared(table.weights, snapshots)
    if update:
        outputs += own(update.gain, probes - own(update.forecast, snapshots))
    return outputs
