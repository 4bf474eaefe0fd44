"""The flow at one point, over time."""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxfusion.cleaning import clean
from jaxfusion.cleaning.steps import STEPS
from jaxfusion.data.axes import Axis, instants_within, typical_step
from jaxfusion.data.blocks import Record, selected, walk, with_halo
from jaxfusion.data.cartesian import nearest_node
from jaxfusion.data.fields import Field, Reconstruction, as_field
from jaxfusion.data.geometry import bracket, probe_nodes
from jaxfusion.data.measurements import Measurements
from jaxfusion.data.runs import select
from jaxfusion.plots.canvas import View, label, new_figure, probe_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PERIODS, _INSTANTS = 8, 500
"""The default length of a trace: in snapshots if they are known, and otherwise in instants."""
_Z_95 = 1.96
_NEAR = 1.01
"""A wire is drawn with a node if it lies within so many spacings of it along every axis."""
_FEWEST_CLEANED = 400
"""Cleaning draws its statistics from so many snapshots."""


def plot_trace(
    flow: Field | Reconstruction,
    point: Mapping[str, float],
    *,
    measured: Measurements | None = None,
    window: tuple[float, float] | None = None,
) -> "Figure":
    """Draw each variable over time at one node, with its 95% interval and what was measured.

    Args:
        flow: a field or a reconstruction.
        point: a coordinate along each axis, by name. The nearest node is taken.
        measured: measurements, for the snapshots at that node and any probe within a spacing of
            it. They are cleaned as they were for the fusion.
        window: the first and last time. The default is some eight snapshots in mid-record.
    """
    field = as_field(flow)
    View.of(field.axes, measured)
    node = nearest_node(field.axes, point)
    place = place_of(field.axes, node)
    run = _run(field.times, window or _default_window(field.times, measured))
    times, std = field.times[run], flow.std if isinstance(flow, Reconstruction) else {}
    measured = measured and as_fused(measured, flow, times)
    figure = new_figure(10.0, 2.6 * len(field.values) + 0.8)
    panels = figure.subplots(len(field.values), sharex=True, squeeze=False)[:, 0]
    for panel, (name, record) in zip(panels, field.values.items(), strict=True):
        values = series(record, run, node)
        panel.plot(times, values, color="C0", label="field" if flow is field else "estimate")
        if name in std:
            reach = _Z_95 * series(std[name], run, node)
            band = values - reach, values + reach
            panel.fill_between(times, *band, color="C0", alpha=0.2, lw=0, label="95% interval")
        if measured is not None and name in measured.probes:
            during = _between(measured.probe_times, times)
            if wire := nearest_wire(measured, name, place, during):
                readings = series(measured.probes[name], during, (wire[0],))
                panel.plot(measured.probe_times[during], readings, "C1", lw=0.8, label=wire[1])
        if measured is not None and name in measured.snapshots:
            during = _between(measured.snapshot_times, times)
            vectors = series(measured.snapshots[name], during, nearest_node(measured.axes, place))
            panel.plot(measured.snapshot_times[during], vectors, "ko", ms=4, label="snapshots")
        panel.set_ylabel(label(name, field.units.get(name), 28))
        panel.margins(x=0.01)
        panel.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=4, frameon=False, fontsize=9)
    panels[-1].set_xlabel(label("t", field.units.get("t")))
    figure.suptitle(label(f"At {coordinates_text(place)}", width=80))
    return figure


def as_fused(
    measured: Measurements, flow: Field | Reconstruction, times: np.ndarray
) -> Measurements:
    """The measurements around some times, after the steps of cleaning that `fuse` took."""
    report = flow.attributes.get("cleaning", "[]") if isinstance(flow, Reconstruction) else "[]"
    if not (steps := {finding["step"] for finding in json.loads(report)}):
        return measured
    frames = measured.snapshot_times
    if len(frames) > _FEWEST_CLEANED:
        run = with_halo(bracket(frames, times[0], times[-1]), _FEWEST_CLEANED // 2, len(frames))
        span = min(times[0], frames[run][0]), max(times[-1], frames[run][-1])
        sensors = (bracket(clock, *span) for clock in (measured.probe_times, measured.signal_times))
        measured = select(measured, run, *sensors)
    return clean(measured, skip=set(STEPS) - steps)[0]


def nearest_wire(
    measured: Measurements, name: str, place: Mapping[str, float], during: slice
) -> tuple[int, str] | None:
    """The nearest probe that measures a variable during a run, if one is near, and its label."""
    working = np.zeros(measured.probe_count, bool)
    for _, block in walk(selected(measured.probes[name], during)):
        working |= np.isfinite(block).any(0)
    apart = abs(probe_nodes(measured) - nearest_node(measured.axes, place))
    for number, axis in enumerate(measured.axes):
        if axis.period:
            apart[:, number] = np.minimum(apart[:, number], len(axis) - apart[:, number])
    working &= apart.max(1) <= _NEAR
    if not working.any():
        return None
    wire = int(np.argmin(np.where(working, np.linalg.norm(apart, axis=1), np.inf)))
    text = f"probe {probe_name(measured, wire)}"
    if apart[wire].any():
        text += f", at {coordinates_text({a: at[wire] for a, at in measured.positions.items()})}"
    return wire, label(text, width=60)


def series(record: Record, run: slice, node: Sequence[int | np.ndarray]) -> np.ndarray:
    """Read a run of instants at a node, or at arrays of nodes, a block at a time."""
    blocks = [block[:, *node].copy() for _, block in walk(selected(record, run))]
    return np.concatenate(blocks) if blocks else np.empty(0)


def place_of(axes: Sequence[Axis], node: Sequence[int]) -> dict[str, float]:
    return {axis.name: axis.coordinates[index] for axis, index in zip(axes, node, strict=True)}


def coordinates_text(place: Mapping[str, float]) -> str:
    return ", ".join(f"{axis} = {at:.4g}" for axis, at in place.items())


def _run(times: np.ndarray, window: tuple[float, float]) -> slice:
    instants = instants_within(times, window)
    return slice(instants.start, instants.stop)


def _between(clock: np.ndarray, times: np.ndarray) -> slice:
    slack = 1e-6 * np.ptp(times)
    return slice(*np.searchsorted(clock, [times[0] - slack, times[-1] + slack]))


def _default_window(times: np.ndarray, measured: Measurements | None) -> tuple[float, float]:
    middle = len(times) // 2
    if measured is None or len(measured.snapshot_times) < 2:
        around = times[max(0, middle - _INSTANTS // 2) : middle + _INSTANTS // 2]
        return around[0], around[-1]
    reach = _PERIODS / 2 * typical_step(measured.snapshot_times)
    return times[middle] - reach, times[middle] + reach
