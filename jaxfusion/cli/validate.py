"""Estimate a method's NRMSE with no truth, by holding out snapshots.

Several runs of one rig are fitted and scored together. `--method all` compares
the methods in one table, on the same cleaned data.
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
    add_overwrite,
    add_region,
    print_json,
    region_of,
)
from jaxfusion.cli.physics import add_physics, with_physics

if TYPE_CHECKING:
    from jaxfusion.data.measurements import Measurements
    from jaxfusion.validation import Validation


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="MEASUREMENTS", help="a file for each run")
    add_method(parser, "all")
    add_physics(parser)
    add_homogeneous(parser)
    add_region(parser)
    add_clean(parser)
    parser.add_argument("--report", metavar="FILE.html", help="write the evidence as one web page")
    add_overwrite(parser)
    add_json(parser)


def run(options: argparse.Namespace) -> None:
    from jaxfusion.data.measurements import Measurements
    from jaxfusion.io.atomic import check_output
    from jaxfusion.io.files import load_as
    from jaxfusion.methods import DEFAULT_METHOD
    from jaxfusion.pipeline.fitting import as_method
    from jaxfusion.validation import validate

    if options.report is not None:
        check_output(options.report, options.overwrite, *options.runs)
    runs = [load_as(path, Measurements) for path in options.runs]
    if options.method == "all":
        return _compare(runs, options)
    with showing_progress():
        results = validate(
            runs,
            with_physics(
                as_method(options.method or DEFAULT_METHOD, dict(options.option)), options
            ),
            homogeneous=options.homogeneous,
            region=region_of(options),
            clean=options.clean,
            report=options.report,
            overwrite=options.overwrite,
        )
    if options.json:
        print_json(results)
        return
    for name, found in results.items():
        print(
            f"{name}: NRMSE about {_figure(found)}, from {found.held_out_nrmse:.3f} at "
            f"{found.held_out} held-out snapshots, whose gap is twice the real one"
        )
        if found.coverage is not None:
            print(f"{name}: {found.coverage:.1%} of their values lie in the 95% interval")
    for caveat in dict.fromkeys(text for found in results.values() for text in found.caveats):
        print(f"not reliable: {caveat}")
    if options.report:
        print(f"wrote {options.report}")


def _compare(runs: list["Measurements"], options: argparse.Namespace) -> None:
    from jaxfusion.validation import compare_methods

    for flag in ("option", "report", "physics", "viscosity"):
        if getattr(options, flag):
            raise InputError(f"--{flag} is for one method. Name it with --method.")
    with showing_progress():
        table = compare_methods(
            runs,
            homogeneous=options.homogeneous,
            region=region_of(options),
            clean=options.clean is not False,
        )
    if options.json:
        print(json.dumps(table, default=dataclasses.asdict))
        return
    rows = [("NRMSE", list(runs[0].snapshots))]
    for method, found in table.items():
        rows.append(
            (method, [_figure(found[name]) if name in found else "-" for name in rows[0][1]])
        )
    for label, cells in rows:
        print(f"{label:12}", *(f"{cell:15}" for cell in cells[:-1]), cells[-1])


def _figure(found: "Validation") -> str:
    return f"{found.nrmse:.3f}" + ("" if found.reliable else " or more")
