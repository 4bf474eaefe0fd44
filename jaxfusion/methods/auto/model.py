"""What the method "auto" learns, and draws from its posterior."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import pytree, static
from jaxfusion.cost import Cost
from jaxfusion.data.geometry import Window
from jaxfusion.kernels import Kernel
from jaxfusion.methods.auto.activity import Activity, probe_roughness
from jaxfusion.methods.auto.blending import Blend
from jaxfusion.methods.base import Model
from jaxfusion.methods.contract import Arrays, Data, Needs
from jaxfusion.methods.histories import kinds, planned, side_by_side
from jaxfusion.methods.kriging import KrigingModel
from jaxfusion.methods.regression import RegressionModel
from jaxfusion.operators.delays import DelayEmbedding


class Plan(NamedTuple):
    """The plan of each part, and what reads the probes around each instant."""

    parts: dict[str, Any]
    probes: DelayEmbedding | None


class _Posterior(NamedTuple):
    """The result, and for each part its mean, its deviation and its weight, all by variable."""

    mean: Arrays
    std: Arrays
    parts: dict[str, tuple[Arrays, Arrays, dict[str, Any]]]


@pytree(tag="jaxfusion.AutoModel")
class AutoModel(Model):
    """Kriging, a regression or a blend of the two, with an error bar that follows the instant.

    Attributes:
        kriging: that part, or None if it added nothing.
        regression: likewise.
        blends: if there are both, how to weigh them for each variable.
        activity: the factor on the error bar, or None if no snapshot could be held out.
        errors: the NRMSE to expect of each variable.
    """

    kriging: KrigingModel | None
    regression: RegressionModel | None
    blends: dict[str, Blend]
    activity: Activity | None
    errors: tuple[float, ...] = static(default=())

    @property
    def parts(self) -> dict[str, Model]:
        """The models that it chose, under "kriging" and "regression"."""
        both = {"kriging": self.kriging, "regression": self.regression}
        return {name: part for name, part in both.items() if part is not None}

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        """The kernel that kriging learned for each region, or none if it has no kriging."""
        return self.kriging.kernels if self.kriging else ()

    @property
    def expected_nrmse(self) -> dict[str, float]:
        """The NRMSE to expect of each variable, by its error bar."""
        return dict(zip(self.setup.rig.variables, self.errors, strict=True))

    def attributes(self) -> dict[str, str]:
        chosen = "a blend of kriging and regression" if self.blends else next(iter(self.parts))
        errors = ", ".join(f"{error:.2f} for {name}" for name, error in self.expected_nrmse.items())
        if not kinds(self.setup.rig):
            errors += ", or more: with no sensors, motion faster than the snapshots goes unseen"
        return {"choice": f"{chosen}; expect an NRMSE of about {errors}"}

    def needs(self) -> Needs:
        needs, *others = (part.needs() for part in self.parts.values())
        for other in others:
            needs |= other
        reach = self.activity.delays[-1] if self.activity else 0.0
        return dataclasses.replace(needs, time_halo=max(needs.time_halo, reach))

    def plan(self, window: Window) -> Plan:
        plans, probes = {name: part.plan(window) for name, part in self.parts.items()}, None
        if self.activity and self.activity.step:
            times = self.setup.times(window)
            wanted = times.output[:, None] + self.activity.delays
            probes = planned(self.setup, "probes", times, wanted)
        return Plan(plans, probes)

    def estimate(self, data: Data, plan: Plan) -> tuple[Arrays, Arrays]:
        return _posterior(self, data, plan)[:2]

    def realisation(self, key: jax.Array) -> Model:
        if self.activity is None and not self.blends:
            return next(iter(self.parts.values())).realisation(key)
        keys = dict(zip(("kriging", "regression"), jax.random.split(key), strict=True))
        draws = {name: part.realisation(keys[name]) for name, part in self.parts.items()}
        return Realisation(self.setup, dataclasses.replace(self, kriging=None), draws)

    def cost(
        self, snapshots: Mapping[str, Any], probes: Mapping[str, Any] | None = None
    ) -> dict[str, Cost]:
        if self.kriging is None or self.regression is not None:
            raise InputError(
                "this 'auto' model draws on a regression, which states no cost. "
                "Use the method 'kriging'."
            )
        return self.kriging.cost(snapshots, probes)


@pytree
class Realisation(Model):
    """The mean, plus the parts' own departures from theirs, blended and scaled to the error bar.

    Attributes:
        rest: the model but for its kriging, whose weights are large and are in its draw already.
        draws: a realisation of each part.
    """

    rest: AutoModel
    draws: dict[str, Any]

    @property
    def model(self) -> AutoModel:
        kriging = self.draws["kriging"].model if "kriging" in self.draws else None
        return dataclasses.replace(self.rest, kriging=kriging)

    def needs(self) -> Needs:
        needs = self.model.needs()
        drawn = [draw.needs() for draw in self.draws.values()]
        for other in drawn:
            needs |= other
        return dataclasses.replace(needs, has_std=False)

    def plan(self, window: Window) -> tuple[Plan, dict[str, Any]]:
        return self.model.plan(window), {name: x.plan(window) for name, x in self.draws.items()}

    def estimate(self, data: Data, plan: tuple[Plan, dict[str, Any]]) -> tuple[Arrays, Arrays]:
        mean, std, parts = _posterior(self.model, data, plan[0])
        drawn = {kind: draw.estimate(data, plan[1][kind])[0] for kind, draw in self.draws.items()}
        for name in mean:
            unit = jnp.where(std[name] > 0, std[name], 1)
            departure = variance = jnp.zeros_like(unit)
            for kind, (own_mean, own_std, weight) in parts.items():
                departure += weight[name] * (drawn[kind][name] - own_mean[name])
                variance += (weight[name] * own_std[name] / unit) ** 2
            mean[name] += departure * jax.lax.rsqrt(jnp.where(variance > 0, variance, 1))
        return mean, {}


def _posterior(model: AutoModel, data: Data, plan: Plan) -> _Posterior:
    found = {kind: part.estimate(data, plan.parts[kind]) for kind, part in model.parts.items()}
    mean, std = map(dict, next(iter(found.values())))
    weights: dict[str, dict[str, Any]] = {kind: dict.fromkeys(mean, 1.0) for kind in found}
    for name, blend in model.blends.items():
        other_mean, other_std = (arrays[name] for arrays in found["regression"])
        weight, std[name] = blend(std[name], other_std)
        mean[name] += weight * (other_mean - mean[name])
        weights["kriging"][name], weights["regression"][name] = 1 - weight, weight
    if model.activity:
        roughness = None
        if plan.probes:
            wires = side_by_side(data, model.setup.rig, "probes")
            roughness = probe_roughness(wires, plan.probes.apply)
        with jax.default_matmul_precision("highest"):
            factors = model.activity(mean, roughness)
        std = {name: values * factors[name] for name, values in std.items()}
    return _Posterior(mean, std, {kind: (*found[kind], weights[kind]) for kind in found})
