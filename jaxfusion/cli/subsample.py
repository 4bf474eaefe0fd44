"""Measure a known field as a lab would, with snapshots and a lattice of probes."""

import argparse

from jaxfusion.cli.options import add_overwrite, whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("truth", metavar="TRUTH", help="a field file")
    parser.add_argument("measurements", metavar="MEASUREMENTS", help="the file to write")
    for flag, meaning in (
        ("--space", "a probe at every Nth node"),
        ("--time", "a snapshot at every Nth instant"),
    ):
        parser.add_argument(flag, type=whole_number, required=True, metavar="N", help=meaning)
    parser.add_argument(
        "--probed",
        action="append",
        metavar="VARIABLE",
        help="a variable that the probes measure; may be repeated (default: all)",
    )
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    from jaxfusion.data.fields import Field, Reconstruction
    from jaxfusion.data.subsampling import subsample
    from jaxfusion.io.atomic import check_output
    from jaxfusion.io.files import load_as, save

    truth = load_as(options.truth, Field, Reconstruction)
    check_output(options.measurements, options.overwrite, options.truth, writes_measurements=True)
    measured = subsample(truth, options.space, options.time, probed=options.probed)
    save(measured, options.measurements, overwrite=options.overwrite)
    print(
        f"{options.measurements}: {len(measured.snapshot_times)} snapshots, and "
        f"{measured.probe_count} probes of {len(measured.probe_times)} samples"
    )
