"""What all pictures share: figures, labels, and one instant of a flow on true coordinates."""

import dataclasses
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import Axis, axis_numbers
from jaxfusion.data.cartesian import nearest_node
from jaxfusion.data.measurements import Measurements
from jaxfusion.io.atomic import PathLike, whole_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase


_LINE = 44
"""So many letters fit beside or above a panel."""
_PRINT_DPI = 300
_CONTOURS = 4
"""The lines of each sign."""


def new_figure(width: float, height: float) -> "Figure":
    try:
        from matplotlib.figure import Figure
        from matplotlib.layout_engine import ConstrainedLayoutEngine
    except ImportError:
        raise InputError(
            "pictures need matplotlib. Install it, or jaxfusion with its `plot` extra."
        ) from None
    # The layout is only approximate beside a panel of fixed shape, so labels get a wider margin.
    return Figure((width, height), dpi=130, layout=ConstrainedLayoutEngine(w_pad=0.1))


def picture_kind(path: PathLike) -> str:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg", "eps", "tif", "tiff", "webp"):
        raise InputError(
            f"{path}: unknown kind of picture. End the name in .png, .pdf or .svg, or for a movie "
            "in .gif or .mp4."
        )
    return kind


def save_figure(figure: "Figure", path: PathLike, overwrite: bool) -> None:
    """Write a picture. In a PDF, text is TrueType and fields have the dots that print needs."""
    from matplotlib import rc_context

    kind = picture_kind(path)
    dots = _PRINT_DPI if kind in ("pdf", "eps", "svg", "tif", "tiff") else "figure"
    fonts = rc_context({"pdf.fonttype": 42, "ps.fonttype": 42})
    with whole_file(path, overwrite) as growing, fonts:
        figure.savefig(growing, format=kind, dpi=dots, bbox_inches="tight")


def label(name: str, units: str | None = None, width: int = _LINE) -> str:
    """A user's text for matplotlib, which would read what lies between two "$" as mathematics."""
    words = "".join(c if c.isprintable() else " " for c in (f"{name} ({units})" if units else name))
    return textwrap.fill(words, width, max_lines=3, placeholder=" …").replace("$", r"\$")


def moment(time: float, units: Mapping[str, str], clock: np.ndarray | None = None) -> str:
    """Name an instant, to a hundredth of the shortest step of its `clock`, or else in full."""
    if clock is not None and len(clock) > 1:
        time = round(float(time), 2 - int(np.floor(np.log10(np.diff(clock).min()))))
    return label(f"t = {time:.13g} {units.get('t', '')}", width=2 * _LINE)


def probe_name(measured: Measurements, probe: int) -> str:
    """Its name, or else the number by which messages refer to it."""
    return measured.probe_names[probe] if measured.probe_names else str(probe)


def same_grid(ours: Sequence[Axis], theirs: Sequence[Axis]) -> bool:
    """Whether two grids have the same nodes, to within rounding."""
    return [(a.name, len(a)) for a in ours] == [(b.name, len(b)) for b in theirs] and all(
        (a.locate(b.coordinates) == np.arange(len(a))).all()
        for a, b in zip(ours, theirs, strict=True)
    )


def instant_at(times: np.ndarray, time: float | None) -> int:
    """The instant nearest to a time, or the middle one."""
    if time is None:
        return len(times) // 2
    if not times[0] <= time <= times[-1]:
        raise InputError(
            f"there is no time {time:g}. Choose from {times[0]:.13g} to {times[-1]:.13g}."
        )
    return int(np.argmin(abs(times - time)))


