"""The paper's estimate, with diagonal covariances."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import chex
import jax
import jax.numpy as jnp

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.cost import Cost, Term, fusion_cost
from jaxfusion.covariances import Diagonal
from jaxfusion.data.geometry import Clocks, Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Method, Model
from jaxfusion.methods.contract import Arrays, Data, Needs, Setup, checked_data
from jaxfusion.methods.masks import filled
from jaxfusion.methods.splines import (
    ProbeSpline,
    probe_reading,
    space_splines,
    spline_halo,
    time_spline,
)
from jaxfusion.methods.variances import OUTSIDE_LAGS, Phases, space_variance, time_variance
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.interpolation import HermiteSpline, spline_interpolation


@dataclasses.dataclass(frozen=True)
class DiagonalFusion(Method):
    """The Bayesian fusion of Nguyen et al. (2015), with diagonal covariances.

    ẑ = (σs² a + σt² b) / (σt² + σs²) weighs the spline in time a against the spline in space b,
    point by point, by the variances of their errors. The probes must stand on a lattice. It has no
    options, and gives no error bar.
    """

    name = "diagonal"

    def fit(self, measured: Measurements, setup: Setup) -> "DiagonalModel":
        splines = space_splines(measured, setup, setup.method, "takes from the time spline")
        in_space, in_time = {}, {}
        for name, spline in splines.items():
            in_space[name] = space_variance(measured.snapshots[name], spline, setup, name)
            in_time[name] = time_variance(
                measured.probes[name], spline.lattice, setup, setup.method, name
            )
        return DiagonalModel(setup, splines, dict(in_space), dict(in_time), setup.clocks.period)


@pytree
class FusionPlan:
    """For a window: I_t, what reads the probes at its times, and where those lie in a period."""

    in_time: HermiteSpline
    probes: Stencil
    phases: Phases


@pytree(tag="jaxfusion.DiagonalModel")
class DiagonalModel(Model):
    """ẑ = (1 − w) a + w b, with a = I_t x, b = I_s y and w = σt² / (σt² + σs²).

    Attributes:
        splines: I_s, for each variable that has probes.
        space_variances: σs², (*space).
        time_variances: σt² as a table (row, *space), with a row for each phase of the period.
        period: the time between snapshots that the table is for.
    """

    splines: dict[str, ProbeSpline]
    space_variances: dict[str, Array]
    time_variances: dict[str, Array]
    period: float = static()

    def needs(self) -> Needs:
        return dataclasses.replace(super().needs(), snapshot_halo=spline_halo())

    def plan(self, window: Window) -> FusionPlan:
        clocks = self.setup.times(window)
        return FusionPlan(
            time_spline(clocks), probe_reading(clocks, self.method), self._phases(clocks)
        )

    def estimate(self, data: Data, plan: FusionPlan) -> tuple[Arrays, Arrays]:
        fused = {}
        for name, values in data.snapshots.items():
            fused[name] = from_time = plan.in_time(values)
            if name in self.splines:
                from_space = self.splines[name](plan.probes(data.probes[name]))
                in_time, in_space = self._variances(name, plan.phases, values.dtype)
                fused[name] = weighted_mean(from_time, from_space, in_time, in_space)
        return fused, {}

    def cost(
        self, snapshots: Mapping[str, Any], probes: Mapping[str, Any] | None = None
    ) -> dict[str, Cost]:
        """State C(z) = ½ ‖z − a‖²_Σt + ½ ‖z − b‖²_Σs (Nguyen et al. 2015). Its minimum is the mean.

        The splines a and b are made from `jaxfusion.operators`, and not as the model makes them.
        A variable with no probes has the first term alone. Under a permanent mask z means nothing.

        Args:
            snapshots: an array (time, *space) for each variable, at the times of the fit.
            probes: an array (time, probe) for each variable that has probes.

        Returns:
            The cost of each variable, over z (time, *space).
        """
        setup, clocks = self.setup, self.setup.clocks.regularised
        given = Data(snapshots, probes or {}, {})  # type: ignore[arg-type]
        data = checked_data(setup, self.needs(), setup.clocks, given)
        dtype = jnp.result_type(float, *jax.tree.leaves(data))
        data = jax.tree.map(lambda values: jnp.asarray(values, dtype), data)
        costs = {}
        for name, values in filled(data.snapshots, setup.rig.masks).items():
            from_time = spline_interpolation(
                values.shape, 0, clocks.snapshots, clocks.output, extrapolate=False
            )(values)
            if name in self.splines:
                readings = probe_reading(clocks, self.method)(data.probes[name])
                from_space = self.splines[name].by_operators(readings, setup.rig.axes)
                costs[name] = self._cost(name, from_time, from_space, self._phases(clocks))
            else:
                costs[name] = Cost(Term(from_time, Diagonal(1.0), name="from_time"))
        return costs

    def _cost(self, name: str, from_time: jax.Array, from_space: jax.Array, phases: Phases) -> Cost:
        variances = self._variances(name, phases, from_time.dtype)
        return fusion_cost(from_time, from_space, *map(Diagonal, variances))

    def _phases(self, clocks: Clocks) -> Phases:
        count = len(next(iter(self.time_variances.values()))) - len(OUTSIDE_LAGS)
        return Phases.of(clocks, self.period, count)

    def _variances(
        self, name: str, phases: Phases, dtype: jnp.dtype
    ) -> tuple[jax.Array, jax.Array]:
        """σt² and σs², which broadcast to the output."""
        in_time = Stencil(phases.row[:, None], phases.gain[:, None])
        return (
            in_time(jnp.asarray(self.time_variances[name], dtype)),
            jnp.asarray(self.space_variances[name], dtype),
        )


def weighted_mean(
    from_time: jax.Array, from_space: jax.Array, in_time: jax.Array, in_space: jax.Array
) -> jax.Array:
    """(1 − w) a + w b. Where a probe meets a snapshot both variances vanish, and w is a half."""
    chex.assert_equal_shape([from_time, from_space])
    least = jnp.finfo(from_time.dtype).tiny ** 0.5
    weight = (in_time + least) / (in_time + in_space + 2 * least)
    return (1 - weight) * from_time + weight * from_space
