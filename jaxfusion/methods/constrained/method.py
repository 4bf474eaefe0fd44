"""The method `Constrained`: any method's estimate, held to a user's equations."""

import dataclasses
import functools
import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jaxfusion._support.errors import FusionWarning, InputError
from jaxfusion._support.progress import say, showing_progress, stage
from jaxfusion.data.fields import Reconstruction
from jaxfusion.data.geometry import Clocks
from jaxfusion.data.measurements import Measurements
from jaxfusion.data.runs import difference, select
from jaxfusion.methods.base import Method, Model, estimated_at, on_clocks
from jaxfusion.methods.constrained.custom import Function, UserConstraint
from jaxfusion.methods.constrained.error_bar import Shrinkage, learn_shrinkage
from jaxfusion.methods.constrained.model import ConstrainedModel, solving_seconds
from jaxfusion.methods.constrained.pieces import SHORTEST, Timing, tick
from jaxfusion.methods.constrained.solving import Constraint, Solver, succeeded
from jaxfusion.methods.constrained.trials import (
    FEWEST_TRIALS,
    ORDINARY_PIECES,
    Outcome,
    Surroundings,
    Trials,
    solved,
)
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
            NumPy array that counts from 0, and the axes of the grid. It returns an array with time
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
    _tries: ClassVar[int] = 1  # How often the held-out snapshots are solved for.

    def __post_init__(self) -> None:
        if not isinstance(self.max_steps, numbers.Integral) or self.max_steps < 1:
            raise InputError(f"max_steps is {self.max_steps!r}. Give a whole number from 1 up.")
        if self.step is not None and not (is_number(self.step) and self.step > 0):
            raise InputError(f"the step is {self.step!r}. Give a time above zero.")

    def fit(self, measured: Measurements, setup: Setup) -> ConstrainedModel:
        constraint, timing = self._begin(measured, setup)
        around = Surroundings.of_snapshots(setup.clocks, timing)
        if not around.times.size:
            raise InputError(
                f"the equations need {SHORTEST} instants, {timing.step:g} apart, around a "
                "snapshot, and the sensors never run for so long. Give a longer record, or a "
                "shorter step."
            )
        say(_forecast(setup, timing, self._tries * around.times.size, self.max_steps))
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
        outcome = trials.solved(solver, "trying the equations")
        before, after = map(trials.total_error, (trials.before, outcome.estimates))
        kept = self._worth_keeping(trials, before - after)
        say(summary := _summary(trials, before.sum(), after.sum(), kept))
        model = ConstrainedModel(
            setup, base, None, {}, timing, summary, _caveats(trials, outcome, kept)
        )
        if not kept:
            return model
        shrinkage = {name: Shrinkage(np.ones(()), np.ones(()), np.zeros(())) for name in names}
        if trials.held_out:
            usual = Surroundings.of_ordinary(setup.clocks, timing)
            backgrounds = usual.backgrounds(base, measured, names) if usual.times.size else None
            size = outcome.size
            if backgrounds:
                size = solved(solver, backgrounds, usual.places, setup.rig, "calibrating").size
            shrinkage = learn_shrinkage(trials, outcome, size)
        return dataclasses.replace(model, solver=solver, shrinkage=shrinkage)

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
            around = Surroundings.of(times, setup.clocks, model.timing)
            if model.solver is not None and around.times.size:
                backgrounds = around.backgrounds(base, thinned, list(model.shrinkage))
                outcome = solved(model.solver, backgrounds, around.places, setup.rig, "solving")
                for name, values in outcome.estimates.items():
                    mean, std = np.asarray(found.mean[name]), np.asarray(found.std[name])
                    mean[around.chosen] = values
                    std[around.chosen] = model.shrinkage[name].far_from_snapshots(
                        std[around.chosen]
                    )
            return found

        held = estimated_by_folds(measured, indices, estimate)
        snapshots = snapshots_at(measured, indices)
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
        held_out = isinstance(self._base, Method) and len(around.chosen) >= FEWEST_TRIALS
        seen = measured
        with stage("fitting again, without a few snapshots"):
            if held_out:
                every = np.arange(len(measured.snapshot_times))
                seen = select(measured, np.delete(every, around.chosen))
                base = self._refit_base(seen, setup)
            backgrounds = around.backgrounds(base, seen, names)
        snapshots = {k: x for k, x in snapshots_at(measured, around.chosen).items() if k in names}
        return Trials(setup.rig, snapshots, backgrounds, around.places, held_out)


def in_words(seconds: float) -> str:
    if seconds < 100:
        return f"{max(1, round(seconds))} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.0f} h"


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _forecast(setup: Setup, timing: Timing, trial_instants: int, max_steps: int) -> str:
    each = solving_seconds(len(setup.rig.variables) * math.prod(setup.rig.shape), max_steps)
    learning = each * (trial_instants + ORDINARY_PIECES * timing.longest)
    thousand = 1000 * each * tick(setup.clocks) / timing.step
    return (
        f"beside two fits of the base, the equations will take about {in_words(learning)} to "
        f"learn, and {in_words(thousand)} for every 1,000 instants that are written"
    )


def _summary(trials: Trials, before: float, after: float, kept: bool) -> str:
    if not trials.held_out:
        return "the equations are imposed untested, since no snapshot could be held out"
    change = math.sqrt(max(0.0, after) / before) - 1 if before > 0 else 0.0
    where = f"the error at {len(trials.places)} held-out snapshots"
    if not kept:
        return f"the equations do not clearly lower {where}, so they are left out"
    return f"the equations {'raise' if change > 0 else 'lower'} {where} by {abs(change):.0%}"


def _caveats(trials: Trials, outcome: Outcome, kept: bool) -> tuple[str, ...]:
    caveats, failed = [], ~succeeded(outcome.residuals)
    if failed.any():
        caveats.append(
            f"the solve diverged in {failed.sum()} of {len(failed)} trials. Wherever it does, the "
            "background and its error bar are kept. Check that the residual and its gradient are "
            "finite, and that its units and constants are right."
        )
    if kept and np.mean(~failed & (outcome.residuals > _UNFINISHED)) > 0.5:
        caveats.append(
            "the solves stop far from their minimum, so the equations are only partly imposed. "
            "Raise max_steps, or the residual's std."
        )
    if not trials.held_out:
        caveats.append(
            "the equations could not be tested, so the error bar is the background's. Give a base "
            "that is a method and not a fitted model, and a record of 13 snapshots or more."
        )
    return tuple(caveats)
