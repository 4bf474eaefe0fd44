"""A flow's spectra, beside those of the instrument that resolves each direction."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np
import scipy

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import Axis, instants_within, typical_step
from jaxfusion.data.blocks import Record, selected, walk
from jaxfusion.data.fields import Field, Reconstruction, as_field
from jaxfusion.data.geometry import bracket
from jaxfusion.data.measurements import Measurements
from jaxfusion.plots.canvas import View, label, new_figure, same_grid
from jaxfusion.plots.quantities import rough_mean, spread_out
from jaxfusion.plots.traces import coordinates_text, nearest_node, nearest_wire, place_of, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_SAMPLES, _MOST_NODES, _MOST_INSTANTS = 2**15, 128, 200
_SHORTEST, _LONGEST = 8, 4096
"""Samples in a window of Welch's method."""
_UNEVEN = 0.1
"""A step that differs from the usual one by this share of it breaks a window."""


def plot_spectra(
    flow: Field | Reconstruction,
    *,
    measured: Measurements | None = None,
    point: Mapping[str, float] | None = None,
    window: tuple[float, float] | None = None,
) -> "Figure":
    """Draw each variable's spectrum in time, and along each evenly spaced axis.

    They are Welch's, from up to 32,768 instants at 128 nodes, and 200 instants in space. A window
    that holds NaN or a pause is left out. For the numbers, see `jaxfusion.metrics.spectrum`.

    Args:
        flow: a field or a reconstruction.
        measured: measurements, whose probes are drawn in time and whose snapshots in space.
        point: a coordinate along each axis, by name. The spectra in time are then those of the
            nearest node and the nearest probe, in place of means over the field and the rake.
        window: the first and last time.
    """
    field = as_field(flow)
    View.of(field.axes, measured)
    instants = instants_within(field.times, window)
    even = [k for k, axis in enumerate(field.axes) if _is_even(axis)]
    if len(instants) < _SHORTEST and not even:
        raise InputError(f"a spectrum needs {_SHORTEST} evenly spaced samples. Give more instants.")
    rows, columns = len(field.values), 1 + len(even)
    figure = new_figure(4.6 * columns + 0.4, 3.4 * rows + 0.3)
    grid = figure.subplots(rows, columns, squeeze=False)
    own = "field" if flow is field else "realisation" if _sampled(flow) else "estimate"
    for (in_time, *in_space), (name, record) in zip(grid, field.values.items(), strict=True):
        for text, values, times in _time_series(field, name, own, instants, measured, point):
            _draw(in_time, _in_time(values, times), text)
        _finish(in_time, name, "frequency", field.units.get("t"))
        sources = [(own, record, instants)]
        if measured and name in measured.snapshots and same_grid(measured.axes, field.axes):
            frames = range(len(measured.snapshot_times))
            sources.append(("snapshots", measured.snapshots[name], frames))
        for text, source, among in sources if even else ():
            spectra = _in_space(source, among, field.axes, even)
            for panel, spectrum in zip(in_space, spectra, strict=True):
                _draw(panel, spectrum, text)
        for panel, axis in zip(in_space, (field.axes[k] for k in even), strict=True):
            _finish(panel, name, f"cycles along {axis.name}", axis.units)
    return figure


def _sampled(flow: Field | Reconstruction) -> bool:
    return isinstance(flow, Reconstruction) and "sample" in flow.attributes


def _is_even(axis: Axis) -> bool:
    steps = abs(np.diff(axis.coordinates))
    return len(axis) >= _SHORTEST and bool(np.ptp(steps) < _UNEVEN * steps.mean())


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
    if point is not None and (wire := nearest_wire(measured, name, place, during)):
        wires, text = np.array(wire[:1]), wire[1]
    yield text, series(measured.probes[name], during, (wires,)), measured.probe_times[during]


def _in_time(values: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(times) < _SHORTEST:
        return np.empty(0), np.empty(0)
    step = typical_step(times)
    values = np.ma.masked_invalid(values.astype(float)).anom(0).filled(np.nan)
    values[1:][abs(np.diff(times) - step) > _UNEVEN * step] = np.nan
    # A window is a quarter of the longest run that has no gap, unless that would be very short.
    gaps = np.flatnonzero(np.r_[True, np.isnan(values).mean(1) > 0.999, True])
    longest = int(np.diff(gaps).max()) - 1
    segment = int(np.clip(longest // 4, min(max(longest, 2), 8 * _SHORTEST), _LONGEST))
    frequencies, densities = _periodograms(values.T, step, segment, "hann")
    return frequencies, densities.sum(0) / max(1, len(densities))


def _in_space(
    record: Record, instants: range, axes: tuple[Axis, ...], numbers: list[int]
) -> list[tuple[np.ndarray, np.ndarray]]:
    mean = rough_mean(record)
    spectra, counts = [(np.empty(0), np.empty(0))] * len(numbers), [0] * len(numbers)
    for _, block in walk(selected(record, spread_out(instants, _MOST_INSTANTS))):
        for place, number in enumerate(numbers):
            axis, lines = axes[number], np.moveaxis(block - mean, number + 1, -1)
            step = np.ptp(axis.coordinates) / (len(axis) - 1)
            closed = axis.period and abs(axis.period - step * len(axis)) < _UNEVEN * step
            cycles, found = _periodograms(lines, step, len(axis), "boxcar" if closed else "hann")
            if len(found):
                earlier = spectra[place][1] if counts[place] else 0
                spectra[place] = cycles, earlier + found.sum(0)
                counts[place] += len(found)
    return [(x, total / max(1, count)) for (x, total), count in zip(spectra, counts, strict=True)]


def _periodograms(
    lines: np.ndarray, step: float, segment: int, taper: str
) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies, and the densities (window, frequency) of the windows that hold no NaN."""
    windows = np.lib.stride_tricks.sliding_window_view(lines, segment, -1)[..., :: segment // 2, :]
    whole = windows[np.isfinite(windows).all(-1)]
    if not len(whole):
        return np.empty(0), np.empty((0, 0))
    return scipy.signal.periodogram(whole, 1 / step, taper, detrend=False)


def _draw(panel: "Axes", spectrum: tuple[np.ndarray, np.ndarray], text: str) -> None:
    frequencies, density = spectrum
    if density[1:].any():
        panel.loglog(frequencies[1:], density[1:], linewidth=1.2, label=text)


def _finish(panel: "Axes", name: str, across: str, units: str | None) -> None:
    panel.set_xlabel(label(across, units and f"per {units.partition(' since ')[0]}"))
    panel.set_ylabel(label(f"spectral density of {name}", width=34))
    if panel.lines:
        panel.legend(fontsize=8, loc="lower left")
    else:
        panel.set_title("No run of samples without a gap")
