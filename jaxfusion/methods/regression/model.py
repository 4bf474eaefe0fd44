"""The fitted regression, and how it is applied. `docs/regression.md` has the equations."""

import dataclasses
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.geometry import Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Model
from jaxfusion.methods.chunks import in_chunks
from jaxfusion.methods.contract import Arrays, Data, Needs
from jaxfusion.methods.histories import planned
from jaxfusion.methods.regression.carrying import TemporalCorrelation
from jaxfusion.methods.regression.history import History
from jaxfusion.methods.regression.process import Processes
from jaxfusion.methods.regression.residual import Knots, Neighbours, ResidualProcess
from jaxfusion.methods.regression.wires import Wires
from jaxfusion.methods.streaming import Stream
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.delays import DelayEmbedding
from jaxfusion.statistics.sensors import side_by_side


class RegressionPlan(NamedTuple):
    """A window's times. The sensors are read at its output instants, and then at its snapshots."""

    embeddings: tuple[DelayEmbedding, ...]
    now: DelayEmbedding | None
    neighbours: Neighbours | None
    influence: Array | None
    knots: Knots | None


class _Prediction(NamedTuple):
    """What the processes give at each instant.

    Attributes:
        coefficients: (instant, mode).
        nearest: the squared distance (instant, region) to the nearest training histories.
        lost: the share (instant, region) of the history that gaps hide.
        familiar: (instant, side), 1 where the snapshot on that side was trained on.
    """

    coefficients: jax.Array
    nearest: jax.Array
    lost: jax.Array
    familiar: Array


