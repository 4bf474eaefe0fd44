"""Draw a field, a reconstruction with its error bar, or measurements."""

import argparse

from jaxfusion._support.errors import naming
from jaxfusion.cli.options import add_overwrite


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE")
    parser.add_argument("picture", metavar="PICTURE", help="a .png, .pdf or .svg file to write")
    parser.add_argument("--at", type=float, metavar="TIME", help="default: mid-record")
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    from jaxfusion import plots
    from jaxfusion.data.fields import Field, Reconstruction
    from jaxfusion.data.measurements import Measurements
    from jaxfusion.io.atomic import check_output
    from jaxfusion.io.files import load_as
    from jaxfusion.plots.canvas import save_figure

    loaded = load_as(options.file, Field, Reconstruction, Measurements)
    check_output(options.picture, options.overwrite, options.file)
    draw = plots.plot_measurements if isinstance(loaded, Measurements) else plots.plot_flow
    with naming(options.file):
        figure = draw(loaded, time=options.at)
    save_figure(figure, options.picture, options.overwrite)
    print(f"wrote {options.picture}")
