"""From the error at the held-out snapshots to an estimate of the NRMSE."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxfusion import cleaning
from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion.data.axes import axis_numbers
from jaxfusion.data.fields import Field
from jaxfusion.data.measurements import Measurements, check_is_measurements
from jaxfusion.methods import DEFAULT_METHOD
from jaxfusion.methods.base import Method
from jaxfusion.metrics.error import Region, region_masks
from jaxfusion.pipeline import fuse
from jaxfusion.pipeline.fitting import as_method, fit_unprepared
from jaxfusion.validation import gaps
from jaxfusion.validation.trial import Trial, spread


@dataclasses.dataclass(frozen=True)
class Validation:
    """How good a method is likely to be, for one variable.

    Attributes:
        nrmse: the estimate of what `score` would give against the true field.
        held_out_nrmse: what was measured at the held-out snapshots, where the gap is wider.
        held_out: how many snapshots that was measured on.
    """

    nrmse: float
    held_out_nrmse: float
    held_out: int


def validate(
    measured: Measurements,
    method: str | Method = DEFAULT_METHOD,
    *,
    homogeneous: str | Iterable[str] = (),
    region: Region | None = None,
    clean: bool | None = None,
    **options: Any,
) -> dict[str, Validation]:
    """Estimate a method's NRMSE from the measurements alone.

    Args:
        measured: snapshots and probes.
        method: the name of the method, and `options` its options.
        homogeneous: the axes along which the flow's statistics do not vary.
        region: the lowest and highest coordinate to score, by the name of a space axis.
        clean: whether to mend faults of the sensors first. By default only "kriging" does.
    """
    check_is_measurements(measured)
    method = as_method(method, options)
    if method.cleans if clean is None else clean:
        measured, report = cleaning.clean(measured)
        for finding in report.findings:
            warn(f"cleaning: {finding.message}")
    with naming(measured.source):
        pooled = axis_numbers(measured.axes, homogeneous)
        names = [measured.axes[axis].name for axis in pooled]
        axis_numbers(measured.axes, region or {})
        nodes = region_masks(
            Field(measured.snapshots, measured.snapshot_times, measured.axes), region or {}
        )[1]
        trial = Trial.of(measured)
    model = fit_unprepared(trial.thinned, method, names, trial.clock)
    held = fuse(trial.thinned, model, times=trial.times, clean=False)
    real = fuse(measured, model, times=trial.typical_times(), clean=False).std if held.std else {}

    results = {}
    in_snapshots, probed = model.needs().snapshots, model.needs().probes
    for name, estimate in held.mean.items():
        error = trial.error(name, estimate)
        if name in real:
            expected = np.square(real[name]).mean(0), np.square(held.std[name]).mean(0)
        elif name in in_snapshots:
            expected = gaps.of_splines(trial, name, name in probed, names)
        else:
            expected = gaps.of_regression(trial, name, model, error), error
        parts = (error, *expected, _variance(measured, name, pooled))
        known = nodes & np.isfinite(sum(parts))
        wrong, narrow, wide, energy = (float(part[known].sum()) for part in parts)
        if not energy > 0:
            raise InputError(f"{name!r} does not fluctuate in the region, so it has no NRMSE.")
        scale = narrow / wide if wide else 1.0
        results[name] = Validation(
            (wrong * scale / energy) ** 0.5, (wrong / energy) ** 0.5, len(trial.scored)
        )
    return results


def _variance(measured: Measurements, name: str, homogeneous: tuple[int, ...]) -> np.ndarray:
    """Each node's mean square about the mean, over time and the homogeneous axes."""
    record = measured.snapshots[name]
    sample = np.stack([record[k] for k in spread(record.shape[0], measured)]).astype(float)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A mask is NaN.
        mean = np.nanmean(sample, (0, *(1 + axis for axis in homogeneous)), keepdims=True)
    return np.square(sample - mean).mean(0)
