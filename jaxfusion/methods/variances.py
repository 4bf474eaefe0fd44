"""The paper's variances, learned from the measurements alone.

σs² is what the spline in space misses of the snapshots. σt² is what the spline in time misses of
the probes. It depends on the phase of an instant between two snapshots, or on its distance from
the record's first or last snapshot, and is kept as a table whose size does not grow with the
time ratio.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.data.axes import Axis, typical_step
from jaxfusion.data.blocks import Record, cut, instant_bytes, same_length, walk, with_halo
from jaxfusion.data.geometry import Clocks, bracket, paused
from jaxfusion.methods.contract import Setup, refuse_nan
from jaxfusion.methods.lattice import Lattice
from jaxfusion.methods.splines import ProbeSpline, spline_halo, time_spline
from jaxfusion.operators.readings import at_times
from jaxfusion.statistics.moments import pool

MOST_PHASES = 32
OUTSIDE_LAGS = 2.0 ** np.arange(-4, 4)
"""The distances from the nearest snapshot, in periods, of the table's last rows."""


@pytree
class Phases:
    """σt² at each instant is `gain` times a `row` of the table."""

    row: Array
    gain: Array

    @classmethod
    def of(cls, clocks: Clocks, period: float, count: int) -> "Phases":
        """Place the output times, for a table of `count` phases before its outside rows."""
        knots, times = clocks.snapshots, clocks.output
        cell = np.clip(np.searchsorted(knots, times, side="right") - 1, 0, len(knots) - 2)
        gap = np.diff(knots)[cell]
        phase = (times - knots[cell]) / gap
        row = np.clip(np.round(phase * (count + 1)), 1, count).astype(int) - 1
        # A smooth signal's error grows as τ (T − τ), which carries a row to the phases near it.
        gain = (4 * phase * (1 - phase) * gap / period) ** 2

        beyond = np.maximum(knots[0] - times, times - knots[-1]) / period
        lag = np.minimum(np.searchsorted(OUTSIDE_LAGS, beyond), len(OUTSIDE_LAGS) - 1)
        outside_gain = np.minimum(beyond / OUTSIDE_LAGS[lag], 1)
        return cls(np.where(beyond > 0, count + lag, row), np.where(beyond > 0, outside_gain, gain))


def phase_count(clocks: Clocks) -> int:
    return int(np.clip(round(clocks.period / typical_step(clocks.probes)), 2, MOST_PHASES)) - 1


def space_variance(snapshots: Record, spline: ProbeSpline, setup: Setup, name: str) -> np.ndarray:
    """σs² at each node, averaged over time, and over like cells along homogeneous axes."""
    total = sum(
        np.asarray(_missed_energy(spline, block), np.float64) for _, block in walk(snapshots)
    )
    cells = {axis: spline.lattice.cells(axis, setup.rig.axes[axis]) for axis in setup.homogeneous}
    return pool(np.asarray(total) / snapshots.shape[0], cells, setup.rig.masks.get(name))


@jax.jit
def _missed_energy(spline: ProbeSpline, snapshots: jax.Array) -> jax.Array:
    """A scan keeps each snapshot in the cache. A sum over the block is eight times slower."""

    def add(total: jax.Array, snapshot: jax.Array) -> tuple[jax.Array, None]:
        return total + jnp.square(spline.missed(snapshot[None])[0]), None

    return jax.lax.scan(add, jnp.zeros_like(snapshots[0]), snapshots)[0]


def time_variance(
    probes: Record, lattice: Lattice, setup: Setup, method: str, name: str
) -> np.ndarray:
    """σt² as a table (row, *space), whose homogeneous axes have length one."""
    clocks = setup.clocks.regularised
    count = phase_count(clocks)
    step = typical_step(clocks.probes)
    lags = np.round(OUTSIDE_LAGS * clocks.period / step).astype(int)
    energy = np.zeros((count + len(lags), lattice.order.size))
    weight = np.zeros(len(energy))
    for part, values, missed, between in missed_in_time(probes, lattice, clocks, method, name):
        phases = Phases.of(part, clocks.period, count)
        for row in range(count):
            chosen = between & (phases.row == row)
            energy[row] += np.square(missed[chosen]).sum(0)
            weight[row] += phases.gain[chosen].sum()
        # Outside the snapshots the spline holds its value, and so misses a whole increment.
        for row, lag in enumerate(np.clip(lags, 1, max(1, len(values) // 2)), count):
            steps, kept = values[lag:] - values[:-lag], unbroken(part.probes, lag, step)
            steps[~kept] = 0
            energy[row] += np.einsum("tp,tp->p", steps, steps)
            weight[row] += kept.sum()

    table = energy / np.maximum(weight, 1e-30)[:, None]
    table = table.reshape(-1, *lattice.order.shape)
    for number, axis in enumerate(setup.rig.axes):
        if number in setup.homogeneous:
            table = table.mean(1 + number, keepdims=True)
        else:
            spreading = _linear_matrix(axis, np.array(lattice.rows[number]))
            table = np.moveaxis(np.tensordot(spreading, table, (1, 1 + number)), 0, 1 + number)
    return table


def missed_in_time(
    probes: Record, lattice: Lattice, clocks: Clocks, method: str, name: str
) -> Iterator[tuple[Clocks, np.ndarray, np.ndarray, np.ndarray]]:
    """Go through the probes y, block by block.

    Yields:
        The block's times; y and y − I_t S_t y, each (time, probe); and whether each instant lies
        between two snapshots of one run.
    """
    slack = 1e-6 * clocks.period
    running = (clocks.snapshots > clocks.probes[0] - slack) & (
        clocks.snapshots < clocks.probes[-1] + slack
    )
    knots = clocks.snapshots[running & ~paused(clocks.probes, clocks.snapshots)]
    if len(knots) < 2:
        raise InputError(
            f"too few snapshots: {len(knots)} were taken while the probes ran, and {method!r} "
            "needs 2. Check that both are on one clock, or use a longer record."
        )
    columns = np.asarray(lattice.order).ravel()
    runs = cut(probes.shape[0], 4 * instant_bytes([probes]))
    at_knots = at_times(probes, clocks.probes, knots)[:, columns]
    spans = [bracket(knots, *clocks.probes[run][[0, -1]]) for run in runs]
    spans = same_length([with_halo(span, spline_halo(), len(knots)) for span in spans], len(knots))
    for run, span in zip(runs, spans, strict=True):
        part = Clocks(knots[span], clocks.probes[run], clocks.probes[run])
        values = np.asarray(probes[run])[:, columns]
        refuse_nan(method, values, f"probes of {name!r}")
        missed = values - np.asarray(_interpolate(time_spline(part), at_knots[span]))
        inside = (part.probes >= knots[0]) & (part.probes <= knots[-1])
        yield part, values, missed, inside & ~paused(knots, part.probes, clocks.period)


def unbroken(times: np.ndarray, lag: int, step: float) -> np.ndarray:
    """Whether each sample is followed by `lag` more, with no pause among them."""
    pauses = np.r_[0, paused(times, (times[1:] + times[:-1]) / 2, step).cumsum()]
    return pauses[lag:] == pauses[:-lag]


_interpolate = jax.jit(lambda spline, values: spline(values))


def _linear_matrix(axis: Axis, rows: np.ndarray) -> np.ndarray:
    """Linear interpolation from rows of probes to nodes, which keeps a variance non-negative."""
    period = len(axis) if axis.period else None
    nodes = np.arange(len(axis))
    return np.stack([np.interp(nodes, rows, unit, period=period) for unit in np.eye(len(rows))], 1)
