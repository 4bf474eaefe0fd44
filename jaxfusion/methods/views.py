"""One model of several fields of view, which were measured in turn with the same sensors.

Each view has a model of the sensors alone. Where views overlap, the weights w fall to zero towards
each view's edge, and mean = Σ w·mean, std = Σ w·std. The standard deviations add, and not the
variances, since all views miss the same part of the flow: that which the sensors do not explain.
"""

import dataclasses
import functools
import operator
from typing import Any, Self

import jax
import jax.numpy as jnp

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.geometry import Window
from jaxfusion.methods.base import Model
from jaxfusion.methods.contract import Arrays, Data, Needs, flags_of


@pytree(tag="jaxfusion.ViewsModel")
class ViewsModel(Model):
    """A model of each field of view, and their blend on the union of the views.

    Attributes:
        views: the models, each on its own part of the grid.
        weights: for each view, the weight (*its space) of each variable.
        corners: the node of the whole grid at which each view begins.
        draws: a realisation of each view, or none for the posterior mean.
    """

    views: tuple[Model, ...]
    weights: tuple[dict[str, Array], ...]
    corners: tuple[tuple[int, ...], ...] = static()
    draws: tuple[Model, ...] = ()

    def attributes(self) -> dict[str, str]:
        return {"choice": f"a regression for each of {len(self.views)} fields of view"}

    def needs(self) -> Needs:
        return functools.reduce(operator.or_, (part.needs() for part in self.views + self.draws))

    def realisation(self, key: jax.Array) -> Self:
        pairs = zip(self.views, jax.random.split(key, len(self.views)), strict=True)
        return dataclasses.replace(self, draws=tuple(view.realisation(own) for view, own in pairs))

    def plan(self, window: Window) -> tuple[list[Any], list[Any]]:
        return [x.plan(window) for x in self.views], [x.plan(window) for x in self.draws]

    def estimate(self, data: Data, plan: tuple[list[Any], list[Any]]) -> tuple[Arrays, Arrays]:
        found, drawn = (
            [part.estimate(data, own) for part, own in zip(parts, plans, strict=True)]
            for parts, plans in zip((self.views, self.draws), plan, strict=True)
        )
        mean, std = flags_of(*(own for own, _ in found)), {}
        for name in self.setup.rig.variables:
            mean[name] = self._blended(name, [own[name] for own, _ in found])
            std[name] = self._blended(name, [own[name] for _, own in found])
            if drawn:  # The views are drawn independently, so their blend is scaled to the bar.
                departure = self._blended(name, [own[name] for own, _ in drawn]) - mean[name]
                variance = self._blended(name, [own[name] for _, own in found], power=2)
                mean[name] += departure * std[name] / jnp.sqrt(jnp.where(variance > 0, variance, 1))
        return mean, std

    def _blended(self, name: str, fields: list[jax.Array], power: int = 1) -> jax.Array:
        """Σ (weight · field) ** power on the whole grid, of a field (time, *space) a view."""
        total = jnp.zeros((len(fields[0]), *self.setup.rig.shape), fields[0].dtype)
        for field, weights, corner in zip(fields, self.weights, self.corners, strict=True):
            box = (slice(at, at + size) for at, size in zip(corner, field.shape[1:], strict=True))
            total = total.at[:, *box].add((weights[name] * field) ** power)
        return total
