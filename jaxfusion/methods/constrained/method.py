"""The method `Constrained`: any method's estimate, held to a user's equations."""

import dataclasses
import functools
import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfusion._support.errors import FusionWarning, InputError
from jaxfusion._support.progress import say, showing_progress, stage
from jaxfusion.data.fields import Reconstruction
from jaxfusion.data.geometry import Clocks
from jaxfusion.data.measurements import Measurements
from jaxfusion.data.runs import difference, select
from jaxfusion.methods.base import Method, Model, estimated_at, on_clocks
from jaxfusion.methods.constrained.custom import Function, UserConstraint
from jaxfusion.methods.constrained.model import ConstrainedModel
from jaxfusion.methods.constrained.pieces import SHORTEST, Timing
from jaxfusion.methods.constrained.solving import Constraint, Solver, succeeded
from jaxfusion.methods.constrained.trials import FEWEST_TRIALS, Surroundings, Trials
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.held_out import HeldOut, estimated_by_folds, snapshots_at
from jaxfusion.methods.masks import with_masks_filled
from jaxfusion.statistics.noise import white_noise

_UNFINISHED = 0.3
"""A solve that leaves this share of the cost's gradient has stopped far from the minimum."""


@dataclasses.dataclass(frozen=True, eq=False)
class Constrained(Method):
    """Correct another method's estimate, so that it comes closer to obeying your equations.

    The result minimises ½ ‖z − mean‖²_B + ½ ‖residual(z) / std‖², where B is the error bar of
    that estimate around a short correlation. Its own error bar is calibrated on held-out snapshots,
    for which the base is fitted a second time.

    Attributes:
        residual: a JAX function `residual(fields, times, axes)` that should be zero. It is given a
            piece of the record: an array (time, *space) for each variable, the even times as a
            NumPy array that counts from 0, and the grid's `Axis`es. It returns an array with time
            first, or a tuple or a dict of them.
        std: how far the true flow's residual is from zero: a number, or an array that broadcasts
            against one instant of it, or one of those for each of its arrays. Where it is infinite,
            the equation is not imposed.
        base: the method, by name or as an object, or a fitted model. It must have an error bar.
        step: the time between the instants of a piece. The default is the sensors'.
        max_steps: the most iterations for a piece.
    """

    residual: Function
    std: Any = 1.0
    base: str | Method | Model = "auto"
    step: float | None = None
    max_steps: int = 200

    name = "constrained"
    cleans = draws = takes_masks = True

    def __post_init__(self) -> None:
        if not isinstance(self.max_steps, numbers.Integral) or self.max_steps < 1:
            raise InputError(f"max_steps is {self.max_steps!r}. Give a whole number from 1 up.")
        if self.step is not None and not (is_number(self.step) and self.step > 0):
            raise InputError(f"the step is {self.step!r}. Give a time above zero.")

    def fit(self, measured: Measurements, setup: Setup) -> ConstrainedModel:
        constraint, timing = self._begin(measured, setup)
        around = Surroundings.spread(setup.clocks, timing)
        if not around.times.size:
            raise InputError(
                f"the equations need {SHORTEST} instants, {timing.step:g} apart, around a "
                "snapshot, and the sensors never run for so long. Give a longer record, or a "
                "shorter step."
            )
        base = self._fit_base(measured, setup)
        if not base.needs().has_std:
            raise InputError(
                f"{base.method!r} has no error bar, so nothing says how far equations may move its "
                "estimate. Use a base such as 'auto', 'kriging' or 'regression'."
            )
        names = constraint.variables(base.needs().outputs)
        trials = self._trials(measured, setup, base, around, names)
        solver = Solver(constraint, timing.step, int(self.max_steps))
        solver = dataclasses.replace(solver, constraint=self._tuned(solver, trials))
        after, residuals = trials.solved(solver, "trying the equations")
        errors = [sum(trials.squared_error(x).values()) for x in (trials.before, after)]
        kept = self._worth_keeping(trials, errors[0] - errors[1])
        summary = _summary(trials, errors, kept)
        say(summary)
        shrinkage = trials.shrinkage(after if trials.held_out else trials.before)
        return ConstrainedModel(
            setup,
            base,
            solver if kept else None,
            shrinkage if kept else {},
            timing,
            summary,
            _caveats(trials, residuals, kept),
        )

    def fit_held_out(
        self, measured: Measurements, setup: Setup, indices: np.ndarray
    ) -> tuple[Model, HeldOut]:
        """Fit the base again for each fold, and solve only around the snapshots that it left out.

        The few numbers that say how far the equations hold are those of the whole record.
        """
        if isinstance(self.base, Model):
            raise InputError(
                "the base is a fitted model, which may have seen any snapshot that is held out. "
                "Give the method that fitted it."
            )
        model = self.fit(measured, setup)

        def estimate(thinned: Measurements, times: np.ndarray) -> Reconstruction:
            base = self._refit_base(thinned, setup)
            found = estimated_at(base, thinned, times)
            fold = np.searchsorted(measured.snapshot_times, times)
            around = Surroundings.of(setup.clocks, model.timing, fold)
            if model.solver is not None and around.times.size:
                backgrounds = around.backgrounds(base, thinned, list(model.shrinkage))
                trials = Trials.of(measured, around, backgrounds, setup.rig, True)
                solved = np.isin(fold, around.indices)
                for name, values in trials.solved(model.solver, "solving")[0].items():
                    found.mean[name][solved] = values  # type: ignore[index]
                    found.std[name][solved] *= model.shrinkage[name]  # type: ignore[index]
            return found

        held, snapshots = (
            estimated_by_folds(measured, indices, estimate),
            snapshots_at(measured, indices),
        )
        noise = {k: np.asarray(white_noise(x - snapshots[k])) for k, x in held.mean.items()}
        std = {name: np.sqrt(values**2 + noise[name]) for name, values in held.std.items()}
        return model, HeldOut(indices, held.mean, std, noise)

    def _begin(self, measured: Measurements, setup: Setup) -> tuple[Constraint, Timing]:
        """Check the equations against a record, before any fit is paid for."""
        values = len(setup.rig.variables) * math.prod(setup.rig.shape)
        timing = Timing.of(setup.clocks, values, self.step)
        return UserConstraint.of(self.residual, self.std, setup.rig, timing.step), timing

    def _tuned(self, solver: Solver, trials: Trials) -> Constraint:
        """Learn how far the equations hold. A user's `std` is taken as it is."""
        return solver.constraint

    def _worth_keeping(self, trials: Trials, gains: np.ndarray) -> bool:
        """Whether to impose equations that lower the trials' squared error by `gains`."""
        return True

    @functools.cached_property
    def _base(self) -> Method | Model:
        from jaxfusion.methods import BY_NAME  # That table is built after this module is imported.

        if isinstance(self.base, Method | Model):
            return self.base
        if not isinstance(self.base, str) or self.base not in BY_NAME:
            raise InputError(
                f"there is no base {self.base!r}. Give a method, a fitted model, or one of the "
                f"names {', '.join(name for name, kind in BY_NAME.items() if kind.draws)}."
            )
        return BY_NAME[self.base]()

    def _fit_base(self, measured: Measurements, setup: Setup) -> Model:
        base, clocks = self._base, Clocks.of_record(measured, setup.clocks.output)
        if isinstance(base, Model):
            if what := difference(base.setup.rig, setup.rig):
                raise InputError(f"the record and the base differ in their {what}. Fit it anew.")
            return on_clocks(base, clocks)
        seen = measured if base.takes_masks else with_masks_filled(measured, setup.rig.masks)
        return base.fit(seen, dataclasses.replace(setup, clocks=clocks, method=base.name))

    def _refit_base(self, thinned: Measurements, setup: Setup) -> Model:
        """Fit the base without repeating what its first fit has said."""
        with showing_progress(False), warnings.catch_warnings():
            warnings.simplefilter("ignore", FusionWarning)
            return self._fit_base(thinned, setup)

    def _trials(
        self,
        measured: Measurements,
        setup: Setup,
        base: Model,
        around: Surroundings,
        names: Sequence[str],
    ) -> Trials:
        """The background around a few snapshots, from a fit without them if there can be one."""
        held_out = isinstance(self._base, Method) and len(around.indices) >= FEWEST_TRIALS
        seen = measured
        with stage("fitting again, without a few snapshots"):
            if held_out:
                every = np.arange(len(measured.snapshot_times))
                seen = select(measured, np.delete(every, around.indices))
                base = self._refit_base(seen, setup)
            backgrounds = around.backgrounds(base, seen, names)
        return Trials.of(measured, around, backgrounds, setup.rig, held_out)


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _summary(trials: Trials, errors: Sequence[Any], kept: bool) -> str:
    if not trials.held_out:
        return "the equations are imposed untested, since no snapshot could be held out"
    before, after = (max(0.0, error.sum()) for error in errors)
    change = math.sqrt(after / before) - 1 if before else 0.0
    where = f"the error at {len(trials.places)} held-out snapshots"
    if not kept:
        return f"the equations do not clearly lower {where}, so they are left out"
    return f"the equations {'raise' if change > 0 else 'lower'} {where} by {abs(change):.0%}"


def _caveats(trials: Trials, residuals: np.ndarray, kept: bool) -> tuple[str, ...]:
    caveats, failed = [], ~succeeded(residuals)
    if failed.any():
        caveats.append(
            f"the solve diverged in {failed.sum()} of {len(failed)} trials. Wherever it does, the "
            "background and its error bar are kept. Check that the residual and its gradient are "
            "finite, and that its units and constants are right."
        )
    if kept and np.mean(~failed & (residuals > _UNFINISHED)) > 0.5:
        caveats.append(
            "the solves stop far from their minimum, so the equations are only partly imposed. "
            "Raise max_steps, or the residual's std."
        )
    if not trials.held_out:
        caveats.append(
            "the equations could not be tested, so the error bar is the background's. Give a base "
            "that is a method and not a fitted model, and a record of 16 snapshots or more."
        )
    return tuple(caveats)
