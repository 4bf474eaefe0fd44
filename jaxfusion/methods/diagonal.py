"""The paper's estimate, with diagonal covariances."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.geometry import Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Method, Model
from jaxfusion.methods.contract import Arrays, Data, Needs, Setup
from jaxfusion.methods.splines import (
    ProbeSpline,
    probe_reading,
    space_splines,
    spline_halo,
    time_spline,
)
from jaxfusion.methods.variances import (
    OUTSIDE_LAGS,
    Phases,
    space_variance,
    time_variance,
)
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.interpolation import HermiteSpline


@dataclasses.dataclass(frozen=True)
class DiagonalFusion(Method):
    """The Bayesian fusion of Nguyen et al. (2015), with diagonal covariances."""

    name = "diagonal"

    def fit(self, measured: Measurements, setup: Setup) -> "DiagonalModel":
        splines = space_splines(measured, setup, setup.method, "takes from the time spline")
        in_space, in_time = {}, {}
        for name, spline in splines.items():
            in_space[name] = space_variance(measured.snapshots[name], spline, setup)
            in_time[name] = time_variance(
                measured.probes[name], spline.lattice, setup, setup.method, name
            )
        return DiagonalModel(setup, splines, dict(in_space), dict(in_time), setup.clocks.period)


@pytree
class FusionPlan:
    in_time: HermiteSpline
    probes: Stencil
    phases: Phases


@pytree(tag="jaxfusion.DiagonalModel")
class DiagonalModel(Model):
    """ẑ = (1 − w) a + w b, with a = I_t x, b = I_s y and w = σt² / (σt² + σs²)."""

    splines: dict[str, ProbeSpline]
    space_variances: dict[str, Array]
    time_variances: dict[str, Array]
    period: float = static()

    def needs(self) -> Needs:
        return dataclasses.replace(super().needs(), snapshot_halo=spline_halo())

    def plan(self, window: Window) -> FusionPlan:
        clocks = self.setup.times(window)
        count = len(next(iter(self.time_variances.values()))) - len(OUTSIDE_LAGS)
        return FusionPlan(
            time_spline(clocks),
            probe_reading(clocks, self.method),
            Phases.of(clocks, self.period, count),
        )

    def estimate(self, data: Data, plan: FusionPlan) -> tuple[Arrays, Arrays]:
        fused = {}
        for name, values in data.snapshots.items():
            fused[name] = from_time = plan.in_time(values)
            if name in self.splines:
                from_space = self.splines[name](plan.probes(data.probes[name]))
                in_time, in_space = self._variances(name, plan.phases, values.dtype)
                # Where a probe meets a snapshot both variances vanish, and the weight is a half.
                least = jnp.finfo(values.dtype).tiny ** 0.5
                weight = (in_time + least) / (in_time + in_space + 2 * least)
                fused[name] = (1 - weight) * from_time + weight * from_space
        return fused, {}

    def _variances(
        self, name: str, phases: Phases, dtype: jnp.dtype
    ) -> tuple[jax.Array, jax.Array]:
        """σt² and σs², which broadcast to the output."""
        in_time = Stencil(phases.row[:, None], phases.gain[:, None])
        return (
            in_time(jnp.asarray(self.time_variances[name], dtype)),
            jnp.asarray(self.space_variances[name], dtype),
        )
