"""What all pictures share: figures, labels, and one instant of a flow on true coordinates."""

import dataclasses
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import Axis
from jaxfusion.data.measurements import Measurements
from jaxfusion.io.atomic import PathLike, whole_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, FigureBase


_LINE = 44
"""So many letters fit beside or above a panel."""


def new_figure(width: float, height: float) -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            "pictures need matplotlib. Install it, or jaxfusion with its `plot` extra."
        ) from None
    return Figure((width, height), dpi=130, layout="constrained")


def picture_kind(path: PathLike) -> str:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg", "eps", "tif", "tiff", "webp"):
        raise InputError(
            f"{path}: unknown kind of picture. End the name in .png, .pdf or .svg, or for a movie "
            "in .gif or .mp4."
        )
    return kind


def save_figure(figure: "Figure", path: PathLike, overwrite: bool) -> None:
    with whole_file(path, overwrite) as growing:
        figure.savefig(growing, format=picture_kind(path), bbox_inches="tight")


def label(name: str, units: str | None = None, width: int = _LINE) -> str:
    """A user's text for matplotlib, which would read what lies between two "$" as mathematics."""
    words = "".join(c if c.isprintable() else " " for c in (f"{name} ({units})" if units else name))
    return textwrap.fill(words, width, max_lines=3, placeholder=" …").replace("$", r"\$")


def moment(time: float, units: Mapping[str, str]) -> str:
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


def colour_scale(values: np.ndarray, centred: bool = False) -> dict[str, Any]:
    """Limits that a few extreme values do not stretch, and a colour map to go with them."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.005, 0.995]) if finite.size else (0.0, 1.0)
    if centred:
        reach = max(-low, high) or 1.0
        return {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}
    return {"vmin": low, "vmax": high, "cmap": "viridis"}


@dataclasses.dataclass(frozen=True)
class View:
    """How to draw one instant: a line, a plane, or the middle plane of a volume."""

    axes: Sequence[Axis]
    positions: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """Those of the probes, by axis. The picture widens to any that stand outside the field."""

    @classmethod
    def of(cls, axes: Sequence[Axis], measured: Measurements | None) -> "View":
        """The view of a flow, with the probes that it was fused from, if they are given."""
        if measured is None:
            return cls(axes)
        ours, theirs = ([axis.name for axis in each] for each in (axes, measured.axes))
        if ours != theirs:
            raise InputError(
                f"the flow has the axes {ours}, and the measurements {theirs}. "
                "Give the measurements that it was fused from."
            )
        return cls(axes, measured.positions)

    @property
    def shown(self) -> list[int]:
        """The axes drawn, horizontal first. Of two, the longer is horizontal."""
        numbers = sorted(range(len(self.axes)), key=lambda number: -len(self.axes[number]))[:2]
        numbers = numbers[:1] + [number for number in numbers[1:] if len(self.axes[number]) > 1]
        return sorted(numbers, key=lambda number: -np.ptp(self.axes[number].coordinates))

    @property
    def aspect(self) -> float:
        """The height of a panel over its width."""
        axes = (self.axes[number] for number in self.shown)
        spans = [np.ptp(np.r_[a.coordinates, self.positions.get(a.name, [])]) for a in axes]
        return float(np.clip(spans[1] / spans[0], 0.3, 1.0)) if len(spans) == 2 else 0.6

    @property
    def caption(self) -> str:
        """Where a volume is cut."""
        return "".join(
            f", {label(axis.name)} = {axis.coordinates[len(axis) // 2]:g}"
            for number, axis in enumerate(self.axes)
            if number not in self.shown
        )

    def plane(self, values: np.ndarray) -> np.ndarray:
        """The part of one instant (*space) that is drawn: (up, across), or a line (across,)."""
        shown = self.shown
        cut = tuple(
            slice(None) if number in shown else len(axis) // 2
            for number, axis in enumerate(self.axes)
        )
        return values[cut].T if shown[0] < shown[-1] else values[cut]

    def draw(self, panel: "Axes", values: np.ndarray, scale: Mapping[str, Any]) -> Any:
        """Draw values on the grid, and return the mesh or the line."""
        across, *up = (self.axes[number] for number in self.shown)
        panel.set_xlabel(label(across.name, across.units))
        if not up:
            return panel.plot(across.coordinates, self.plane(values), color="black")[0]
        panel.set_ylabel(label(up[0].name, up[0].units, _LINE // 2))
        panel.set_box_aspect(self.aspect)
        panel.set_facecolor("0.75")
        return panel.pcolormesh(
            across.coordinates,
            up[0].coordinates,
            self.plane(values),
            shading="nearest",
            rasterized=True,
            **scale,
        )

    def places(self, probes: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Where probes are drawn, (probe, shown axis). Those in a volume are projected."""
        names = (self.axes[number].name for number in self.shown)
        return np.stack([self.positions.get(name, np.empty(0))[probes] for name in names], 1)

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


def add_colour_bar(figure: "FigureBase", image: Any, panels: Sequence["Axes"], text: str) -> None:
    """Label what `View.draw` drew: with a colour bar, or on the vertical axis of a line."""
    if not hasattr(image, "cmap"):
        panels[0].set_ylabel(text)
    else:
        figure.colorbar(image, ax=list(panels), label=text, shrink=0.85)
