"""Pictures of fields and reconstructions."""

import math
from collections.abc import Iterable, Mapping, Sequence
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
from jaxfusion.plots.quantities import (
    Quantity,
    body,
    chosen_variable,
    fluctuation,
    in_plane_velocity,
    named_quantity,
    rough_mean,
    vorticity,
)
from jaxfusion.plots.style import METHOD_STYLES

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PAGE_WIDTH = 6.5
"""In inches: that of a journal's text, so a single panel needs no scaling."""
_ARROWS = 32
"""The most along the longer side of a picture."""


def plot_flow(
    flow: Field | Reconstruction,
    *,
    time: float | None = None,
    measured: Measurements | None = None,
    variable: str | None = None,
    limits: tuple[float, float] | None = None,
    contours: str | None = None,
    section: Mapping[str, float] | None = None,
    length: Mapping[str, float] | None = None,
    velocity: Sequence[str] | None = None,
) -> "Figure":
    """Draw one instant of each variable: its value, its fluctuation and any error bar.

    Args:
        flow: a field or a reconstruction.
        time: the instant to draw. The default is in mid-record, where the error bar is widest.
        measured: measurements whose probes to mark.
        variable: draw only this, in one panel: a variable, an error bar "NAME_std", or the
            "vorticity", "q" or "divergence" of the velocity.
        limits: the lowest and the highest value of the colour scale, in the panels of values.
        contours: a second quantity, named likewise, to draw as lines over those panels.
        section: where to cut a volume, as {"z": 0.5}. By default it is cut through its middle.
        length: a reference to divide the coordinates by, in their units, as {"D": 0.02}.
        velocity: as for `plot_vorticity`.
    """
    field, view = as_field(flow), View.of(flow.axes, measured, section, length)
    std = flow.std if isinstance(flow, Reconstruction) else {}
    instant = instant_at(field.times, time)
    if std and time is None:
        nearby = np.asarray(next(iter(std.values()))[instant : instant + 20])
        instant += int(np.argmax(np.nan_to_num(nearby).reshape(len(nearby), -1).sum(1)))

    def row(name: str) -> list[Quantity]:
        value = named_quantity(flow, name, view, velocity)
        if variable:
            return [value]
        bars = [named_quantity(flow, f"{name}_std", view, None)] if name in std else []
        return [value, fluctuation(field, name, rough_mean(field.values[name])), *bars]

    rows = [row(name) for name in ([variable] if variable else field.values)]
    if variable:
        figure = new_figure(_PAGE_WIDTH, (_PAGE_WIDTH - 1.6) * view.aspect + 1.0)
    else:
        figure = new_figure(5.2 * len(rows[0]), len(rows) * (3.7 * view.aspect + 0.9) + 0.3)
    grid, mask = figure.subplots(len(rows), len(rows[0]), squeeze=False), body(field)
    for panels, quantities in zip(grid, rows, strict=True):
        for panel, quantity in zip(panels, quantities, strict=True):
            values, own = quantity.read(instant), limits if panel is panels[0] else None
            scale = colour_scale(view.plane(values), quantity.centred, own)
            add_colour_bar(figure, view.draw(panel, values, scale), [panel], quantity.text)
            view.draw_body(panel, mask)
            view.mark(panel)
    note = _add_contours(grid[:, 0], flow, view, instant, contours, velocity)
    figure.suptitle(_moment(field, instant, view) + note, fontsize=10 if variable else None)
    return figure


def _add_contours(
    panels: Iterable["Axes"],
    flow: Field | Reconstruction,
    view: View,
    instant: int,
    name: str | None,
    velocity: Sequence[str] | None,
) -> str:
    """Draw lines of any second quantity, and return a sentence for the title."""
    if name is None:
        return ""
    quantity = named_quantity(flow, name, view, velocity)
    values, text = quantity.read(instant), quantity.text.replace("\n", " ")
    notes = [view.draw_contours(panel, values, text) for panel in panels]
    return f". {notes[0]}"


def plot_vorticity(
    flow: Field | Reconstruction,
    *,
    time: float | None = None,
    measured: Measurements | None = None,
    velocity: Sequence[str] | None = None,
    limits: tuple[float, float] | None = None,
    contours: str | None = None,
    section: Mapping[str, float] | None = None,
    length: Mapping[str, float] | None = None,
) -> "Figure":
    """Draw the vorticity normal to the plane, under vectors of the velocity less its plane mean.

    Args:
        flow: a field or a reconstruction, with both components that lie in the plane.
        time: the instant to draw. The default is in mid-record.
        measured: measurements whose probes to mark.
        velocity: the variables along x, y and z, where "" skips one. The default is those with
            names such as u, v and w, or Vx, Vy and Vz.
        limits: as for `plot_flow`.
        contours: as for `plot_flow`.
        section: as for `plot_flow`.
        length: as for `plot_flow`.
    """
    field, view = as_field(flow), View.of(flow.axes, measured, section, length)
    instant, curl = instant_at(field.times, time), vorticity(field, view, velocity)
    figure = new_figure(9.0, 7.0 * view.aspect + 1.2)
    panel, values = figure.add_subplot(), curl.read(instant)
    image = view.draw(panel, values, colour_scale(view.plane(values), True, limits))
    add_colour_bar(figure, image, [panel], curl.text)

    lines = view.lines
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
    view.draw_body(panel, body(field))
    view.mark(panel)
    note = _add_contours([panel], flow, view, instant, contours, velocity) or "."
    figure.suptitle(
        f"{_moment(field, instant, view)}{note} Arrows are the velocity less its mean.", wrap=True
    )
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
        variable: the variable to draw. The default is the first.
        time: the instant to draw. The default is half way between two snapshots in mid-record.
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
    scale, mask = colour_scale(parts["truth"], centred=True), body(truth)
    for panel, (method, values) in zip(panels, parts.items(), strict=True):
        image = view.draw(panel, values, scale)
        view.draw_body(panel, mask)
        view.mark(panel)
        panel.set_title(label(METHOD_STYLES.get(method, {}).get("label", method)))
    add_colour_bar(figure, image, panels, label(f"{name} − mean", truth.units.get(name)))
    figure.suptitle(f"{_moment(truth, instant, view)}. Dots are probes.")
    return figure


def _moment(field: Field, instant: int, view: View) -> str:
    return moment(field.times[instant], field.units, field.times) + view.caption
