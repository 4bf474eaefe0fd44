"""Draw a flow or measurements, as a picture or a movie.

A picture of a flow shows one instant, unless --point or --spectra asks for more. A movie of
measurements shows their snapshots.
"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion.cli.options import add_instants, add_overwrite, add_velocity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxfusion.data.fields import Field, Reconstruction
    from jaxfusion.data.measurements import Measurements

_FLAGS = {
    "a movie": ("window", "every", "fps", "vorticity", "velocity"),
    "a picture of spectra": ("spectra", "point", "window"),
    "a trace": ("point", "window"),
    "a picture of one instant": ("at", "vorticity", "velocity"),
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
        type=_point,
        metavar="AXIS=VALUE,...",
        help="draw the time trace there, with its error band, the nearest probe and the snapshots",
    )
    parser.add_argument(
        "--spectra", action="store_true", help="draw spectra, in time at any --point, and in space"
    )
    parser.add_argument("--vorticity", action="store_true", help="draw it, in a picture or a movie")
    add_velocity(parser)
    add_instants(parser)
    parser.add_argument("--fps", type=float, help="a movie's frames a second (default: 20)")
    parser.add_argument(
        "--measurements",
        metavar="FILE",
        help="the probes and snapshots to show (default: those that FILE was fused from)",
    )
    add_overwrite(parser)


def _point(text: str) -> dict[str, float]:
    pairs = [part.rpartition("=") for part in text.split(",")]
    try:
        return {axis.strip(): float(value) for axis, _, value in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected AXIS=VALUE,..., got {text!r}") from None


def run(options: argparse.Namespace) -> None:
    from jaxfusion import plots
    from jaxfusion.data.fields import Field, Reconstruction
    from jaxfusion.data.measurements import Measurements
    from jaxfusion.io.atomic import check_output
    from jaxfusion.io.files import load_as
    from jaxfusion.plots.canvas import save_figure
    from jaxfusion.plots.encoding import is_movie

    movie = is_movie(options.picture)
    _check_flags(options, movie)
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
                velocity=options.velocity,
                fps=20.0 if options.fps is None else options.fps,
                progress=True,
                overwrite=options.overwrite,
            )
        elif isinstance(loaded, Measurements) and not (
            options.spectra or options.point or options.vorticity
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

    point, window = options.point, options.window
    if options.spectra:
        return plots.plot_spectra(flow, measured=measured, point=point, window=window)
    if point:
        return plots.plot_trace(flow, point, measured=measured, window=window)
    if options.vorticity:
        velocity = options.velocity
        return plots.plot_vorticity(flow, time=options.at, measured=measured, velocity=velocity)
    return plots.plot_flow(flow, time=options.at, measured=measured)
