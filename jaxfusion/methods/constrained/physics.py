"""The method `Physics`: the incompressible equations, imposed as far as they are seen to hold."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.progress import say
from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.geometry import Rig
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Method, Model
from jaxfusion.methods.constrained.method import Constrained
from jaxfusion.methods.constrained.pieces import Timing, tick
from jaxfusion.methods.constrained.solving import Background, Constraint, Solver, Whitened
from jaxfusion.methods.constrained.trials import Trials
from jaxfusion.methods.contract import Arrays, Setup
from jaxfusion.methods.held_out import Fields, snapshots_at
from jaxfusion.physics.equations import Equations
from jaxfusion.physics.flow import Flow
from jaxfusion.physics.quantities import check_viscosity
from jaxfusion.statistics.noise import white_noise
from jaxfusion.statistics.subsets import affordable, spread

SLACKS = (1.0, 4.0, 16.0)
"""The factors on the transport's σ that are tried. The middle one serves if none can be tried."""
_DIVERGENCE_SLACK = 2.0
"""That on the divergence's σ. From 1 to 4, it moves the error of two wakes by under 1%."""
_TRANSPORT_FLOOR, _DIVERGENCE_FLOOR = 0.05, 0.1
"""Each σ is at least this share of the residual that the background's error bar would cause at the
scale of the grid. That bounds the condition number, so the same few steps suit any flow."""
_LEAST_SPREAD = 0.3
"""No place is trusted much more than the median one, of whose σ it has at least this share."""
_CLEAR = 2.0
"""A gain counts if it is so many standard errors above zero."""
_REVERSED = 0.8
"""A component is suspect if reversing it leaves under this share of the divergence. In a plane
through isotropic turbulence, mending a reversed one leaves 0.58, and reversing a right one 1.7."""
_SOLID = 0.1
"""All of the divergence is taken as real once its mean square is this share of the stretching's.
The share is 0.5 in a plane through isotropic turbulence, and 0 in a plane flow."""
_SNAPSHOTS = 96


@dataclasses.dataclass(frozen=True, eq=False)
class Physics(Constrained):
    """Correct another method's estimate by continuity and the transport of vorticity.

    It takes a plane along the stream with its two components, or a volume with three. Held-out
    snapshots decide how far the equations hold at each place. If they gain nothing, the base's
    estimate is returned as it is.

    Attributes:
        viscosity: the kinematic viscosity, in m²/s if the record has units, and else in its own.
            With None, the viscous term is left out.
        base: the method whose estimate is corrected, by name or as an object, or a fitted model.
            It must have an error bar.
        step: the time between the instants at which the equations are imposed. The default is the
            multiple of the sensors' step in which the flow moves about one node.
        max_steps: the most iterations for each piece of the record.
    """

    residual: Any = dataclasses.field(default=None, init=False, repr=False)
    std: Any = dataclasses.field(default=None, init=False, repr=False)
    viscosity: float | None = None
    base: str | Method | Model = dataclasses.field(default="auto", kw_only=True)
    step: float | None = dataclasses.field(default=None, kw_only=True)
    max_steps: int = dataclasses.field(default=40, kw_only=True)

    name = "physics"
    _tries = len(SLACKS) + 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_viscosity(self.viscosity)

    def _begin(self, measured: Measurements, setup: Setup) -> tuple[Constraint, Timing]:
        rig, clocks = setup.rig, setup.clocks
        flow = Flow.of(rig.axes, rig.variables, rig.units, "physics")
        flow.check_stream_in_plane(measured.snapshots, measured.units, "physics")
        if self.viscosity is None:
            say("no viscosity was given, so the equations leave out the viscous term", always=True)
        values = len(flow.components) * math.prod(rig.shape)
        some = spread(len(clocks.snapshots), affordable(_SNAPSHOTS, values, 8))
        viscosity = None if self.viscosity is None else float(self.viscosity)
        constraint = FlowConstraint.of(flow, viscosity, snapshots_at(measured, some), rig)
        crossing = min(1 / (float(constraint.rate) * flow.time_scale), clocks.period / 2)
        step = self.step or tick(clocks) * max(1, round(crossing / tick(clocks)))
        return constraint, Timing.of(clocks, values, step)

    def _tuned(self, solver: Solver, trials: Trials) -> Constraint:
        """Try each slack, and take the best, except at places where another is clearly better."""
        constraint = solver.constraint
        assert isinstance(constraint, FlowConstraint)
        if not trials.held_out:
            return constraint
        trusts, estimates = np.array([0, *(1 / np.array(SLACKS))]), [trials.before]
        for trust in trusts[1:]:
            even = constraint.trusted(np.full(trials.rig.shape, trust))
            trying = dataclasses.replace(solver, constraint=even)
            estimates.append(trials.estimates(trying, "learning how far the equations hold"))
        errors = np.array([trials.total_error(x) for x in estimates])
        best = errors.reshape(len(errors), -1).sum(1).argmin()
        gains = _assured(trials.pooled(errors[best] - errors), axis=1)
        choice = np.where(gains.max(0) > 0, gains.argmax(0), best)
        return constraint.trusted(_faded(trusts[choice], trials))

    def _worth_keeping(self, trials: Trials, gains: np.ndarray) -> bool:
        return not trials.held_out or _assured(gains.reshape(len(gains), -1).sum(1), axis=0) > 0


