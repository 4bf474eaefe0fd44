"""The kriging model: the priors that were learned, and the weights that are solved from them."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.memory import trim_heap
from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.cost import Cost
from jaxfusion.data.blocks import cut, instant_bytes, same_length
from jaxfusion.data.geometry import Clocks, Window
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
from jaxfusion.methods.base import Model, evaluate, on_clocks
from jaxfusion.methods.contract import Arrays, Data, Needs, checked_data
from jaxfusion.methods.held_out import HeldOut
from jaxfusion.methods.kriging import gradients, timing
from jaxfusion.methods.kriging.costs import WholeRecord
from jaxfusion.methods.kriging.drawing import PriorDraw
from jaxfusion.methods.kriging.holding_out import HeldOutInputs
from jaxfusion.methods.kriging.lattice import TimeLattice
from jaxfusion.methods.kriging.realisation import Realisation
from jaxfusion.methods.kriging.scaling import Scaling
from jaxfusion.methods.kriging.timing import Timeline
from jaxfusion.methods.kriging.windows import KrigingPlan, covering_masks, missing_inputs


@pytree(tag="jaxfusion.KrigingModel")
class KrigingModel(Model):
    """The posterior of the flow given the measurements near it, under a learned prior.

    `dataclasses.replace(model, priors=...)` is the model of other priors, and has no weights yet.
    It solves for them when it is first called, which it cannot do under `jit`. That is an error,
    so call `prepare` on it first.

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
    _previous_priors: dataclasses.InitVar[tuple[Prior, ...] | None] = None

    def __post_init__(self, previous: tuple[Prior, ...] | None) -> None:
        # `dataclasses.replace` hands on an init-only variable, and JAX does not. So this drops the
        # weights whenever the priors are replaced, even by tracers, which have no values.
        if previous is not None and previous is not self.priors:
            vars(self).update(tables=(), filter=None, solved_for=None)
        vars(self).update(_previous_priors=self.priors)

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
        return self._regions.at(self.tiling.nodes).reshape(self.tiling.shape)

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
        shares = np.stack([np.asarray(prior.noise)[0] for prior in self.priors], 1)
        variances = shares[:, self.prior_numbers.ravel()] * np.square(self.snapshot_scaling.rms)
        return self._by_variable(variances)

    def _by_variable(self, values: Any) -> dict[str, Any]:
        """Split values (..., variable, node) into an array (..., *space) for each variable."""
        names, shape = sorted(self.setup.rig.variables), (*values.shape[:-2], *self.tiling.shape)
        return {name: values[..., number, :].reshape(shape) for number, name in enumerate(names)}

    def held_out(self, measured: Measurements, indices: np.ndarray) -> HeldOut:
        """Condition each snapshot on the two on either side of it, and on the probes.

        Each is left out alone, so they may be neighbours. The model need not be prepared.
        """
        rig, times, count = self.setup.rig, measured.snapshot_times, len(indices)
        clocks = Clocks.of(times, measured.probe_times, None if rig.probed else times)
        timeline = on_clocks(self, clocks).timeline
        usual = timeline.patterns(bool(rig.probed), self.smooth_time)[0]
        inputs = HeldOutInputs.read(measured, rig, timeline, usual, indices)
        (table,) = self._solved({inputs.pattern: covering_masks(inputs.missing)})
        model = dataclasses.replace(self.learned(), tables=(table,))
        mean = {name: np.empty((count, *rig.shape), np.float32) for name in rig.variables}
        std = {name: np.empty_like(values) for name, values in mean.items()}
        noise = self.snapshot_noise()
        for run in same_length(cut(count, 16 * instant_bytes(measured.snapshots.values())), count):
            found, deviation = evaluate(model, *inputs.window(measured, table, run))
            for name in rig.variables:
                mean[name][run] = found[name]
                std[name][run] = np.hypot(deviation[name], np.sqrt(noise[name]))
        return HeldOut(indices, mean, std, noise, bool(rig.probed))

    def std_by_phase(self, measured: Measurements | None = None) -> dict[str, np.ndarray]:
        """Return the error bar (phase, *space) of each variable through an ordinary interval.

        The model must be prepared. The phases are even, from one snapshot to just before the next.
        """
        table, scaling = self.tables[0], self.snapshot_scaling
        steps = len(table.pattern.knots) - 1
        index = table.pattern.knot_index(np.arange(steps) / steps).round().astype(int)
        std = np.asarray(table.deviations)[0, index] * np.asarray(scaling.rms)
        return self._by_variable(np.where(np.isnan(np.asarray(scaling.mean)), np.nan, std))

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
            return dataclasses.replace(self, solved_for=current) if solved is None else self

        patterns = timeline.patterns(probed, self.smooth_time)
        between = probed and not timeline.on_knots(patterns, probed)
        taps = timing.taps(timeline.step, self.smooth_time) if between else ()
        tables = self._solved(missing_inputs(timeline, patterns), taps)
        trim_heap()  # Solving leaves many freed pages, and the estimates need the room.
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

    def _solved(
        self, missing: Mapping[Pattern, tuple[Missing, ...]], taps: tuple[float, ...] = ()
    ) -> list[Weights]:
        """Solve for each pattern with its masks, and last for a filter if there are `taps`."""
        chosen = choose_neighbourhoods(self._layout, self._regions, list(missing), taps)
        return [solve(tiles, missing.get(tiles.pattern, ()), self._regions) for tiles in chosen]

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
        snapshots, probes = self._scaled(data)
        pairs = zip(self.tables, plan.intervals, strict=True)
        knots = [at_knots(table, self.tiling, own, snapshots, probes) for table, own in pairs]
        fluctuation = plan.values(jnp.concatenate(knots))
        if self.filter and plan.taps:
            fluctuation += at_knots(self.filter, self.tiling, plan.taps, snapshots, probes)
        deviations = [table.deviations.reshape(-1, *snapshots.shape[1:]) for table in self.tables]
        deviation = plan.deviations(jnp.concatenate(deviations).astype(snapshots.dtype))

        scaling = self.snapshot_scaling
        mean, rms = (jnp.asarray(x, snapshots.dtype) for x in (scaling.mean, scaling.rms))
        rms = jnp.where(jnp.isnan(mean), jnp.nan, rms)
        rms = gradients.guarded(self.priors, self.solved_for, rms)
        return self._by_variable(mean + rms * fluctuation), self._by_variable(rms * deviation)

    def _scaled(self, data: Data) -> tuple[jax.Array, jax.Array]:
        """Return the scaled fluctuations (time, variable, node) and (time, wire)."""
        rig = self.setup.rig
        snapshots = jnp.stack([data.snapshots[name] for name in sorted(rig.variables)], 1)
        series = [data.probes[name][:, own] for name, own in rig.columns.items()]
        return (
            self.snapshot_scaling.remove(snapshots.reshape(*snapshots.shape[:2], -1)),
            self.probe_scaling.remove(jnp.hstack(series or [jnp.zeros((1, 0), snapshots.dtype)])),
        )

    def realisation(self, key: jax.Array) -> Model:
        seed = jax.random.bits(key, (2,), "uint32")
        sizes = self.snapshot_scaling.rms, self.probe_scaling.rms
        return Realisation(self.setup, self, self._prior_draw, *sizes, seed, self.period)

    @functools.cached_property
    def _prior_draw(self) -> PriorDraw:
        with jax.ensure_compile_time_eval():  # It is kept, so it must hold no tracer of another's.
            return PriorDraw.of(self._regions, self._layout, self.lattice)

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
        record = self.setup.rig, self.timeline, self._layout, self.snapshot_scaling, self._regions
        return WholeRecord(*record).costs(*self._scaled(data))
