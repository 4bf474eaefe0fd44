"""What the figures share: a journal's sizes, labels, and planes on true coordinates."""

import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import jaxfusion as jf
from jaxfusion.plots import METHOD_STYLES

WIDTH = 7.0
"""Two columns of a journal, in inches."""

JOURNAL: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.linewidth": 0.6,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "legend.frameon": False,
    "pdf.fonttype": 42,
}


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return Figure((width, height), layout="constrained")


def save_figure(figure: Figure, folder: Path, name: str) -> None:
    """Write a PDF for print, and a PNG of few colours for the web."""
    figure.savefig(folder / f"{name}.pdf", dpi=300)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=170)
    palette = Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2)
    palette.save(folder / f"{name}.png", optimize=True)


def symbol(name: str) -> str:
    return f"${name}$" if len(name) == 1 and name.isalpha() else name.replace("$", r"\$")


def with_units(text: str, units: str | None) -> str:
    return f"{text} ({units})" if units else text


def fluctuation_label(field: jf.Field, name: str) -> str:
    return with_units(f"{symbol(name)}′", field.units.get(name))


def fluctuation_scale(truth: np.ndarray) -> dict[str, Any]:
    reach = np.nanquantile(abs(truth), 0.99)
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}


def planes_figure(
    axes: Sequence[jf.Axis],
    planes: Mapping[str, np.ndarray],
    label: str,
    scale: Mapping[str, Any],
    probes: Mapping[str, np.ndarray] | None = None,
    upright: int = 0,
) -> Figure:
    """Draw a plane for each method, on one colour scale. Dots on the first mark the probes.

    Args:
        upright: the number of the axis that points up the page.
    """
    up, across = axes[upright], axes[1 - upright]
    aspect = float(np.clip(np.ptp(up.coordinates) / np.ptp(across.coordinates), 0.25, 2))
    rows = math.ceil(len(planes) / (2 if aspect < 0.5 else 3 if aspect < 0.8 else 4))
    columns = math.ceil(len(planes) / rows)
    panel_width = min((WIDTH - 1.3) / columns, 2.2 / aspect)
    figure = new_figure(rows * (panel_width * aspect + 0.25) + 0.5, panel_width * columns + 1.3)
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for unused in grid[len(planes) :]:
        unused.remove()
    for number, (panel, (method, values)) in enumerate(zip(grid, planes.items(), strict=False)):
        image = panel.pcolormesh(
            across.coordinates,
            up.coordinates,
            values.T if upright else values,
            shading="nearest",
            rasterized=True,
            **scale,
        )
        left, bottom = number % columns == 0, number // columns == rows - 1
        panel.set(title=METHOD_STYLES[method]["label"], box_aspect=aspect)
        panel.set_xlabel(with_units(symbol(across.name), across.units) if bottom else "")
        panel.set_ylabel(with_units(symbol(up.name), up.units) if left else "")
        panel.tick_params(labelleft=left, labelbottom=bottom)
    if probes:
        dots = probes[across.name], probes[up.name]
        grid[0].plot(*dots, "ko", markersize=1.4, markeredgewidth=0, scalex=False, scaley=False)
    extend = "both" if scale["vmin"] < 0 else "neither"
    figure.colorbar(
        image, ax=grid[: len(planes)], label=label, extend=extend, shrink=0.8, aspect=25, pad=0.02
    )
    return figure
