"""What the method "auto" learns, and draws from its posterior."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.pytrees import pytree, static
from jaxfusion.cost import Cost
from jaxfusion.data.geometry import Clocks, Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.kernels import Kernel
from jaxfusion.methods.activity import Activity, probe_roughness
from jaxfusion.methods.auto.blending import Blend, blended_std
from jaxfusion.methods.base import Model, retimed
from jaxfusion.methods.chunks import in_chunks
from jaxfusion.methods.contract import Arrays, Data, Needs, flags_of, without_flags
from jaxfusion.methods.held_out import Fields, HeldOut, at_usual_phases
from jaxfusion.methods.histories import planned
from jaxfusion.operators.delays import DelayEmbedding
from jaxfusion.statistics.sensors import kinds, side_by_side

Estimate = tuple[Arrays, Arrays]


class AutoPlan(NamedTuple):
    """The plan of each part, and the operator that reads the probes around each instant."""

    parts: tuple[Any, ...]
    probes: DelayEmbedding | None


@pytree(tag="jaxfusion.AutoModel")
class AutoModel(Model):
    """A blend of some models, with an error bar that follows the instant.

    Attributes:
        models: the parts that were kept.
        blends: for each part after the first, how to weigh it against the blend of those before.
        activity: the factor on the error bar, or None if too few snapshots could be held out.
        errors: the NRMSE to expect of each variable.
        streams: which split of a random key each part draws with, or -1 if it has no realisations.
        cautions: the caveats of the record, beside those of the parts.
    """

    models: tuple[Model, ...]
    blends: tuple[dict[str, Blend], ...]
    activity: Activity | None
    errors: tuple[float, ...] = static()
    streams: tuple[int, ...] = static()
    cautions: tuple[str, ...] = static(default=())

    @property
    def parts(self) -> dict[str, Model]:
        """The models that it chose, by the names of their methods. A repeated name is numbered."""
        parts: dict[str, Model] = {}
        for place, model in enumerate(self.models, 1):
            count = [other.method for other in self.models[:place]].count(model.method)
            parts[model.method + f" {count}" * (count > 1)] = model
        return parts

    @property
    def kriging(self) -> Any:
        """The part of that name, or None."""
        return self.parts.get("kriging")

    @property
    def regression(self) -> Any:
        """The part of that name, or None."""
        return self.parts.get("regression")

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        """The kernel that kriging learned for each region, or none if it has no kriging."""
        return self.kriging.kernels if self.kriging else ()

    @property
    def expected_nrmse(self) -> dict[str, float]:
        """The NRMSE to expect of each variable, by its error bar."""
        return dict(zip(self.setup.rig.variables, self.errors, strict=True))

    def attributes(self) -> dict[str, str]:
        *others, last = self.parts
        chosen = f"a blend of {', '.join(others)} and {last}" if others else last
        errors = ", ".join(f"{error:.2f} for {name}" for name, error in self.expected_nrmse.items())
        if not kinds(self.setup.rig):
            errors += ", or more: with no sensors, motion faster than the snapshots goes unseen"
        return {"choice": f"{chosen}; expect an NRMSE of about {errors}"}

    def caveats(self) -> tuple[str, ...]:
        return self.cautions

    def held_out(self, measured: Measurements, indices: np.ndarray) -> HeldOut:
        if self.blends:
            return super().held_out(measured, indices)
        held = self.models[0].held_out(measured, indices)
        return dataclasses.replace(held, std=self._calibrated(held.std))

    def needs(self) -> Needs:
        needs = functools.reduce(operator.or_, (model.needs() for model in self.models))
        if self.activity and self.activity.step:
            probed, reach = self.setup.rig.probed, self.activity.delays[-1]
            needs |= Needs((), probes=probed, time_halo=reach, has_std=True, takes_gaps=True)
        return needs

    def std_by_phase(self, measured: Measurements) -> dict[str, np.ndarray]:
        each = [at_usual_phases(model.std_by_phase(measured)) for model in self.models]
        return self._calibrated(blended_std(self.blends, each))

    def _calibrated(self, std: Fields) -> dict[str, np.ndarray]:
        """Multiply an error bar by the factor that the activity gives it on average."""
        return {
            k: x * (self.activity.usual(k) if self.activity else 1) ** 0.5 for k, x in std.items()
        }

    def without_snapshots(self) -> Self:
        return self._of_willing_parts(lambda model: model.without_snapshots(), lambda *_: None)

    def _retimed(self, clocks: Clocks) -> Self:
        def report(model: Model, refusal: InputError) -> None:
            warn(f"going on without {model.method}: {refusal}")

        ready = self._of_willing_parts(lambda model: retimed(model, clocks), report)
        return dataclasses.replace(ready, setup=dataclasses.replace(self.setup, clocks=clocks))

    def _of_willing_parts(
        self, change: Callable[[Model], Model], report: Callable[[Model, InputError], None]
    ) -> Self:
        """Change each part, and leave out those that refuse, unless all do."""
        kept, refusals = {}, []
        for number, model in enumerate(self.models):
            try:
                kept[number] = change(model)
            except InputError as refusal:
                refusals.append((model, refusal))
        if not kept:
            raise refusals[0][1]
        for refused in refusals:
            report(*refused)
        changed = dataclasses.replace(self, models=tuple(kept.values()))
        if refusals:  # The factor on the error bar was that of the whole blend.
            blends = tuple(self.blends[number - 1] for number in list(kept)[1:])
            streams = tuple(self.streams[number] for number in kept)
            changed = dataclasses.replace(changed, blends=blends, activity=None, streams=streams)
        first = changed.models[0]
        reads_less = bool(self.needs().snapshots) and not changed.needs().snapshots
        if (refusals or reads_less) and hasattr(first, "expected_nrmse"):
            changed = dataclasses.replace(changed, errors=tuple(first.expected_nrmse.values()))
        return changed

    def plan(self, window: Window) -> AutoPlan:
        probes = None
        if self.activity and self.activity.step:
            times = self.setup.times(window)
            wanted = times.output[:, None] + self.activity.delays
            probes = planned(self.setup, "probes", times, wanted)
        return AutoPlan(tuple(model.plan(window) for model in self.models), probes)

    def estimate(self, data: Data, plan: AutoPlan) -> Estimate:
        return self.combined(data, plan, None)

    def combined(self, data: Data, plan: AutoPlan, drawn: list[Arrays | None] | None) -> Estimate:
        """Return the blend and its error bar, or with the parts' realisations, one of the blend."""
        pairs = zip(self.models, plan.parts, strict=True)
        found, roughness = [model.estimate(data, own) for model, own in pairs], None
        flags = flags_of(*(mean for mean, _ in found))
        found = [(without_flags(mean), std) for mean, std in found]
        if plan.probes:
            wires = side_by_side(data, self.setup.rig, "probes")
            roughness = probe_roughness(wires, plan.probes.apply)
        size = math.prod(self.setup.rig.shape)
        with jax.default_matmul_precision("highest"):
            mean, std = in_chunks(lambda x: self._blended(*x), (found, roughness, drawn), size)
        return mean | flags, std

    def _blended(
        self, found: list[Estimate], roughness: Any, drawn: list[Arrays | None] | None
    ) -> Estimate:
        mean, std = map(dict, found[0])
        weights: dict[str, list[Any]] = {name: [1.0] for name in mean}
        for blends, (other_mean, other_std) in zip(self.blends, found[1:], strict=True):
            for name, blend in blends.items():
                weight, std[name] = blend(std[name], other_std[name])
                mean[name] += weight * (other_mean[name] - mean[name])
                weights[name] = [*((1 - weight) * earlier for earlier in weights[name]), weight]
        if self.activity:
            factors = self.activity(mean, roughness)
            std = {name: values * factors[name] for name, values in std.items()}
        if drawn is None:
            return mean, std
        # The parts' departures from their own means are blended, and scaled to the error bar.
        for name in mean:
            unit = jnp.where(std[name] > 0, std[name], 1)
            departure = variance = jnp.zeros_like(unit)
            for weight, (own_mean, own_std), draw in zip(weights[name], found, drawn, strict=True):
                if draw is not None:
                    departure += weight * (draw[name] - own_mean[name])
                    variance += (weight * own_std[name] / unit) ** 2
            mean[name] += departure * jax.lax.rsqrt(jnp.where(variance > 0, variance, 1))
        return mean, {}

    def realisation(self, key: jax.Array) -> Model:
        if max(self.streams) < 0 or (self.activity is None and not self.blends):
            return self.models[0].realisation(key)
        keys = jax.random.split(key, max(2, max(self.streams) + 1))
        draws = [
            model.realisation(keys[stream]) if stream >= 0 else None
            for model, stream in zip(self.models, self.streams, strict=True)
        ]
        return AutoRealisation.of(self, draws)

    def cost(
        self, snapshots: Mapping[str, Any], probes: Mapping[str, Any] | None = None
    ) -> dict[str, Cost]:
        if self.blends:
            raise InputError(
                "this 'auto' model is a blend, which states no cost. Use the method 'kriging'."
            )
        return self.models[0].cost(snapshots, probes)