def _assured(gains: np.ndarray, axis: int) -> Any:
    """The mean of some gains along an axis of trials, less what chance may have given."""
    return gains.mean(axis) - _CLEAR * gains.std(axis, ddof=1) / math.sqrt(gains.shape[axis])


def _faded(trust: np.ndarray, trials: Trials) -> np.ndarray:
    """Soften the edges between places. σ is averaged as a logarithm, since the slacks are."""
    least = 1 / SLACKS[-1] ** 2
    return np.maximum(0, np.exp(trials.pooled(np.log(trust + least))) - least)


@pytree(tag="jaxfusion.constrained.FlowConstraint")
class FlowConstraint(Constraint):
    """The transport of vorticity and continuity, with maps (*space) of how far they fail.

    Attributes:
        transport_spread: the snapshots' rms of ω ∇·u. Flow through a plane causes that term, and
            others of its size that the plane cannot give.
        divergence_spread: their rms of ∇·u.
        real_share: the share of the background's divergence that is real and is kept, as a number.
        trust: the inverse of the factor on the transport's σ. At 0, neither equation is imposed.
        rate: the nodes that the flow crosses in a unit of time.
        flow: the grid and the components.
        viscosity: that of `Physics`.
    """

    transport_spread: Array
    divergence_spread: Array
    real_share: Array
    trust: Array
    rate: Array
    flow: Flow = static()
    viscosity: float | None = static()

    @classmethod
    def of(
        cls, flow: Flow, viscosity: float | None, snapshots: Fields, rig: Rig
    ) -> "FlowConstraint":
        """Measure the spreads in some snapshots, and warn if a component seems to be reversed."""
        seen = jax.device_get(_gradients(flow, rig, dict(snapshots)))
        _warn_if_reversed(flow, seen.flipped, seen.divergence.mean())
        transport, divergence = (
            np.maximum(x, _LEAST_SPREAD * np.median(x))
            for x in np.sqrt([seen.transport, seen.divergence])
        )
        share = _real_share(flow, rig, snapshots, seen)
        rate = max(flow.crossing_rate(snapshots), 1e-30)
        trust = np.full(rig.shape, 1 / SLACKS[1], np.float32)
        return cls(transport, divergence, np.array(share), trust, np.array(rate), flow, viscosity)

    def trusted(self, trust: np.ndarray) -> "FlowConstraint":
        return dataclasses.replace(self, trust=trust.astype(np.float32))

    def variables(self, outputs: Sequence[str]) -> Sequence[str]:
        if missing := [name for name in self.flow.components if name not in outputs]:
            raise InputError(f"the base gives no estimate of {missing}. Use the base 'auto'.")
        return self.flow.components

    def equations(self, background: Background, times: np.ndarray, rig: Rig) -> list[Whitened]:
        flow, times = self.flow, times * self.flow.time_scale
        equations = Equations(flow, flow.mask(rig.masks), self.viscosity)
        slopes = [
            (x / h) ** 2 for x, h in zip(flow.velocity(background.std), flow.spacings, strict=True)
        ]
        gradient_error = jnp.sqrt(sum(slopes) / len(slopes))
        floor = _TRANSPORT_FLOOR * gradient_error * jnp.maximum(self.rate, 1 / float(times[1]))
        on_transport = _weight(self.trust, self.transport_spread, floor)
        on_divergence = equations.clear * _weight(
            jnp.minimum(1, self.trust * SLACKS[-1]) / _DIVERGENCE_SLACK,
            self.divergence_spread,
            _DIVERGENCE_FLOOR * gradient_error,
        )
        real = self.real_share * equations.divergence(flow.velocity(background.mean))

        def continuity(fields: Arrays) -> jax.Array:
            return on_divergence * (equations.divergence(flow.velocity(fields)) - real)

        def transport(fields: Arrays) -> jax.Array:
            residuals = jnp.stack(equations.transport(flow.velocity(fields), times), 1)
            smooth = jax.vmap(functools.partial(equations.smoothed, in_time=True), 1, 1)
            return on_transport[:, None] * smooth(residuals)

        return [continuity, transport]


