"""Estimate a method's NRMSE with no truth, by holding out snapshots."""

import argparse

from jaxfusion._support.progress import showing_progress
from jaxfusion.cli.options import (
    add_clean,
    add_homogeneous,
    add_json,
    add_method,
    add_region,
    print_json,
    region_of,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("measurements", metavar="MEASUREMENTS", help="a measurements file")
    add_method(parser)
    add_homogeneous(parser)
    add_region(parser)
    add_clean(parser)
    add_json(parser)


def run(options: argparse.Namespace) -> None:
    from jaxfusion.data.measurements import Measurements
    from jaxfusion.io.files import load_as
    from jaxfusion.methods import DEFAULT_METHOD
    from jaxfusion.pipeline.fitting import as_method
    from jaxfusion.validation import validate

    with showing_progress():
        results = validate(
            load_as(options.measurements, Measurements),
            as_method(options.method or DEFAULT_METHOD, dict(options.option)),
            homogeneous=options.homogeneous,
            region=region_of(options),
            clean=options.clean,
        )
    if options.json:
        print_json(results)
        return
    for name, found in results.items():
        print(
            f"{name}: NRMSE about {found.nrmse:.3f}, from {found.held_out_nrmse:.3f} at "
            f"{found.held_out} held-out snapshots, whose gap is twice the real one"
        )
