"""Pictures of fields and reconstructions."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxfusion.data.fields import Field, Reconstruction, as_field
from jaxfusion.data.measurements import Measurements
from jaxfusion.plots.canvas import (
    View,
    add_colour_bar,
    colour_scale,
    instant_at,
    label,
    moment,
    new_figure,
)
from jaxfusion.plots.quantities import chosen_variable, in_plane_velocity, rough_mean, vorticity
from jaxfusion.plots.style import METHOD_STYLES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ARROWS = 32
"""The most along the longer side of a picture."""


def plot_flow(
    flow: Field | Reconstruction, *, time: float | None = None, measured: Measurements | None = None
) -> "Figure":
    """Draw one instant of each variable: its value, its fluctuation and any error bar.

    Args:
        flow: a field or a reconstruction. A volume is cut through its middle.
        time: the default is in mid-record, where the error bar is widest.
        measured: measurements whose probes to mark.
    """
    field, view = as_field(flow), View.of(flow.axes, measured)
    std = flow.std if isinstance(flow, Reconstruction) else {}
    instant = instant_at(field.times, time)
    if std and time is None:
        nearby = np.asarray(next(iter(std.values()))[instant : instant + 20])
        instant += int(np.argmax(np.nan_to_num(nearby).reshape(len(nearby), -1).sum(1)))

    rows, columns = len(field.values), 3 if std else 2
    figure = new_figure(5.2 * columns, rows * (3.7 * view.aspect + 0.9) + 0.3)
    grid = figure.subplots(rows, columns, squeeze=False)
    for panels, (name, record) in zip(grid, field.values.items(), strict=True):
        values = np.asarray(record[instant])
        parts = {name: values, f"{name} − mean": values - rough_mean(record)}
        if name in std:
            parts[f"standard deviation of {name}"] = np.asarray(std[name][instant])
        for column, (title, part) in enumerate(parts.items()):
            image = view.draw(panels[column], part, colour_scale(part, centred=column == 1))
            view.mark(panels[column])
            text = label(title, field.units.get(name), 28)
            add_colour_bar(figure, image, [panels[column]], text)
    figure.suptitle(_moment(field, instant, view))
    return figure


def plot_vorticity(
    flow: Field | Reconstruction,
    *,
    time: float | None = None,
    measured: Measurements | None = None,
    velocity: Sequence[str] | None = None,
) -> "Figure":
    """Draw the vorticity normal to the plane, under vectors of the velocity less its plane mean.

    Args:
        flow: a field or a reconstruction, with both components that lie in the plane.
        time: the default is in mid-record.
        measured: measurements whose probes to mark.
        velocity: the variables along x, y and z, where "" skips one. The default is those with
            names such as u, v and w, or Vx, Vy and Vz.
    """
    field, view = as_field(flow), View.of(flow.axes, measured)
    instant, curl = instant_at(field.times, time), vorticity(field, view, velocity)
    figure = new_figure(9.0, 7.0 * view.aspect + 1.2)
    panel, values = figure.add_subplot(), curl.read(instant)
    image = view.draw(panel, values, colour_scale(values, centred=True))
    add_colour_bar(figure, image, [panel], curl.text)

    lines = [field.axes[number].coordinates for number in view.shown]
    spacing = max(map(np.ptp, lines)) / _ARROWS
    across, up = (_evenly_spaced(line, spacing) for line in lines)
    arrows = [
        np.ma.masked_invalid(view.plane(np.asarray(field.values[name][instant])))
        for name in in_plane_velocity(field, view, velocity)
    ]
    arrows = [(part - part.mean())[np.ix_(up, across)] for part in arrows]
    longest = float(np.quantile(np.hypot(*arrows).filled(0), 0.98)) or 1.0
    panel.quiver(
        lines[0][across],
        lines[1][up],
        *arrows,
        angles="xy",
        scale_units="xy",
        scale=longest / (1.3 * spacing),
        pivot="middle",
        width=0.002,
    )
    view.mark(panel)
    figure.suptitle(f"{_moment(field, instant, view)}. Arrows are the velocity less its mean.")
    return figure


def _evenly_spaced(coordinates: np.ndarray, spacing: float) -> np.ndarray:
    """Nodes that are about `spacing` apart, however stretched the axis."""
    usual = float(np.median(abs(np.diff(coordinates))))
    step = usual * max(1, round(spacing / usual))
    wanted = np.arange(coordinates.min(), coordinates.max() + step / 2, step)
    return np.unique(abs(coordinates[:, None] - wanted).argmin(0))


def plot_comparison(
    truth: Field,
    estimates: Mapping[str, Reconstruction],
    measured: Measurements,
    *,
    variable: str | None = None,
    time: float | None = None,
) -> "Figure":
    """Draw the true fluctuation beside each estimate's, on one colour scale, with the probes.

    Args:
        truth: the true field.
        estimates: reconstructions on its grid, by the title or the method's name to show.
        measured: the measurements that they were fused from.
        variable: the default is the first.
        time: the default is half way between two snapshots in mid-record.
    """
    name, view = chosen_variable(truth, variable), View.of(truth.axes, measured)
    if time is None:
        frames = measured.snapshot_times
        frames = frames[(frames >= truth.times[0]) & (frames <= truth.times[-1])]
        middle = (len(frames) - 1) // 2
        time = float(frames[middle : middle + 2].mean()) if len(frames) else None
    instant = instant_at(truth.times, time)
    mean = rough_mean(truth.values[name])
    parts = {"truth": truth.values[name][instant] - mean} | {
        method: np.asarray(result.mean[name][instant_at(result.times, truth.times[instant])]) - mean
        for method, result in estimates.items()
    }
    columns = 2 if len(parts) == 4 else min(3, len(parts))
    rows = math.ceil(len(parts) / columns)
    figure = new_figure(4.0 * columns + 0.9, rows * (3.5 * view.aspect + 0.85) + 0.3)
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(len(parts))]
    scale = colour_scale(parts["truth"], centred=True)
    for panel, (method, values) in zip(panels, parts.items(), strict=True):
        image = view.draw(panel, values, scale)
        view.mark(panel)
        panel.set_title(label(METHOD_STYLES.get(method, {}).get("label", method)))
    add_colour_bar(figure, image, panels, label(f"{name} − mean", truth.units.get(name)))
    figure.suptitle(f"{_moment(truth, instant, view)}. Dots are probes.")
    return figure


def _moment(field: Field, instant: int, view: View) -> str:
    return moment(field.times[instant], field.units) + view.caption
