"""Compare a reconstruction with the true field."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from jaxfusion.cli.options import add_homogeneous, add_json, add_region, print_json, region_of

if TYPE_CHECKING:
    from jaxfusion.metrics import Score


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out", metavar="OUT", help="a reconstruction")
    parser.add_argument("truth", metavar="TRUTH", help="the field that was measured")
    add_region(parser)
    add_homogeneous(parser)
    add_json(parser)


def run(options: argparse.Namespace) -> None:
    from jaxfusion.data.fields import Field, Reconstruction
    from jaxfusion.io.files import load_as
    from jaxfusion.metrics import score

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