def colour_scale(
    values: np.ndarray, centred: bool = False, limits: tuple[float, float] | None = None
) -> dict[str, Any]:
    """The given limits, or some that a few extreme values do not stretch, and a colour map."""
    if limits is not None:
        if np.shape(limits) != (2,) or not -np.inf < limits[0] < limits[1] < np.inf:
            raise InputError(f"the colour limits are {limits}. Give the lower, then the higher.")
        colours = "RdBu_r" if limits[0] == -limits[1] else "viridis"
        return {"vmin": limits[0], "vmax": limits[1], "cmap": colours}
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.005, 0.995]) if finite.size else (0.0, 1.0)
    if centred:
        reach = max(-low, high) or 1.0
        return {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}
    return {"vmin": low, "vmax": high, "cmap": "viridis"}


@dataclasses.dataclass(frozen=True)
class View:
    """How to draw one instant: a line, a plane, or a slice of a volume.

    Attributes:
        axes: the grid.
        positions: those of the probes, by axis. The picture widens to any outside the field.
        cuts: by the number of an axis, the node at which it is cut. By default a volume's shortest
            axis is cut in its middle.
        length: the name and the size of a length that the coordinates are divided by.
    """

    axes: Sequence[Axis]
    positions: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    cuts: Mapping[int, int] = dataclasses.field(default_factory=dict)
    length: tuple[str, float] = ("", 1.0)

    @classmethod
    def of(
        cls,
        axes: Sequence[Axis],
        measured: Measurements | None,
        section: Mapping[str, float] | None = None,
        length: Mapping[str, float] | None = None,
    ) -> "View":
        """The view of a flow, with the probes that it was fused from, if they are given."""
        ours = [axis.name for axis in axes]
        if measured is not None and ours != (theirs := [axis.name for axis in measured.axes]):
            raise InputError(
                f"the flow has the axes {ours}, and the measurements {theirs}. "
                "Give the measurements that it was fused from."
            )
        cuts = {
            n: nearest_node([axes[n]], {ours[n]: (section or {})[ours[n]]})[0]
            for n in axis_numbers(axes, section or ())
        }
        if len(cuts) == len(axes):
            raise InputError("the slice cuts every axis. For the flow at one point, use --point.")
        references = list((length or {"": 1.0}).items())
        if len(references) > 1 or not 0 < references[0][1] < np.inf:
            raise InputError(f"the length is {length}. Give one name and its size, as in D=0.02.")
        return cls(axes, {} if measured is None else measured.positions, cuts, references[0])

    @property
    def shown(self) -> list[int]:
        """The axes drawn, horizontal first. Of two, the longer is horizontal."""
        uncut = [number for number in range(len(self.axes)) if number not in self.cuts]
        numbers = sorted(uncut, key=lambda number: -len(self.axes[number]))[:2]
        numbers = numbers[:1] + [number for number in numbers[1:] if len(self.axes[number]) > 1]
        return sorted(numbers, key=lambda number: -np.ptp(self.axes[number].coordinates))

    @property
    def lines(self) -> list[np.ndarray]:
        """The coordinates along the axes drawn, over any reference length."""
        return [self.axes[number].coordinates / self.length[1] for number in self.shown]

    @property
    def aspect(self) -> float:
        """The height of a panel over its width. It is true to scale unless that is a thin strip."""
        if len(self.shown) == 1:
            return 0.6
        drawn = zip(map(_edges, self.lines), self.places().T, strict=True)
        across, up = (np.ptp(np.r_[edges, probes]) for edges, probes in drawn)
        return float(np.clip(up / across, 0.3, 1.0))

    @property
    def caption(self) -> str:
        """Where a volume is cut."""
        return "".join(
            f", {label(self._name(axis))} = {axis.coordinates[node] / self.length[1]:g}"
            for axis, node in zip(self.axes, self._cut, strict=True)
            if isinstance(node, int)
        )

    @property
    def _cut(self) -> tuple[slice | int, ...]:
        return tuple(
            slice(None) if number in self.shown else self.cuts.get(number, len(axis) // 2)
            for number, axis in enumerate(self.axes)
        )

    def _name(self, axis: Axis) -> str:
        return f"{axis.name} / {self.length[0]}" if self.length[0] else axis.name

    def plane(self, values: np.ndarray) -> np.ndarray:
        """The part of one instant (*space) that is drawn: (up, across), or a line (across,)."""
        return values[self._cut].T if self.shown[0] < self.shown[-1] else values[self._cut]

    def draw(self, panel: "Axes", values: np.ndarray, scale: Mapping[str, Any]) -> Any:
        """Draw values on the grid, and return the mesh or the line."""
        across, *up = (self.axes[number] for number in self.shown)
        panel.set_xlabel(label(self._name(across), "" if self.length[0] else across.units))
        if not up:
            return panel.plot(*self.lines, self.plane(values), color="black")[0]
        panel.set_ylabel(
            label(self._name(up[0]), "" if self.length[0] else up[0].units, _LINE // 2)
        )
        panel.set_box_aspect(self.aspect)
        panel.set_facecolor("0.85")
        return panel.pcolormesh(
            *self.lines, self.plane(values), shading="nearest", rasterized=True, **scale
        )

    def draw_body(self, panel: "Axes", mask: np.ndarray) -> None:
        """Fill the cells of a permanent mask (*space), and outline them."""
        if len(self.shown) == 1 or not (solid := self.plane(mask)).any():
            return
        # With a node just inside each side of each cell, a contour follows the cells' edges.
        inset = [
            np.c_[edges[:-1] + 1e-3 * np.diff(edges), edges[1:] - 1e-3 * np.diff(edges)].ravel()
            for edges in map(_edges, self.lines)
        ]
        doubled = solid.repeat(2, 0).repeat(2, 1).astype(float)
        panel.contourf(*inset, doubled, [0.5, 1.5], colors="0.4")
        if not solid.all():
            panel.contour(*inset, doubled, [0.5], colors="black", linewidths=1.0)

    def draw_contours(self, panel: "Axes", values: np.ndarray, text: str) -> str:
        """Draw lines of a second quantity (*space), dashed if negative, and describe them."""
        from matplotlib.ticker import MaxNLocator

        if len(self.shown) == 1:
            raise InputError("a line has no contours. Leave them out.")
        plane = self.plane(values)
        scale = colour_scale(plane)
        levels = np.asarray(MaxNLocator(2 * _CONTOURS).tick_values(scale["vmin"], scale["vmax"]))
        step = levels[1] - levels[0]
        # A line at zero would only trace the noise of a calm stream.
        levels = levels[abs(levels) > step / 2]
        styles = ["dashed" if level < 0 else "solid" for level in levels]
        panel.contour(*self.lines, plane, levels, colors="black", linewidths=0.6, linestyles=styles)
        return f"Lines: {text}, every {step:.3g}, dashed if negative."

    def places(self, probes: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Where probes are drawn, (probe, shown axis). Those in a volume are projected."""
        names = (self.axes[number].name for number in self.shown)
        places = np.stack([self.positions.get(name, np.empty(0))[probes] for name in names], 1)
        return places / self.length[1]

    def mark(self, panel: "Axes", probes: np.ndarray | slice = slice(None)) -> Any:
        """Mark some probes, and return the marks."""
        across, *up = self.places(probes).T
        if not up:
            along_the_foot = panel.get_xaxis_transform()
            return panel.plot(across, np.zeros(len(across)), "k^", transform=along_the_foot)[0]
        size = 30 if len(across) < 30 else 9
        return panel.scatter(
            across, up[0], size, "white", edgecolors="black", linewidths=0.9, clip_on=False
        )


def _edges(line: np.ndarray) -> np.ndarray:
    """The edges of the cells around some nodes."""
    padded = np.pad(line, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def add_colour_bar(figure: "FigureBase", image: Any, panels: Sequence["Axes"], text: str) -> None:
    """Label what `View.draw` drew: with a colour bar, or on the vertical axis of a line."""
    if not hasattr(image, "cmap"):
        panels[0].set_ylabel(text)
    else:
        figure.colorbar(image, ax=list(panels), label=text, shrink=0.85)
