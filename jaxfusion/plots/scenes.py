"""The frames of a movie."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfusion._support.progress import tracked
from jaxfusion.data.axes import typical_step
from jaxfusion.data.fields import Field
from jaxfusion.data.measurements import Measurements
from jaxfusion.plots.canvas import View, add_colour_bar, colour_scale, label, moment, new_figure
from jaxfusion.plots.quantities import Quantity, body, spread_out
from jaxfusion.plots.style import METHOD_STYLES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DPI = 90
_LEVELS = 33
"""The steps of a colour bar. So few fit in a GIF's palette, and compress well."""
_SCALE_INSTANTS = 50
_SNAPSHOT_COLOUR = "#D55E00"


class Scene:
    """A figure whose axes are drawn once. Each frame draws only what moves over them.

    Args:
        field: the flow whose times the frames have.
        view: how to draw an instant.
        instants: those of the frames.
        rows: what each panel shows.
        titles: those of the first columns, which share a colour scale. A further one has its own.
        measured: measurements whose snapshots to mark.
        limits: those of the first columns' colour scale, or None to find them.
    """

    def __init__(
        self,
        field: Field,
        view: View,
        instants: range,
        rows: list[list[Quantity]],
        titles: list[str],
        measured: Measurements | None,
        limits: tuple[float, float] | None,
    ) -> None:
        self._field, self._view, self._instants = field, view, instants
        self._body = body(field)
        columns = len(rows[0])
        width = 4.0 if len(titles) > 2 else 5.6 if columns > 1 else 7.5
        height = (width - (1.7 if len(titles) == 1 else 0.9)) * view.aspect + 0.9
        self._figure = new_figure(width * columns, height * len(rows) + 0.9)
        self._figure.set_dpi(_DPI)
        heights = [height * len(rows), 0.9]
        above, below = self._figure.subfigures(2, squeeze=False, height_ratios=heights).flat
        self._images: list[tuple[Any, Quantity]] = []
        self._moving: list[Any] = []
        grid, shared = above.subplots(len(rows), columns, squeeze=False), len(titles)
        for panels, row in zip(grid, rows, strict=True):
            for part in filter(None, (range(shared), range(shared, columns))):
                own = None if part.start else limits
                self._add_panels([panels[k] for k in part], [row[k] for k in part], own)
            for panel, title in zip(panels, titles if row is rows[0] else (), strict=False):
                panel.set_title(label(METHOD_STYLES.get(title, {}).get("label", title), width=36))
        self._add_timeline(below.add_subplot(), measured)

    def _add_panels(
        self, panels: list["Axes"], row: list[Quantity], limits: tuple[float, float] | None
    ) -> None:
        """Draw panels that share the colour scale of the first."""
        from matplotlib import colormaps

        view, some = self._view, spread_out(self._instants, _SCALE_INSTANTS)
        seen = np.array([view.plane(row[0].read(instant)) for instant in some])
        scale = colour_scale(seen, row[0].centred, limits)
        scale["cmap"] = colormaps[scale["cmap"]].resampled(_LEVELS)
        for panel, quantity in zip(panels, row, strict=True):
            image = view.draw(panel, quantity.read(self._instants[0]), scale)
            view.draw_body(panel, self._body)
            if len(view.shown) == 1:
                margin = 0.2 * (scale["vmax"] - scale["vmin"]) or 1.0
                panel.set_ylim(scale["vmin"] - margin, scale["vmax"] + margin)
            if panel is not panels[0]:
                panel.set_ylabel("")
            self._images.append((image, quantity))
            self._moving += [image, view.mark(panel), *panel.spines.values()]
        add_colour_bar(self._figure, image, panels, row[0].text)

    def _add_timeline(self, panel: "Axes", measured: Measurements | None) -> None:
        times = self._field.times[self._instants]
        slack = typical_step(times) / 2 if len(times) > 1 else 1e-9 * max(1, abs(times[0]))
        frames = np.empty(0) if measured is None else measured.snapshot_times
        frames = frames[(frames > times[0] - slack) & (frames < times[-1] + slack)]
        clock = self._field.times
        self._snapshots = set(np.rint(np.interp(frames, clock, np.arange(len(clock)))).tolist())
        panel.vlines(frames, 0, 1, _SNAPSHOT_COLOUR, linewidth=2)
        panel.set(xlim=(times[0] - slack, times[-1] + slack), ylim=(0, 1), yticks=[])
        if measured is not None:
            dots = "Dots are probes. " if measured.probe_count else ""
            panel.set_title(f"{dots}Orange lines are snapshots.", loc="right", fontsize=10)
        self._cursor = panel.axvline(times[0], color="black", linewidth=2)
        self._clock = panel.set_title(self._caption(self._instants[0]), loc="left", fontsize=10)
        self._moving += [self._cursor, self._clock]

    def _caption(self, instant: int) -> str:
        times = self._field.times
        text = moment(times[instant], self._field.units, times) + self._view.caption
        return f"{text}: a snapshot" if instant in self._snapshots else text

    def frames(self) -> Iterator[np.ndarray]:
        """Yield the picture (row, column, RGB) of each instant."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        canvas = FigureCanvasAgg(self._figure)
        for artist in self._moving:
            artist.set_animated(True)
        canvas.draw()
        background = canvas.copy_from_bbox(self._figure.bbox)
        for instant in tracked(self._instants, len(self._instants), "drawing the frames"):
            for image, quantity in self._images:
                plane = self._view.plane(quantity.read(instant))
                (image.set_array if plane.ndim == 2 else image.set_ydata)(plane)
            self._cursor.set_xdata([self._field.times[instant]] * 2)
            self._clock.set_text(self._caption(instant))
            self._clock.set_color(_SNAPSHOT_COLOUR if instant in self._snapshots else "black")
            canvas.restore_region(background)
            for artist in self._moving:
                self._figure.draw_artist(artist)
            yield np.asarray(canvas.buffer_rgba())[..., :3].copy()
