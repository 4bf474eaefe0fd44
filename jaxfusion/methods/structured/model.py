"""ẑ = a + Σt (Σt + Σs)⁻¹ (b − a), with each Σ = D^½ R D^½."""

import dataclasses
import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.cost import fusion_cost
from jaxfusion.covariances import Scaled
from jaxfusion.data.axes import typical_step
from jaxfusion.data.geometry import Clocks, Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Method
from jaxfusion.methods.contract import Arrays, Data, Needs, Setup
from jaxfusion.methods.diagonal import DiagonalFusion, DiagonalModel, FusionPlan
from jaxfusion.methods.splines import spline_halo, time_spline
from jaxfusion.methods.structured.correlation import Separable, gaussian_taps
from jaxfusion.methods.structured.lengths import microscales
from jaxfusion.methods.structured.ticks import tick_step, ticks
from jaxfusion.methods.variances import OUTSIDE_LAGS, Phases
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.sampling import resampling
from jaxfusion.solvers import conjugate_gradients

STRENGTH = 0.5
"""The correlated share of each factor of R. The rest is the identity, which keeps CG quick."""
STRONGEST = 0.9
TOLERANCE = {"float32": 2e-2, "float64": 1e-6}
"""Of the solve, relative to b − a. The solver aims ten times lower."""
FOOTPRINT = 1.8
"""Blocks are so much smaller than usual, as the solve holds some twenty copies of its field."""


@dataclasses.dataclass(frozen=True)
class StructuredFusion(Method):
    """The fusion of Nguyen et al. (2015), with errors that are correlated in time and space.

    Attributes:
        strength: the correlated share of each factor of R, from 0 to 0.9.
    """

    strength: float = dataclasses.field(default=STRENGTH, kw_only=True)

    name = "structured"

    def fit(self, measured: Measurements, setup: Setup) -> "StructuredModel":
        strength = self.strength
        if not isinstance(strength, numbers.Real) or not 0 <= strength <= STRONGEST:
            raise InputError(f"the strength is {strength!r}. Give one from 0 to {STRONGEST}.")
        diagonal = DiagonalFusion().fit(measured, setup)
        lengths = {
            name: microscales(
                measured.snapshots[name],
                measured.probes[name],
                np.asarray(diagonal.time_variances[name]),
                np.asarray(diagonal.space_variances[name]),
            )
            for name in diagonal.splines
        }
        clocks, axes = setup.clocks.regularised, setup.rig.axes
        step = tick_step(clocks, min(along[0] for along in lengths.values()))
        to_ticks = np.array([typical_step(clocks.probes) / step, *[1] * len(axes)])
        taps = {name: gaussian_taps(lengths[name] * to_ticks, strength, axes) for name in lengths}
        return StructuredModel(**vars(diagonal), correlations=taps, step=step)


@pytree
class StructuredPlan(FusionPlan):
    on_ticks: FusionPlan
    to_output: Stencil


@pytree(tag="jaxfusion.StructuredModel")
class StructuredModel(DiagonalModel):
    """The diagonal estimate, plus what correlation adds to it.

    Attributes:
        correlations: for each variable, the taps of R along time and each axis.
        step: the time between the ticks that the solve runs on.
    """

    correlations: dict[str, tuple[Array, ...]] = dataclasses.field(default_factory=dict)
    step: float = static(default=0.0)

    def needs(self) -> Needs:
        reach = max(len(in_time) for in_time, *_ in self.correlations.values())
        time, output = (2 * reach + 2) * self.step, self.setup.clocks.output
        solved = np.ptp(output) / self.step + 1  # A sparse output still solves on every tick.
        return dataclasses.replace(
            super().needs(),
            snapshot_halo=spline_halo() + math.ceil(time / self.period) + 1,
            time_halo=time,
            footprint=FOOTPRINT * max(1, solved / len(output)),
        )

    def plan(self, window: Window) -> StructuredPlan:
        clocks = self.setup.times(window)
        plan = super().plan(window)
        solved = Clocks(clocks.snapshots, clocks.probes, ticks(clocks, self.step))
        count = len(next(iter(self.time_variances.values()))) - len(OUTSIDE_LAGS)
        on_ticks = FusionPlan(
            time_spline(solved),
            resampling(clocks.probes, solved.output),
            Phases.of(solved, self.period, count),
        )
        to_output = resampling(solved.output, clocks.output)
        return StructuredPlan(plan.in_time, plan.probes, plan.phases, on_ticks, to_output)

    def estimate(self, data: Data, plan: FusionPlan) -> tuple[Arrays, Arrays]:
        assert isinstance(plan, StructuredPlan)
        fused, _ = super().estimate(data, plan)
        for name in self.correlations:
            gain = self._correction(name, data.snapshots[name], data.probes[name], plan.on_ticks)
            fused[name] += plan.to_output(gain)
        return fused, {}

    def _correction(
        self, name: str, snapshots: jax.Array, probes: jax.Array, plan: FusionPlan
    ) -> jax.Array:
        """The structured estimate less the diagonal one. It is zero at every measurement."""
        gap = self.splines[name](plan.probes(probes)) - plan.in_time(snapshots)
        in_time, in_space = self._variances(name, plan.phases, gap.dtype)

        # Where both sources are nearly exact, their gap is sensor noise. Correlation would
        # magnify it into the neighbours, so such points take no part.
        table = jnp.asarray(self.time_variances[name], gap.dtype)
        usual = table[: -len(OUTSIDE_LAGS)].mean(0)
        informative = in_time + in_space > 1e-2 * usual
        variances = [jnp.where(informative & (v > 1e-8 * usual), v, 0) for v in (in_time, in_space)]

        periodic = (False, *(axis.period is not None for axis in self.setup.rig.axes))
        correlation = Separable(self.correlations[name], periodic, gap.shape)
        cost = fusion_cost(jnp.zeros_like(gap), gap, *(Scaled(v, correlation) for v in variances))
        solution = conjugate_gradients(cost, tolerance=TOLERANCE[gap.dtype.name])
        free = (variances[0] > 0) & (variances[1] > 0)
        weight = in_time / jnp.where(free, in_time + in_space, 1)
        return jnp.where(free, solution.value - weight * gap, 0)
