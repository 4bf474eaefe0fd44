"""A picture of measurements, to see that the two instruments agree before they are fused."""

from typing import TYPE_CHECKING

import numpy as np

from jaxfusion.data.geometry import Rig
from jaxfusion.data.measurements import Measurements
from jaxfusion.operators.readings import paired_readings
from jaxfusion.plots.canvas import View, add_colour_bar, colour_scale, instant_at, label, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_POINTS = 20_000


def plot_measurements(measured: Measurements, *, time: float | None = None) -> "Figure":
    """Draw the rake over a snapshot, and the probes against the snapshots at shared instants."""
    view, rig = View(measured.axes), Rig.of(measured)
    instant = instant_at(measured.snapshot_times, time)
    rows = len(measured.snapshots)
    figure = new_figure(10.5 if rig.probed else 6.5, rows * max(5.2 * view.aspect + 1.1, 3.6))
    ratios = [1.6, 1][: 1 + bool(rig.probed)]
    grid = figure.subplots(rows, len(ratios), squeeze=False, width_ratios=ratios)
    moment = label(f"{measured.snapshot_times[instant]:.13g} {measured.units.get('t', '')}".strip())
    for (left, *right), (name, record) in zip(grid, measured.snapshots.items(), strict=True):
        values, text = np.asarray(record[instant]), label(name, measured.units.get(name))
        add_colour_bar(figure, view.draw(left, values, colour_scale(values)), [left], text)
        wires = rig.wires[name]
        view.mark(left, {axis: at[wires] for axis, at in measured.positions.items()})
        left.set_title(f"Snapshot at t = {moment}{view.caption}, and {len(wires)} probes")
        if len(wires):
            _, in_snapshots, probed = paired_readings(
                measured, name, max(20, _MOST_POINTS // len(wires))
            )
            _draw_agreement(right[0], in_snapshots, probed, text)
        elif right:
            right[0].set_axis_off()
    return figure


def _draw_agreement(panel: "Axes", in_snapshots: np.ndarray, probed: np.ndarray, text: str) -> None:
    """Each wire has a colour, so that one with another gain or offset stands out."""
    both = np.isfinite(in_snapshots + probed)
    panel.set(xlabel=f"snapshots, {text}", ylabel=f"probes, {text}", box_aspect=1)
    if not both.any():
        panel.set_title("No shared readings")
        return
    colours = [f"C{wire % 10}" for wire in np.nonzero(both)[1]]
    panel.scatter(
        in_snapshots[both], probed[both], 6, colours, alpha=0.6, linewidths=0, rasterized=True
    )
    centre = float(in_snapshots[both].mean())
    panel.axline((centre, centre), slope=1, color="black", linewidth=0.8)
    difference = np.sqrt(np.mean((in_snapshots - probed)[both] ** 2))
    panel.set_title(f"At shared instants: rms difference {difference:.2g}")
