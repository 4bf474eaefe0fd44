"""Hand a flow to ParaView or Tecplot.

OUT.xdmf points into FILE and copies no data, so keep the two together. OUT.dat is Tecplot's ASCII
format, which is large: choose a --window.
"""

import argparse

from jaxfusion.cli.options import add_instants, add_overwrite, add_velocity


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a reconstruction, a field or measurements")
    parser.add_argument("out", metavar="OUT", help="a .xdmf or .dat file to write")
    add_instants(parser)
    add_velocity(parser)
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    from jaxfusion.io.exports import export

    export(
        options.file,
        options.out,
        window=options.window,
        every=options.every,
        velocity=options.velocity,
        overwrite=options.overwrite,
    )
    print(f"wrote {options.out}")
