"""Write the paper's tables and figures, for a data folder, your own field, or the sample."""

import argparse
import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib

import jaxfusion as jf
from experiments.paper import beyond, studies
from experiments.paper.attempts import log
from experiments.paper.cases import cases_table, run_case, scales_table
from experiments.paper.drawing import JOURNAL
from experiments.paper.figures import case_figures
from experiments.paper.report import Report

FILES = ("channel_cross.h5", "channel_stereo.h5", "channel_streamwise.h5", "jet.h5")
RESULTS_PAGE = Path(__file__).parents[2] / "docs" / "results.md"


def report_study(
    report: Report, study: studies.Study, methods: Sequence[str], degree: int, detailed: bool = True
) -> None:
    study = dataclasses.replace(study, degree=degree)
    outcomes = [run_case(study, case, methods, detailed) for case in study.ratios]
    report.add_table(cases_table(study, outcomes, methods))
    if detailed:
        report.add_table(scales_table(outcomes, methods))
    for outcome in outcomes:
        if outcome.excerpts:
            for name, figure in case_figures(study, outcome.measured, outcome.excerpts):
                report.add_figure(name, figure)


def report_folder(report: Report, folder: Path, methods: Sequence[str], degree: int) -> None:
    if missing := [name for name in FILES if not (folder / name).is_file()]:
        raise jf.InputError(f"{folder}: it lacks {', '.join(missing)}. See docs/results.md.")
    report_study(report, studies.cross_plane(folder), methods, degree)
    for variable in ("v", "w"):
        study = studies.half_channel(folder / "channel_stereo.h5", variable)
        report_study(report, study, methods, degree, detailed=False)
    rows = []
    for run in beyond.runs(folder):
        scores, picture = beyond.perform(run, methods)
        rows += scores
        if picture:
            report.add_figure(run.name, picture)
    report.add_table(beyond.beyond_table(rows, methods))


def run(options: argparse.Namespace) -> None:
    data, methods = options.data, [method for method in jf.METHODS if method in options.methods]
    is_folder = data is not None and data.is_dir()
    own = options.variable, dict(options.region), dict(options.near), tuple(options.homogeneous)
    if any(own) and (data is None or is_folder):
        raise jf.InputError("the options for your own field need its file as DATA.")
    if options.docs and not is_folder:
        raise jf.InputError("--docs shows the full run. Give the data folder as DATA.")
    options.out.mkdir(parents=True, exist_ok=True)
    report = Report(options.out)
    if is_folder:
        report_folder(report, data, methods, options.degree)
    else:
        study = studies.own_field(data, *own) if data else studies.sample()
        report_study(report, study, methods, options.degree)
    if options.docs:
        report.refresh(RESULTS_PAGE)
    log.info(
        "wrote %d tables and %d figures to %s", len(report.tables), len(report.figures), options.out
    )


def bounds(text: str) -> tuple[str, tuple[float, float]]:
    axis, span = text.split("=")
    low, high = span.split(":")
    return axis, (float(low or "-inf"), float(high or "inf"))


def coordinate(text: str) -> tuple[str, float]:
    axis, value = text.split("=")
    return axis, float(value)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.paper", description=__doc__)
    add = parser.add_argument
    add("data", nargs="?", type=Path, metavar="DATA", help="the data folder, or a field file")
    add("--out", type=Path, default=Path("results"), help="where to write (default: results)")
    add("--methods", nargs="+", choices=jf.METHODS, default=jf.METHODS, help="default: all")
    add("--degree", type=int, choices=range(1, 8), default=5, help="of the filters (default: 5)")
    add("--docs", action="store_true", help="also refresh docs/results.md and its figures")

    add = parser.add_argument_group("your own field").add_argument
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add("--variable", help="the one to study (default: the first)")
    add("--region", type=bounds, metavar="AXIS=LOW:HIGH", help="for the mean error", **repeated)
    add("--near", type=coordinate, metavar="AXIS=VALUE", help="for the row of cells", **repeated)
    add("--homogeneous", metavar="AXIS", help="statistics do not vary along it", **repeated)

    options = parser.parse_args(arguments)
    logging.basicConfig(format="%(message)s")
    log.setLevel(logging.INFO)
    try:
        with matplotlib.rc_context(JOURNAL):
            run(options)
    except (jf.InputError, OSError) as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
