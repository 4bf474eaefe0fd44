"""A model whose estimate is another's, held to equations."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import pytree, static
from jaxfusion.cost import Cost
from jaxfusion.data.axes import typical_step
from jaxfusion.data.geometry import Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Model, on_clocks, retimed
from jaxfusion.methods.constrained.error_bar import Shrinkage
from jaxfusion.methods.constrained.pieces import Layout, Pieces, Timing
from jaxfusion.methods.constrained.solving import Background, Solver, succeeded
from jaxfusion.methods.contract import CAVEAT, Arrays, Data, Needs, flags_of

DIVERGED = (
    "a solve of the equations diverged. Wherever one does, the background and its error bar are "
    "kept. Check that the residual and its gradient are finite, and that its units and constants "
    "are right."
)
_SECONDS_A_STEP = 2.5e-8
"""Roughly what one iteration takes for each value of z, on one core."""
_WORK = 1.5
"""Overlaps and the ends of blocks make about so many instants be solved for each that is needed."""
_BLOCK_PIECES, _BLOCK_VALUES = 5, 12_000_000
"""A block is as long as so many pieces, unless it would then hold more values than this."""


def solving_seconds(values: int, max_steps: int) -> float:
    """Roughly how long the solves take for each instant, if that has so many values."""
    return _WORK * _SECONDS_A_STEP * values * max_steps


class Plan(NamedTuple):
    """The plans of the base and of its posterior, and the pieces to solve."""

    base: Any
    posterior: Any
    pieces: Pieces | None


@pytree(tag="jaxfusion.ConstrainedModel")
class ConstrainedModel(Model):
    """The minimum of ½ ‖z − mean‖²_B + ½ ‖residual(z) / σ‖², for the mean of another model.

    Attributes:
        base: that model. B = D R D, with its error bar in D and a short-range correlation R.
        solver: the equations, or None if they did not help and the background is kept.
        shrinkage: what gives the error bar of each variable that is changed.
        timing: the instants at which the equations are imposed.
        summary: what the equations gained on held-out snapshots, in a sentence.
        warnings: its caveats.
        drawn: whether it is a realisation. `base` is then one too.
        source: the model that `base` is drawn from, unless it holds that itself.
    """

    base: Model
    solver: Solver | None
    shrinkage: dict[str, Shrinkage]
    timing: Timing = static()
    summary: str = static()
    warnings: tuple[str, ...] = static()
    drawn: bool = static(default=False)
    source: Model | None = None

    @property
    def _posterior(self) -> Model | None:
        """For a realisation, the background that it departs from."""
        return (self.source or self.base.drawn_from()) if self.drawn else None

    @property
    def _layout(self) -> Layout:
        return Layout.of(self.timing, self.setup.clocks)

    def attributes(self) -> dict[str, str]:
        return self.base.attributes() | {"equations": self.summary}

    def caveats(self) -> tuple[str, ...]:
        return self.warnings

    def needs(self) -> Needs:
        needs = self.base.needs()
        if posterior := self._posterior:
            needs = dataclasses.replace(needs | posterior.needs(), has_std=False)
        if self.solver is None:
            return needs
        clocks, timing = self.setup.clocks, self.timing
        reach = 2 * (timing.longest + 2) * timing.step
        snapshots = math.ceil(reach / clocks.period) if len(clocks.snapshots) > 1 else 0
        spacing = typical_step(clocks.output) / timing.step if len(clocks.output) > 1 else 1.0
        spacing = min(spacing, 2 * timing.longest)  # The instants that each output brings with it.
        values = len(self.shrinkage) * math.prod(self.setup.rig.shape)
        block = min(_BLOCK_PIECES * timing.longest, max(timing.longest, _BLOCK_VALUES // values))
        return dataclasses.replace(
            needs,
            snapshot_halo=needs.snapshot_halo + snapshots + 1,
            time_halo=needs.time_halo + reach,
            footprint=(needs.footprint + 1) * max(1.0, spacing),
            seconds=needs.seconds + spacing * solving_seconds(values, self.solver.max_steps),
            fewest_instants=max(needs.fewest_instants, math.ceil(block / max(1.0, spacing))),
        )

    def prepare(self) -> Self:
        """Prepare the background for the instants of the pieces, as well as for the output's."""
        if self.solver is None:
            return self
        clocks = self._layout.clocks
        base, source = retimed(self.base, clocks), self.source and retimed(self.source, clocks)
        return on_clocks(dataclasses.replace(self, base=base, source=source), self.setup.clocks)

    def plan(self, window: Window) -> Plan:
        clocks, pieces = self.setup.clocks, None
        if self.solver is not None:
            rows, pieces = self._layout.window(window.output)
            clocks, window = self._layout.clocks, dataclasses.replace(window, output=rows)
        plans = [x and on_clocks(x, clocks).plan(window) for x in (self.base, self._posterior)]
        return Plan(plans[0], plans[1], pieces)

    def estimate(self, data: Data, plan: Plan) -> tuple[Arrays, Arrays]:
        mean, std = map(dict, self.base.estimate(data, plan.base))
        if posterior := self._posterior:
            centre, std = map(dict, posterior.estimate(data, plan.posterior))
            for name, shrinkage in self.shrinkage.items():
                mean[name] = centre[name] + shrinkage.inflation * (mean[name] - centre[name])
        if pieces := plan.pieces:
            changes, shares = self._corrections(self._changed(mean, std), pieces)
            mean, std = jax.tree.map(lambda values: values[pieces.outputs], (mean, std))
            solved, failed = jnp.clip(pieces.correction(shares), 0, 1).T
            mean |= flags_of(mean, {CAVEAT + DIVERGED: failed})
            for name, shrinkage in self.shrinkage.items():
                mean[name] += pieces.correction(changes[name])
                std[name] += _weighted(solved, shrinkage(std[name]) - std[name])
        return mean, {} if self.drawn else std

    def _changed(self, mean: Mapping[str, Any], std: Mapping[str, Any]) -> Background:
        return Background(*({k: x[k] for k in sorted(self.shrinkage)} for x in (mean, std)))

    def _corrections(self, background: Background, pieces: Pieces) -> tuple[Arrays, jax.Array]:
        """Blend the pieces' corrections. Also return the shares (row, 2) that held and failed."""
        Totals = tuple[Arrays, jax.Array]

        def add(totals: Totals, rows: jax.Array, weights: jax.Array) -> Totals:
            assert self.solver is not None
            own = jax.tree.map(lambda values: values[rows], background)
            changes, residual = self.solver.correction(own, self.setup.rig)
            outcome = jnp.array([[succeeded(residual), ~succeeded(residual)]])
            return jax.tree.map(
                lambda total, part: total.at[rows].add(_weighted(weights, part)),
                totals,
                (changes, outcome),
            )

        def unless_spare(totals: Totals, piece: Any) -> tuple[Totals, None]:
            return jax.lax.cond(piece[1].any(), add, lambda same, *_: same, totals, *piece), None

        zeros = jax.tree.map(jnp.zeros_like, background.mean)
        like = next(iter(zeros.values()))
        totals = zeros, jnp.zeros_like(like, shape=(len(like), 2))
        if not pieces.rows.size:
            return totals
        weights = jnp.asarray(pieces.weights, like.dtype)
        return jax.lax.scan(unless_spare, totals, (pieces.rows, weights))[0]

    def realisation(self, key: jax.Array) -> Model:
        """Solve from a realisation of the background."""
        draw = self.base.realisation(key)
        if self.solver is None:
            return draw
        source = None if draw.drawn_from() else self.base
        return dataclasses.replace(self, base=draw, drawn=True, source=source)

    def std_by_phase(self, measured: Measurements) -> dict[str, np.ndarray]:
        by_phase = self.base.std_by_phase(measured)
        return by_phase | {k: np.asarray(f(by_phase[k])) for k, f in self.shrinkage.items()}

    def without_snapshots(self) -> Model:
        shrinkage = {name: own.far_from_snapshots for name, own in self.shrinkage.items()}
        return dataclasses.replace(self, base=self.base.without_snapshots(), shrinkage=shrinkage)

    def cost(
        self,
        snapshots: Mapping[str, Any],
        probes: Mapping[str, Any] | None = None,
        *,
        signals: Mapping[str, Any] | None = None,
    ) -> dict[str, Cost]:
        """State the cost of a record so short that it is one piece.

        Returns:
            One cost, under the names of its variables joined by commas, in alphabetical order. Its
            z is (variable, time, *space), or (time, *space) if there is one variable.
        """
        if self.solver is None:
            return self.base.cost(snapshots, probes)
        _, pieces = self._layout.window(self.setup.clocks.whole.output)
        if pieces.rows.tolist() != [pieces.outputs.tolist()]:
            raise InputError(
                f"{self.method!r} minimises a cost for each piece of {self.timing.longest} "
                "instants. To see one, give a record no longer than that, at its default times."
            )
        estimate = self.base(snapshots, probes, signals=signals)
        background = jax.tree.map(jnp.asarray, self._changed(estimate.mean, estimate.std))
        return {",".join(background.mean): self.solver.cost(background, self.setup.rig)}


def _weighted(weights: jax.Array, values: jax.Array) -> jax.Array:
    """Multiply an array (time, ...) by a weight for each instant."""
    return weights.reshape(-1, *[1] * (values.ndim - 1)) * values
