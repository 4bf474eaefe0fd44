"""The pictures of the report. Their layout is fixed, since solving for one takes long."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfusion.data.axes import typical_step
from jaxfusion.data.geometry import Rig
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.held_out import HeldOut
from jaxfusion.plots.canvas import View, colour_scale, label, moment, new_figure
from jaxfusion.validation.report.sensors import Channel
from jaxfusion.validation.report.wire import HeldOutWire
from jaxfusion.validation.scoring import coverage
from jaxfusion.validation.trial import Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_CHANNELS = 12
_WIDTH, _LEFT, _ABOVE, _BELOW = 11.5, 0.85, 0.4, 0.6
"""In inches: a picture's width, and the room for labels beside, above and below each panel."""
_SHOWN_PERIODS, _FEWEST_SHOWN = 6, 150
"""A wire's trace is drawn for so many intervals between snapshots, or so many samples if more."""


def _panels(rows: int, columns: int, aspect: float, right: float) -> tuple["Figure", list[Any]]:
    """A figure, and its rows of panels, each with `right` inches free on its right."""
    pitch = _WIDTH / columns
    width = pitch - _LEFT - right
    rise = aspect * width + _ABOVE + _BELOW
    figure = new_figure(_WIDTH, rows * rise)
    figure.set_layout_engine("none")
    inches = np.tile(figure.get_size_inches(), 2)

    def panel(row: int, column: int) -> "Axes":
        box = _LEFT + column * pitch, (rows - 1 - row) * rise + _BELOW, width, aspect * width
        return figure.add_axes(tuple(box / inches))

    return figure, [[panel(row, column) for column in range(columns)] for row in range(rows)]


def _draw(
    view: View, panel: "Axes", values: np.ndarray, scale: Mapping[str, Any], title: str
) -> None:
    """Draw a field with its colour bar, or a line between the same limits."""
    image = view.draw(panel, values, scale)
    panel.set_title(title + view.caption, fontsize=10, y=1)
    if hasattr(image, "cmap"):
        panel.figure.colorbar(image, panel.inset_axes((1.04, 0, 0.035, 1)))
    elif margin := 0.1 * (scale["vmax"] - scale["vmin"]):
        panel.set_ylim(scale["vmin"] - margin, scale["vmax"] + margin)


def _named(measured: Measurements, name: str, before: str = "") -> str:
    return label(before + name, measured.units.get(name), 80)


def time_unit(measured: Measurements) -> str:
    """The unit of a duration, which has no date of origin."""
    return measured.units.get("t", "").partition(" since ")[0]


def _frequency_axis(panel: "Axes", measured: Measurements) -> None:
    """Lay frequency along a panel, and mark half the snapshot rate."""
    unit = time_unit(measured)
    panel.set(
        xscale="log", xlabel=label("frequency", "Hz" if unit == "s" else unit and f"1/{unit}")
    )
    panel.minorticks_off()
    panel.axvline(0.5 / typical_step(measured.snapshot_times), color="0.4", linestyle=":")


def error_maps(trial: Trial, held: HeldOut) -> "Figure":
    """For each variable, the rms of the held-out error, beside that of the error bar."""
    view = View.of(trial.measured.axes, trial.measured)
    figure, rows = _panels(len(held.mean), 2, min(view.aspect, 0.7), 0.9)
    for name, (left, right) in zip(held.mean, rows, strict=True):
        error = np.sqrt(trial.error(name, held.mean))
        scale = colour_scale(error) | {"vmin": 0}
        _draw(view, left, error, scale, _named(trial.measured, name, "rms error of "))
        if held.std:
            std = np.sqrt(np.square(held.std[name]).mean(0))
            _draw(view, right, std, scale, _named(trial.measured, name, "rms error bar of "))
        else:
            right.remove()
    return figure


