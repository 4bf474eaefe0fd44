"""A model that derives quantities from another's velocity. See `docs/pressure.md`."""

import dataclasses
import functools
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.geometry import Window
from jaxfusion.methods.base import Model, retimed
from jaxfusion.methods.contract import Arrays, Data, Needs
from jaxfusion.methods.derived.ensemble import Ensemble
from jaxfusion.methods.derived.timing import HALO, PressurePlan, Timeline
from jaxfusion.physics.grid import Grid, Vector
from jaxfusion.physics.pressure import Pressure
from jaxfusion.physics.quantities import local_quantities
from jaxfusion.physics.smoothing import smoothed

REALISATIONS = 6
"""Each costs about as much as the estimate. Variances are also pooled over nodes or instants."""
_POOLING = 3
"""A variance from so few is noisy, so it is averaged with its neighbours' this many times."""
_LEAST_GAIN = 0.5
"""An error that obeys the equations leaves no residual, so a small one narrows only so far."""


@pytree
class LearnedPressure:
    """What a stretch of the estimate has shown of its pressure.

    Attributes:
        pressure: the momentum equation, and the weights of its integral.
        smoothing: the coefficients of the filter.
        out_of_plane: the variance (*space) of the error that a plane cannot see.
        density: the factor on the result.
        crossing_time: the time that the flow takes to cross a node, in the record's units.
    """

    pressure: Pressure
    smoothing: Array
    out_of_plane: Array
    density: float = static()
    crossing_time: float = static()

    def integral(self, gradient: Vector, plan: PressurePlan) -> tuple[jax.Array, jax.Array]:
        """Return the filtered pressure, and the sum (tick,) of the squares that it leaves."""
        values = self.pressure.integrator(gradient)
        _, residual = self.pressure.integrator.unexplained(gradient, values)
        return smoothed(self.pressure, values, self.smoothing, plan.filters), residual

    def gradient(self, velocity: Vector, plan: PressurePlan) -> Vector:
        """Return ∇p / ρ from the velocity at the ticks."""
        return self.pressure.gradient(velocity, [plan.rate.apply(part) for part in velocity])


@pytree
class DerivedPlan:
    """The plans of the base and of its realisations, and the rows to write of what they give."""

    base: object
    draws: object
    outputs: Array
    pressure: PressurePlan | None


class _Moments(NamedTuple):
    """Means over realisations u + d, of the terms that are quadratic in their departure d.

    Attributes:
        squares: the squared change of each quantity.
        q: Q(d).
        advection: (d·∇) d.
        residual: the sum (tick,) of the squares that no pressure explains of the gradient's change.
    """

    squares: Arrays
    q: jax.Array | None
    advection: Vector | None
    residual: jax.Array | None


