"""Hand a flow to ParaView or Tecplot.

OUT.xmf2, for ParaView, points into FILE and copies no data, so keep the two together. OUT.dat is
Tecplot's ASCII format, which is large: choose a --window.
"""

import argparse

from jaxfusion.cli.options import add_instants, add_overwrite, add_velocity


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="a reconstruction, a field or measurements")
    parser.add_argument("out", metavar="OUT", help="a .xmf2 or .dat file to write")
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
    if options.out.lower().endswith((".xdmf", ".xmf")):
        print('In ParaView, choose "XDMF Reader" to get the vector too. A .xmf2 needs no choice.')