@pytree
class AutoRealisation(Model):
    """One draw from the posterior of an `AutoModel`.

    Attributes:
        model: that model. A part that its own realisation holds is there as that realisation, so
            that its weights are solved for and stored once.
        draws: the realisations of the other parts that have them, by their streams.
    """

    model: AutoModel
    draws: dict[int, Model]

    @classmethod
    def of(cls, model: AutoModel, draws: list[Model | None]) -> Self:
        """Pair a model with a realisation, or None, for each of its parts."""
        held = [draw if draw and draw.drawn_from() else None for draw in draws]
        models = tuple(draw or part for draw, part in zip(held, model.models, strict=True))
        pairs = zip(model.streams, draws, strict=True)
        others = {stream: draw for stream, draw in pairs if draw and not draw.drawn_from()}
        return cls(model.setup, dataclasses.replace(model, models=models), others)

    def drawn_from(self) -> AutoModel:
        models = tuple(part.drawn_from() or part for part in self.model.models)
        return dataclasses.replace(self.model, models=models)

    @property
    def _draws(self) -> list[Model | None]:
        pairs = zip(self.model.models, self.model.streams, strict=True)
        return [part if part.drawn_from() else self.draws.get(stream) for part, stream in pairs]

    def needs(self) -> Needs:
        drawn = (draw.needs() for draw in self._draws if draw)
        needs = functools.reduce(operator.or_, drawn, self.drawn_from().needs())
        return dataclasses.replace(needs, has_std=False)

    def plan(self, window: Window) -> tuple[AutoPlan, list[Any]]:
        return self.drawn_from().plan(window), [x and x.plan(window) for x in self._draws]

    def estimate(self, data: Data, plan: tuple[AutoPlan, list[Any]]) -> Estimate:
        pairs = zip(self._draws, plan[1], strict=True)
        drawn = [draw.estimate(data, own)[0] if draw else None for draw, own in pairs]
        return self.drawn_from().combined(data, plan[0], drawn)
