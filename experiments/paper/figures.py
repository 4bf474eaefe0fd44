"""The paper's figures, of one case."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxfusion as jf
from experiments.paper.attempts import log
from experiments.paper.drawing import (
    fluctuation_label,
    fluctuation_scale,
    new_figure,
    planes_figure,
    symbol,
    with_units,
)
from experiments.paper.excerpts import Excerpt, hardest_instant
from experiments.paper.studies import Study
from jaxfusion.plots import METHOD_STYLES

Excerpts = Mapping[str, Excerpt]

_MARKERS = dict(zip(METHOD_STYLES, ".s^Dov*Xp", strict=False))
_FUSIONS = ("diagonal", "structured", "kriging", "auto")


def case_figures(
    study: Study, measured: jf.Measurements, excerpts: Excerpts
) -> Iterator[tuple[str, Figure]]:
    """Yield each figure with its name. The excerpts are the truth's, then each method's."""
    truth = excerpts["truth"]
    estimates = {method: excerpt for method, excerpt in excerpts.items() if method != "truth"}
    yield "error_over_time", _error_over_time(study, estimates)
    yield "trace", _trace(study, measured, excerpts)
    if truth.spectrum:
        yield "spectra", _spectra(study, measured, excerpts)
    if len(study.truth.axes) != 2:
        log.info("the error map and the snapshots are left out, as the field is not a plane")
        return
    yield "error_over_cell", _error_over_cell(study, estimates)
    label = fluctuation_label(study.truth, study.variable)
    scale = fluctuation_scale(truth.planes["all"])
    for scales in truth.planes:
        planes = {name: e.planes[scales] for name, e in excerpts.items() if scales in e.planes}
        figure = planes_figure(study.truth.axes, planes, label, scale, measured.positions)
        yield f"snapshot_{scales}_scales", figure


def _error_over_cell(study: Study, estimates: Excerpts) -> Figure:
    offsets = next(iter(estimates.values())).errors.offsets
    axes = [
        jf.Axis(letter, offset, axis.units)
        for letter, axis, offset in zip("αβ", study.truth.axes, offsets, strict=True)
    ]
    maps = {method: excerpt.errors.over_space for method, excerpt in estimates.items()}
    scale = {"cmap": "viridis", "vmin": 0, "vmax": np.nanmax(list(maps.values()))}
    return planes_figure(axes, maps, "NRMSE", scale)


def _error_over_time(study: Study, estimates: Excerpts) -> Figure:
    figure = new_figure(2.6, 5.0)
    panel = figure.subplots()
    for method, excerpt in estimates.items():
        style: dict[str, Any] = {"marker": _MARKERS[method], **METHOD_STYLES[method]}
        panel.plot(excerpt.errors.lags, excerpt.errors.over_time, **style)
    label = with_units(r"Time since the last snapshot, $\tau$", study.truth.units.get("t"))
    panel.set(xlabel=label, ylabel="NRMSE at cell centres", ylim=(0, None))
    figure.legend(loc="outside right center")
    return figure


def _trace(study: Study, measured: jf.Measurements, excerpts: Excerpts) -> Figure:
    """The truth and the last of the fusions over forty periods, and every method over four."""
    field, truth = study.truth, excerpts["truth"]
    ratio, middle = len(truth.errors.lags) - 1, hardest_instant(measured)
    wide, zoom = (slice(max(0, middle - n * ratio), middle + n * ratio + 1) for n in (20, 2))
    featured = [method for method in _FUSIONS if method in excerpts][-1:] or list(excerpts)[-1:]

    figure = new_figure(4.4)
    above, below = figure.subplots(2, height_ratios=[2, 3])
    for method in ("truth", *featured):
        trace = excerpts[method].trace[wide]
        above.plot(field.times[wide], trace, color=METHOD_STYLES[method]["color"], linewidth=0.8)
    above.axvspan(*field.times[zoom][[0, -1]], color="0.9", zorder=0)
    for method, excerpt in excerpts.items():
        style = {"linewidth": 1.8 if method == "truth" else 1.1, **METHOD_STYLES[method]}
        below.plot(field.times[zoom], excerpt.trace[zoom], **style)
    for time in np.intersect1d(measured.snapshot_times, field.times[zoom]):
        below.axvline(time, color="0.6", linestyle=":", linewidth=0.8, zorder=0)

    place = ", ".join(
        f"{symbol(axis.name)} = {axis.coordinates[index]:.3g} {axis.units}".strip()
        for axis, index in zip(field.axes, truth.node, strict=True)
    )
    titles = f"(a) At {place}", "(b) The shaded part. Dotted lines are snapshots."
    for panel, title in zip((above, below), titles, strict=True):
        panel.set_title(title, loc="left")
        panel.set_xlabel(with_units("$t$", field.units.get("t")))
        panel.set(ylabel=fluctuation_label(field, study.variable), xmargin=0)
    figure.legend(loc="outside lower center", ncols=5, columnspacing=1, handlelength=1.5)
    return figure


def _spectra(study: Study, measured: jf.Measurements, excerpts: Excerpts) -> Figure:
    nyquist = 0.5 / np.diff(measured.snapshot_times).mean()
    spectra = {method: e.spectrum for method, e in excerpts.items() if e.spectrum}
    frequencies, true = spectra["truth"].frequencies[1:], spectra["truth"].density[1:]

    figure = new_figure(3.1)
    left, right = figure.subplots(1, 2, sharex=True)
    for method, spectrum in spectra.items():
        style = METHOD_STYLES[method]
        left.loglog(frequencies, spectrum.density[1:], **style)
        right.semilogx(frequencies, spectrum.density[1:] / true, color=style["color"])
    left.set(ylabel=f"Spectral density of {symbol(study.variable)}", ylim=(true.min() / 10, None))
    right.set(ylabel="Ratio to the truth", ylim=(0, 1.6))
    units = study.truth.units.get("t")
    for panel, title in ((left, "(a)"), (right, "(b)")):
        panel.set_title(title, loc="left")
        panel.axvline(nyquist, color="0.6", linestyle=":", linewidth=0.8, zorder=0)
        panel.set(xlabel=with_units("Frequency", units and f"1/{units}"), xmargin=0)
    figure.legend(loc="outside lower center", ncols=5, columnspacing=1, handlelength=1.5)
    return figure
