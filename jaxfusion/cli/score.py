"""Compare a reconstruction with the true field."""

import argparse

from jaxfusion.cli.options import add_homogeneous, add_json, add_region, print_json, region_of
from jaxfusion.data.fields import Field, Reconstruction
from jaxfusion.io.files import load_as
from jaxfusion.metrics import Score, score


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out", metavar="OUT", help="a reconstruction")
    parser.add_argument("truth", metavar="TRUTH", help="the field that was measured")
    add_region(parser)
    add_homogeneous(parser)
    add_json(parser)


def run(options: argparse.Namespace) -> None:
    scores = score(
        load_as(options.out, Reconstruction, Field),
        load_as(options.truth, Field, Reconstruction),
        region=region_of(options),
        homogeneous=options.homogeneous,
    )
    if options.json:
        print_json(scores)
    else:
        for name, found in scores.items():
            print(f"{name}: {describe(found)}")


def describe(found: Score) -> str:
    words = f"NRMSE {found.nrmse:.4f}"
    if found.coverage is not None:
        words += f", {found.coverage:.1%} of points inside the 95% interval"
    return words + (f", leaving out {found.missing} NaN points" if found.missing else "")
