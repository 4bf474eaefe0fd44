"""The kriging model: fit, and apply."""

import dataclasses
import functools
from typing import Self

import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.memory import trim_heap
from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.geometry import Clocks, Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.kernels import Kernel
from jaxfusion.methods.base import Method, Model
from jaxfusion.methods.contract import Arrays, Data, Needs, Setup
from jaxfusion.methods.kriging import timing
from jaxfusion.methods.kriging.applying import KrigingPlan, at_knots
from jaxfusion.methods.kriging.drift import DriftFinder
from jaxfusion.methods.kriging.neighbourhoods import lay_out
from jaxfusion.methods.kriging.neighbours import Sensors
from jaxfusion.methods.kriging.prior import Prior
from jaxfusion.methods.kriging.regions import divide
from jaxfusion.methods.kriging.scaling import Scaling, learn_scalings
from jaxfusion.methods.kriging.tiles import Tiling
from jaxfusion.methods.kriging.timing import Pattern, Timeline
from jaxfusion.methods.kriging.training import learn_priors
from jaxfusion.methods.kriging.training_set import TrainingSet, smooth_time
from jaxfusion.methods.kriging.weights import Lack, Weights, solve

_MOST_LACKS = 24


@dataclasses.dataclass(frozen=True)
class Kriging(Method):
    """A Gaussian process over space and time, whose kernel is learned from the measurements.

    Attributes:
        kernel: where learning starts. The default is a `GaussianSum`.
    """

    kernel: Kernel | None = None

    name = "kriging"
    cleans = draws = takes_masks = True

    def fit(self, measured: Measurements, setup: Setup) -> "KrigingModel":
        kernel = self.kernel
        if kernel is not None and not isinstance(kernel, Kernel):
            raise InputError(f"expected a jaxfusion.kernels.Kernel, got {type(kernel).__name__}.")
        rig, period = setup.rig, setup.clocks.period
        timeline = _timeline(setup.clocks, period, bool(rig.probed))
        grid, wires = learn_scalings(measured, setup)
        tiling = Tiling.of(rig)
        sensors = Sensors.of(rig, tiling, grid, wires)
        smooth = smooth_time(measured, rig, wires, timeline) if rig.probed else 0.0
        pattern = timeline.patterns(bool(rig.probed), smooth)[0]
        examples = TrainingSet.read(measured, rig, (grid, wires), sensors, timeline, pattern)
        find_drift = DriftFinder(examples)
        regions, masks = divide(examples, grid, find_drift, setup.homogeneous)
        motions = [find_drift(mask) for mask in masks]
        priors = learn_priors(examples, masks, motions, kernel, smooth)
        drifts = np.array([drift for drift, _ in motions])
        del examples, find_drift  # The weights need the room.
        trim_heap()
        return KrigingModel(
            setup,
            grid,
            wires,
            tuple(priors),
            drifts,
            regions,
            (),
            None,
            tiling,
            period,
            float(smooth),
        )


