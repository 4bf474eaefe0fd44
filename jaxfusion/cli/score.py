"""Compare a reconstruction with the true field."""

import argparse
import dataclasses
import json

from jaxfusion.cli.options import add_homogeneous, add_json, interval
from jaxfusion.fields import Field, Reconstruction
from jaxfusion.io.files import load_as
from jaxfusion.metrics import Score, score


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out", metavar="OUT", help="a reconstruction")
    parser.add_argument("truth", metavar="TRUTH", help="the field that was measured")
    parser.add_argument(
        "--region",
        action="append",
        default=[],
        type=_bounds,
        metavar="AXIS=LOW:HIGH",
        help="score only this range of an axis, or of t; may be repeated",
    )
    add_homogeneous(parser)
    add_json(parser)


def run(options: argparse.Namespace) -> None:
    region: dict[str, tuple[float, float]] = {}
    for axis, (low, high) in options.region:
        earlier = region.get(axis, (low, high))
        region[axis] = max(low, earlier[0]), min(high, earlier[1])
    scores = score(
        load_as(options.out, Reconstruction, Field),
        load_as(options.truth, Field, Reconstruction),
        region=region,
        homogeneous=options.homogeneous,
    )
    if options.json:
        print(json.dumps({name: dataclasses.asdict(found) for name, found in scores.items()}))
    else:
        for name, found in scores.items():
            print(f"{name}: {describe(found)}")


def describe(found: Score) -> str:
    words = f"NRMSE {found.nrmse:.4f}"
    if found.coverage is not None:
        words += f", {found.coverage:.1%} of points inside the 95% interval"
    return words + (f", leaving out {found.missing} NaN points" if found.missing else "")


def _bounds(text: str) -> tuple[str, tuple[float, float]]:
    axis, _, bounds = text.rpartition("=")
    if not axis:
        raise argparse.ArgumentTypeError(f"expected AXIS=LOW:HIGH, got {text!r}")
    return axis, interval(bounds)