@pytree
class Derived(Model):
    """The estimate of another model, with the posterior mean and error bar of derived quantities.

    Attributes:
        base: the model of the velocity. It runs at the instants of a `Timeline`.
        grid: the derivatives.
        learned_pressure: what pressure needs, or None if it is not asked for.
        draws: realisations of the base, or None if it has none.
        names: the datasets to add.
    """

    base: Model
    grid: Grid
    learned_pressure: LearnedPressure | None
    draws: Ensemble | None
    names: tuple[str, ...] = static()

    @functools.cached_property
    def _timeline(self) -> Timeline | None:
        learned = self.learned_pressure
        return Timeline.of(self.setup.clocks, learned.crossing_time) if learned else None

    def prepare(self) -> Self:
        clocks = self.setup.clocks
        if self._timeline:
            clocks = dataclasses.replace(clocks, output=self._timeline.times)
        prepared = dataclasses.replace(self, base=retimed(self.base, clocks))
        return prepared.with_draws() if self.draws else prepared

    def with_draws(self) -> Self:
        """Return the prepared model with realisations of its base, which give the error bars."""
        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), REALISATIONS)
        return dataclasses.replace(self, draws=Ensemble.of(self.base, keys))

    def needs(self) -> Needs:
        own = self.base.needs()
        needs = own | self.draws.first.needs() if self.draws else own
        reach = self._timeline.reach if self._timeline else 0.0
        frames = self.setup.clocks.snapshots
        spanned = np.searchsorted(frames, frames + reach) - np.arange(len(frames))
        growth = len(self._timeline.times) / len(self._timeline.outputs) if self._timeline else 1
        return dataclasses.replace(
            needs,
            outputs=[*own.outputs, *self.names],
            snapshot_halo=needs.snapshot_halo + int(spanned.max(initial=0)),
            time_halo=needs.time_halo + reach,
            has_std=self.draws is not None,
            footprint=own.footprint * growth,
            fewest_instants=math.ceil(
                max(needs.fewest_instants, 2 * HALO if reach else 1) / growth
            ),
            seconds=own.seconds * growth * (1 + REALISATIONS * bool(self.draws)),
        )

    def plan(self, window: Window) -> DerivedPlan:
        outputs, pressure = np.arange(window.output.stop - window.output.start), None
        if timeline := self._timeline:
            run, flow = timeline.run(window.output), self.grid.flow
            outputs = timeline.outputs[window.output] - run.start
            pressure = timeline.plan(window.output, flow.shape, flow.time_scale)
            window = dataclasses.replace(window, output=run)
        draws = self.draws and self.draws.first.plan(window)
        return DerivedPlan(self.base.plan(window), draws, outputs, pressure)

    def estimate(self, data: Data, plan: DerivedPlan) -> tuple[Arrays, Arrays]:
        mean, std = self.base.estimate(data, plan.base)
        velocity = self.grid.velocity(mean)
        mean, std = ({k: x[plan.outputs] for k, x in part.items()} for part in (mean, std))
        found = local_quantities(self.grid, [part[plan.outputs] for part in velocity], self.names)
        moments = self._moments(data, plan, velocity, found) if self.draws else None
        variances = {}
        if moments:
            variances = {name: self.grid.blurred(moments.squares[name], _POOLING) for name in found}
            found |= {} if moments.q is None else {"q": found["q"] + moments.q}
        if plan.pressure:
            found["pressure"], variances["pressure"] = self._pressure(velocity, moments, plan)
        if not moments:
            return mean | found, {}
        return mean | found, std | {name: _root(values) for name, values in variances.items()}

    def _moments(self, data: Data, plan: DerivedPlan, mean: Vector, found: Arrays) -> _Moments:
        assert self.draws
        grid, learned, timing = self.grid, self.learned_pressure, plan.pressure
        at_ticks = [part[timing.ticks] for part in mean] if timing else []
        usual = learned.gradient(at_ticks, timing) if learned and timing else []

        def moments_of(draw: Model) -> _Moments:
            whole = grid.velocity(draw.estimate(data, plan.draws)[0])
            departure = [ours - theirs for ours, theirs in zip(whole, mean, strict=True)]
            own = local_quantities(grid, [part[plan.outputs] for part in whole], self.names)
            squares = {name: (values - found[name]) ** 2 for name, values in own.items()}
            q = grid.q_criterion([x[plan.outputs] for x in departure]) if "q" in own else None
            if not (learned and timing):
                return _Moments(squares, q, None, None)
            gradient = learned.gradient([part[timing.ticks] for part in whole], timing)
            change = [ours - theirs for ours, theirs in zip(gradient, usual, strict=True)]
            values, residual = learned.integral(change, timing)
            advection = grid.advection([part[timing.ticks] for part in departure])
            return _Moments(squares | {"pressure": values**2}, q, advection, residual)

        return self.draws.mean(moments_of)

    def _pressure(
        self, velocity: Vector, moments: _Moments | None, plan: DerivedPlan
    ) -> tuple[jax.Array, jax.Array]:
        """The posterior mean of the pressure at the output instants, and its variance."""
        learned, timing = self.learned_pressure, plan.pressure
        assert learned and timing
        gradient = learned.gradient([part[timing.ticks] for part in velocity], timing)
        if moments and moments.advection:
            gradient = [ours - more for ours, more in zip(gradient, moments.advection, strict=True)]
        values, residual = learned.integral(gradient, timing)
        variance = jnp.zeros_like(values)
        if moments and moments.residual is not None:
            # The true flow leaves no residual, so the estimate's is that of its own error.
            ours, theirs = map(timing.filters.pooled, (residual, moments.residual))
            gain = jnp.maximum(ours / jnp.where(theirs > 0, theirs, jnp.inf), _LEAST_GAIN)
            spread = timing.filters.pooled(moments.squares["pressure"])
            variance = gain.reshape(-1, *[1] * (values.ndim - 1)) * spread
        variance = jnp.maximum(timing.reading(variance), 0) + learned.out_of_plane
        return learned.density * timing.reading(values), learned.density**2 * variance


def _root(variance: jax.Array) -> jax.Array:
    """A square root whose gradient is finite at zero."""
    return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
