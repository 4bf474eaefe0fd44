"""The method "auto": which parts to keep, how to blend them, and what error to expect."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.progress import say, stage
from jaxfusion.data.measurements import Measurements
from jaxfusion.kernels import Kernel
from jaxfusion.methods.activity import Activity
from jaxfusion.methods.auto.blending import Blend, blended, blended_std
from jaxfusion.methods.auto.model import AutoModel
from jaxfusion.methods.auto.parts import Part, fit_parts
from jaxfusion.methods.base import Method
from jaxfusion.methods.calibration import HeldOutErrors, expected_nrmse
from jaxfusion.methods.caveats import unseen_states
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.held_out import FOLDS, Fields, HeldOut
from jaxfusion.methods.histories import accompanied
from jaxfusion.methods.kriging import Kriging
from jaxfusion.methods.regression import Regression
from jaxfusion.statistics.sensors import SensorRecord
from jaxfusion.statistics.spacing import Spacing
from jaxfusion.statistics.states import unseen_distance
from jaxfusion.statistics.subsets import affordable, spread

_WORTHWHILE = 0.985
"""A part is kept if it brings the NRMSE under this share of what the others reach."""
_FEWEST_HELD_OUT, _MOST_HELD_OUT = 8, 300
"""With fewer held-out snapshots than the first, nothing is blended or calibrated."""
_POOR = 0.85
"""An NRMSE above this is hardly better than the mean flow's, which is 1."""


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """A blend of methods, weighted at each node and instant by their held-out errors.

    A part that adds nothing, or that refuses the record, is left out. With no sensors, the default
    parts come down to kriging.

    Attributes:
        kernel: a kernel for the default `Kriging` part, which is then always kept.
        parts: the methods to blend. The default is `[Kriging(), Regression()]`.
    """

    kernel: Kernel | None = None
    parts: Sequence[Method] | None = None

    name = "auto"
    cleans = draws = takes_masks = True

    def fit(self, measured: Measurements, setup: Setup) -> AutoModel:
        return self.fit_held_out(measured, setup, np.empty(0, int))[0]

    def fit_held_out(
        self, measured: Measurements, setup: Setup, indices: np.ndarray
    ) -> tuple[AutoModel, HeldOut]:
        rig, times = setup.rig, setup.clocks.regularised.snapshots
        methods, sensors = self._methods(), SensorRecord.of(measured, rig, setup.clocks)
        spacing, own = Spacing(measured, rig, setup.clocks), _to_hold_out(setup, sensors)
        blank = HeldOutErrors.of(HeldOut(own, {}, {}), measured, setup)
        wanted = np.union1d(own, indices)
        parts = fit_parts(methods, measured, setup, blank, wanted, spacing.aliased)

        unseen = unseen_distance(sensors, times)
        choice = _Choice.of(parts[0])
        for part in parts[1:] if len(own) >= _FEWEST_HELD_OUT else ():
            # Where the snapshots miss states of the flow, they cannot show that a part is needless.
            choice = choice.joined(part, setup, spacing, self.kernel is not None, bool(unseen))

        held, activity = choice.held.at(indices), None
        if sensors and len(own) >= _FEWEST_HELD_OUT:
            probes = sensors[0] if rig.probed else None
            with threadpool_limits(1, "blas"), stage("calibrating the error bar"):
                activity = Activity.learn(choice.errors, probes, setup)
                held = activity.applied_to(held, probes, setup)
        errors = choice.expected_nrmse(activity, unseen)
        model = AutoModel(
            setup,
            tuple(part.model for part in choice.parts),
            choice.blends,
            activity,
            errors,
            tuple(n if part.method.draws else -1 for n, part in enumerate(choice.parts)),
            unseen_states(unseen),
        )
        say(f"chose {model.attributes()['choice']}")
        poor = [name for name, error in model.expected_nrmse.items() if error > _POOR]
        if poor and not unseen:
            warn(
                f"the NRMSE to expect for {', '.join(poor)} is near 1: between the snapshots, the "
                "estimate is little more than the mean flow. `jaxfusion plan` shows what helps."
            )
        return model, held

    def _methods(self) -> Sequence[Method]:
        if self.parts is None:
            return Kriging(self.kernel), Regression()
        if self.kernel is not None:
            raise InputError("'auto' takes a kernel or parts. Give the kernel to the part Kriging.")
        if not isinstance(self.parts, list | tuple) or not self.parts:
            raise InputError(
                f"the parts of 'auto' are {self.parts!r}. Give a list of methods, such as "
                "[Regression(), Kriging()]."
            )
        for number, part in enumerate(self.parts, 1):
            if not isinstance(part, Method):
                raise InputError(
                    f"part {number} of 'auto' is {part!r}. Give an instance of jaxfusion.Method, "
                    "such as Regression()."
                )
        return self.parts


