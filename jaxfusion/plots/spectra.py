"""A flow's spectra, beside those of the instrument that resolves each direction."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import instants_within
from jaxfusion.data.cartesian import nearest_node
from jaxfusion.data.fields import Field, Reconstruction, as_field
from jaxfusion.data.geometry import bracket
from jaxfusion.data.measurements import Measurements
from jaxfusion.plots.canvas import View, label, new_figure, same_grid
from jaxfusion.plots.densities import SHORTEST, Density, in_space, in_time, is_even
from jaxfusion.plots.quantities import spread_out
from jaxfusion.plots.traces import as_fused, coordinates_text, nearest_wire, place_of, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SAMPLES, _MOST_NODES = 2**15, 128


def plot_spectra(
    flow: Field | Reconstruction,
    *,
    measured: Measurements | None = None,
    point: Mapping[str, float] | None = None,
    window: tuple[float, float] | None = None,
) -> "Figure":
    """Draw each variable's spectral density in time and along each even axis, with a 95% band.

    They are Welch's, from up to 32,768 instants at 128 nodes, and 200 instants in space. A window
    that holds NaN or a pause is left out. For the numbers, see `jaxfusion.metrics.spectrum`.

    Args:
        flow: a field or a reconstruction.
        measured: measurements, whose probes are drawn in time and whose snapshots in space. They
            are cleaned as they were for the fusion.
        point: a coordinate along each axis, by name. The spectra in time are then those of the
            nearest node and of any probe within a spacing of it, in place of means over the field
            and the rake.
        window: the first and last time.
    """
    field = as_field(flow)
    View.of(field.axes, measured)
    instants = instants_within(field.times, window)
    even = [k for k, axis in enumerate(field.axes) if is_even(axis)]
    if len(instants) < SHORTEST and not even:
        raise InputError(f"a spectrum needs {SHORTEST} evenly spaced samples. Give more instants.")
    measured = measured and as_fused(measured, flow, field.times[instants[:_MOST_SAMPLES]])
    rows, columns = len(field.values), 1 + len(even)
    figure = new_figure(4.6 * columns + 0.4, 3.4 * rows + 0.3)
    grid = figure.subplots(rows, columns, squeeze=False)
    own = "field" if flow is field else "realisation" if _sampled(flow) else "estimate"
    for (first, *others), (name, record) in zip(grid, field.values.items(), strict=True):
        for text, values, times in _time_series(field, name, own, instants, measured, point):
            _draw(first, in_time(values, times), text)
        _finish(first, name, field.units.get(name), "frequency", field.units.get("t"))
        sources = [(own, record, instants)]
        if measured and name in measured.snapshots and same_grid(measured.axes, field.axes):
            frames = range(len(measured.snapshot_times))
            sources.append(("snapshots", measured.snapshots[name], frames))
        for text, source, among in sources if even else ():
            spectra = in_space(source, among, field.axes, even)
            for panel, spectrum in zip(others, spectra, strict=True):
                _draw(panel, spectrum, text)
        for panel, axis in zip(others, (field.axes[k] for k in even), strict=True):
            _finish(panel, name, field.units.get(name), f"cycles along {axis.name}", axis.units)
    return figure


def _sampled(flow: Field | Reconstruction) -> bool:
    return isinstance(flow, Reconstruction) and "sample" in flow.attributes


def _time_series(
    field: Field,
    name: str,
    own: str,
    instants: range,
    measured: Measurements | None,
    point: Mapping[str, float] | None,
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield a label, series (time, place) and their times: the flow's, and then the probes'."""
    record, run = field.values[name], slice(instants.start, instants[:_MOST_SAMPLES].stop)
    if point is None:
        spread = spread_out(range(int(np.prod(record.shape[1:]))), _MOST_NODES)
        nodes, text = np.unravel_index(spread, record.shape[1:]), f"{own}, over the field"
    else:
        node = nearest_node(field.axes, point)
        nodes, place = tuple(np.array(node)[:, None]), place_of(field.axes, node)
        text = label(f"{own} at {coordinates_text(place)}")
    yield text, series(record, run, nodes), field.times[run]
    if measured is None or name not in measured.probes:
        return
    during = bracket(measured.probe_times, *field.times[run][[0, -1]])
    during = slice(during.start, min(during.stop, during.start + _MOST_SAMPLES))
    wires, text = spread_out(range(measured.probe_count), _MOST_NODES), "probes, over the rake"
    if point is not None:
        if not (wire := nearest_wire(measured, name, place, during)):
            return
        wires, text = np.array(wire[:1]), wire[1]
    yield text, series(measured.probes[name], during, (wires,)), measured.probe_times[during]


def _draw(panel: "Axes", spectrum: Density | None, text: str) -> None:
    if spectrum is not None and spectrum.values[1:].any():
        frequencies, density, low, high = (part[1:] for part in spectrum)
        (line,) = panel.loglog(frequencies, density, linewidth=1.2, label=text)
        panel.fill_between(frequencies, low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def _finish(panel: "Axes", name: str, own: str | None, across: str, units: str | None) -> None:
    from matplotlib.ticker import LogFormatterSciNotation

    units = units and units.partition(" since ")[0]
    panel.set_xlabel(label(across, units and ("Hz" if units == "s" else f"per {units}")))
    density = f"({own})² {units}" if own and units else None
    panel.set_ylabel(label(f"spectral density of {name}", density, 34))
    if panel.lines:
        panel.xaxis.set_minor_formatter(LogFormatterSciNotation(minor_thresholds=(0.5, 0.2)))
        panel.legend(fontsize=8, loc="lower left", title="with 95% bands", title_fontsize=8)
    else:
        panel.set_title("No run of samples without a gap")