@pytree(tag="jaxfusion.RegressionModel")
class RegressionModel(Model):
    """A Gaussian process from the sensors' history to the field, and a process for its residual.

    Attributes:
        mean: the mean flow, (node, variable).
        rms: the unit (variable,) of the fluctuations that the other fields describe.
        modes: (mode, node × variable).
        histories: how each kind of sensor is read.
        processes: the posterior mean of the modes' coefficients.
        influence: what each training snapshot adds to the coefficients at its own instant.
        influence_correlation: how that falls off around it.
        residual: what the processes miss.
        wires: what the probes in the field tell of that, if there are any.
        errors: the NRMSE (variable,) to expect, over the phases between two snapshots.
        left_out_errors: that at left-out snapshots, which is what the sensors alone achieve.
        key: that of a realisation, or None for the posterior mean.
        usual_variance: the residual's prior variance (node, variable) at an ordinary instant.
        reads_snapshots: whether the residual is conditioned on the nearest snapshots.
        causal: whether the histories hold only the past.
        cautions: what `caveats` returns.
    """

    mean: Array
    rms: Array
    modes: Array
    histories: tuple[History, ...]
    processes: Processes
    influence: Array
    influence_correlation: TemporalCorrelation
    residual: ResidualProcess
    wires: Wires | None
    errors: tuple[float, ...] = static()
    left_out_errors: tuple[float, ...] = static()
    key: jax.Array | None = None
    usual_variance: Array | None = None
    reads_snapshots: bool = static(default=True)
    causal: bool = static(default=False)
    cautions: tuple[str, ...] = static(default=())

    @property
    def expected_nrmse(self) -> dict[str, float]:
        """The NRMSE of each variable over a record like that of the fit, by cross-validation."""
        return dict(zip(self.setup.rig.variables, self.errors, strict=True))

    @property
    def delays(self) -> dict[str, np.ndarray]:
        """The times, relative to an instant, at which the "probes" and the "signals" are read."""
        return {history.kind: history.delays for history in self.histories}

    @property
    def _horizon(self) -> float:
        return max(self.residual.correlation.horizon, self.influence_correlation.horizon)

    def needs(self) -> Needs:
        rig = self.setup.rig
        reach = max(abs(history.delays).max() + history.step for history in self.histories)
        held = 8 * sum(len(h.delays) for h in self.histories) + 2 * len(self.modes)
        return Needs(
            outputs=rig.variables,
            snapshots=rig.variables if self.reads_snapshots else (),
            probes=rig.probed,
            signals=list(rig.signals),
            time_halo=float(reach + self.reads_snapshots * self._horizon),
            has_std=True,
            takes_gaps=True,
            footprint=1 + held / math.prod(self.mean.shape),
        )

    def caveats(self) -> tuple[str, ...]:
        return self.cautions

    def realisation(self, key: jax.Array) -> Self:
        return dataclasses.replace(self, key=key)

    def without_snapshots(self) -> Self:
        errors = np.sqrt(self.residual.elsewhere) * np.array(self.left_out_errors)
        return dataclasses.replace(self, reads_snapshots=False, errors=tuple(errors.tolist()))

    def stream(self) -> Stream:
        if not self.causal:
            return super().stream()
        return Stream.of(self, {h.kind: h.step + 2 * h.offset for h in self.histories})

    def std_by_phase(self, measured: Measurements) -> dict[str, np.ndarray]:
        if self.usual_variance is None:
            return super().std_by_phase(measured)
        variance = np.asarray(self.usual_variance)
        if self.reads_snapshots:
            variance = self.residual.variance_by_phase(variance, self.setup.clocks.period)
        else:
            variance = variance[None] * self.residual.elsewhere
        return self.by_variable(self.rms * np.sqrt(variance))

    def plan(self, window: Window) -> RegressionPlan:
        times, correlation = self.setup.times(window), self.residual.correlation
        instants = np.r_[times.output, times.snapshots if self.reads_snapshots else []][:, None]
        embeddings = (
            planned(self.setup, h.kind, times, instants + h.delays, h.step) for h in self.histories
        )
        neighbours = influence = knots = None
        if self.reads_snapshots:
            neighbours = Neighbours.of(times, correlation, self._horizon)
            influence = self.influence_correlation.weights(np.asarray(neighbours.lags))
        if self.key is not None:
            knots = Knots.of(self.setup.clocks.output[window.output], correlation.time)
        now = planned(self.setup, "probes", times, times.output[:, None]) if self.wires else None
        return RegressionPlan(tuple(embeddings), now, neighbours, influence, knots)

    def estimate(self, data: Data, plan: RegressionPlan) -> tuple[Arrays, Arrays]:
        with jax.default_matmul_precision("highest"):
            prediction, missed = self._predicted(data, plan)
            readings = None
            if self.wires and plan.now:
                probes = side_by_side(data, self.setup.rig, "probes")
                readings = self.histories[0].channels.histories(probes, plan.now)
            by_instant = prediction, plan.neighbours, readings, plan.knots
            return in_chunks(lambda some: self._fields(missed, *some), by_instant, self.mean.size)

    def _predicted(self, data: Data, plan: RegressionPlan) -> tuple[_Prediction, jax.Array | None]:
        """Return what the sensors give at each instant, and what they miss of each snapshot."""
        coefficients, nearest, lost, twin, trained = self._from_sensors(data, plan)
        if (around := plan.neighbours) is None or plan.influence is None:
            nothing = np.zeros((len(lost), 1), np.int32)
            return _Prediction(coefficients, nearest.apart_from(nothing - 1), lost, nothing), None

        # Near a snapshot that they were trained on, the processes echo it, but in place. Without
        # that echo, its whole residual can be carried downstream, as that of a new snapshot is.
        count = len(around.rows)
        twin, trained = twin[count:], trained[count:]
        echo = trained[:, None] * self.influence[twin]
        familiar = around.near * trained[around.rows]
        nearest = jax.tree.map(lambda x: x[:count], nearest)
        least = nearest.apart_from(jnp.where(familiar > 0.5, twin[around.rows], -1))
        echoes = (plan.influence[..., None] * echo[around.rows]).sum(1)

        snapshots = jnp.stack([data.snapshots[name] for name in self.setup.rig.variables], -1)
        snapshots = (snapshots.reshape(-1, *self.mean.shape) - self.mean) / self.rms
        return (
            _Prediction(coefficients[:count] - echoes, least, lost[:count], familiar),
            self.residual.filtered(snapshots - self._field(coefficients[count:] - echo)),
        )

    def _fields(
        self,
        missed: jax.Array | None,
        prediction: _Prediction,
        around: Neighbours | None,
        readings: tuple[jax.Array, jax.Array] | None,
        knots: Knots | None,
    ) -> tuple[Arrays, Arrays]:
        """Return the mean and the error bar at some instants, with the residual added."""
        coefficients, nearest, lost, familiar = prediction
        mean, noise = self._field(coefficients), 0.0
        variance = self.residual.prior_variance(nearest, lost, familiar.max(1))
        if around:
            carried, variance, noise = self.residual.posterior(missed, variance, around)
            mean += carried
        if self.wires and readings:
            mean, variance = self.wires.update(mean, variance, *(x[:, 0] for x in readings))
        std = jnp.sqrt(variance + noise)
        if self.key is not None and knots:
            mean += std * self.residual.draw(self.key, knots)
        return self.by_variable(self.mean + self.rms * mean), self.by_variable(self.rms * std)

    def _from_sensors(self, data: Data, plan: RegressionPlan) -> tuple[Any, ...]:
        """Apply the processes to the histories at the output instants and at the snapshots.

        Returns:
            What `Processes` gives, the share (instant, region) of each history that gaps hide, and
            what `Processes.recognise` gives.
        """
        processes, rig = self.processes, self.setup.rig
        relevance = processes.kernels.relevance.T
        whole = jnp.square(processes.inputs).mean(0) @ relevance
        sums = [
            [*map(read.moving_sum, h.channels.standardised(side_by_side(data, rig, h.kind)))]
            for h, read in zip(self.histories, plan.embeddings, strict=True)
        ]

        def at_some(stencils: list[Stencil]) -> tuple[Any, ...]:
            parts = [
                history(*history.channels.completed(*map(stencil, own)))
                for history, stencil, own in zip(self.histories, stencils, sums, strict=True)
            ]
            inputs, variance = (jnp.hstack(arrays) for arrays in zip(*parts, strict=True))
            lost = jnp.clip(variance @ relevance / (whole + 1e-12), 0, 1)
            twins = processes.recognise(inputs) if self.reads_snapshots else (None, None)
            return *processes(inputs, 1 - lost**2), lost, *twins

        stencils = [read.stencil for read in plan.embeddings]
        return in_chunks(at_some, stencils, sum(processes.inputs.shape))

    def _field(self, coefficients: jax.Array) -> jax.Array:
        return (coefficients @ self.modes).reshape(-1, *self.mean.shape)

    def by_variable(self, values: Any) -> dict[str, Any]:
        """Split an array (time, node, variable) into one (time, *space) for each variable."""
        rig = self.setup.rig
        return {
            name: values[..., n].reshape(-1, *rig.shape) for n, name in enumerate(rig.variables)
        }