def _weight(trust: Array, spread: Array, floor: jax.Array) -> jax.Array:
    """1/σ, where σ² = (spread / trust)² + floor², or 0 if that has no value."""
    scale = jnp.hypot(spread, trust * floor)
    return jnp.where(scale > 0, trust / jnp.where(scale > 0, scale, 1), 0)


class _Gradients(NamedTuple):
    """Mean squares of the filtered gradients in some snapshots.

    Attributes:
        transport: that of ω ∇·u, (*space).
        divergence: that of ∇·u, (*space).
        stretching: the sum of those of ∂uᵢ/∂xᵢ, over the field.
        flipped: that of ∇·u over the field, with each component reversed in turn.
    """

    transport: Array
    divergence: Array
    stretching: Array
    flipped: Array


@functools.partial(jax.jit, static_argnums=(0, 1))
def _gradients(flow: Flow, rig: Rig, snapshots: Arrays) -> _Gradients:
    equations = Equations(flow, flow.mask(rig.masks))
    velocity = flow.velocity(snapshots)
    stretching, vorticity = equations.stretching(velocity), equations.vorticity(velocity)

    def mean_square(values: jax.Array) -> jax.Array:
        # A vector that a snapshot lacks spoils the derivatives around it, which are left out.
        smooth = equations.smoothed(jnp.nan_to_num(values), in_time=False)
        return jnp.square(smooth).mean(0)

    divergence = functools.reduce(jnp.add, stretching)
    return _Gradients(
        jnp.stack([mean_square(omega * divergence) for omega in vorticity]).mean(0),
        mean_square(divergence),
        jnp.stack([mean_square(term).mean() for term in stretching]).sum(),
        jnp.stack([mean_square(divergence - 2 * term).mean() for term in stretching]),
    )


def _real_share(flow: Flow, rig: Rig, snapshots: Fields, seen: _Gradients) -> float:
    """0 if the snapshots obey continuity but for their noise, and 1 if they clearly do not.

    Held-out snapshots cannot tell this. Far from a snapshot the background's divergence has little
    skill, but near one it is the divergence that was measured.
    """
    random = np.random.default_rng(0)
    noise = {
        name: random.normal(0, math.sqrt(white_noise(values)), values.shape).astype(values.dtype)
        for name, values in snapshots.items()
    }
    spurious = jax.device_get(_gradients(flow, rig, noise))
    excess = seen.divergence.mean() - spurious.divergence.mean()
    return float(np.clip(excess / (_SOLID * seen.stretching or 1), 0, 1))


def _warn_if_reversed(flow: Flow, flipped: Array, as_given: float) -> None:
    # In a plane, reversing either component does the same. Exports reverse the second.
    suspect = 1 if len(flipped) == 2 else int(flipped.argmin())
    if flipped[suspect] < _REVERSED**2 * as_given:
        name, axis = flow.components[suspect], flow.axes[flow.along[suspect]].name
        warn(
            f"the snapshots would obey continuity better with {name} or {axis} reversed: their "
            f"divergence would fall to {math.sqrt(flipped[suspect] / as_given):.0%} of what it "
            f"is. PIV exports often count {axis} down the image and {name} up it. Change the sign "
            "of one of them, or the equations will gain nothing."
        )
