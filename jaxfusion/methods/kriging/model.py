"""The kriging model: the priors that were learned, and the weights that are solved from them."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.cost import Cost
from jaxfusion.data.geometry import Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.gp.local import gram
from jaxfusion.gp.local.applying import at_knots
from jaxfusion.gp.local.neighbourhoods import choose_neighbourhoods
from jaxfusion.gp.local.points import Layout
from jaxfusion.gp.local.regions import Regions
from jaxfusion.gp.local.solving import solve
from jaxfusion.gp.local.tiles import Tiling
from jaxfusion.gp.local.weights import Missing, Pattern, Weights
from jaxfusion.kernels import GaussianSum, Kernel, Prior
from jaxfusion.methods.base import Model
from jaxfusion.methods.contract import Arrays, Data, Needs, checked_data
from jaxfusion.methods.kriging import gradients, timing
from jaxfusion.methods.kriging.costs import WholeRecord
from jaxfusion.methods.kriging.drawing import PriorDraw
from jaxfusion.methods.kriging.lattice import TimeLattice
from jaxfusion.methods.kriging.realisation import Realisation
from jaxfusion.methods.kriging.scaling import Scaling
from jaxfusion.methods.kriging.timing import Timeline
from jaxfusion.methods.kriging.windows import KrigingPlan, missing_inputs


@pytree(tag="jaxfusion.KrigingModel")
class KrigingModel(Model):
    """The posterior of the flow given the measurements near it, under a learned prior.

    `dataclasses.replace(model, priors=...)` is the model of other priors. It solves for its
    weights when it is first called, which it cannot do under `jit`. Call `prepare` on it first, or
    the compiled call gives NaN.

    Attributes:
        snapshot_scaling: the mean and the rms (variable, node).
        probe_scaling: those of the probes (wire,).
        priors: one for each region.
        drifts: for each region, the drift along which its tiles read the snapshots.
        regions: the region of each tile.
        tiling: the tiles.
        period: the unit of time.
        smooth_time: the time within which the flow at a point changes little. It spaces the knots.
        lattice: the instants at which realisations draw their noise.
        tables: the weights of each pattern of times.
        filter: the weights that give an instant between knots from the probes around it. With a
            filter, the tables give only the remainder, which is smooth enough to interpolate.
        solved_for: the flattened priors that the weights come from.
        fit_caveats: what the fit found that may make the error bar too small.
    """

    snapshot_scaling: Scaling
    probe_scaling: Scaling
    priors: tuple[Prior, ...]
    drifts: tuple[tuple[float, ...], ...] = static()
    regions: tuple[int, ...] = static()
    tiling: Tiling = static()
    period: float = static()
    smooth_time: float = static()
    lattice: TimeLattice = static(default=TimeLattice())
    tables: tuple[Weights, ...] = ()
    filter: Weights | None = None
    solved_for: Array | None = None
    fit_caveats: tuple[str, ...] = static(default=())

    @property
    def kernels(self) -> tuple[Kernel, ...]:
        """The learned kernel of each region. A `GaussianSum` is given its prior's drift."""
        return tuple(
            dataclasses.replace(prior.kernel, drift=prior.kernel.drift + prior.drift)
            if isinstance(prior.kernel, GaussianSum)
            else prior.kernel
            for prior in self.priors
        )

    @property
    def prior_numbers(self) -> np.ndarray:
        """(*space), which of the `priors` holds at each node."""
        nodes = np.indices(self.tiling.shape).reshape(len(self.tiling.shape), -1).T
        return self._regions.at(nodes).reshape(self.tiling.shape)

    @property
    def _regions(self) -> Regions:
        return Regions(self.tiling, np.array(self.regions), self.priors, np.array(self.drifts))

    @property
    def _layout(self) -> Layout:
        return Layout.of(
            self.setup.rig, self.tiling, self.snapshot_scaling.rms, self.probe_scaling.rms
        )

    def caveats(self) -> tuple[str, ...]:
        return self.fit_caveats

    def snapshot_noise(self) -> dict[str, np.ndarray]:
        """Return the variance (*space) of the noise in each variable's snapshots."""
        shares = np.stack([gram.noise_of(prior)[0] for prior in self.priors], 1)[
            :, self.prior_numbers
        ]
        variances = shares * np.square(self.snapshot_scaling.rms).reshape(shares.shape)
        return dict(zip(sorted(self.setup.rig.variables), variances, strict=True))

    def std_by_phase(self, measured: Measurements | None = None) -> dict[str, np.ndarray]:
        """The standard deviation (phase, *space) of each variable through an ordinary interval.

        The model must be prepared. The phases are even, from one snapshot to just before the next.
        """
        rig, table = self.setup.rig, self.tables[0]
        steps = len(table.pattern.knots) - 1
        index = table.pattern.knot_index(np.arange(steps) / steps).round().astype(int)
        scaling = self.snapshot_scaling
        std = np.asarray(table.deviations)[0, index] * np.asarray(scaling.rms)
        std = np.where(np.isnan(np.asarray(scaling.mean)), np.nan, std).swapaxes(0, 1)
        return dict(zip(sorted(rig.variables), std.reshape(-1, steps, *rig.shape), strict=True))

    def learned(self) -> Self:
        return dataclasses.replace(self, tables=(), filter=None, solved_for=None)

    def prepare(self) -> Self:
        """Keep the weights if they serve the priors and the record, and otherwise solve."""
        model = self._with_weights()
        if model.filter:  # Unlike the tables, the filter has no way to do without the probes.
            self.setup.clocks.regularised.check_no_pause(self.method)
        return model

    def _with_weights(self) -> Self:
        timeline, probed = self.timeline, bool(self.setup.rig.probed)
        if gradients.is_traced((self.priors, self.snapshot_scaling)):
            if gradients.is_traced(self.tables) and self._serves_record():
                return self
            raise gradients.cannot_solve()
        current = gram.flattened(self.priors).astype(np.float32)
        solved = self.solved_for
        unchanged = solved is None or gradients.is_traced(solved) or np.array_equal(solved, current)
        if unchanged and self._serves_record():
            return (
                dataclasses.replace(self, solved_for=current) if self.solved_for is None else self
            )

        patterns = timeline.patterns(probed, self.smooth_time)
        between = probed and not timeline.on_knots(patterns, probed)
        taps = timing.taps(timeline.step, self.smooth_time) if between else ()
        tables = self.solved(patterns, missing_inputs(timeline, patterns), taps)
        probe_filter = tables.pop() if taps else None
        return dataclasses.replace(
            self, tables=tuple(tables), filter=probe_filter, solved_for=current
        )

    def _serves_record(self) -> bool:
        timeline, patterns = self.timeline, [table.pattern for table in self.tables]
        if not patterns or not timeline.fits(patterns):
            return False
        probed = bool(self.setup.rig.probed)
        if not self.filter and not timeline.on_knots(patterns, probed):
            # With no probes, output between knots is interpolated, if they are as close as may be.
            finest = timeline.patterns(probed, self.smooth_time)
            if probed or len(patterns[0].knots) < len(finest[0].knots):
                return False
        needed = missing_inputs(timeline, patterns)
        return all(set(needed[table.pattern]) <= set(table.missing) for table in self.tables)

    def solved(
        self,
        patterns: Sequence[Pattern],
        missing: Mapping[Pattern, tuple[Missing, ...]],
        taps: tuple[float, ...] = (),
    ) -> list[Weights]:
        """Solve for the weights of each pattern, and last for a filter if there are `taps`."""
        regions, priors = self._regions, [self.priors[number] for number in self.regions]
        return [
            solve(tiles, missing.get(tiles.pattern, ()), priors, self.tiling)
            for tiles in choose_neighbourhoods(self._layout, regions, patterns, taps)
        ]

    @functools.cached_property
    def timeline(self) -> Timeline:
        """The record's times, in periods."""
        return Timeline.of(self.setup, self.period)

    def needs(self) -> Needs:
        needs = dataclasses.replace(super().needs(), snapshot_halo=2, has_std=True)
        if not self.tables:
            return dataclasses.replace(needs, time_halo=2 * self.period)
        lags = [
            table.pattern.probes[-1]
            for table in (*self.tables, self.filter)
            if table and table.pattern.probes
        ]
        stretch = self.timeline.lengths.max() / min(table.pattern.length for table in self.tables)
        output = self.timeline.output
        intervals = len(np.unique(self.timeline.place(output)[0]))
        steps = max(len(table.pattern.knots) for table in self.tables) - 1
        return dataclasses.replace(
            needs,
            time_halo=max(lags, default=0.0) * max(1.0, stretch) * self.period,
            footprint=max(1.0, intervals * steps / len(output)),
        )

    def plan(self, window: Window) -> KrigingPlan:
        return KrigingPlan.of(self.timeline, window, self.tables, self.filter)

    def estimate(self, data: Data, plan: KrigingPlan) -> tuple[Arrays, Arrays]:
        snapshots, probes = self.scaled(data)
        deviations = [table.deviations.reshape(-1, *snapshots.shape[1:]) for table in self.tables]
        deviation = plan.deviations(jnp.concatenate(deviations).astype(snapshots.dtype))
        return self.unscaled(self.posterior_mean(snapshots, probes, plan), deviation)

    def scaled(self, data: Data) -> tuple[jax.Array, jax.Array]:
        """The scaled fluctuations (time, variable, node) and (time, wire)."""
        rig = self.setup.rig
        snapshots = jnp.stack([data.snapshots[name] for name in sorted(rig.variables)], 1)
        series = [data.probes[name][:, own] for name, own in rig.columns.items()]
        return (
            self.snapshot_scaling.remove(snapshots.reshape(*snapshots.shape[:2], -1)),
            self.probe_scaling.remove(jnp.hstack(series or [jnp.zeros((1, 0), snapshots.dtype)])),
        )

    def posterior_mean(
        self, snapshots: jax.Array, probes: jax.Array, plan: KrigingPlan
    ) -> jax.Array:
        """Return the scaled fluctuation's mean (time, variable, node), given `scaled` data."""
        pairs = zip(self.tables, plan.intervals, strict=True)
        knots = [at_knots(table, self.tiling, own, snapshots, probes) for table, own in pairs]
        mean = plan.values(jnp.concatenate(knots))
        if self.filter and plan.taps:
            mean += at_knots(self.filter, self.tiling, plan.taps, snapshots, probes)
        return mean

    def unscaled(self, fluctuation: jax.Array, deviation: jax.Array) -> tuple[Arrays, Arrays]:
        """The mean and the standard deviation by variable, from (time, variable, node) each."""
        rig, scaling = self.setup.rig, self.snapshot_scaling
        mean, rms = (jnp.asarray(x, fluctuation.dtype) for x in (scaling.mean, scaling.rms))
        rms = gradients.guarded(
            self.priors, self.solved_for, jnp.where(jnp.isnan(mean), jnp.nan, rms)
        )
        estimate, std = (
            {name: x[:, k].reshape(-1, *rig.shape) for k, name in enumerate(sorted(rig.variables))}
            for x in (mean + rms * fluctuation, rms * deviation)
        )
        return estimate, std

    def realisation(self, key: jax.Array) -> Model:
        return Realisation(self.setup, self, self._prior_draw, jax.random.bits(key, (2,), "uint32"))

    @functools.cached_property
    def _prior_draw(self) -> PriorDraw:
        with jax.ensure_compile_time_eval():  # It is kept, so it must hold no tracer of another's.
            return PriorDraw.of(self._regions, self.setup.rig, self.lattice)

    def cost(
        self, snapshots: Mapping[str, Any], probes: Mapping[str, Any] | None = None
    ) -> dict[str, Cost]:
        """State the negative log-posterior of each variable, as dense matrices.

        Its terms are the prior, the snapshots and the probes. The prior is conditioned on the
        measurements that are no values of z: those of other variables, and those off its nodes or
        instants. So the minimum is the posterior mean given them all. It needs no weights, and is
        differentiable in `priors`.

        Args:
            snapshots: an array (time, *space) for each variable, at the times of the fit.
            probes: an array (time, probe) for each variable that has probes.

        Returns:
            The cost of each variable, over z (time, *space).
        """
        given = Data(snapshots, probes or {}, {})  # type: ignore[arg-type]
        data = checked_data(self.setup, super().needs(), self.setup.clocks, given)
        record = WholeRecord(self.setup.rig, self.timeline, self._layout, self.snapshot_scaling)
        return record.costs(self._regions, *self.scaled(data))
