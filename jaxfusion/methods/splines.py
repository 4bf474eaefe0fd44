"""The two baselines: the spline in time through the snapshots, and in space through the probes."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.data.geometry import Clocks, Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Arrays, Model, Setup
from jaxfusion.methods.lattice import Lattice
from jaxfusion.methods.statistics import mean_field
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.interpolation import HermiteSpline
from jaxfusion.operators.sampling import resampling


def spline_halo() -> int:
    """Snapshots that make a block equal the whole: a knot's influence falls by 2 − √3 a knot."""
    return 28 if jax.config.read("jax_enable_x64") else 12


def time_spline(clocks: Clocks) -> HermiteSpline:
    """I_t, from the snapshots to the output. It holds its value past the first and the last."""
    knots = clocks.snapshots
    return HermiteSpline.through(knots, np.clip(clocks.output, knots[0], knots[-1]))


def probe_reading(clocks: Clocks, method: str) -> Stencil:
    """The probes at the output times, which must be times when they were running."""
    clocks.check_probes_run(method)
    clocks.check_no_pause(method)
    return resampling(clocks.probes, clocks.output)


@pytree
class SpaceSpline:
    """b = mean + I_s (y − S_s mean). Outside the rake, it holds the nearest fluctuation."""

    lattice: Lattice
    offset: Array
    """What the spline misses of the mean. It is zero at the probes, which come back unchanged."""

    @classmethod
    def around(cls, mean: np.ndarray, lattice: Lattice) -> "SpaceSpline":
        smooth = mean
        for axis, (spread, read) in enumerate(zip(lattice.spreading, lattice.reading, strict=True)):
            smooth = np.moveaxis(np.tensordot(spread @ read, smooth, (1, axis)), 0, axis)
        return cls(lattice, mean - smooth)

    def __call__(self, probes: jax.Array) -> jax.Array:
        spread = self.lattice.spread(self.lattice.arrange(probes))
        return spread + jnp.asarray(self.offset, probes.dtype)


def space_splines(
    measured: Measurements, setup: Setup, method: str, otherwise: str
) -> dict[str, SpaceSpline]:
    """Fit the spline of each variable that has probes, and say what becomes of the others."""
    rig = setup.rig
    if not rig.probed:
        raise InputError(f"{method!r} needs probes, and there are none. Use the method 'kriging'.")
    splines = {}
    for name in rig.probed:
        lattice = Lattice.of(rig, name, method)
        mean = mean_field(measured.snapshots[name], setup.homogeneous, method, name)
        splines[name] = SpaceSpline.around(mean, lattice)
    if unprobed := [name for name in rig.variables if name not in splines]:
        warn(
            f"no probe measures {', '.join(unprobed)}, which {method!r} therefore {otherwise}. "
            "The method 'kriging' makes use of the other variables."
        )
    return splines


@pytree
class TimeModel(Model):
    """ẑ = I_t x."""

    method = "time"

    @classmethod
    def _fit(cls, measured: Measurements, setup: Setup) -> Self:
        return cls(setup)

    def _halo(self) -> tuple[int, float]:
        return spline_halo(), 0.0

    def _inputs(self) -> tuple[list[str], list[str]]:
        return self._setup.rig.variables, []

    def _plan(self, window: Window) -> HermiteSpline:
        return time_spline(self._setup.clocks.regularised.within(window))

    def _estimate(
        self, snapshots: Arrays, probes: Arrays, plan: HermiteSpline
    ) -> tuple[Arrays, Arrays]:
        return {name: plan(values) for name, values in snapshots.items()}, {}


@pytree
class SpaceModel(Model):
    """ẑ = I_s y."""

    splines: dict[str, SpaceSpline]

    method = "space"

    @classmethod
    def _fit(cls, measured: Measurements, setup: Setup) -> Self:
        return cls(setup, space_splines(measured, setup, cls.method, "leaves out"))

    def _inputs(self) -> tuple[list[str], list[str]]:
        return [], self._setup.rig.probed

    def _outputs(self) -> list[str]:
        return self._setup.rig.probed

    def _plan(self, window: Window) -> Stencil:
        return probe_reading(self._setup.clocks.regularised.within(window), self.method)

    def _estimate(self, snapshots: Arrays, probes: Arrays, plan: Stencil) -> tuple[Arrays, Arrays]:
        return {name: self.splines[name](plan(values)) for name, values in probes.items()}, {}
