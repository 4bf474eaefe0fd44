"""The error by place in a cell: the box between neighbouring probes and successive snapshots."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxfusion._support.errors import InputError, naming
from jaxfusion.data.axes import ON_TICK, Axis, axis_numbers, fractional_index
from jaxfusion.data.blocks import Record, walk
from jaxfusion.data.fields import Field, Reconstruction, as_field
from jaxfusion.data.measurements import Measurements
from jaxfusion.metrics.common import BLOCK_BYTES, known_mean, probe_rows
from jaxfusion.metrics.error import check_same_grid, read_rows, shared_instants, shared_variables


@dataclasses.dataclass(frozen=True, eq=False)
class CellErrors:
    """The NRMSE of one variable at each place in a cell, over all the cells that were scored.

    Where the middle of a cell falls between two nodes or instants, both count.

    Attributes:
        centre: at the centre, half way between snapshots: the paper's ε_max.
        over_space: the map (*offsets) half way between snapshots.
        over_time: the curve (lags) at the centre.
        lags: τ (lags), from one snapshot to the next, both included.
        offsets: along each axis, the distance from one probe up to the next, both included.
        centres: along each axis, the index (cell,) of the middle node of each row of cells.
    """

    centre: float
    over_space: np.ndarray
    over_time: np.ndarray
    lags: np.ndarray
    offsets: tuple[np.ndarray, ...]
    centres: tuple[np.ndarray, ...]


def cell_errors(
    estimate: Reconstruction | Field,
    truth: Field | Reconstruction,
    measured: Measurements,
    *,
    near: Mapping[str, float] | None = None,
    homogeneous: str | Iterable[str] = (),
) -> dict[str, CellErrors]:
    """Score each variable by its place in a cell. Cells of an unusual width are left out.

    Args:
        estimate: a reconstruction, (time, *space) for each variable.
        truth: the resolved flow, on the same grid.
        measured: a lattice of probes on the truth's nodes, and snapshots at its instants.
        near: by axis name, a coordinate. Only the row of cells nearest to it is scored.
        homogeneous: the axes along which the truth's mean is averaged, beside time.

    Returns:
        The errors of each variable, as Nguyen et al. (2015) map them.
    """
    estimate, truth, near = as_field(estimate), as_field(truth), near or {}
    with naming(truth.source):
        names = shared_variables(estimate, truth)
        check_same_grid(estimate.axes, truth.axes)
        check_same_grid(measured.axes, truth.axes)
        axis_numbers(truth.axes, near)
        pooled = axis_numbers(truth.axes, homogeneous)
        rows = shared_instants(estimate, truth)
        periods = _periods(truth, measured, rows)
        cells = [
            _cells(axis, row, near.get(axis.name))
            for axis, row in zip(truth.axes, probe_rows(measured), strict=True)
        ]
    lags = _from_start(truth.times[periods])
    offsets = tuple(_offsets(axis, nodes) for axis, nodes in zip(truth.axes, cells, strict=True))
    cells = [nodes % len(axis) for axis, nodes in zip(truth.axes, cells, strict=True)]
    centres = tuple(nodes[:, (nodes.shape[1] - 1) // 2] for nodes in cells)
    space = range(1, 1 + len(cells))

    def errors(name: str) -> CellErrors:
        mean = known_mean(truth.values[name], pooled)
        sums = _squares(estimate.values[name], truth.values[name], mean, rows, periods, cells)
        centre, over_space, over_time = (_nrmse(sums, axes) for axes in ([0, *space], [0], space))
        return CellErrors(float(centre), over_space, over_time, lags, offsets, centres)

    return {name: errors(name) for name in names}


def _squares(
    estimate: Record,
    truth: Record,
    mean: np.ndarray,
    rows: np.ndarray,
    periods: np.ndarray,
    cells: Sequence[np.ndarray],
) -> np.ndarray:
    """The squared error and the squared fluctuation (2, lag, *offsets), summed over cells."""
    nodes = np.ix_(*(indices.ravel() for indices in cells))
    places: Any = (slice(None), *nodes)
    by_cell = [size for indices in cells for size in indices.shape]
    sums = np.zeros((2, periods.shape[1], *by_cell[1::2]))
    for run, block in walk(truth, BLOCK_BYTES):
        period, lag = np.nonzero((periods >= run.start) & (periods < run.stop))
        if not len(lag):
            continue
        instants, repeats = np.unique(periods[period, lag], return_inverse=True)
        true = block[instants - run.start][places].astype(np.float64)
        miss = read_rows(estimate, rows[instants])[places] - true
        used = np.isfinite(true) & ~np.isnan(miss)
        for total, values in zip(sums, (miss, true - mean[nodes]), strict=True):
            squares = np.where(used, values**2, 0).reshape(-1, *by_cell)
            np.add.at(total, lag, squares.sum(tuple(range(1, squares.ndim, 2)))[repeats])
    return sums


def _nrmse(sums: np.ndarray, middle_of: Iterable[int]) -> np.ndarray:
    """The NRMSE in the middle of some axes of a cell. It is NaN where nothing was scored."""
    for axis in sorted(middle_of, reverse=True):
        size = sums.shape[1 + axis]
        sums = sums.take([(size - 1) // 2, size // 2], 1 + axis).sum(1 + axis)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.sqrt(sums[0] / sums[1])


def _periods(truth: Field, measured: Measurements, rows: np.ndarray) -> np.ndarray:
    """The truth's instants (period, lag) in the periods that the estimate covers."""
    index = fractional_index(truth.times, measured.snapshot_times, ON_TICK)
    periods = _spans(index[(index >= 0) & (index < len(rows))], "snapshots", "instants")
    covered = (rows[periods] >= 0).all(1)
    if not covered.any():
        raise InputError(
            "the estimate covers no whole period between snapshots. Fuse at the truth's times."
        )
    return periods[covered]


def _cells(axis: Axis, rows: np.ndarray, near: float | None) -> np.ndarray:
    """The nodes (cell, offset) along an axis. Those that close a periodic axis run past its end."""
    rows = np.append(rows, rows[0] + len(axis)) if axis.period else rows
    inside = (rows >= 0) & (bool(axis.period) | (rows < len(axis)))
    cells = _spans(rows[inside], f"rows of probes along {axis.name!r}", "nodes")
    if near is None:
        return cells
    distance = axis.position(cells.mean(1) % len(axis)) - near
    if axis.period:
        distance = (distance + axis.period / 2) % axis.period - axis.period / 2
    return cells[[np.argmin(abs(distance))]]


def _spans(edges: np.ndarray, what: str, where: str) -> np.ndarray:
    """The indices from each edge to the next, for the gaps of the commonest width."""
    if len(edges) < 2 or (edges != np.round(edges)).any():
        raise InputError(
            f"cells need two or more {what}, all on the truth's {where}. "
            "Make the measurements with jaxfusion.subsample, at a ratio that leaves two."
        )
    starts, widths = edges[:-1].astype(int), np.diff(edges).astype(int)
    usual = max(set(widths), key=lambda width: (np.sum(widths == width), width))
    return starts[widths == usual, None] + np.arange(usual + 1)


def _offsets(axis: Axis, cells: np.ndarray) -> np.ndarray:
    turns, nodes = np.divmod(cells, len(axis))
    return _from_start(axis.direction * axis.coordinates[nodes] + turns * (axis.period or 0))


def _from_start(coordinates: np.ndarray) -> np.ndarray:
    return (coordinates - coordinates[:, :1]).mean(0)
