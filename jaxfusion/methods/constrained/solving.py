"""The cost of one piece of a record, and its minimum."""

import abc
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.progress import tracked
from jaxfusion._support.pytrees import pytree, static
from jaxfusion.cost import Cost, Residual, Term
from jaxfusion.covariances import Diagonal, Scaled
from jaxfusion.data.geometry import Rig
from jaxfusion.methods.constrained.correlation import ShortCorrelation
from jaxfusion.methods.contract import Arrays
from jaxfusion.methods.held_out import Fields
from jaxfusion.methods.masks import filled
from jaxfusion.solvers import gauss_newton

Whitened = Callable[[Arrays], jax.Array]
"""From fields (time, *space) by variable, to an equation's residual over its standard deviation."""

_FEWEST_INNER_STEPS, _LINEARISATIONS = 20, 4
"""The steps of a solve are shared among a few linearisations of the equations."""


class Background(NamedTuple):
    """A model's mean and standard deviation (time, *space), by variable."""

    mean: Arrays
    std: Arrays


class Constraint(abc.ABC):
    """Equations, and how far each may fail. A subclass is a pytree."""

    @abc.abstractmethod
    def variables(self, outputs: Sequence[str]) -> Sequence[str]:
        """Those of a background's variables that the equations may change."""

    @abc.abstractmethod
    def equations(self, background: Background, times: np.ndarray, rig: Rig) -> list[Whitened]:
        """The equations for a piece with this background, at even times that count from 0."""


@pytree(tag="jaxfusion.constrained.Solver")
class Solver:
    """What turns a piece of a background into a correction.

    Attributes:
        constraint: the equations.
        step: the time between the instants of a piece.
        max_steps: the most iterations for a piece.
    """

    constraint: Constraint
    step: float = static()
    max_steps: int = static()

    def cost(self, background: Background, rig: Rig) -> Cost:
        """C(z), over z (variable, time, *space), or (time, *space) if there is one variable."""
        names = list(background.mean)
        mean, std = background = _finite(background, rig)
        times = self.step * np.arange(len(mean[names[0]]))
        target, deviation = (_stacked([arrays[name] for name in names]) for arrays in (mean, std))
        periodic = tuple(axis.period is not None for axis in rig.axes)
        covariance = Scaled(deviation**2, ShortCorrelation(target.shape, periodic))
        equations = self.constraint.equations(background, times, rig)

        def residual(equation: Whitened) -> Residual:
            return Residual(lambda z: equation(_by_name(names, z)), Diagonal(1.0))

        return Cost(Term(target, covariance, name="background"), *map(residual, equations))

    @functools.partial(jax.jit, static_argnames="rig")
    def correction(self, background: Background, rig: Rig) -> tuple[Arrays, jax.Array]:
        """Return the minimum less the background, or zero if the solve failed, and its residual."""
        cost = self.cost(background, rig)
        inner = max(_FEWEST_INNER_STEPS, self.max_steps // _LINEARISATIONS)
        found = gauss_newton(cost, max_steps=self.max_steps, inner_steps=inner)
        change = found.value - cost.terms[0].target  # type: ignore[union-attr]
        residual = jnp.where(jnp.isfinite(change).all(), found.residual, jnp.nan)
        change = jnp.where(succeeded(residual), change, 0)
        return _by_name(list(background.mean), change), residual

    def solved(self, backgrounds: Background, rig: Rig, label: str) -> tuple[Fields, np.ndarray]:
        """Return the minima (piece, time, *space) of some pieces, and each solve's residual."""
        minima = {name: np.array(values) for name, values in backgrounds.mean.items()}
        residuals = np.empty(len(next(iter(minima.values()))))
        for piece in tracked(range(len(residuals)), len(residuals), label):
            own = jax.tree.map(operator.itemgetter(piece), backgrounds)
            changes, residuals[piece] = jax.device_get(self.correction(own, rig))
            for name, change in changes.items():
                minima[name][piece] += change
        return minima, residuals


def succeeded(residual: Any) -> Any:
    """Whether a solve left the cost's gradient finite, and smaller than it was."""
    return residual < 1


def _finite(background: Background, rig: Rig) -> Background:
    """A masked node takes its nearest neighbour's value, and is not moved."""
    std = {
        name: jnp.where(rig.masks.get(name, False), 0, values)
        for name, values in background.std.items()
    }
    return Background(filled(background.mean, rig.masks), std)


def _stacked(arrays: Sequence[jax.Array]) -> jax.Array:
    return jnp.stack(arrays) if len(arrays) > 1 else arrays[0]


def _by_name(names: Sequence[str], z: jax.Array) -> Arrays:
    return dict(zip(names, jnp.unstack(z) if len(names) > 1 else [z], strict=True))
