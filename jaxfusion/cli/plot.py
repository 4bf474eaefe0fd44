"""Draw a flow or measurements, as a picture or a movie.

A picture of a flow shows one instant, unless --point or --spectra asks for more. A movie of
measurements shows their snapshots.
"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion.cli.derive import point
from jaxfusion.cli.options import add_instants, add_overwrite, add_velocity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxfusion.data.fields import Field, Reconstruction
    from jaxfusion.data.measurements import Measurements

_LOOKS = "vorticity", "velocity", "variable", "limits", "slice", "length"
_FLAGS = {
    "a movie": ("window", "every", "fps", *_LOOKS),
    "a picture of spectra": ("spectra", "point", "window"),
    "a trace": ("point", "window"),
    "a picture of one instant": ("at", "contours", *_LOOKS),
}
"""Those that each kind of output takes."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a reconstruction, a field or measurements")
    parser.add_argument(
        "picture", metavar="PICTURE", help="a .png, .pdf or .svg file, or a .gif or .mp4 movie"
    )
    parser.add_argument("--at", type=float, metavar="TIME", help="default: mid-record")
    parser.add_argument(
        "--point",
        type=point,
        metavar="AXIS=VALUE,...",
        help="draw the time trace there, with its error band, any probe near it and the snapshots",
    )
    parser.add_argument(
        "--spectra", action="store_true", help="draw spectra, in time at any --point, and in space"
    )
    shown = parser.add_mutually_exclusive_group()
    shown.add_argument("--vorticity", action="store_true", help="draw it, in a picture or a movie")
    shown.add_argument(
        "--variable",
        metavar="NAME",
        help="draw one panel: a variable, NAME_std, or the flow's vorticity, q or divergence",
    )
    parser.add_argument(
        "--limits", type=float, nargs=2, metavar=("LOW", "HIGH"), help="those of the colour scale"
    )
    parser.add_argument("--contours", metavar="NAME", help="draw a second quantity as lines")
    parser.add_argument(
        "--slice", type=point, metavar="AXIS=VALUE", help="where to cut a volume (default: midway)"
    )
    parser.add_argument(
        "--length", type=point, metavar="NAME=SIZE", help="divide the coordinates by it: D=0.02"
    )
    add_velocity(parser)
    add_instants(parser)
    parser.add_argument("--fps", type=float, help="a movie's frames a second (default: 20)")
    parser.add_argument(
        "--measurements",
        metavar="FILE",
        help="the probes and snapshots to show (default: those that FILE was fused from)",
    )
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    from jaxfusion import plots
    from jaxfusion.data.fields import Field, Reconstruction
    from jaxfusion.data.measurements import Measurements
    from jaxfusion.io.atomic import check_output
    from jaxfusion.io.files import load_as
    from jaxfusion.plots.canvas import picture_kind, save_figure
    from jaxfusion.plots.encoding import is_movie

    movie = is_movie(options.picture)
    _check_flags(options, movie)
    if not movie:
        picture_kind(options.picture)
    loaded = load_as(options.file, Field, Reconstruction, Measurements)
    check_output(options.picture, options.overwrite, options.file, options.measurements or "")
    if isinstance(loaded, Measurements):
        measured: Measurements | None = loaded
        flow = Field(loaded.snapshots, loaded.snapshot_times, loaded.axes, loaded.units)
    else:
        measured, flow = _measurements(options, loaded), loaded
    with naming(options.file):
        if movie:
            plots.save_movie(
                flow,
                options.picture,
                measured=measured,
                window=options.window,
                every=options.every,
                vorticity=options.vorticity,
                variable=options.variable,
                fps=20.0 if options.fps is None else options.fps,
                progress=True,
                overwrite=options.overwrite,
                **_look(options),
            )
        elif isinstance(loaded, Measurements) and not any(
            getattr(options, flag) for flag in ("spectra", "point", "contours", *_LOOKS)
        ):
            figure = plots.plot_measurements(loaded, time=options.at)
        else:
            figure = _figure(options, flow, measured)
    if not movie:
        save_figure(figure, options.picture, options.overwrite)
    print(f"wrote {options.picture}")


def _check_flags(options: argparse.Namespace, movie: bool) -> None:
    asked = (movie, options.spectra, options.point, True)
    kind = next(kind for kind, wanted in zip(_FLAGS, asked, strict=True) if wanted)
    for flag in sorted({flag for flags in _FLAGS.values() for flag in flags} - {*_FLAGS[kind]}):
        value = getattr(options, flag)
        if value is not None and value is not False and (flag, value) != ("every", 1):
            takers = " or ".join(other for other, flags in _FLAGS.items() if flag in flags)
            raise InputError(f"--{flag} is for {takers}, and this is {kind}. Leave it out.")


def _measurements(options: argparse.Namespace, flow: Field | Reconstruction) -> Measurements | None:
    """Those that were asked for, or else those that the file names, if they are still there."""
    from jaxfusion.data.measurements import Measurements
    from jaxfusion.io.files import load_as
    from jaxfusion.io.sources import noted_measurements
    from jaxfusion.plots.canvas import same_grid

    if options.measurements:
        return load_as(options.measurements, Measurements)
    if (noted := noted_measurements(options.file)) is None:
        return None
    try:
        if same_grid((measured := load_as(noted, Measurements)).axes, flow.axes):
            return measured
    except InputError:
        pass
    warn(
        f"its measurements are no longer in {noted}, so no probe or snapshot is shown. "
        "Name their file with --measurements."
    )
    return None


def _figure(
    options: argparse.Namespace, flow: Field | Reconstruction, measured: Measurements | None
) -> Figure:
    from jaxfusion import plots

    place, window = options.point, options.window
    if options.spectra:
        return plots.plot_spectra(flow, measured=measured, point=place, window=window)
    if place:
        return plots.plot_trace(flow, place, measured=measured, window=window)
    shared = _look(options) | {"time": options.at, "contours": options.contours}
    if options.vorticity:
        return plots.plot_vorticity(flow, measured=measured, **shared)
    return plots.plot_flow(flow, measured=measured, variable=options.variable, **shared)


def _look(options: argparse.Namespace) -> dict[str, Any]:
    """The arguments that a picture of one instant and a movie share."""
    return {
        "velocity": options.velocity,
        "limits": options.limits and tuple(options.limits),
        "section": options.slice,
        "length": options.length,
    }
