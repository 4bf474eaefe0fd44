"""The paper's tables: each method on each case, over all scales, and over large and small ones."""

import dataclasses
from collections.abc import Sequence

import numpy as np

import jaxfusion as jf
from experiments.paper.attempts import attempt, log
from experiments.paper.beyond import coverage_sections, unmeasured
from experiments.paper.excerpts import Excerpt, Flow, excerpt_of
from experiments.paper.published import published
from experiments.paper.studies import Study
from experiments.paper.tables import Row, Section, Table, by_method
from jaxfusion.metrics import cell_errors, energy_loss, split_scales

BALANCED_CASES = (5, 6, 7)
"""Those that lose about as much in space as in time. Their scales are scored apart."""
PICTURED_CASE = 6


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What is kept of a case: a row for each range of scales, and what the figures show."""

    measured: jf.Measurements
    rows: dict[str, Row]
    excerpts: dict[str, Excerpt]


def run_case(study: Study, case: int, methods: Sequence[str], detailed: bool) -> Outcome:
    """Measure, reconstruct and score. Only a `detailed` case has its scales and its excerpts."""
    measured = jf.subsample(study.truth, *study.ratios[case])
    by_scale = detailed and case in BALANCED_CASES
    truths = _scales(study, study.truth, measured, by_scale)
    rows: dict[str, Row] = {scales: {"case": case, "scales": scales} for scales in truths}
    rows["all"] |= _settings(study, case, measured)
    excerpts: dict[str, Excerpt] = {}

    def run(method: str) -> None:
        result = jf.fuse(measured, method, homogeneous=study.homogeneous)
        shared = {"homogeneous": study.homogeneous}
        if result.std:
            hidden = unmeasured(study.truth, measured)
            score = jf.score(result, hidden, region=study.region)[study.variable]
            rows["all"][f"coverage_{method}"] = score.coverage
        mean = jf.Field(result.mean, result.times, result.axes, result.units)
        flows = _scales(study, mean, measured, len(truths) > 1)
        for scales, flow in flows.items():
            truth, row = truths[scales], rows[scales]
            score = jf.score(flow, truth, region=study.region, **shared)[study.variable]
            row[f"mean_{method}"] = score.nrmse
            cells = attempt(cell_errors, flow, truth, measured, near=study.near, **shared)
            if cells:
                errors = cells[study.variable]
                row[f"max_{method}"] = errors.centre
                if detailed and case == PICTURED_CASE and scales == "all":
                    if not excerpts:
                        excerpts["truth"] = excerpt_of(study, measured, truths, truths, errors)
                    excerpts[method] = excerpt_of(study, measured, flows, truths, errors)

    for method in methods:
        log.info("%s, case %d: %s", study.variable, case, method)
        attempt(run, method)
    for scales, row in rows.items() if study.beside_paper else ():
        row |= {f"{name}_paper": value for name, value in published(case, scales).items()}
    return Outcome(measured, rows, excerpts)


def cases_table(study: Study, outcomes: Sequence[Outcome], methods: Sequence[str]) -> Table:
    settings = {
        "space_ratio": "Space ratio",
        "time_ratio": "Time ratio",
        "spacing": f"Δ{study.truth.axes[-1].name}",
        "period": "Δt",
        "loss_space": "Δκ in space (%)",
        "loss_time": "Δκ in time (%)",
    }
    sections = [Section("Spacings and energy losses", settings, ".3g"), *_errors(methods)]
    rows = [outcome.rows["all"] for outcome in outcomes]
    sections += coverage_sections(rows, methods)
    return Table(f"cases_{study.variable}", {"case": "Case"}, sections, rows)


def scales_table(outcomes: Sequence[Outcome], methods: Sequence[str]) -> Table:
    rows = [o.rows[scales] for scales in ("large", "small") for o in outcomes if scales in o.rows]
    return Table("scales", {"scales": "Scales", "case": "Case"}, _errors(methods), rows)


def _errors(methods: Sequence[str]) -> list[Section]:
    return [
        Section("Mean error ε̄", by_method("mean", methods), bold_lowest=True),
        Section("Error at cell centres ε_max", by_method("max", methods), bold_lowest=True),
    ]


def _scales(study: Study, flow: Flow, measured: jf.Measurements, split: bool) -> dict[str, Flow]:
    parts = attempt(split_scales, flow, measured, degree=study.degree) if split else None
    return {"all": flow, "large": parts[0], "small": parts[1]} if parts else {"all": flow}


def _settings(study: Study, case: int, measured: jf.Measurements) -> Row:
    truth, (space_ratio, time_ratio) = study.truth, study.ratios[case]
    row: Row = {
        "space_ratio": space_ratio,
        "time_ratio": time_ratio,
        "spacing": space_ratio * _mean_step(truth.axes[-1].coordinates),
        "period": time_ratio * _mean_step(truth.times),
    }
    for over in ("space", "time"):
        loss = attempt(
            energy_loss,
            truth,
            measured,
            over,
            region=study.loss_region,
            homogeneous=study.homogeneous,
            degree=study.degree,
        )
        row[f"loss_{over}"] = loss and 100 * loss[study.variable]
    return row


def _mean_step(coordinates: np.ndarray) -> float:
    return float(np.ptp(coordinates) / max(1, len(coordinates) - 1))
