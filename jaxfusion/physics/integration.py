"""The field whose gradient best fits a given one, by weighted least squares.

Over each link from a node i to its neighbour j, at a signed distance h, the misfit is
(pⱼ − pᵢ) / h − (fᵢ + fⱼ) / 2. The sum of its squares, each times the link's volume over the
variance of f there, is least where A p = b, for a weighted Laplacian A. No boundary condition is
needed: a link that would leave the field or enter a mask is not in the sum.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.axes import Axis
from jaxfusion.physics.grid import Grid, Vector, total
from jaxfusion.physics.levels import Bridges
from jaxfusion.physics.poisson import Separable, Sweep

MOST_FACTOR_ENTRIES = 2**26
"""The exact inverse is used if it holds no more numbers than this, as up to 400 × 400 nodes."""
_GAP_WEIGHT = 1e-4
"""A link with no gradient at some instant keeps this share of its weight, so A stays definite."""
_TOLERANCE_IN_EPSILONS = 10
_MOST_ITERATIONS = 2000


@pytree
class Integrator:
    """Integrates gradients on one grid, with one set of weights.

    Attributes:
        weights: for each direction, those (*space) of the squared misfits of pⱼ − pᵢ.
        steps: for each direction, h.
        ground: the weight (*space) that ties one node of each part, and each masked node, to zero.
        inverse: the inverse of A, or an approximation to it.
        bridges: what sets the levels of the parts, if there are several.
        level: the nodes (*space) over which the result averages to zero.
        axes: the number of each direction's axis.
    """

    weights: tuple[Array, ...]
    steps: tuple[Array, ...]
    ground: Array
    inverse: Sweep | Separable
    bridges: Bridges | None
    level: Array
    axes: tuple[int, ...] = static()

    @classmethod
    def of(cls, grid: Grid, variance: Any, parts: np.ndarray, level: np.ndarray) -> "Integrator":
        """Weigh the links, and factor A.

        Args:
            grid: the nodes.
            variance: that of the gradient's error (*space), with a mean near 1. It may be traced.
            parts: the connected part (*space) of each node.
            level: the nodes (*space) over which the result averages to zero.
        """
        flow, traced = grid.flow, isinstance(variance, jax.core.Tracer)
        xp: Any = jnp if traced else np
        variance = variance if traced else np.asarray(variance, np.float64)
        steps = {number: _steps(flow.axes[number]) for number in flow.along}
        # In units of a usual step the weights are near 1, whatever the record's units.
        unit = np.median(abs(np.hstack(list(steps.values()))))
        inverse_steps = {n: _linked(flow.axes[n]) * unit / abs(step) for n, step in steps.items()}
        widths = {n: abs(step + np.roll(step, 1)) / (2 * unit) for n, step in steps.items()}
        volume = math.prod(grid.along_axis(width, n) for n, width in widths.items())
        weights = {
            n: linked
            * volume
            * grid.along_axis(inverse_steps[n] / widths[n], n)
            / ((variance + xp.roll(variance, -1, n)) / 2)
            for n, linked in zip(flow.along, grid.links(), strict=True)
        }
        ground = np.ravel(1.0 * (parts < 0))
        ground[np.unique(parts, return_index=True)[1]] = 1
        ground = ground.reshape(parts.shape) / variance

        open_axes = [n for n in flow.along if flow.axes[n].period is None]
        longest = max(open_axes, key=flow.shape.__getitem__, default=None)
        inverse: Sweep | Separable
        if traced or longest is None or Sweep.entries(flow.shape, longest) > MOST_FACTOR_ENTRIES:
            inverse = Separable.of(inverse_steps, widths, xp.sqrt(variance))
        else:
            inverse = Sweep.of(weights, ground, longest)
        bridges = Bridges.of(grid, parts) if parts.max() > 0 else None
        shaped = tuple(grid.along_axis(step, n) for n, step in steps.items())
        return cls(tuple(weights.values()), shaped, ground, inverse, bridges, level, flow.along)

    def __call__(self, gradient: Vector, known: jax.Array | None = None) -> jax.Array:
        """Integrate a gradient (time, *space).

        Args:
            gradient: f, which must be finite.
            known: where (time, *space) it is known, if it has gaps beside the permanent mask.
        """
        return self.levelled(jax.vmap(self._solve)(gradient, known), known)

    def levelled(self, values: jax.Array, known: jax.Array | None = None) -> jax.Array:
        """Shift each instant of (time, *space) to its level."""
        chosen = self.level if known is None else self.level & known
        space = tuple(range(-self.level.ndim, 0))
        return values - values.mean(space, where=chosen, keepdims=True)

    def unexplained(self, gradient: Vector, integral: jax.Array) -> tuple[Vector, jax.Array]:
        """Return what an integral leaves of a gradient, and its weighted sum (time,) of squares."""
        left, squares = [], jnp.zeros(len(integral), integral.dtype)
        for part, weight, step, n in zip(
            gradient, self.weights, self.steps, self.axes, strict=True
        ):
            axis = n + 1
            jump = step * (part + jnp.roll(part, -1, axis)) / 2
            misfit = jnp.where(weight > 0, jump - jnp.roll(integral, -1, axis) + integral, 0)
            squares += (weight * misfit**2).reshape(len(squares), -1).sum(1)
            left.append((misfit / step + jnp.roll(misfit / step, 1, axis)) / 2)
        return left, squares

    def _solve(self, gradient: Vector, known: jax.Array | None) -> jax.Array:
        dtype = gradient[0].dtype
        weights, jumps = [], []
        for part, weight, step, n in zip(
            gradient, self.weights, self.steps, self.axes, strict=True
        ):
            jump = jnp.asarray(step, dtype) * (part + jnp.roll(part, -1, n)) / 2
            both = True if known is None else known & jnp.roll(known, -1, n)
            weights.append(jnp.where(both, weight, _GAP_WEIGHT * weight).astype(dtype))
            jumps.append(jnp.where(both, jump, 0))

        def inflow(differences: Vector) -> jax.Array:
            fluxes = (weight * x for weight, x in zip(weights, differences, strict=True))
            return total(jnp.roll(x, 1, n) - x for x, n in zip(fluxes, self.axes, strict=True))

        def laplacian(values: jax.Array) -> jax.Array:
            differences = [jnp.roll(values, -1, n) - values for n in self.axes]
            return inflow(differences) + jnp.asarray(self.ground, dtype) * values

        if known is None and isinstance(self.inverse, Sweep):
            solved = self.inverse(inflow(jumps))
        else:
            solved, _ = jax.scipy.sparse.linalg.cg(
                laplacian,
                inflow(jumps),
                tol=_TOLERANCE_IN_EPSILONS * jnp.finfo(dtype).eps,
                maxiter=_MOST_ITERATIONS,
                M=self.inverse,
            )
        return self.bridges(solved, gradient) if self.bridges else solved


def _steps(axis: Axis) -> np.ndarray:
    """The signed distance from each node to the next. An open axis repeats its last."""
    return np.diff(axis.position(np.arange(len(axis) + 1)))


def _linked(axis: Axis) -> np.ndarray:
    return (np.arange(len(axis)) < len(axis) - 1) | (axis.period is not None)
