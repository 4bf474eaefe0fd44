"""The method `Constrained`: any method's estimate, held to a user's equations."""

import contextlib
import dataclasses
import datetime
import functools
import math
import numbers
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import numpy as np

from jaxfusion._support.errors import FusionWarning, InputError
from jaxfusion._support.progress import say, showing_progress, stage
from jaxfusion.data.fields import Reconstruction
from jaxfusion.data.geometry import Clocks
from jaxfusion.data.measurements import Measurements
from jaxfusion.data.runs import difference, select
from jaxfusion.methods.base import Method, Model, estimated_at, on_clocks, seen_by
from jaxfusion.methods.constrained.custom import Function, UserConstraint
from jaxfusion.methods.constrained.error_bar import (
    Shrinkage,
    correction_size,
    expected_change,
    learn_shrinkage,
    with_inflation,
)
from jaxfusion.methods.constrained.model import DIVERGED, ConstrainedModel, solving_seconds
from jaxfusion.methods.constrained.pieces import SHORTEST, Timing, tick
from jaxfusion.methods.constrained.solving import Constraint, Solver, succeeded
from jaxfusion.methods.constrained.trials import (
    FEWEST_TRIALS,
    ORDINARY_PIECES,
    Surroundings,
    Trials,
)
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.held_out import Fields, HeldOut, estimated_by_folds, snapshots_at
from jaxfusion.physics.quantities import is_number
from jaxfusion.statistics.noise import white_noise

_UNFINISHED = 0.3
"""A solve that leaves this share of the cost's gradient has stopped far from the minimum."""


@dataclasses.dataclass(frozen=True, eq=False)
class Constrained(Method):
    """Correct another method's estimate, so that it comes closer to obeying your equations.

    The result minimises ½ ‖z − mean‖²_B + ½ ‖residual(z) / std‖², with B = D R D. D holds that
    estimate's error bar, and R is a short-range correlation. The result's own error bar is
    calibrated on held-out snapshots, for which the base is fitted a second time.

    Attributes:
        residual: a JAX function `residual(fields, times, axes)` that should be zero. It is given a
            piece of the record: an array (time, *space) for each variable, the even times as a
            NumPy array that counts from 0, and the axes of the grid. It returns an array with time
            first, or a tuple or a dict of them.
        std: how far the true flow's residual is from zero: a number, or an array that broadcasts
            against one instant of it, or one of those for each of its arrays. Where it is infinite,
            the equation is not imposed.
        base: the method whose estimate is corrected, by name or as an object, or a fitted model.
            It must have an error bar.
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
        minima, residuals = solver.solved(trials.backgrounds, setup.rig, "trying the equations")
        before, after = map(trials.total_error, (trials.before, around.at_chosen(minima)))
        kept, shrinkage = self._worth_keeping(trials, before - after), {}
        tested = f"the error at {len(before)} held-out snapshots"
        if not trials.held_out:
            shrinkage = dict.fromkeys(names, Shrinkage())
            summary = "the equations are imposed untested, since no snapshot could be held out"
        elif kept:
            shrinkage, usual = _calibrated(solver, trials, minima, base, measured, timing)
            change = math.sqrt(max(0.0, after.sum()) / before.sum()) - 1 if before.sum() > 0 else 0
            summary = (
                f"the equations {_verb(change)} {tested} by {abs(change):.0%}. Ordinary instants "
                f"have a snapshot nearer by: there they should {_verb(usual)} it by about "
                f"{abs(usual):.0%}"
            )
        else:
            summary = f"the equations do not clearly lower {tested}, so they are left out"
        say(summary)
        caveats = _caveats(residuals, trials.held_out, kept)
        return ConstrainedModel(
            setup, base, solver if kept else None, shrinkage, timing, summary, caveats
        )

    def fit_held_out(
        self, measured: Measurements, setup: Setup, indices: np.ndarray
    ) -> tuple[Model, HeldOut]:
        """Fit the base again for each fold, and solve only around the snapshots that it left out.

        The weights of the equations are not refitted: they come from the whole record.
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
                minima, _ = model.solver.solved(backgrounds, setup.rig, "solving")
                for name, values in around.at_chosen(minima).items():
                    mean, std = np.asarray(found.mean[name]), np.asarray(found.std[name])
                    shrunk = model.shrinkage[name].far_from_snapshots(std[around.chosen])
                    mean[around.chosen], std[around.chosen] = values, shrunk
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
        own = dataclasses.replace(setup, clocks=clocks, method=base.name)
        return base.fit(seen_by(base, measured, setup), own)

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
        return Trials(setup.rig, snapshots, backgrounds, around, held_out)


def _calibrated(
    solver: Solver,
    trials: Trials,
    minima: Fields,
    base: Model,
    measured: Measurements,
    timing: Timing,
) -> tuple[dict[str, Shrinkage], float]:
    """Solve a few ordinary pieces. Return the shrinkage, and the change of the error to expect."""
    around, names = Surroundings.of_ordinary(base.setup.clocks, timing), list(minima)
    around = around if around.times.size else trials.around
    usual = around.backgrounds(base, measured, names)
    solved, _ = solver.solved(usual, trials.rig, "calibrating the error bar")
    shrinkage = learn_shrinkage(trials, minima, correction_size(usual, solved))
    with contextlib.suppress(InputError):  # The base may have no realisations.
        draw = around.backgrounds(base.realisation(jax.random.key(0)), measured, names).mean
        drawn, _ = solver.solved(usual._replace(mean=draw), trials.rig, "calibrating realisations")
        for name in names:
            departures = draw[name] - usual.mean[name], drawn[name] - solved[name]
            shrinkage[name] = with_inflation(shrinkage[name], trials, usual.std[name], *departures)
    return shrinkage, expected_change(shrinkage, usual.std)


def _verb(change: float) -> str:
    return "raise" if change > 0 else "lower"


def _forecast(setup: Setup, timing: Timing, trial_instants: int, max_steps: int) -> str:
    each = solving_seconds(len(setup.rig.variables) * math.prod(setup.rig.shape), max_steps)
    first = each * (trial_instants + 2 * ORDINARY_PIECES * timing.longest)
    later = 1000 * each * tick(setup.clocks) / timing.step
    learning, thousand = (datetime.timedelta(seconds=math.ceil(x)) for x in (first, later))
    return (
        f"beside two fits of the base, the equations will take about {learning} to "
        f"learn, and {thousand} for every 1,000 instants that are written"
    )


def _caveats(residuals: np.ndarray, held_out: bool, kept: bool) -> tuple[str, ...]:
    caveats = [] if succeeded(residuals).all() else [DIVERGED]
    if kept and np.mean(succeeded(residuals) & (residuals > _UNFINISHED)) > 0.5:
        caveats.append(
            "the solves stop far from their minimum, so the equations are only partly imposed. "
            "Raise max_steps, or the residual's std."
        )
    if not held_out:
        caveats.append(
            "the equations could not be tested, so the error bar is the background's. Give a base "
            "that is a method and not a fitted model, and a record of 13 snapshots or more."
        )
    return tuple(caveats)
