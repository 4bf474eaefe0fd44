"""Movies of one flow, or of several side by side."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.progress import say, showing_progress
from jaxfusion.data.axes import ON_TICK, instants_within, typical_step
from jaxfusion.data.fields import Field, Reconstruction, as_field
from jaxfusion.data.measurements import Measurements
from jaxfusion.io.atomic import PathLike, check_output, whole_file
from jaxfusion.plots import quantities
from jaxfusion.plots.canvas import View, same_grid
from jaxfusion.plots.encoding import encoder_for
from jaxfusion.plots.quantities import Quantity
from jaxfusion.plots.scenes import Scene

Flow = Field | Reconstruction

_LONG = 2000
"""A movie of more frames is seldom what was meant."""


def save_movie(
    flows: Flow | Mapping[str, Flow],
    path: PathLike,
    *,
    measured: Measurements | None = None,
    window: tuple[float, float] | None = None,
    every: int = 1,
    vorticity: bool = False,
    velocity: Sequence[str] | None = None,
    variable: str | None = None,
    limits: tuple[float, float] | None = None,
    section: Mapping[str, float] | None = None,
    length: Mapping[str, float] | None = None,
    fps: float = 20.0,
    progress: bool = False,
    overwrite: bool = False,
) -> None:
    """Write a movie of each variable's fluctuation, or of the vorticity, on one colour scale.

    It reads, draws and writes one instant at a time, so a flow may be lazy and of any length.

    Args:
        flows: a flow, which is drawn beside any error bar. Or flows on one grid by their titles,
            which are drawn side by side, at the first one's instants and on its colour scale.
        path: a ".gif" file, or ".mp4" if ffmpeg is installed.
        measured: measurements whose probes, and whose snapshots' instants, to mark.
        window: keep the instants from its first time to its last.
        every: keep one in this many of those instants, starting with the first.
        vorticity: whether to draw the vorticity normal to the plane.
        velocity: its variables along x, y and z, as for `plot_vorticity`.
        variable: draw only this, and not its fluctuation. It is named as for `plot_flow`.
        limits: the lowest and the highest value of the colour scale.
        section: as for `plot_flow`.
        length: as for `plot_flow`.
        fps: frames a second. A GIF plays at most 50.
        progress: whether to show progress on standard error.
        overwrite: whether to replace a file that exists.
    """
    encode = encoder_for(check_output(path, overwrite))
    if not 0.01 <= fps <= 1000:
        raise InputError(f"the frame rate is {fps}. Give one from 0.01 to 1000 a second.")
    titled = dict(flows) if isinstance(flows, Mapping) else {"": flows}
    if not titled:
        raise InputError("there is no flow to draw. Give one or more.")
    first = as_field(next(iter(titled.values())))
    view = View.of(first.axes, measured, section, length)
    instants = instants_within(first.times, window, every)
    with showing_progress(progress), whole_file(path, overwrite) as growing:
        if len(instants) > _LONG:
            say(f"the movie has {len(instants)} frames. --window and --every shorten it")
        rows = _rows(titled, view, instants, velocity, vorticity, variable)
        if isinstance(flows, Reconstruction) and flows.std and not (vorticity or variable):
            for row, name in zip(rows, flows.mean, strict=True):
                row.append(quantities.named_quantity(flows, f"{name}_std", view, None))
        scene = Scene(first, view, instants, rows, list(titled), measured, limits)
        encode(scene.frames(), growing, fps)


def _rows(
    flows: Mapping[str, Flow],
    view: View,
    instants: range,
    velocity: Sequence[str] | None,
    vorticity: bool,
    variable: str | None,
) -> list[list[Quantity]]:
    """What each panel shows, by the instants of the first field."""
    fields = {title: as_field(flow) for title, flow in flows.items()}
    first = next(iter(fields.values()))
    names = [name for name in first.values if all(name in f.values for f in fields.values())]
    if not names or not all(same_grid(field.axes, first.axes) for field in fields.values()):
        raise InputError("the flows differ in their grids or variables. Give flows of one rig.")
    names = [] if vorticity or variable else names
    means = {name: quantities.rough_mean(first.values[name]) for name in names}

    def column(title: str, field: Field) -> list[Quantity]:
        own = _matching(field.times, first.times[instants], title)
        parts = [quantities.fluctuation(field, name, mean) for name, mean in means.items()]
        parts += [quantities.vorticity(field, view, velocity)] if vorticity else []
        if variable:
            parts.append(quantities.named_quantity(flows[title], variable, view, velocity))
        return [_retimed(part, instants, own) for part in parts]

    return [list(row) for row in zip(*map(column, fields, fields.values()), strict=True)]


def _matching(times: np.ndarray, wanted: np.ndarray, title: str) -> np.ndarray:
    nearest = np.rint(np.interp(wanted, times, np.arange(len(times)))).astype(int)
    slack = ON_TICK * typical_step(times) if len(times) > 1 else 0
    if abs(times[nearest] - wanted).max() > slack:
        raise InputError(f"{title!r} lacks instants of the first flow. Choose a window they share.")
    return nearest


def _retimed(quantity: Quantity, instants: range, own: np.ndarray) -> Quantity:
    return Quantity(
        quantity.text, lambda k: quantity.read(own[instants.index(k)]), quantity.centred
    )
