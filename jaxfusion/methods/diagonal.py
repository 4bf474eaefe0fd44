"""The paper's estimate, with diagonal covariances."""

from typing import Self

import jax
import jax.numpy as jnp

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.geometry import Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Arrays, Model, Setup
from jaxfusion.methods.splines import (
    SpaceSpline,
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


@pytree
class FusionPlan:
    in_time: HermiteSpline
    probes: Stencil
    phases: Phases


@pytree
class DiagonalModel(Model):
    """ẑ = (1 − w) a + w b, with a = I_t x, b = I_s y and w = σt² / (σt² + σs²)."""

    splines: dict[str, SpaceSpline]
    space_variances: dict[str, Array]
    time_variances: dict[str, Array]
    period: float = static()

    method = "diagonal"

    @classmethod
    def _fit(cls, measured: Measurements, setup: Setup) -> Self:
        splines = space_splines(measured, setup, cls.method, "takes from the time spline")
        in_space, in_time = {}, {}
        for name, spline in splines.items():
            in_space[name] = space_variance(measured.snapshots[name], spline, setup)
            in_time[name] = time_variance(
                measured.probes[name], spline.lattice, setup, cls.method, name
            )
        return cls(setup, splines, dict(in_space), dict(in_time), setup.clocks.period)

    def _halo(self) -> tuple[int, float]:
        return spline_halo(), 0.0

    def _plan(self, window: Window) -> FusionPlan:
        clocks = self._setup.clocks.regularised.within(window)
        count = len(next(iter(self.time_variances.values()))) - len(OUTSIDE_LAGS)
        return FusionPlan(
            time_spline(clocks),
            probe_reading(clocks, self.method),
            Phases.of(clocks, self.period, count),
        )

    def _estimate(
        self, snapshots: Arrays, probes: Arrays, plan: FusionPlan
    ) -> tuple[Arrays, Arrays]:
        fused = {}
        for name, values in snapshots.items():
            fused[name] = from_time = plan.in_time(values)
            if name in probes:
                from_space = self.splines[name](plan.probes(probes[name]))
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
