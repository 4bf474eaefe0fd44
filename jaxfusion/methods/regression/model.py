"""The fitted regression, and how it is applied. `docs/regression.md` has the equations."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.geometry import Window
from jaxfusion.methods.base import Model
from jaxfusion.methods.contract import Arrays, Data, Needs
from jaxfusion.methods.histories import planned, side_by_side
from jaxfusion.methods.regression.carrying import Fade
from jaxfusion.methods.regression.history import History
from jaxfusion.methods.regression.process import Processes
from jaxfusion.methods.regression.residual import Knots, Neighbours, Residual
from jaxfusion.methods.regression.wires import Wires
from jaxfusion.operators.delays import DelayEmbedding


class Plan(NamedTuple):
    """A window's times. The sensors are read at its output instants, and then at its snapshots."""

    embeddings: tuple[DelayEmbedding, ...]
    now: DelayEmbedding | None
    neighbours: Neighbours
    influence: Array
    knots: Knots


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
        influence_fade: how that falls off around it.
        residual: what the processes miss.
        wires: what the probes in the field tell of that, if there are any.
        errors: the NRMSE (variable,) to expect, over the phases between two snapshots.
        left_out_errors: that at left-out snapshots, which is what the sensors alone achieve.
        key: that of a realisation, or None for the posterior mean.
    """

    mean: Array
    rms: Array
    modes: Array
    histories: tuple[History, ...]
    processes: Processes
    influence: Array
    influence_fade: Fade
    residual: Residual
    wires: Wires | None
    errors: tuple[float, ...] = static()
    left_out_errors: tuple[float, ...] = static()
    key: jax.Array | None = None

    @property
    def expected_nrmse(self) -> dict[str, float]:
        """The NRMSE of each variable over a record like that of the fit, by cross-validation."""
        return dict(zip(self.setup.rig.variables, self.errors, strict=True))

    @property
    def narrowing(self) -> dict[str, float]:
        """The share of each variable's left-out error that remains between snapshots."""
        pairs = zip(self.expected_nrmse.items(), self.left_out_errors, strict=True)
        return {name: min(1.0, error / whole) if whole else 1.0 for (name, error), whole in pairs}

    @property
    def delays(self) -> dict[str, np.ndarray]:
        """The times, relative to an instant, at which the "probes" and the "signals" are read."""
        return {history.kind: history.delays for history in self.histories}

    @property
    def _horizon(self) -> float:
        return max(self.residual.fade.horizon, self.influence_fade.horizon)

    def needs(self) -> Needs:
        rig = self.setup.rig
        reach = max(abs(history.delays).max() + history.step for history in self.histories)
        held = 3 * len(self.processes.inputs) + 12 * sum(h.remainder.size for h in self.histories)
        return Needs(
            outputs=rig.variables,
            snapshots=rig.variables,
            probes=rig.probed,
            signals=list(rig.signals),
            time_halo=float(reach + self._horizon),
            has_std=True,
            takes_gaps=True,
            footprint=3 + held / math.prod(self.mean.shape),
        )

    def realisation(self, key: jax.Array) -> "RegressionModel":
        return dataclasses.replace(self, key=key)

    def plan(self, window: Window) -> Plan:
        times = self.setup.times(window)
        instants = np.r_[times.output, times.snapshots][:, None]
        embeddings = (
            planned(self.setup, h.kind, times, instants + h.delays, h.step) for h in self.histories
        )
        neighbours = Neighbours.of(times, self.residual.fade, self._horizon)
        return Plan(
            tuple(embeddings),
            planned(self.setup, "probes", times, times.output[:, None]) if self.wires else None,
            neighbours,
            self.influence_fade.weights(np.asarray(neighbours.lags)),
            Knots.of(self.setup.clocks.output[window.output], self.residual.fade.time),
        )

    def estimate(self, data: Data, plan: Plan) -> tuple[Arrays, Arrays]:
        with jax.default_matmul_precision("highest"):
            return self._posterior(data, plan)

    def _posterior(self, data: Data, plan: Plan) -> tuple[Arrays, Arrays]:
        rig, around, count = self.setup.rig, plan.neighbours, len(plan.influence)
        inputs, lost = self._inputs(data, plan)

        # Near a snapshot that they were trained on, the processes echo it, but in place. Without
        # that echo, its whole residual can be carried downstream, as that of a new snapshot is.
        twin, trained = self.processes.recognise(inputs[count:])
        echo = trained[:, None] * self.influence[twin]
        familiar = around.near * trained[around.rows]
        skipped = jnp.where(familiar > 0.5, twin[around.rows], -1)
        skipped = jnp.pad(skipped, [(0, len(twin)), (0, 0)], constant_values=-1)
        coefficients, nearest = self.processes(inputs, 1 - lost**2, skipped)
        echoes = jnp.einsum("ts,tsm->tm", plan.influence, echo[around.rows])
        mean = self._field(coefficients[:count] - echoes)

        snapshots = jnp.stack([data.snapshots[name] for name in rig.variables], -1)
        snapshots = (snapshots.reshape(-1, *self.mean.shape) - self.mean) / self.rms
        missed = snapshots - self._field(coefficients[count:] - echo)
        variance = self.residual.prior_variance(nearest[:count], lost[:count], familiar.max(1))
        carried, variance, noise = self.residual.posterior(missed, variance, around)
        mean += carried
        if self.wires and plan.now:
            probes = side_by_side(data, rig, "probes")
            readings, missing = self.histories[0].channels.histories(probes, plan.now.apply)
            mean, variance = self.wires.update(mean, variance, readings[:, 0], missing[:, 0])
        std = jnp.sqrt(variance + noise)
        if self.key is not None:
            mean += std * self.residual.draw(self.key, plan.knots)
        return self._by_variable(self.mean + self.rms * mean), self._by_variable(self.rms * std)

    def _inputs(self, data: Data, plan: Plan) -> tuple[jax.Array, jax.Array]:
        """The inputs (instant, input), and the share (instant, region) of them that gaps hide."""
        parts = [
            history(side_by_side(data, self.setup.rig, history.kind), embedding)
            for history, embedding in zip(self.histories, plan.embeddings, strict=True)
        ]
        inputs, variance = (jnp.hstack(arrays) for arrays in zip(*parts, strict=True))
        relevance = self.processes.kernels.relevance.T
        whole = jnp.square(self.processes.inputs).mean(0) @ relevance
        return inputs, jnp.clip(variance @ relevance / (whole + 1e-12), 0, 1)

    def _field(self, coefficients: jax.Array) -> jax.Array:
        return (coefficients @ self.modes).reshape(-1, *self.mean.shape)

    def _by_variable(self, values: Any) -> Arrays:
        rig = self.setup.rig
        return {
            name: values[..., n].reshape(-1, *rig.shape) for n, name in enumerate(rig.variables)
        }