@pytree(tag="jaxfusion.KrigingModel")
class KrigingModel(Model):
    """The mean and the variance of the flow given the measurements near it, under a learned prior.

    Attributes:
        grid: the scaling of the snapshots, and `wires` that of the probes.
        priors: one for each region, like `drifts`.
        regions: the region of each tile.
        tables: the weights of each pattern of times.
        filter: the weights that give an instant between knots from the probes around it. If it
            is there, the tables give only what it leaves, which is smooth enough to interpolate.
        period: the unit of time.
        smooth_time: the time within which the flow changes little.
    """

    grid: Scaling
    wires: Scaling
    priors: tuple[Prior, ...]
    drifts: Array
    regions: Array
    tables: tuple[Weights, ...]
    filter: Weights | None
    tiling: Tiling = static()
    period: float = static()
    smooth_time: float = static()

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        """The learned kernel of each region."""
        return tuple(prior.kernel for prior in self.priors)

    def prepare(self) -> Self:
        """Keep the weights if they serve the record, and otherwise solve for it."""
        rig = self.setup.rig
        timeline = self._timeline
        patterns = [table.pattern for table in self.tables]
        if patterns and timeline.fits(patterns) and (self.filter or timeline.on_knots(patterns)):
            needed = _lacks(timeline, patterns)
            if all(set(needed[table.pattern]) <= set(table.lacks) for table in self.tables):
                return self

        patterns = timeline.patterns(bool(rig.probed), self.smooth_time)
        between = rig.probed and not timeline.on_knots(patterns)
        taps = timing.taps(timeline.step, self.smooth_time) if between else ()
        sensors, regions = (
            Sensors.of(rig, self.tiling, self.grid, self.wires),
            np.asarray(self.regions),
        )
        priors, lacks = [self.priors[region] for region in regions], _lacks(timeline, patterns)
        tables = [
            solve(layout, lacks.get(layout.pattern, ()), priors, self.tiling)
            for layout in lay_out(sensors, regions, np.asarray(self.drifts), patterns, taps)
        ]
        probe_filter = tables.pop() if taps else None
        return dataclasses.replace(self, tables=tuple(tables), filter=probe_filter)

    def learned(self) -> Self:
        return dataclasses.replace(self, tables=(), filter=None)

    @functools.cached_property
    def _timeline(self) -> Timeline:
        return _timeline(self.setup.clocks, self.period, bool(self.setup.rig.probed))

    def needs(self) -> Needs:
        needs = dataclasses.replace(super().needs(), snapshot_halo=2, has_std=True)
        if not self.tables:
            return dataclasses.replace(needs, time_halo=2 * self.period)
        lags = [
            table.pattern.probes[-1]
            for table in (*self.tables, self.filter)
            if table and table.pattern.probes
        ]
        stretch = self._timeline.lengths.max() / min(table.pattern.length for table in self.tables)
        output = self._timeline.output
        intervals = len(np.unique(self._timeline.place(output)[0]))
        steps = max(len(table.pattern.knots) for table in self.tables) - 1
        return dataclasses.replace(
            needs,
            time_halo=max(lags, default=0.0) * max(1.0, stretch) * self.period,
            footprint=max(1.0, intervals * steps / len(output)),
        )

    def plan(self, window: Window) -> KrigingPlan:
        if self.filter:  # Unlike the tables, it has no way to do without the probes.
            self.setup.times(window).check_no_pause(self.method)
        return KrigingPlan.of(self._timeline, window, self.tables, self.filter)

    def estimate(self, data: Data, plan: KrigingPlan) -> tuple[Arrays, Arrays]:
        rig, snapshots = self.setup.rig, data.snapshots
        names = sorted(rig.variables)
        frames = jnp.stack([snapshots[name].reshape(len(snapshots[name]), -1) for name in names], 1)
        frames, dtype = self.grid.remove(frames), frames.dtype
        series = [data.probes[name][:, own] for name, own in rig.columns.items()]
        wires = self.wires.remove(jnp.hstack(series or [jnp.zeros((1, 0), dtype)]))

        pairs = zip(self.tables, plan.intervals, strict=True)
        knots = [
            at_knots(table, self.tiling, intervals, frames, wires) for table, intervals in pairs
        ]
        fluctuation = plan.values(jnp.concatenate(knots))
        if self.filter and plan.taps:
            fluctuation += at_knots(self.filter, self.tiling, plan.taps, frames, wires)
        deviations = [table.deviations.reshape(-1, *frames.shape[1:]) for table in self.tables]
        deviation = plan.deviations(jnp.concatenate(deviations).astype(dtype))

        mean, rms = (jnp.asarray(x, dtype) for x in (self.grid.mean, self.grid.rms))
        results = mean + rms * fluctuation, jnp.where(jnp.isnan(mean), jnp.nan, rms) * deviation
        estimate, std = (
            {name: values[:, k].reshape(-1, *rig.shape) for k, name in enumerate(names)}
            for values in results
        )
        return estimate, std


def _timeline(clocks: Clocks, period: float, probed: bool) -> Timeline:
    if probed:
        clocks.check_probes_run("kriging")
    return Timeline.of(clocks, period)


def _lacks(timeline: Timeline, patterns: list[Pattern]) -> dict[Pattern, tuple[Lack, ...]]:
    """The ways in which the intervals that have output lack some of their pattern's inputs."""
    used = np.unique(timeline.place(timeline.output)[0])
    numbers = timeline.pattern_numbers(patterns)[used]
    lacks = {}
    for number, pattern in enumerate(patterns):
        distinct = np.unique(timeline.lacking(pattern, used[numbers == number]), axis=0)
        lacks[pattern] = tuple(tuple(lack) for lack in distinct.tolist() if any(lack))
        if len(lacks[pattern]) > _MOST_LACKS:
            raise InputError(
                "the clocks are too irregular for 'kriging': the probes pause too often. "
                "Fuse each unbroken run of the probes as a record of its own."
            )
    return lacks
