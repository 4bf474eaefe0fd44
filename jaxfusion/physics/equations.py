"""The equations of an incompressible flow, as residuals that need no pressure."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage

from jaxfusion.operators.derivatives import Derivative, derivative
from jaxfusion.operators.smoothing import moving_sum
from jaxfusion.physics.flow import Flow

Velocity = Sequence[jax.Array]
"""An array (time, *space) for each direction of a flow, in its common units."""


@dataclasses.dataclass(frozen=True, eq=False)
class Equations:
    """Continuity and the transport of vorticity, on a flow's grid.

    Attributes:
        flow: the grid and the components.
        mask: the nodes (*space) that have no velocity.
        viscosity: the kinematic one, in the flow's common units. With None, its term is left out.
    """

    flow: Flow
    mask: np.ndarray
    viscosity: float | None = None

    @functools.cached_property
    def _first(self) -> tuple[Derivative, ...]:
        return self.flow.derivatives(self.mask)

    @functools.cached_property
    def _second(self) -> tuple[Derivative, ...]:
        # The viscous term is the smallest, so three nodes serve it.
        return self.flow.derivatives(self.mask, order=2, reach=1)

    @property
    def _planes(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(len(self.flow.along)), 2))

    @functools.cached_property
    def clear(self) -> np.ndarray:
        """The nodes (*space) that are not masked or beside a mask, where a wall is unresolved."""
        return ~scipy.ndimage.binary_dilation(self.mask)

    def stretching(self, velocity: Velocity) -> list[jax.Array]:
        """∂uᵢ/∂xᵢ for each direction i. Continuity says that these add up to zero."""
        return list(map(_unfused, self._first, velocity))

    def divergence(self, velocity: Velocity) -> jax.Array:
        return functools.reduce(jnp.add, self.stretching(velocity))

    def vorticity(self, velocity: Velocity) -> list[jax.Array]:
        """ωᵢⱼ = ∂uⱼ/∂xᵢ − ∂uᵢ/∂xⱼ for each i < j: one array in a plane, and three in a volume."""
        return [
            _unfused(self._first[i], velocity[j]) - _unfused(self._first[j], velocity[i])
            for i, j in self._planes
        ]

    def transport(self, velocity: Velocity, times: np.ndarray) -> list[jax.Array]:
        """∂ω/∂t + ∇ × (ω × u) − ν ∇²ω, laid out as `vorticity`, for times in the common units.

        In a plane the middle term is ∇ · (u ω), which includes the stretching of a vortex by flow
        through the plane.
        """
        vorticity = self.vorticity(velocity)
        cross: list[jax.Array | float] = [0.0] * len(velocity)
        for (i, j), omega in zip(self._planes, vorticity, strict=True):
            cross[i], cross[j] = cross[i] - velocity[j] * omega, cross[j] + velocity[i] * omega
        in_time, residuals = derivative(velocity[0].shape, times), []
        for omega, advection in zip(vorticity, self.vorticity(cross), strict=True):  # type: ignore[arg-type]
            residual = _unfused(in_time, omega) + advection
            if self.viscosity:
                residual -= self.viscosity * sum(_unfused(d, omega) for d in self._second)
            residuals.append(residual)
        return residuals

    def smoothed(self, values: jax.Array, in_time: bool) -> jax.Array:
        """Filter an array (time, *space) by the weights 1, 2, 3, 2, 1 along each axis.

        Finite differences are wrong at the scale of the grid, so only larger scales are held to the
        equations. Nodes that are not `clear` count as zero.
        """
        widths = [3 if in_time else 1, *(3 if n > 1 else 1 for n in self.flow.shape)]
        periodic = [False, *(axis.period is not None for axis in self.flow.axes)]
        values = jnp.where(self.clear, values, 0) / float(np.prod(widths)) ** 2
        return moving_sum(moving_sum(values, widths, periodic), widths, periodic)


def _unfused(operator: Derivative, x: jax.Array) -> jax.Array:
    """Apply a stencil in a kernel of its own.

    XLA's CPU compiler fuses a chain of stencils, even across a barrier, and then works the first
    out again for every weight of the next. That made the transposed chain ten times slower. It
    does not fuse across a conditional.
    """
    return jax.lax.cond(jax.lax.optimization_barrier(True), operator.apply, jnp.zeros_like, x)
