"""Fitting the parts of `Auto`, each through what any method offers."""

import dataclasses
import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.data.geometry import Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Method, Model, fit_part, retimed, seen_by
from jaxfusion.methods.calibration import HeldOutErrors, expected_nrmse
from jaxfusion.methods.contract import Arrays, Data, Needs, Setup
from jaxfusion.methods.held_out import Fields, HeldOut, at_usual_phases


@pytree(tag="jaxfusion.WithErrorMap")
class WithErrorMap(Model):
    """A model with no error bar of its own, given its rms error (*space) at held-out snapshots."""

    model: Model
    errors: dict[str, Array]

    def needs(self) -> Needs:
        return dataclasses.replace(self.model.needs(), has_std=True)

    def plan(self, window: Window) -> object:
        return self.model.plan(window)

    def estimate(self, data: Data, plan: object) -> tuple[Arrays, Arrays]:
        mean, _ = self.model.estimate(data, plan)
        return mean, {
            name: jnp.broadcast_to(self.errors[name], x.shape) for name, x in mean.items()
        }

    def std_by_phase(self, measured: Measurements) -> dict[str, np.ndarray]:
        return {name: np.asarray(error)[None] for name, error in self.errors.items()}


@dataclasses.dataclass(frozen=True, eq=False)
class Part:
    """A part that has been fitted.

    Attributes:
        method: its method.
        model: its model, prepared for the record.
        held: its estimates of all the snapshots that were asked for.
        errors: its errors at those that `Auto` decides by.
        measured: the record.
    """

    method: Method
    model: Model
    held: HeldOut
    errors: HeldOutErrors
    measured: Measurements

    @functools.cached_property
    def std_by_phase(self) -> Fields:
        """The error bar (phase, *space) of each variable, at `PHASES` even phases."""
        return at_usual_phases(self.model.std_by_phase(self.measured))

    @property
    def least_nrmse(self) -> float:
        """The NRMSE that it is known to reach: at the real gaps if its error bar can tell."""
        errors = self.errors
        if not errors.held.resolves_time:
            return errors.nrmse()
        each = [
            expected_nrmse(self.std_by_phase[name], variance, errors.variance_factor(name))
            for name, variance in errors.variances.items()
        ]
        return float(np.sqrt(np.mean(np.square(each))))


def fit_parts(
    methods: Sequence[Method],
    measured: Measurements,
    setup: Setup,
    blank: HeldOutErrors,
    indices: np.ndarray,
    aliased: bool,
) -> list[Part]:
    """Fit the most promising methods first, and skip one that could not beat those.

    Args:
        methods: the parts to try. One that refuses the record is left out, with a warning.
        measured: the record.
        setup: its rig and clocks.
        blank: the snapshots to decide by, with no estimates yet.
        indices: those snapshots, and any others to estimate.
        aliased: whether the snapshots alias the flow, so that no error bar is trusted between them.
    """
    floors = [method.least_nrmse(seen_by(method, measured, setup), setup) for method in methods]
    parts: dict[int, Part] = {}
    refusals = []
    for number in np.argsort(floors, kind="stable"):
        if floors[number] and any(part.least_nrmse <= floors[number] for part in parts.values()):
            break
        try:
            parts[number] = _fitted(methods[number], measured, setup, blank, indices, aliased)
        except InputError as refusal:
            refusals.append((methods[number].name, refusal))
    if not parts:
        raise refusals[0][1]
    for name, reason in refusals:
        warn(f"going on without {name}: {reason}")
    # A blend holds back the error bar of its first estimate, so those that lean on the most
    # snapshots come first.
    return sorted((parts[n] for n in sorted(parts)), key=lambda x: -x.model.needs().snapshot_halo)


def _fitted(
    method: Method,
    measured: Measurements,
    setup: Setup,
    blank: HeldOutErrors,
    indices: np.ndarray,
    aliased: bool,
) -> Part:
    model, held = fit_part(method, measured, setup, indices)
    model = retimed(model, setup.clocks)
    if lacking := sorted({*setup.rig.variables} - {*model.needs().outputs}):
        raise InputError(f"{method.name!r} does not estimate {', '.join(lacking)}.")
    for name, mean in held.mean.items():
        if not np.isfinite(
            mean[:, ~setup.rig.masks.get(name, np.zeros(mean.shape[1:], bool))]
        ).all():
            raise InputError(f"{method.name!r} gives NaN or infinite values of {name!r}.")
    held = dataclasses.replace(held, resolves_time=held.resolves_time and not aliased)
    if not held.std:
        errors = blank.beside(held.at(blank.held.indices))
        maps = {name: np.sqrt(np.square(errors.error(name)).mean(0)) for name in held.mean}
        std = {name: np.broadcast_to(maps[name], x.shape) for name, x in held.mean.items()}
        model = WithErrorMap(model.setup, model, dict(maps))
        held = dataclasses.replace(held, std=std)
    return Part(method, model, held, blank.beside(held.at(blank.held.indices)), measured)
