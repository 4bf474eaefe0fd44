"""From a method's estimates of the held-out snapshots to its NRMSE, coverage and caveats."""

import dataclasses

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion.data.blocks import LazyRecord, Record
from jaxfusion.data.runs import select
from jaxfusion.methods import Model
from jaxfusion.methods.base import caveats_of, estimated_at, nested, retimed
from jaxfusion.methods.calibration import HeldOutErrors, expected_nrmse
from jaxfusion.methods.held_out import Fields, HeldOut
from jaxfusion.pipeline.records import blackout
from jaxfusion.statistics.spacing import Spacing
from jaxfusion.validation import gaps
from jaxfusion.validation.trial import Trial

_LEANING = 1.3
"""A model leans on the snapshots if the wrong ones raise its squared error by this factor."""
_ALIASED = (
    "the method draws on neighbouring snapshots, but the sensors show that the flow changes "
    "entirely between them, where no held-out snapshot can test it. Use the method 'regression', "
    "or take snapshots faster."
)


@dataclasses.dataclass(frozen=True)
class Validation:
    """How good a method is likely to be, for one variable.

    Attributes:
        nrmse: the estimate of what `score` would give against the true field.
        held_out_nrmse: what was measured at the held-out snapshots, where the gap is wider.
        held_out: how many snapshots that was measured on.
        reliable: false if there are `caveats`. The true error may then be well above `nrmse`.
        coverage: the share of the held-out values that lie in the 95% interval, or `None` for a
            method with no error bar.
        caveats: why the estimate and the error bar may not hold, each with a cause and a remedy.
    """

    nrmse: float
    held_out_nrmse: float
    held_out: int
    reliable: bool = True
    coverage: float | None = None
    caveats: tuple[str, ...] = ()


def validations(trial: Trial, model: Model, held: HeldOut) -> dict[str, Validation]:
    """Score each variable, given the model of the whole record and its held-out estimates."""
    measured, needs = trial.measured, model.needs()
    aliased = Spacing(measured, model.setup.rig, model.setup.clocks).aliased
    common = (*trial.caveats, *caveats_of(model), *blackout(measured, needs, trial.clock))
    real: Fields
    if held.std:
        model = retimed(model, model.setup.clocks)
        real, wide = model.std_by_phase(measured), held.std
    else:
        real, wide = gaps.stand_in_error_bars(trial, model, held, aliased)
    errors = HeldOutErrors(dataclasses.replace(held, std=wide), trial.snapshots, trial.variances)
    testable = not (aliased and held.std and needs.snapshots)
    misled = held.mean if testable else _from_wrong_snapshots(trial, model)

    results = {}
    for name in held.mean:
        nodes = trial.nodes & (trial.variances[name] > 0)
        if not nodes.any():
            raise InputError(f"{name!r} does not fluctuate in the region, so it has no NRMSE.")
        error, misled_error = (
            (np.nansum(trial.error(name, x)[nodes]) / trial.variances[name][nodes].sum()) ** 0.5
            for x in (held.mean, misled)
        )
        factor = errors.variance_factor(name, nodes)
        nrmse = expected_nrmse(real[name], trial.variances[name], factor, nodes)
        leans = bool(misled_error**2 > _LEANING * error**2)
        caveats = (*common, *[_ALIASED] * leans)
        results[name] = Validation(
            nrmse=float(error) if leans else nrmse,
            held_out_nrmse=float(error),
            held_out=len(trial.indices),
            reliable=not caveats,
            coverage=float(coverage(trial, held, name, 0.95)) if held.std else None,
            caveats=caveats,
        )
    return results


def coverage(trial: Trial, held: HeldOut, name: str, levels: ArrayLike) -> np.ndarray:
    """The share of the held-out values in the region that lie in the interval of each level."""
    errors, std = abs(held.mean[name] - trial.snapshots[name]), held.std[name]
    scored = trial.nodes & np.isfinite(errors) & (std > 0)
    sizes = np.sort(errors[scored] / std[scored])
    widths = 2**0.5 * scipy.special.erfinv(levels)
    return np.searchsorted(sizes, widths, "right") / max(1, len(sizes))


def _from_wrong_snapshots(trial: Trial, model: Model) -> Fields:
    """Estimate the held-out snapshots from the sensors, and from the others in reverse order."""

    def backwards(record: Record) -> Record:
        order = range(record.shape[0])[::-1]
        return LazyRecord(
            lambda run: np.stack([record[k] for k in order[run]]), record.shape, record.dtype
        )

    # A model that solves for its estimate is slow at scattered instants. Its base leans as it does.
    model = next((part for part in nested(model) if not part.needs().seconds), model)
    kept = np.delete(np.arange(len(trial.measured.snapshot_times)), trial.indices)
    rest = select(trial.measured, kept)
    snapshots = {name: backwards(record) for name, record in rest.snapshots.items()}
    return estimated_at(model, dataclasses.replace(rest, snapshots=snapshots), trial.times).mean
