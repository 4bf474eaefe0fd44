"""Reconstruct the flow from a measurements file."""

import argparse

import numpy as np

from jaxfusion.cleaning import STEPS
from jaxfusion.cli.options import add_homogeneous, add_overwrite, whole_number
from jaxfusion.grid import subdivided
from jaxfusion.io.files import load_as
from jaxfusion.measurements import Measurements
from jaxfusion.methods import DEFAULT_METHOD, METHODS
from jaxfusion.reconstruct import fuse_to_file


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("measurements", metavar="MEASUREMENTS", help="a measurements file")
    parser.add_argument("out", metavar="OUT", help="the file to write")
    parser.add_argument(
        "--method", choices=METHODS, default=DEFAULT_METHOD, help="default: %(default)s"
    )
    add_homogeneous(parser)
    parser.add_argument(
        "--time-ratio",
        type=whole_number,
        metavar="N",
        help="write N instants a snapshot, in place of the probes' times",
    )
    parser.add_argument("--no-std", action="store_true", help="leave out the error bar")
    parser.add_argument(
        "--clean",
        action=argparse.BooleanOptionalAction,
        help="mend faults of the sensors first (default: only for kriging)",
    )
    parser.add_argument(
        "--skip",
        action="append",
        default=[],
        choices=STEPS,
        help="a step of cleaning to leave out; may be repeated",
    )
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    measured = load_as(options.measurements, Measurements)
    fuse_to_file(
        measured,
        options.out,
        options.method,
        homogeneous=options.homogeneous,
        times=_times(measured, options),
        std=not options.no_std,
        clean=options.clean,
        skip=options.skip,
        progress=True,
        overwrite=options.overwrite,
    )
    print(f"wrote {options.out}")


def _times(measured: Measurements, options: argparse.Namespace) -> np.ndarray | None:
    if not options.time_ratio:
        return None
    return subdivided(measured.snapshot_times, options.time_ratio)
