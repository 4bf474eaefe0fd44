"""The two baselines: the spline in time through the snapshots, and in space through the probes."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.data.axes import Axis
from jaxfusion.data.geometry import Clocks, Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Method, Model
from jaxfusion.methods.contract import Arrays, Data, Needs, Setup, refuse_nan
from jaxfusion.methods.lattice import Lattice
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.interpolation import HermiteSpline, spline_interpolation
from jaxfusion.operators.sampling import resampling
from jaxfusion.statistics.moments import moments, pool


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


@pytree(tag="jaxfusion.ProbeSpline")
class ProbeSpline:
    """b = mean + I_s (y − S_s mean). Outside the rake, it holds the nearest fluctuation."""

    lattice: Lattice
    offset: Array
    """What the spline misses of the mean. It is zero at the probes, which come back unchanged."""

    @classmethod
    def around(cls, mean: np.ndarray, lattice: Lattice) -> "ProbeSpline":
        smooth = mean
        for axis, (spread, read) in enumerate(zip(lattice.spreading, lattice.reading, strict=True)):
            smooth = np.moveaxis(np.tensordot(spread @ read, smooth, (1, axis)), 0, axis)
        return cls(lattice, mean - smooth)

    def __call__(self, probes: jax.Array) -> jax.Array:
        spread = self.lattice.spread(self.lattice.arrange(probes))
        return spread + jnp.asarray(self.offset, probes.dtype)

    def by_operators(self, probes: jax.Array, axes: Sequence[Axis]) -> jax.Array:
        """The same as a call, from probes (time, probe), but by one public operator an axis."""
        values = self.lattice.arrange(probes)
        for number, (axis, rows) in enumerate(zip(axes, self.lattice.rows, strict=True), 1):
            knots, nodes = axis.position(np.array(rows)), axis.coordinates
            values = spline_interpolation(
                values.shape, number, knots, nodes, period=axis.period, extrapolate=False
            )(values)
        return values + jnp.asarray(self.offset, probes.dtype)

    def missed(self, snapshots: jax.Array) -> jax.Array:
        """Its error in snapshots (time, *space), when it reads them at the probes."""
        return self.lattice.missed(snapshots) - jnp.asarray(self.offset, snapshots.dtype)


def space_splines(
    measured: Measurements, setup: Setup, method: str, otherwise: str
) -> dict[str, ProbeSpline]:
    """Fit the spline of each variable that has probes, and say what becomes of the others."""
    rig = setup.rig
    if not rig.probed:
        raise InputError(f"{method!r} needs probes, and there are none. Use the method 'kriging'.")
    splines = {}
    for name in rig.probed:
        lattice = Lattice.of(rig, name, method)
        samples, mean, _ = moments(measured.snapshots[name])
        complete = samples == len(measured.snapshot_times)
        refuse_nan(method, np.where(complete, 0, np.nan)[None], f"snapshots of {name!r}")
        whole_axes = {axis: np.zeros(rig.shape[axis]) for axis in setup.homogeneous}
        mean = pool(mean, whole_axes, rig.masks.get(name))
        splines[name] = ProbeSpline.around(mean, lattice)
    if unprobed := [name for name in rig.variables if name not in splines]:
        warn(
            f"no probe measures {', '.join(unprobed)}, which {method!r} therefore {otherwise}. "
            "The method 'kriging' makes use of the other variables."
        )
    return splines


@dataclasses.dataclass(frozen=True)
class TimeSpline(Method):
    """The cubic spline in time through the snapshots, ẑ = I_t x (Nguyen et al. 2015).

    It reads no probes, has no options, and gives no error bar.
    """

    name = "time"

    def fit(self, measured: Measurements, setup: Setup) -> "TimeModel":
        return TimeModel(setup)


@pytree(tag="jaxfusion.TimeModel")
class TimeModel(Model):
    """ẑ = I_t x, which needs nothing to be learned."""

    def needs(self) -> Needs:
        variables = self.setup.rig.variables
        return Needs(variables, snapshots=variables, snapshot_halo=spline_halo())

    def plan(self, window: Window) -> HermiteSpline:
        return time_spline(self.setup.times(window))

    def estimate(self, data: Data, plan: HermiteSpline) -> tuple[Arrays, Arrays]:
        return {name: plan(values) for name, values in data.snapshots.items()}, {}


@dataclasses.dataclass(frozen=True)
class SpaceSpline(Method):
    """The cubic spline in space through a lattice of probes, ẑ = I_s y (Nguyen et al. 2015).

    It uses the snapshots only for the mean flow, has no options, and gives no error bar.
    """

    name = "space"

    def fit(self, measured: Measurements, setup: Setup) -> "SpaceModel":
        return SpaceModel(setup, space_splines(measured, setup, setup.method, "leaves out"))


@pytree(tag="jaxfusion.SpaceModel")
class SpaceModel(Model):
    """ẑ = I_s y, with a spline for each variable that has probes."""

    splines: dict[str, ProbeSpline]

    def needs(self) -> Needs:
        return Needs(self.setup.rig.probed, probes=self.setup.rig.probed)

    def plan(self, window: Window) -> Stencil:
        return probe_reading(self.setup.times(window), self.method)

    def estimate(self, data: Data, plan: Stencil) -> tuple[Arrays, Arrays]:
        return {name: spline(plan(data.probes[name])) for name, spline in self.splines.items()}, {}