def _to_hold_out(setup: Setup, sensors: list[SensorRecord]) -> np.ndarray:
    """Return the snapshots to decide by. They are of one fold if that has enough of them."""
    times = setup.clocks.regularised.snapshots
    most = affordable(_MOST_HELD_OUT, math.prod(setup.rig.shape) * len(setup.rig.variables), 32)
    some = accompanied(times, sensors) if sensors else np.arange(len(times))
    most = most if sensors else min(most, 32)
    one_fold = some[some % FOLDS == FOLDS // 2]
    some = one_fold if len(one_fold) >= 0.75 * most else some
    return some[spread(len(some), most)]


@dataclasses.dataclass(frozen=True)
class _Choice:
    """The parts that are kept so far, and what their blend gives."""

    parts: tuple[Part, ...]
    blends: tuple[dict[str, Blend], ...]
    held: HeldOut

    @classmethod
    def of(cls, part: Part) -> "_Choice":
        return cls((part,), (), part.held)

    @functools.cached_property
    def errors(self) -> HeldOutErrors:
        first = self.parts[0].errors
        return first.beside(self.held.at(first.held.indices))

    @functools.cached_property
    def std_by_phase(self) -> Fields:
        return blended_std(self.blends, [part.std_by_phase for part in self.parts])

    def joined(
        self, part: Part, setup: Setup, spacing: Spacing, keep_these: bool, keep_all: bool
    ) -> "_Choice":
        """Return the blend with one more part, or either alone if the other adds nothing."""
        blends = {k: Blend.learn(self.errors, part.errors, k, setup) for k in self.held.mean}
        both = _Choice(
            (*self.parts, part), (*self.blends, blends), blended(blends, self.held, part.held)
        )
        if keep_all:
            return both
        error = both.errors.nrmse()
        if error > _WORTHWHILE * self.errors.nrmse():
            return self
        # A held-out snapshot doubles the gap. So it understates the worth of a part that leans on
        # close snapshots, and overstates what any other part adds to that one.
        leaning = not spacing.far_apart and any(x.model.needs().snapshots for x in self.parts)
        if error > _WORTHWHILE * part.errors.nrmse() and not (leaning or keep_these):
            return _Choice.of(part)
        if self.held.resolves_time and self._share_left_by(blends) > _WORTHWHILE:
            return self
        return both

    def _share_left_by(self, blends: dict[str, Blend]) -> float:
        """Return the least share of a variable's error that a further blend leaves at real gaps."""
        shares = []
        for name, blend in blends.items():
            alone = blend.first_gain * self.std_by_phase[name]
            together = blend.weigh(alone, blend.second_error)[1]
            shares.append(np.linalg.norm(together) / np.linalg.norm(alone) if alone.any() else 1.0)
        return float(min(shares))

    def expected_nrmse(self, activity: Activity | None, unseen: float) -> tuple[float, ...]:
        """Return the NRMSE to expect of each variable, by the calibrated error bar."""
        errors = []
        for name, variance in self.errors.variances.items():
            if unseen:  # The snapshots then show only a part of the flow's variance.
                variance = variance + unseen * np.nanvar(self.errors.snapshots[name]) * (
                    variance > 0
                )
            factor = activity.usual(name) if activity else 1.0
            errors.append(expected_nrmse(self.std_by_phase[name], variance, factor))
        return tuple(errors)