def rig(trial: Trial) -> "Figure":
    """Each variable's rms, with the probes that measure it."""
    measured, wires = trial.measured, Rig.of(trial.measured).wires
    view = View.of(measured.axes, measured)
    figure, rows = _panels((len(wires) + 1) // 2, 2, min(view.aspect, 0.7), 0.9)
    panels = [panel for row in rows for panel in row]
    for (name, own), panel in zip(wires.items(), panels, strict=False):
        rms = np.sqrt(trial.variances[name])
        _draw(view, panel, rms, colour_scale(rms), _named(measured, name, "rms of "))
        view.mark(panel, own)
    for panel in panels[len(wires) :]:
        panel.remove()
    return figure


def snapshots(trial: Trial, held: HeldOut, name: str) -> "Figure":
    """The held-out snapshots whose errors are the median and the largest, with their estimates."""
    view, units = View(trial.measured.axes), trial.measured.units
    true, mean = trial.snapshots[name], held.mean[name]
    order = np.argsort(np.nansum(np.square(mean - true)[:, trial.nodes], 1))
    shown = {order[len(order) // 2]: "median", order[-1]: "largest"}
    figure, rows = _panels(len(shown), 3, min(view.aspect, 0.8), 0.7)
    scale = colour_scale(true[list(shown)])
    errors = colour_scale((mean - true)[list(shown)], centred=True)
    for (k, rank), (left, middle, right) in zip(shown.items(), rows, strict=True):
        when = moment(trial.times[k], units, trial.measured.snapshot_times)
        _draw(view, left, true[k], scale, f"{_named(trial.measured, name)} at {when}")
        _draw(view, middle, mean[k], scale, "its estimate")
        _draw(view, right, mean[k] - true[k], errors, f"its error ({rank})")
    return figure


def coverages(trial: Trial, held: HeldOut) -> "Figure":
    """The share of the held-out values in each interval, at all levels and at the high ones."""
    figure, (panels,) = _panels(1, 2, 0.6, 0.3)
    for panel, lowest in zip(panels, (0.0, 0.8), strict=True):
        levels = np.linspace(lowest, 0.999, 100)
        panel.plot([100 * lowest, 100], [100 * lowest, 100], ":", color="0.4")
        curves = [
            panel.plot(100 * levels, 100 * coverage(trial, held, x, levels)) for x in held.std
        ]
        panel.set(xlabel="nominal level (%)", ylabel="held-out values inside (%)")
        panel.grid(color="0.92")
        panel.legend([line for (line,) in curves], map(label, held.std), loc="lower right")
    return figure


def sensors(measured: Measurements, channels: Sequence[Channel], quantity: str) -> "Figure":
    """The spectra and the drift of a quantity's channels, or of those that drift most."""
    from matplotlib import colormaps

    by_name: dict[str, list[Channel]] = {}
    for channel in channels:
        by_name.setdefault(channel.name, []).append(channel)
    drifts = {}
    for name, runs in by_name.items():
        centre = np.nanmedian(np.hstack([run.means for run in runs]))
        drifts[name] = [(run.means - centre) / (max(x.rms for x in runs) or 1) for run in runs]
    largest = sorted(drifts, key=lambda name: -np.nanmax(abs(np.hstack(drifts[name]))))
    shown = [name for name in drifts if name in largest[:MOST_CHANNELS]]

    figure, ((left, right),) = _panels(1, 2, 0.75, 1.2)
    right.set_position(right.get_position().translated(-0.08, 0))
    colours, lines = colormaps["tab20"](np.r_[0:20:2, 1:20:2]), []
    for name, colour in zip(shown, colours, strict=False):
        for run, drift in zip(by_name[name], drifts[name], strict=True):
            density = np.where(run.density > 0, run.density, np.nan)
            left.plot(run.frequencies, density, color=colour, linewidth=0.9)
            (line,) = right.plot(run.times, drift, ".-", color=colour, linewidth=0.9, markersize=3)
        lines.append(line)
    left.set_ylabel(label(f"spectral density of {quantity}"))
    if any(channel.rms for channel in channels):
        left.set_yscale("log")
    _frequency_axis(left, measured)
    right.set_xlabel(label("time from the start", time_unit(measured)))
    right.set_ylabel("local mean, over the rms")
    right.set_ylim(np.minimum(right.get_ylim(), (-1, np.inf)).clip((-np.inf, 1)))
    names = [label(name if len(name) < 22 else f"{name[:20]}…") for name in shown]
    right.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
    return figure


def trace(measured: Measurements, wire: HeldOutWire) -> "Figure":
    """The start of a held-out wire's trace, with its estimate and the 95% interval."""
    figure, ((panel,),) = _panels(1, 1, 0.22, 0.3)
    frames = measured.snapshot_times
    end = wire.times[0] + _SHOWN_PERIODS * typical_step(frames)
    run = slice(max(_FEWEST_SHOWN, int(np.searchsorted(wire.times, end))))
    times, mean = wire.times[run], wire.mean[run]
    if wire.std is not None:
        reach = 1.96 * wire.std[run]
        panel.fill_between(times, mean - reach, mean + reach, alpha=0.25, label="95% interval")
    panel.plot(times, wire.measured[run], color="black", linewidth=1, label="wire")
    panel.plot(times, mean, color="C0", label="estimate")
    during = frames[(frames >= times[0]) & (frames <= times[-1])]
    upright = panel.get_xaxis_transform()
    panel.vlines(during, 0, 1, "0.75", transform=upright, linewidth=0.7, zorder=0, label="snapshot")
    panel.set(xlabel=label("t", measured.units.get("t")), ylabel=_named(measured, wire.variable))
    panel.margins(x=0)
    panel.legend(ncols=4, loc="lower right", bbox_to_anchor=(1, 0.98), frameon=False)
    return figure


def resolved(measured: Measurements, wire: HeldOutWire) -> "Figure":
    """The spectra of a held-out wire and its estimate, and the share that is resolved."""
    figure, ((left, right),) = _panels(1, 2, 0.6, 0.3)
    frequencies, densities = wire.spectra()
    densities = np.where(densities > 0, densities, np.nan)
    styles = {"wire": "black", "estimate": "C0", "error": "C3"}
    for density, (name, colour) in zip(densities, styles.items(), strict=True):
        left.semilogy(frequencies, density, color=colour, linewidth=1.2, label=name)
    left.set_ylabel(label(f"spectral density of {wire.variable}"))
    left.legend()
    right.plot(frequencies, np.maximum(1 - densities[2] / densities[0], 0), color="C0")
    right.set(ylabel="share that is resolved", ylim=(-0.03, 1.03))
    for panel in (left, right):
        _frequency_axis(panel, measured)
    return figure
