"""A plan, with its file and its picture."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from jaxfusion.data.axes import Axis
from jaxfusion.io.atomic import PathLike, whole_file
from jaxfusion.lab.names import COMPONENTS
from jaxfusion.planning.rakes import as_cell, check_can_be_written
from jaxfusion.plots.canvas import View, add_colour_bar, colour_scale, label, new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """A rig, and the error to expect of it.

    Attributes:
        positions: the probes' coordinates (probe,) by axis name, with the given ones first.
        names: the name of each probe.
        probed: for each probe, the variables that it measures.
        snapshot_rate: in Hz, or per unit of time if that is not stated.
        nrmse: by variable, or None where it cannot be forecast.
        counts: (count,), the numbers of probes in `table`.
        rates: (rate,), its snapshot rates.
        table: the NRMSE (count, rate) of each variable, and NaN where it cannot be forecast.
        axes: the grid.
        rms: the fluctuation (*space) of each variable.
    """

    positions: dict[str, np.ndarray]
    names: tuple[str, ...]
    probed: tuple[tuple[str, ...], ...]
    snapshot_rate: float
    nrmse: dict[str, float | None]
    counts: np.ndarray
    rates: np.ndarray
    table: dict[str, np.ndarray]
    axes: tuple[Axis, ...]
    rms: dict[str, np.ndarray] = dataclasses.field(repr=False)

    def save_rake(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the table of positions that `jaxfusion import --positions` reads."""
        check_can_be_written(self.axes)
        headings = [
            f"{axis.name} [{axis.units}]" if axis.units else axis.name for axis in self.axes
        ]
        rows = [["name", *map(as_cell, headings), "component"]]
        for number, (name, own) in enumerate(zip(self.names, self.probed, strict=True)):
            # A probe that measures several variables states no component.
            component = own[0] if len(own) == 1 and own[0] in COMPONENTS else ""
            place = [repr(float(self.positions[axis.name][number])) for axis in self.axes]
            rows.append([as_cell(name), *place, component])
        with whole_file(path, overwrite) as growing:
            growing.write_text("".join(",".join(row) + "\n" for row in rows), "utf-8", newline="")

    def plot(self) -> "Figure":
        """Draw, for each variable, the probes on its rms, and the table. It needs matplotlib."""
        view, figure = View(self.axes, self.positions), new_figure(11, 3.8 * len(self.rms))
        rows = figure.subplots(len(self.rms), 2, squeeze=False, width_ratios=[1.3, 1])
        for (name, rms), (left, right) in zip(self.rms.items(), rows, strict=True):
            image = view.draw(left, rms, colour_scale(rms))
            add_colour_bar(figure, image, [left], label(f"rms of {name}"))
            own = np.flatnonzero([name in measures for measures in self.probed])
            view.mark(left, own)
            left.set_title(label(f"Probes of {name}: {len(own)}") + view.caption)
            self._draw_table(right, name)
        return figure

    def _draw_table(self, panel: "Axes", name: str) -> None:
        if np.isnan(self.table[name]).all():
            panel.text(0.5, 0.5, "The measurements can't tell the error.", ha="center")
            panel.set_axis_off()
            return
        for rate, errors in zip(self.rates, self.table[name].T, strict=True):
            if np.isfinite(errors).any():
                panel.plot(self.counts, errors, "o-", markersize=4, label=f"{rate:.4g}")
        if (own := self.nrmse[name]) is not None:
            panel.scatter(len(self.names), own, 150, "none", edgecolors="black", label="this plan")
        panel.set(xlabel="probes", ylabel=label(f"NRMSE of {name} to expect"), ylim=(0, None))
        panel.set_xticks(self.counts)
        panel.legend(title="snapshot rate", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
