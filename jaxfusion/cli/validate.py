"""Estimate a method's NRMSE with no truth, by holding out snapshots.

`--method all` compares the methods in one table, on the same cleaned data.
"""

import argparse
import dataclasses
import json
from typing import TYPE_CHECKING

from jaxfusion._support.errors import InputError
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

if TYPE_CHECKING:
    from jaxfusion.data.measurements import Measurements
    from jaxfusion.validation import Validation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("measurements", metavar="MEASUREMENTS", help="a measurements file")
    add_method(parser, "all")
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

    measured = load_as(options.measurements, Measurements)
    if options.method == "all":
        return _compare(measured, options)
    with showing_progress():
        results = validate(
            measured,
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
            f"{name}: NRMSE about {_figure(found)}, from {found.held_out_nrmse:.3f} at "
            f"{found.held_out} held-out snapshots, whose gap is twice the real one"
        )


def _compare(measured: "Measurements", options: argparse.Namespace) -> None:
    from jaxfusion.validation import compare_methods

    if options.option:
        raise InputError("--option is for one method. Name it with --method.")
    with showing_progress():
        table = compare_methods(
            measured,
            homogeneous=options.homogeneous,
            region=region_of(options),
            clean=options.clean is not False,
        )
    if options.json:
        print(json.dumps(table, default=dataclasses.asdict))
        return
    rows = [("NRMSE", list(measured.snapshots))]
    for method, found in table.items():
        rows.append(
            (method, [_figure(found[name]) if name in found else "-" for name in rows[0][1]])
        )
    for label, cells in rows:
        print(f"{label:12}", *(f"{cell:15}" for cell in cells[:-1]), cells[-1])


def _figure(found: "Validation") -> str:
    return f"{found.nrmse:.3f}" + ("" if found.reliable else " or more")
