"""From the error at the held-out snapshots to an estimate of the NRMSE."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxfusion._support.errors import FusionWarning, InputError, naming, warn
from jaxfusion.data.axes import axis_numbers
from jaxfusion.data.blocks import LazyRecord, Record
from jaxfusion.data.fields import Field, Reconstruction
from jaxfusion.data.measurements import Measurements, check_is_measurements
from jaxfusion.methods import DEFAULT_METHOD, METHODS, Method, Model
from jaxfusion.metrics.error import Region, region_masks
from jaxfusion.pipeline import fuse
from jaxfusion.pipeline.fitting import as_method, fit_unprepared, report_unused
from jaxfusion.pipeline.request import Cleaned
from jaxfusion.validation import gaps
from jaxfusion.validation.sensors import error_if_far_apart
from jaxfusion.validation.trial import Trial, spread

_LEANING = 1.3
"""A model leans on the snapshots if the wrong ones raise its squared error by this factor."""


@dataclasses.dataclass(frozen=True)
class Validation:
    """How good a method is likely to be, for one variable.

    Attributes:
        nrmse: the estimate of what `score` would give against the true field.
        held_out_nrmse: what was measured at the held-out snapshots, where the gap is wider.
        held_out: how many snapshots that was measured on.
        reliable: false if the method draws on snapshots that are too far apart to be tested by
            holding some out. The true error may then be well above `nrmse`.
    """

    nrmse: float
    held_out_nrmse: float
    held_out: int
    reliable: bool = True


def validate(
    measured: Measurements,
    method: str | Method = DEFAULT_METHOD,
    *,
    homogeneous: str | Iterable[str] = (),
    region: Region | None = None,
    clean: bool | None = None,
    **options: Any,
) -> dict[str, Validation]:
    """Estimate a method's NRMSE from the measurements alone, by holding out snapshots.

    Args:
        measured: the snapshots and the sensors.
        method: a method, or its name.
        homogeneous: the axes along which the flow's statistics do not vary.
        region: the lowest and highest coordinate to score, by the name of a space axis.
        clean: whether to mend faults of the sensors first. By default, the method decides.
        **options: those of the method.

    Returns:
        The estimate for each variable.
    """
    method = as_method(method, options)
    return _Test.of(measured, homogeneous, region, method.cleans if clean is None else clean)(
        method
    )


def compare_methods(
    measured: Measurements,
    methods: Iterable[str | Method] = METHODS,
    *,
    homogeneous: str | Iterable[str] = (),
    region: Region | None = None,
    clean: bool = True,
) -> dict[str, dict[str, Validation]]:
    """Do as `validate` does for several methods, on the same cleaned data and held-out snapshots.

    Args:
        measured: the snapshots and the sensors.
        methods: methods or their names. One that refuses the data is left out, with a warning.
        homogeneous: the axes along which the flow's statistics do not vary.
        region: the lowest and highest coordinate to score, by the name of a space axis.
        clean: whether to mend faults of the sensors first.

    Returns:
        The estimates by the method's name, and then by variable. A repeated name gets a number.
    """
    chosen = [as_method(method, {}) for method in methods]
    test, results = _Test.of(measured, homogeneous, region, clean), {}
    for place, method in enumerate(chosen, 1):
        earlier = [other.name for other in chosen[:place]].count(method.name)
        try:
            results[method.name + f" {earlier}" * (earlier > 1)] = test(method)
        except InputError as error:
            warn(f"leaving out {method.name!r}: {error}")
    return results


@dataclasses.dataclass(frozen=True, eq=False)
class _Test:
    """A trial, the nodes that it scores, and what it needs of the data whatever the method."""

    trial: Trial
    homogeneous: list[str]
    nodes: np.ndarray
    variances: dict[str, np.ndarray]
    far_apart: float | None

    @classmethod
    def of(
        cls,
        measured: Measurements,
        homogeneous: str | Iterable[str],
        region: Region | None,
        clean: bool,
    ) -> "_Test":
        check_is_measurements(measured)
        measured = Cleaned.of(measured).announce() if clean else measured
        with naming(measured.source):
            pooled = axis_numbers(measured.axes, homogeneous)
            axis_numbers(measured.axes, region or {})
            snapshots = Field(measured.snapshots, measured.snapshot_times, measured.axes)
            trial = Trial.of(measured)
            return cls(
                trial,
                [measured.axes[axis].name for axis in pooled],
                region_masks(snapshots, region or {})[1],
                {name: _variance(measured, name, pooled) for name in measured.snapshots},
                error_if_far_apart(trial),
            )

    def __call__(self, method: Method) -> dict[str, Validation]:
        trial = self.trial
        model = whole = fit_unprepared(trial.thinned, method, self.homogeneous, trial.clock)
        report_unused(model, model.setup.rig)
        with warnings.catch_warnings(action="ignore", category=FusionWarning):
            if self.far_apart and model.needs().has_std:
                # Independent snapshots serve as lessons, so a fit to all of them errs less.
                whole = fit_unprepared(trial.measured, method, self.homogeneous, trial.clock)
            results = self._estimates(model, whole)
        if doubtful := [name for name, found in results.items() if not found.reliable]:
            warn(
                f"the error of {method.name!r} in {', '.join(doubtful)} may be well above this "
                "estimate. It draws on neighbouring snapshots, but the sensors show that the flow "
                "changes entirely between them, where no held-out snapshot can test it."
            )
        return results

    def _estimates(self, model: Model, whole: Model) -> dict[str, Validation]:
        trial, needs = self.trial, model.needs()
        held = _applied(model, trial.thinned, trial.times)
        real, noise = self._deviations(whole) if held.std else ({}, {})
        misled = None
        if self.far_apart and held.std and needs.snapshots:
            misled = _applied(model, _with_other_snapshots(trial.thinned), trial.times)

        results = {}
        for name, estimate in held.mean.items():
            error, variance = trial.error(name, estimate), self.variances[name]
            if name in real:
                expected = real[name], np.square(held.std[name]).mean(0) + noise[name]
            elif name in needs.snapshots:
                in_time = self.far_apart * variance if self.far_apart else None
                fused = name in needs.probes
                expected = gaps.of_splines(trial, name, fused, self.homogeneous, in_time)
            else:
                expected = gaps.of_regression(trial, name, model, error), error
            parts = (error, *expected, variance, trial.error(name, (misled or held).mean[name]))
            known = self.nodes & np.isfinite(sum(parts))
            wrong, narrow, wide, energy, blind = (float(part[known].sum()) for part in parts)
            if not energy > 0:
                raise InputError(f"{name!r} does not fluctuate in the region, so it has no NRMSE.")
            reliable = blind <= _LEANING * wrong
            scale = narrow / wide if wide and reliable else 1.0
            results[name] = Validation(
                (wrong * scale / energy) ** 0.5,
                (wrong / energy) ** 0.5,
                len(trial.scored),
                reliable,
            )
        return results

    def _deviations(self, model: Model) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """A model's variance at each node: at usual instants, and at snapshots, where it is noise.

        A held-out snapshot has that noise too, but the true field has not.
        """
        usual, at_snapshots = self.trial.typical_times(), self.trial.times[:8]
        times = np.union1d(usual, at_snapshots)
        squares = {k: x**2 for k, x in _applied(model, self.trial.measured, times).std.items()}
        real, noise = (
            {name: x[np.isin(times, some)].mean(0) for name, x in squares.items()}
            for some in (usual, at_snapshots)
        )
        return real, noise


def _applied(model: Model, measured: Measurements, times: np.ndarray) -> Reconstruction:
    return fuse(measured, model, times=times, clean=False)


def _with_other_snapshots(measured: Measurements) -> Measurements:
    """The same record, with the snapshots in reverse order."""

    def reversed_(record: Record) -> Record:
        def read(run: slice) -> np.ndarray:
            count = record.shape[0]
            return np.asarray(record[count - run.stop : count - run.start])[::-1][:: run.step]

        return LazyRecord(read, record.shape, record.dtype)

    snapshots = {name: reversed_(record) for name, record in measured.snapshots.items()}
    return dataclasses.replace(measured, snapshots=snapshots)


def _variance(measured: Measurements, name: str, homogeneous: tuple[int, ...]) -> np.ndarray:
    """Each node's mean square about the mean, over time and the homogeneous axes."""
    record = measured.snapshots[name]
    sample = np.stack([record[k] for k in spread(record.shape[0], measured)]).astype(float)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A mask is NaN.
        mean = np.nanmean(sample, (0, *(1 + axis for axis in homogeneous)), keepdims=True)
    return np.square(sample - mean).mean(0)
