"""ẑ = a + Σt (Σt + Σs)⁻¹ (b − a), with each Σ = D^½ R D^½."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import pytree, static
from jaxfusion.cost import Cost, fusion_cost
from jaxfusion.covariances import Covariance, Scaled
from jaxfusion.data.axes import ON_TICK
from jaxfusion.data.geometry import Clocks, Window
from jaxfusion.methods.contract import Arrays, Data, Needs
from jaxfusion.methods.diagonal import DiagonalModel, FusionPlan, weighted_mean
from jaxfusion.methods.splines import spline_halo, time_spline
from jaxfusion.methods.structured.clock import solve_times
from jaxfusion.methods.structured.custom import covariance_of
from jaxfusion.methods.structured.separable import Separable
from jaxfusion.methods.structured.solving import correction
from jaxfusion.methods.variances import OUTSIDE_LAGS, Phases
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.base import Shape
from jaxfusion.operators.sampling import resampling

FOOTPRINT = 1.8
"""Blocks are so much smaller than usual, as the solve holds ten to twenty copies of its field."""


@pytree
class StructuredPlan(FusionPlan):
    """A window's plan, the same for the times of the solve, and the way from those to its own."""

    of_solve: FusionPlan
    to_output: Stencil


@pytree(tag="jaxfusion.StructuredModel")
class StructuredModel(DiagonalModel):
    """The diagonal estimate, plus what correlation adds to it.

    Attributes:
        correlations: for each variable, your correlation as it was learned. With the default one,
            the values of R at lags 1, 2, … along time and each axis.
        step: the time between the instants that the solve runs on.
        reach: the halo in such instants, or None with the default correlation.
    """

    correlations: dict[str, Any] = dataclasses.field(default_factory=dict)
    step: float = static(default=0.0)
    reach: int | None = static(default=None)

    def needs(self) -> Needs:
        reach = self.reach
        if reach is None:
            reach = 2 * max(len(in_time) for in_time, *_ in self.correlations.values()) + 2
        time, output = reach * self.step, self.setup.clocks.output
        solved = np.ptp(output) / self.step + 1  # A sparse output still solves at every step.
        return dataclasses.replace(
            super().needs(),
            snapshot_halo=spline_halo() + math.ceil(time / self.period) + 1,
            time_halo=time,
            footprint=FOOTPRINT * max(1, solved / len(output)),
        )

    def plan(self, window: Window) -> StructuredPlan:
        clocks, plan = self.setup.times(window), super().plan(window)
        solved = Clocks(clocks.snapshots, clocks.probes, solve_times(clocks, self.step))
        of_solve = FusionPlan(
            time_spline(solved), resampling(clocks.probes, solved.output), self._phases(solved)
        )
        to_output = resampling(solved.output, clocks.output)
        return StructuredPlan(plan.in_time, plan.probes, plan.phases, of_solve, to_output)

    def estimate(self, data: Data, plan: FusionPlan) -> tuple[Arrays, Arrays]:
        assert isinstance(plan, StructuredPlan)
        fused, _ = super().estimate(data, plan)
        for name in self.correlations:
            fused[name] += plan.to_output(self._correction(name, data, plan.of_solve))
        return fused, {}

    def _correction(self, name: str, data: Data, plan: FusionPlan) -> jax.Array:
        from_space = self.splines[name](plan.probes(data.probes[name]))
        gap = from_space - plan.in_time(data.snapshots[name])
        in_time, in_space, active = self._correlated_variances(name, plan.phases, gap.dtype)
        solution = correction(gap, in_time, in_space, active, self._correlation(name, gap.shape))
        # Compiled code cannot raise an error, but `fuse` refuses NaN.
        return jnp.where(solution.converged, solution.value, jnp.nan)

    def _correlation(self, name: str, shape: Shape) -> Covariance:
        if self.reach is not None:
            return covariance_of(self.correlations[name], shape)
        periodic = (False, *(axis.period is not None for axis in self.setup.rig.axes))
        return Separable(self.correlations[name], periodic, shape)

    def _correlated_variances(
        self, name: str, phases: Phases, dtype: jnp.dtype
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Dt and Ds, and the points (time, *space) that do not keep the diagonal estimate.

        Where both sources are nearly exact their gap is sensor noise, and under a mask it is made
        up. Correlation would magnify either into the neighbours.
        """
        in_time, in_space = self._variances(name, phases, dtype)
        usual = jnp.asarray(self.time_variances[name], dtype)[: -len(OUTSIDE_LAGS)].mean(0)
        in_time, in_space = (jnp.where(x > 1e-8 * usual, x, 0) for x in (in_time, in_space))
        active = in_time + in_space > 1e-2 * usual
        if name in self.setup.rig.masks:
            active &= ~self.setup.rig.masks[name]
        return in_time, in_space, active

    def _cost(self, name: str, from_time: jax.Array, from_space: jax.Array, phases: Phases) -> Cost:
        self._check_solves_at_output()
        correlation = self._correlation(name, from_time.shape)
        if isinstance(correlation, Separable):
            correlation = correlation.as_kronecker()
        *variances, active = self._correlated_variances(name, phases, from_time.dtype)
        kept = weighted_mean(from_time, from_space, *self._variances(name, phases, from_time.dtype))
        a, b = (jnp.where(active, x, kept) for x in (from_time, from_space))
        return fusion_cost(a, b, *(Scaled(active * x, correlation) for x in variances))

    def _check_solves_at_output(self) -> None:
        clocks = self.setup.clocks.regularised
        solved = solve_times(clocks, self.step)
        same = solved.shape == clocks.output.shape
        if not same or abs(solved - clocks.output).max() > ON_TICK * self.step:
            first, last = solved[[0, -1]] + self.setup.clocks.snapshots[0]
            raise InputError(
                f"this model solves at {len(solved)} instants from {first:.12g} to {last:.12g}, "
                "and interpolates to its output, which is then the minimum of no cost. "
                "Fit it with those instants as times=."
            )
