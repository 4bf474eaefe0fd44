"""Pictures of fields and reconstructions."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxfusion.data.blocks import Record
from jaxfusion.data.fields import Field, Reconstruction, as_field
from jaxfusion.data.measurements import Measurements
from jaxfusion.plots.canvas import View, add_colour_bar, colour_scale, instant_at, label, new_figure
from jaxfusion.plots.style import METHOD_STYLES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEAN_INSTANTS = 200


def plot_flow(flow: Field | Reconstruction, *, time: float | None = None) -> "Figure":
    """Draw one instant of each variable: its value, its fluctuation and any error bar.

    The default instant is in mid-record, where the error bar is widest.
    """
    field, view = as_field(flow), View(flow.axes)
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
        parts = {name: values, f"{name} − mean": values - _rough_mean(record)}
        if name in std:
            parts[f"standard deviation of {name}"] = np.asarray(std[name][instant])
        for column, (title, part) in enumerate(parts.items()):
            image = view.draw(panels[column], part, colour_scale(part, centred=column == 1))
            add_colour_bar(figure, image, [panels[column]], label(title, field.units.get(name)))
    figure.suptitle(_moment(field, instant, view))
    return figure


def plot_comparison(
    truth: Field,
    estimates: Mapping[str, Reconstruction],
    measured: Measurements,
    *,
    variable: str | None = None,
    time: float | None = None,
) -> "Figure":
    """Draw the true fluctuation beside each estimate's, on one colour scale, with the probes.

    The default is the first variable, half way between two snapshots in mid-record.
    """
    name, view = variable or next(iter(truth.values)), View(truth.axes)
    if time is None:
        middle = (len(measured.snapshot_times) - 1) // 2
        time = float(measured.snapshot_times[middle : middle + 2].mean())
    instant = instant_at(truth.times, time)
    mean = _rough_mean(truth.values[name])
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
        view.mark(panel, measured.positions)
        panel.set_title(label(METHOD_STYLES.get(method, {}).get("label", method)))
    add_colour_bar(figure, image, panels, label(f"{name} − mean", truth.units.get(name)))
    figure.suptitle(f"{_moment(truth, instant, view)}. Dots are probes.")
    return figure


def _moment(field: Field, instant: int, view: View) -> str:
    return (
        label(f"t = {field.times[instant]:.13g} {field.units.get('t', '')}".strip()) + view.caption
    )


def _rough_mean(record: Record) -> np.ndarray:
    """The mean over instants spread through the record, which is enough for a picture."""
    total, count = np.zeros((2, *record.shape[1:]))
    for instant in np.unique(np.linspace(0, record.shape[0] - 1, _MEAN_INSTANTS).astype(int)):
        values = np.asarray(record[instant])
        total, count = total + np.nan_to_num(values), count + ~np.isnan(values)
    return total / np.maximum(count, 1)
