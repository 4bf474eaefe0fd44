"""What all pictures share: figures, labels, and one instant of a flow on true coordinates."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import Axis
from jaxfusion.io.atomic import PathLike, whole_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError(
            "pictures need matplotlib. Install it, or jaxfusion with its `plot` extra."
        ) from None
    return Figure((width, height), dpi=130, layout="constrained")


def save_figure(figure: "Figure", path: PathLike, overwrite: bool) -> None:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in ("png", "pdf", "svg", "jpg", "jpeg", "eps", "tif", "tiff", "webp"):
        raise InputError(f"{path}: unknown kind of picture. End the name in .png, .pdf or .svg.")
    with whole_file(path, overwrite) as growing:
        figure.savefig(growing, format=kind)


def label(name: str, units: str | None = None) -> str:
    """A user's text for matplotlib, which would read what lies between two "$" as mathematics."""
    return (f"{name} ({units})" if units else name).replace("$", r"\$")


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

    @property
    def shown(self) -> list[int]:
        """The axes drawn, horizontal first. Of two, the longer is horizontal."""
        numbers = sorted(range(len(self.axes)), key=lambda number: -len(self.axes[number]))[:2]
        numbers = numbers[:1] + [number for number in numbers[1:] if len(self.axes[number]) > 1]
        return sorted(numbers, key=lambda number: -np.ptp(self.axes[number].coordinates))

    @property
    def aspect(self) -> float:
        """The height of a panel over its width."""
        spans = [np.ptp(self.axes[number].coordinates) for number in self.shown]
        return float(np.clip(spans[1] / spans[0], 0.3, 1.0)) if len(spans) == 2 else 0.6

    @property
    def caption(self) -> str:
        """Where a volume is cut."""
        return "".join(
            f", {label(axis.name)} = {axis.coordinates[len(axis) // 2]:g}"
            for number, axis in enumerate(self.axes)
            if number not in self.shown
        )

    def draw(self, panel: "Axes", values: np.ndarray, scale: Mapping[str, Any]) -> Any:
        """Draw values on the grid. Return what a colour bar needs, or None for a line."""
        shown = self.shown
        cut = tuple(
            slice(None) if number in shown else len(axis) // 2
            for number, axis in enumerate(self.axes)
        )
        across, *up = (self.axes[number] for number in shown)
        panel.set_xlabel(label(across.name, across.units))
        if not up:
            panel.plot(across.coordinates, values[cut], color="black")
            return None
        panel.set_ylabel(label(up[0].name, up[0].units))
        panel.set_box_aspect(self.aspect)
        panel.set_facecolor("0.75")
        plane = values[cut].T if shown[0] < shown[1] else values[cut]
        return panel.pcolormesh(
            across.coordinates,
            up[0].coordinates,
            plane,
            shading="nearest",
            rasterized=True,
            **scale,
        )

    def mark(self, panel: "Axes", positions: Mapping[str, np.ndarray]) -> None:
        """Mark the probes. Those in a volume are projected on the plane."""
        across, *up = (positions[self.axes[number].name] for number in self.shown)
        if up:
            panel.scatter(across, up[0], 9, "black", edgecolors="white", linewidths=0.4)
        else:
            panel.plot(across, np.zeros(len(across)), "k^", transform=panel.get_xaxis_transform())


def add_colour_bar(figure: "Figure", image: Any, panels: Sequence["Axes"], text: str) -> None:
    """Label what `View.draw` drew: with a colour bar, or on the vertical axis of a line."""
    if image is None:
        panels[0].set_ylabel(text)
    else:
        figure.colorbar(image, ax=list(panels), label=text, shrink=0.85)
