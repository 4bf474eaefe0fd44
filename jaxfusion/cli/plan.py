"""Place probes or rate a rake, and forecast the error of that rig.

It needs only snapshots. A pilot run with a few probes makes the error surer.
"""

import argparse
import itertools
import json
import math
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfusion._support.errors import InputError
from jaxfusion._support.progress import showing_progress
from jaxfusion.cli.options import (
    add_homogeneous,
    add_json,
    add_overwrite,
    bounds,
    whole_number,
)

if TYPE_CHECKING:
    from jaxfusion.planning import Plan

Range = tuple[float, float]

_MOST_LISTED = 48


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("measurements", metavar="MEASUREMENTS", help="snapshots alone, or a pilot run")
    add("--probes", type=whole_number, default=0, metavar="N", help="place so many probes")
    add("--positions", metavar="RAKE", help="rate this rake, or with --probes, add to it")
    add("--snapshot-rate", type=float, metavar="HZ", help="default: that of MEASUREMENTS")
    for flag, text in (
        ("--region", "new probes stand only here; with no --probes, it serves as --target"),
        ("--target", "only the error here counts"),
    ):
        add(flag, action="append", default=[], type=bounds, metavar="AXIS=LOW:HIGH", help=text)
    add("--spacing", type=float, default=0.0, metavar="DISTANCE", help="the least between probes")
    add("--probed", action="append", metavar="VARIABLE", help="what a probe measures")
    add_homogeneous(parser)
    add("--no-clean", action="store_true", help="do not mend faults of the sensors first")
    add("--out", metavar="RAKE", help="write the table that `import --positions` reads")
    add("--plot", metavar="PICTURE", help="draw the rake, and the error against probes and rate")
    add_overwrite(parser)
    add_json(parser)


def run(options: argparse.Namespace) -> None:
    from jaxfusion.data.measurements import Measurements
    from jaxfusion.io.atomic import check_output
    from jaxfusion.io.files import load_as
    from jaxfusion.planning import plan
    from jaxfusion.planning.rakes import check_can_be_written
    from jaxfusion.plots.canvas import new_figure, picture_kind, save_figure

    measured = load_as(options.measurements, Measurements)
    for path in filter(None, (options.out, options.plot)):
        check_output(path, options.overwrite, options.measurements, options.positions or "")
    if options.out and options.plot and Path(options.out).resolve() == Path(options.plot).resolve():
        raise InputError(f"{options.out}: --out and --plot name one file. Give each its own.")
    if options.out:
        check_can_be_written(measured.axes)
    if options.plot:
        picture_kind(options.plot)
        new_figure(1, 1)  # Miss matplotlib before the work, and not after it.
    with showing_progress():
        found = plan(
            measured,
            options.probes,
            positions=options.positions,
            snapshot_rate=options.snapshot_rate,
            region=_boxes(options.region),
            spacing=options.spacing,
            probed=options.probed,
            target=_boxes(options.target) if options.target else None,
            homogeneous=options.homogeneous,
            clean=not options.no_clean,
        )
    if options.out:
        found.save_rake(options.out, options.overwrite)
    if options.plot:
        save_figure(found.plot(), options.plot, options.overwrite)
    print(_as_json(found) if options.json else _as_text(found))


def _boxes(flags: list[tuple[str, Range]]) -> list[dict[str, Range]]:
    """Ranges of one axis narrow each other if they overlap, and are alternatives if they do not."""
    ranges: dict[str, list[Range]] = {}
    for axis, (low, high) in flags:
        earlier = ranges.setdefault(axis, [])
        shared = [(max(low, a), min(high, b)) for a, b in earlier if a <= high and low <= b]
        ranges[axis] = shared or [*earlier, (low, high)]
    return [dict(zip(ranges, box, strict=True)) for box in itertools.product(*ranges.values())]


def _as_json(found: "Plan") -> str:
    def rows(name: str) -> list[dict[str, float | None]]:
        rigs = itertools.product(found.counts.tolist(), found.rates.tolist())
        return [
            {"probes": count, "snapshot_rate": rate, "nrmse": None if math.isnan(x) else x}
            for (count, rate), x in zip(rigs, found.table[name].ravel().tolist(), strict=True)
        ]

    errors = {name: {"nrmse": x, "table": rows(name)} for name, x in found.nrmse.items()}
    return json.dumps({"positions": {a: x.tolist() for a, x in found.positions.items()}, **errors})


def _as_text(found: "Plan") -> str:
    count, lines = len(found.names), []
    if count <= _MOST_LISTED:
        width = max(map(len, ("name", *found.names)))
        headings = (f"{a.name} [{a.units}]" if a.units else a.name for a in found.axes)
        lines.append(f"{'name':{width}}" + "".join(f" {text:>12}" for text in headings))
        for name, *place in zip(found.names, *found.positions.values(), strict=True):
            lines.append(f"{name:{width}}" + "".join(f" {at:12.6g}" for at in place))
    else:
        lines.append(f"{count} probes: --out or --json lists them")
    for name, error in found.nrmse.items():
        figure = "can't be told" if error is None else f"about {error:.3f}"
        rig = f"{count} probe{'s' * (count != 1)} at a snapshot rate of {found.snapshot_rate:.4g}"
        lines += ["", f"{name}: NRMSE {figure}, from {rig}"]
        if not all(map(math.isnan, found.table[name].ravel())):
            lines.append("probes \\ rate" + "".join(f"{rate:10.4g}" for rate in found.rates))
            for probes, row in zip(found.counts, found.table[name], strict=True):
                cells = ("-" if math.isnan(x) else f"{x:.3f}" for x in row)
                lines.append(f"{probes:13}" + "".join(f"{cell:>10}" for cell in cells))
    return "\n".join(lines)
