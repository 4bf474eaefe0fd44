"""The little that the figures need of a flow, so that reconstructions need not be kept."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

import jaxfusion as jf
from experiments.paper.attempts import attempt
from experiments.paper.studies import Study
from jaxfusion.metrics import CellErrors, Spectrum, spectrum

Flow = jf.Field | jf.Reconstruction


@dataclasses.dataclass(frozen=True)
class Excerpt:
    """Fluctuations about the truth's mean.

    Attributes:
        trace: the time series at the centre of the middle cell, whose indices are `node`.
        spectrum: in time, averaged over the centres of the scored cells.
        planes: "all" and "large" scales, half way between two snapshots.
    """

    errors: CellErrors
    node: tuple[int, ...]
    trace: np.ndarray
    spectrum: Spectrum | None
    planes: dict[str, np.ndarray]


def excerpt_of(
    study: Study,
    measured: jf.Measurements,
    flows: Mapping[str, Flow],
    truths: Mapping[str, Flow],
    errors: CellErrors,
) -> Excerpt:
    """Take an excerpt from a flow, which is given, like the truth, by range of scales."""
    name, times = study.variable, study.truth.times
    means = {
        scales: mean_of(truths[scales], name, study.homogeneous)
        for scales in ("all", "large")
        if scales in flows
    }
    values, instant = values_of(flows["all"], name), hardest_instant(measured)
    node = tuple(int(centres[len(centres) // 2]) for centres in errors.centres)
    series = values[:, *np.ix_(*errors.centres)].reshape(len(times), -1)
    spectra = attempt(spectrum, jf.Field({name: series}, times, {"cell": range(series.shape[1])}))
    return Excerpt(
        errors,
        node,
        values[:, *node] - means["all"][node],
        spectra[name] if spectra else None,
        {scales: values_of(flows[scales], name)[instant] - mean for scales, mean in means.items()},
    )


def values_of(flow: Flow, name: str) -> Any:
    return np.asarray((flow.mean if isinstance(flow, jf.Reconstruction) else flow.values)[name])


def mean_of(flow: Flow, name: str, homogeneous: tuple[str, ...]) -> np.ndarray:
    values = values_of(flow, name)
    pooled = [1 + number for number, axis in enumerate(flow.axes) if axis.name in homogeneous]
    return np.broadcast_to(values.mean((0, *pooled), float, keepdims=True)[0], values.shape[1:])


def hardest_instant(measured: jf.Measurements) -> int:
    """The instant half way between the two snapshots in mid-record."""
    middle = (len(measured.snapshot_times) - 1) // 2
    time = measured.snapshot_times[middle : middle + 2].mean()
    return int(np.argmin(abs(measured.probe_times - time)))
