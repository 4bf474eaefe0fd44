"""Turn a lab's PIV frames and hot-wire samples into a measurements file.

docs/lab-formats.md lists the formats. Most files need only the options for time.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxfusion.cli.options import add_overwrite


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("measurements", metavar="MEASUREMENTS", help="the file to write")
    add(
        "--snapshots",
        nargs="+",
        action="extend",
        required=True,
        metavar="FILE",
        help="the frames, or their folder",
    )
    add("--probes", metavar="FILE", help="the wires' samples")
    add("--positions", metavar="FILE", help="a table of each wire's name and coordinates")
    _add_pairs(parser, "--period", "AXIS=LENGTH", float, "a periodic axis")
    add_overwrite(parser)

    add = parser.add_argument_group("time").add_argument
    add("--snapshot-rate", type=float, metavar="HZ", help="frame numbers a second")
    add("--probe-rate", type=float, metavar="HZ", help="samples a second")
    add(
        "--snapshot-start",
        type=float,
        metavar="SECONDS",
        help="from the first sample to the first snapshot",
    )

    group = parser.add_argument_group("what a file does not tell")
    add = group.add_argument
    _add_pairs(
        group,
        "--column",
        "ROLE=NAME",
        str,
        "the snapshots' column or array for x, y, z, t, u, v, w, valid or invalid",
    )
    add("--probe-time", metavar="NAME", help="the probes' column of times")
    add(
        "--skip",
        action="append",
        default=[],
        metavar="NAME",
        help="a column, array or wire to leave out; may be repeated",
    )
    _add_pairs(group, "--units", "NAME=UNITS", str, "the snapshots' units, as in x=mm")
    add("--fill-value", type=float, metavar="NUMBER", help="what stands for a bad vector or sample")
    add("--axes", metavar="ORDER", help="an array's dimensions, as in t,y,x or t,y,x,component")
    _add_pairs(group, "--spacing", "AXIS=STEP", float, "an array's step, negative if it falls")
    _add_pairs(group, "--origin", "AXIS=FIRST", float, "an array's first coordinate")


def run(options: argparse.Namespace) -> None:
    from jaxfusion.cli.describing import describe
    from jaxfusion.io.atomic import check_output
    from jaxfusion.io.files import save
    from jaxfusion.lab.importing import read_lab_files
    from jaxfusion.lab.snapshots.numbering import list_files

    others = [file for file in (options.probes, options.positions) if file]
    out = Path(options.measurements)
    files = list_files(options.snapshots, others)
    check_output(out, options.overwrite, *files, *others)
    measured = read_lab_files(
        files,
        options.probes,
        options.positions,
        snapshot_rate=options.snapshot_rate,
        probe_rate=options.probe_rate,
        snapshot_start=options.snapshot_start,
        periods=dict(options.period),
        columns=dict(options.column),
        probe_time=options.probe_time,
        skip=options.skip,
        units=dict(options.units),
        fill_value=options.fill_value,
        axes=options.axes.replace(",", " ").lower().split() if options.axes else (),
        spacing=dict(options.spacing),
        origin=dict(options.origin),
        scratch=out.parent,
        progress=True,
    )
    save(measured, out, overwrite=options.overwrite)
    print(describe(measured, options.measurements))


def _add_pairs(
    parser: Any, flag: str, metavar: str, convert: Callable[[str], Any], meaning: str
) -> None:
    def pair(text: str) -> tuple[str, Any]:
        try:
            name, value = text.split("=", 1)
            return name.strip().lower(), convert(value)
        except ValueError:
            raise argparse.ArgumentTypeError(f"expected {metavar}, got {text!r}") from None

    meaning += "; may be repeated"
    parser.add_argument(flag, type=pair, action="append", default=[], metavar=metavar, help=meaning)
