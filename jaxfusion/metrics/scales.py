"""Large and small scales: what the spacing of the measurements resolves, and what it does not."""

from collections.abc import Callable, Iterable, Iterator
from typing import Literal

import jax
import numpy as np

from jaxfusion._support.errors import InputError, naming
from jaxfusion.data.axes import axis_numbers
from jaxfusion.data.blocks import LazyRecord, Record, cut, instant_bytes, walk
from jaxfusion.data.fields import Field, Reconstruction, as_field
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.lattice import along_space
from jaxfusion.metrics.common import BLOCK_BYTES, known_mean, probe_rows, without_gaps
from jaxfusion.metrics.error import Region, check_same_grid, region_masks
from jaxfusion.operators import spline_filter

Filter = Callable[[np.ndarray], np.ndarray]

_along_space = jax.jit(along_space)


def split_scales(
    flow: Field | Reconstruction, measured: Measurements, *, degree: int = 5
) -> tuple[Field, Field]:
    """Split a flow into the scales that the probes resolve and the rest (Nguyen et al. 2015).

    Args:
        flow: a true field or a reconstruction, with no NaN. Its mean is split with the rest.
        measured: a lattice of probes, whose rows are the knots of the least-squares spline L_s.
        degree: the spline's. The paper's tables agree with 5, though MATLAB's fifth order is 4.

    Returns:
        The large scales L_s z and the small ones z − L_s z, each (time, *space) for each variable.
        They are lazy if the flow is.
    """
    field = as_field(flow)
    large, small = {}, {}
    with naming(field.source):
        smooth = _space_filter(field, measured, degree)
        for name, record in field.values.items():
            large[name], small[name] = _split(record, smooth, name)
    return (
        Field(large, field.times, field.axes, field.units),
        Field(small, field.times, field.axes, field.units),
    )


def energy_loss(
    truth: Field | Reconstruction,
    measured: Measurements,
    over: Literal["space", "time"],
    *,
    region: Region | None = None,
    homogeneous: str | Iterable[str] = (),
    degree: int = 5,
) -> dict[str, float]:
    """Say how much of a flow the spacing of the measurements misses (Nguyen et al. 2015).

    Args:
        truth: the resolved flow, (time, *space) for each variable.
        measured: the measurements, which give the knots of the least-squares spline L.
        over: "space" for knots at the probes, or "time" for knots at the snapshots.
        region: the lowest and highest coordinate of the rms, by axis name. "t" is time.
        homogeneous: the axes along which the mean is averaged, beside time.
        degree: the spline's. The paper's tables agree with 5, though MATLAB's fifth order is 4.

    Returns:
        Δκ = 1 − rms(Lz) / rms(z), for the fluctuation z of each variable.
    """
    if over not in ("space", "time"):
        raise InputError(f"there is no energy loss over {over!r}. Choose 'space' or 'time'.")
    field = as_field(truth)
    with naming(field.source):
        during, nodes = region_masks(field, region or {})
        pooled = axis_numbers(field.axes, homogeneous)
        losses = {}
        for name, record in field.values.items():
            parts = _in_space if over == "space" else _in_time
            mean, energies = known_mean(record, pooled), np.zeros(2)
            for pair in parts(field, name, mean, during, nodes, measured, degree):
                energies += [np.square(values, dtype=np.float64).sum() for values in pair]
            if not energies[0] > 0:
                raise InputError(f"{name!r} does not fluctuate in the region. Choose another.")
            losses[name] = float(1 - np.sqrt(energies[1] / energies[0]))
        return losses


def _in_space(
    field: Field,
    name: str,
    mean: np.ndarray,
    during: np.ndarray,
    nodes: np.ndarray,
    measured: Measurements,
    degree: int,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield z and L_s z in the region, some instants at a time."""
    smooth = _space_filter(field, measured, degree)
    for run, block in walk(field.values[name], BLOCK_BYTES):
        if during[run].any():
            values = without_gaps(block[during[run]], name, "a filter") - mean.astype(block.dtype)
            yield values[:, nodes], smooth(values)[:, nodes]


def _in_time(
    field: Field,
    name: str,
    mean: np.ndarray,
    during: np.ndarray,
    nodes: np.ndarray,
    measured: Measurements,
    degree: int,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield z and L_t z in the region, some nodes at a time: the filter needs whole series."""
    record, places = field.values[name], np.argwhere(nodes)
    for group in cut(len(places), len(field.times) * record.dtype.itemsize):
        chosen = tuple(places[group].T)
        series = np.concatenate([block[:, *chosen] for _, block in walk(record, BLOCK_BYTES)])
        series = without_gaps(series, name, "a filter") - mean[chosen].astype(series.dtype)
        smooth = spline_filter(series.shape, 0, field.times, measured.snapshot_times, degree=degree)
        yield series[during], np.asarray(smooth(series))[during]


def _space_filter(field: Field, measured: Measurements, degree: int) -> Filter:
    check_same_grid(measured.axes, field.axes)
    matrices = [
        spline_filter(
            (len(axis),), 0, axis.coordinates, axis.position(row), degree=degree, period=axis.period
        ).as_matrix()
        for axis, row in zip(field.axes, probe_rows(measured), strict=True)
    ]
    return lambda values: np.asarray(_along_space(matrices, values))


def _split(record: Record, smooth: Filter, name: str) -> tuple[Record, Record]:
    def large(run: slice) -> np.ndarray:
        instants = range(record.shape[0])[run]
        values = np.empty((len(instants), *record.shape[1:]), record.dtype)
        for block in cut(len(instants), instant_bytes([record]), BLOCK_BYTES):
            part = instants[block]
            whole = record[part.start : part.stop : part.step]
            values[block] = smooth(without_gaps(whole, name, "a filter"))
        return values

    if isinstance(record, LazyRecord):
        return (
            LazyRecord(large, record.shape, record.dtype),
            LazyRecord(lambda run: record[run] - large(run), record.shape, record.dtype),
        )
    smoothed = large(slice(None))
    return smoothed, np.asarray(record) - smoothed
