"""Past the paper: a measured flow, components with no probes, advection, and scattered probes."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxfusion as jf
from experiments.paper.attempts import attempt, log
from experiments.paper.drawing import fluctuation_label, fluctuation_scale, planes_figure
from experiments.paper.excerpts import hardest_instant, mean_of, values_of
from experiments.paper.published import RATIOS
from experiments.paper.studies import OUTER, Region
from experiments.paper.tables import Row, Section, Table, by_method


@dataclasses.dataclass(frozen=True)
class Run:
    """A flow and its measurements. The picture, if there is one, is of the variable `pictured`."""

    name: str
    truth: jf.Field
    measured: jf.Measurements
    homogeneous: tuple[str, ...] = ()
    region: Region | None = None
    pictured: str | None = None


def runs(folder: Path) -> Iterator[Run]:
    truth = jf.load(folder / "jet.h5")
    yield Run("jet", truth, jf.subsample(truth, 8, 6), pictured="u")

    truth = jf.load(folder / "channel_stereo.h5")
    yield Run("stereo", truth, jf.subsample(truth, 10, 10, probed=["u"]), ("z",), pictured="v")

    truth = jf.load(folder / "channel_streamwise.h5")
    x = truth.axes[1].coordinates
    region = {"y": (0.1, np.inf), "x": (x[len(x) // 2 - 8], x[len(x) // 2 + 7])}
    yield Run("streamwise", truth, jf.subsample(truth, 1, 20, probed=[]), ("x",), region, "u")

    truth = jf.load(folder / "channel_cross.h5")
    yield Run("scattered", truth, scattered(truth, jf.subsample(truth, *RATIOS[6])), ("z",), OUTER)


def scattered(truth: jf.Field, lattice: jf.Measurements, seed: int = 0) -> jf.Measurements:
    """Move the probes to as many nodes, drawn at random."""
    shape = [len(axis) for axis in truth.axes]
    drawn = np.random.default_rng(seed).choice(np.prod(shape), lattice.probe_count, replace=False)
    nodes = np.unravel_index(np.sort(drawn), shape)
    return dataclasses.replace(
        lattice,
        probes={name: truth.values[name][:, *nodes] for name in lattice.probes},
        positions={a.name: a.coordinates[at] for a, at in zip(truth.axes, nodes, strict=True)},
    )


def unmeasured(truth: jf.Field, measured: jf.Measurements) -> jf.Field:
    """The truth, with NaN wherever a snapshot or a probe has read it."""
    nodes = [axis.locate(measured.positions[axis.name]).astype(int) for axis in truth.axes]
    hidden: dict[str, Any] = {name: np.array(values) for name, values in truth.values.items()}
    for name, values in hidden.items():
        values[np.isin(truth.times, measured.snapshot_times)] = np.nan
        if name in measured.probes:
            values[:, *nodes] = np.nan
    return jf.Field(hidden, truth.times, truth.axes)


def perform(run: Run, methods: Sequence[str]) -> tuple[list[Row], Figure | None]:
    """Return a row for each variable, and the picture."""
    truth, measured, shown = run.truth, run.measured, run.pictured
    rows: dict[str, Row] = {name: {"run": run.name, "variable": name} for name in truth.values}
    instant, planes = hardest_instant(measured), {}
    for method in methods:
        log.info("%s: %s", run.name, method)
        result = attempt(jf.fuse, measured, method, homogeneous=run.homogeneous, times=truth.times)
        if result is None:
            continue
        scores = jf.score(result, truth, region=run.region, homogeneous=run.homogeneous)
        for name, score in scores.items():
            rows[name][f"nrmse_{method}"] = score.nrmse
        if result.std:
            scores = jf.score(result, unmeasured(truth, measured), region=run.region)
            for name, score in scores.items():
                rows[name][f"coverage_{method}"] = score.coverage
        if shown in result.mean:
            planes[method] = result.mean[shown][instant].copy()
    if shown is None:
        return list(rows.values()), None
    return list(rows.values()), _picture(run, shown, instant, planes)


def beyond_table(rows: Sequence[Row], methods: Sequence[str]) -> Table:
    errors = Section("NRMSE", by_method("nrmse", methods), bold_lowest=True)
    sections = [errors, *coverage_sections(rows, methods)]
    return Table("past_the_paper", {"run": "Run", "variable": "Variable"}, sections, rows)


def coverage_sections(rows: Sequence[Row], methods: Sequence[str]) -> list[Section]:
    """One for the methods that have an error bar, if any has."""
    with_std = [method for method in methods if any(f"coverage_{method}" in row for row in rows)]
    title = "Share of the unmeasured points inside the 95% interval"
    return [Section(title, by_method("coverage", with_std), ".1%")] if with_std else []


def _picture(run: Run, name: str, instant: int, estimates: dict[str, np.ndarray]) -> Figure:
    truth, mean = run.truth, mean_of(run.truth, name, run.homogeneous)
    planes = {"truth": values_of(truth, name)[instant], **estimates}
    planes = {method: values - mean for method, values in planes.items()}
    return planes_figure(
        truth.axes,
        planes,
        fluctuation_label(truth, name),
        fluctuation_scale(planes["truth"]),
        run.measured.positions,
        upright=[axis.name for axis in truth.axes].index("y"),
    )
