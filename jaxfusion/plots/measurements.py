"""A picture of measurements, to find a bad sensor before they are fused."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxfusion.data.blocks import Record
from jaxfusion.data.geometry import Rig, bracket
from jaxfusion.data.measurements import Measurements
from jaxfusion.operators.readings import paired_readings
from jaxfusion.plots.canvas import (
    View,
    add_colour_bar,
    colour_scale,
    instant_at,
    label,
    moment,
    new_figure,
    probe_name,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 20_000
_MOST_TRACES = 32
_TRACE_SAMPLES = 600
_TRACE_HEIGHT = 0.2
"""In inches."""


def plot_measurements(measured: Measurements, *, time: float | None = None) -> "Figure":
    """Draw a snapshot with its named probes, how the two agree, and each sensor's trace.

    The traces of a quantity share one scale, so a dead sensor is flat. If there are over 32
    sensors, those with the most unusual rms are drawn.

    Args:
        measured: the snapshots and the sensors.
        time: the time of the snapshot, on which the traces are centred. The default is mid-record.
    """
    view, rig = View.of(measured.axes, measured), Rig.of(measured)
    instant = instant_at(measured.snapshot_times, time)
    time = measured.snapshot_times[instant]
    paired = {
        name: paired_readings(measured, name, max(20, _MOST_POINTS // len(rig.wires[name])))[1:]
        for name in rig.probed
    }
    paired = {name: pair for name, pair in paired.items() if np.isfinite(np.add(*pair)).any()}
    counts = [*(len(rig.wires[name]) for name in rig.probed), *rig.signals.values()]
    heights = [max(5.6 * view.aspect + 1.1, 3.6)] * len(measured.snapshots)
    heights += [_TRACE_HEIGHT * min(count, _MOST_TRACES) + 0.9 for count in counts]
    figure = new_figure(11.0 if paired else 8.0, sum(heights))
    rows = iter(figure.subfigures(len(heights), squeeze=False, height_ratios=heights)[:, 0])

    for (name, record), row in zip(measured.snapshots.items(), rows, strict=False):
        ratios = [1.8, 1][: 1 + bool(paired)]
        left, *right = row.subplots(1, len(ratios), squeeze=False, width_ratios=ratios)[0]
        values, text = np.asarray(record[instant]), label(name, measured.units.get(name), 28)
        add_colour_bar(row, view.draw(left, values, colour_scale(values)), [left], text)
        wires = rig.wires[name]
        view.mark(left, wires)
        _name_probes(left, view.places(wires), [probe_name(measured, wire) for wire in wires])
        where = moment(time, measured.units, measured.snapshot_times) + view.caption
        marked = ". Dots are probes." if len(wires) else ""
        left.set_title(f"Snapshot at {where}{marked}", pad=12)
        if name in paired:
            _draw_agreement(right[0], measured, *paired[name], text)
        elif right:
            right[0].set_axis_off()

    for name in rig.probed:
        names = {int(wire): probe_name(measured, wire) for wire in rig.wires[name]}
        panel, title = next(rows).add_subplot(), f"Probes of {name}"
        _draw_traces(panel, measured, measured.probes[name], measured.probe_times, time, names)
        _entitle_traces(panel, title, len(names))
    for name, record in measured.signals.items():
        names = dict(enumerate(measured.signal_names.get(name, map(str, range(record.shape[1])))))
        panel = next(rows).add_subplot()
        _draw_traces(panel, measured, record, measured.signal_times, time, names)
        _entitle_traces(panel, f"Signal {name}", len(names))
    return figure


def _name_probes(panel: "Axes", places: np.ndarray, names: Sequence[str]) -> None:
    from matplotlib.patheffects import withStroke

    on_a_line = places.shape[1] == 1
    for place, name in zip(places, names, strict=True):
        panel.annotate(
            label(name, width=20),
            (place[0], 0 if on_a_line else place[1]),
            (0, 3),
            xycoords=("data", "axes fraction" if on_a_line else "data"),
            textcoords="offset points",
            horizontalalignment="center",
            verticalalignment="bottom",
            fontsize=8 if len(names) < 80 else 5,
            path_effects=[withStroke(linewidth=1.5, foreground="white")],
            in_layout=False,
        )


def _draw_agreement(
    panel: "Axes", measured: Measurements, in_snapshots: np.ndarray, probed: np.ndarray, text: str
) -> None:
    """Each wire has a colour, so that one with another gain or offset stands out."""
    both = np.isfinite(in_snapshots + probed)
    panel.set(xlabel=f"snapshots, {text}", ylabel=f"probes, {text}")
    colours = [_colour(wire) for wire in np.nonzero(both)[1].tolist()]
    panel.scatter(
        in_snapshots[both], probed[both], 6, colours, alpha=0.6, linewidths=0, rasterized=True
    )
    centre = float(in_snapshots[both].mean())
    panel.axline((centre, centre), slope=1, color="black", linewidth=0.8)
    squares = np.ma.masked_invalid(in_snapshots - probed) ** 2
    panel.set_title(f"At shared instants:\nrms difference {np.sqrt(squares.mean()):.2g}")
    by_wire = np.sqrt(squares.mean(0))
    worst = [wire for wire in np.argsort(-by_wire.filled(0))[:3] if by_wire.filled(0)[wire]]
    if not worst:
        return
    texts = (f"probe {probe_name(measured, wire)}: {by_wire[wire]:.2g}" for wire in worst)
    panel.legend(
        [panel.plot([], [], "o", color=_colour(wire), markersize=4)[0] for wire in worst],
        [label(text, width=30) for text in texts],
        title="The largest differences",
        loc="upper left",
        fontsize=8,
        title_fontsize=8,
    )


def _draw_traces(
    panel: "Axes",
    measured: Measurements,
    record: Record,
    times: np.ndarray,
    time: float,
    names: dict[int, str],
) -> None:
    """Stack some columns of a record, by `names`, with a line at each snapshot."""
    start = max(0, int(np.searchsorted(times, time)) - _TRACE_SAMPLES // 2)
    run, columns = slice(start, start + _TRACE_SAMPLES), np.array(list(names))
    traces = np.ma.masked_invalid(np.asarray(record[run])[:, columns].astype(float)).anom(0)
    rms = traces.std(0).filled(0)
    usual = float(np.median(rms[rms > 0])) if rms.any() else 1.0
    oddness = abs(np.log(rms / usual + 1e-9))
    shown = np.sort(np.argsort(-oddness, kind="stable")[:_MOST_TRACES])
    for level, k in enumerate(shown):
        trace = traces[:, k] / (5 * usual) - level
        panel.plot(times[run], trace, color=_colour(columns[k]), linewidth=0.8)
    frames = measured.snapshot_times[bracket(measured.snapshot_times, *times[run][[0, -1]])]
    panel.vlines(frames, -len(shown), 1, "0.85", linewidth=0.6, zorder=0)
    ticks = [label(names[columns[k]], width=30) for k in shown]
    panel.set_yticks(-np.arange(len(shown)), ticks, fontsize=8)
    panel.set(ylim=(-len(shown), 1), xlabel=label("t", measured.units.get("t")))
    if len(times[run]) > 1:
        panel.set_xlim(*times[run][[0, -1]])


def _entitle_traces(panel: "Axes", title: str, count: int) -> None:
    some = f": the {_MOST_TRACES} of {count} with the oddest rms" if count > _MOST_TRACES else ""
    panel.set_title(label(f"{title}{some}. Grey lines are snapshots.", width=80))


def _colour(sensor: int) -> str:
    return f"C{sensor % 10}"
