"""Pressure from the momentum equation: ∇p / ρ = −∂u/∂t − (u·∇) u + ν ∇²u."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.pytrees import pytree, static
from jaxfusion.data.axes import Axis
from jaxfusion.operators.derivatives import Derivative
from jaxfusion.physics.grid import Grid, Vector, namespace
from jaxfusion.physics.integration import Integrator
from jaxfusion.physics.levels import connected_parts, level_weights, parts_in_words

_FLOOR = 0.02
"""No node's variance is under this share of the mean, which bounds the contrast of the weights."""
_NEGLIGIBLE = 1e-3
"""A mean square divergence under this share of the vorticity's says nothing of where errors lie."""
_TOO_FAR = 1.0
"""The rms of second differences in time over that of first ones is 2 sin(ω Δt / 2) for a wave. It
has this value at six instants a period."""


@pytree
class Pressure:
    """Gives the pressure over the density, in the flow's common units.

    Attributes:
        grid: the nodes, and the first derivatives.
        curvatures: the second derivative along each direction, or none with no viscosity.
        integrator: turns the gradient into the pressure.
        viscosity: the kinematic viscosity ν.
    """

    grid: Grid
    curvatures: tuple[Derivative, ...]
    integrator: Integrator
    viscosity: float = static()

    @classmethod
    def of(
        cls,
        grid: Grid,
        samples: Vector,
        viscosity: float,
        axes: tuple[Axis, ...],
        zero_at: Mapping[str, float] | None,
    ) -> "Pressure":
        """Weigh the nodes by some instants of the flow, and warn if the mask cuts the field apart.

        Args:
            grid: the nodes.
            samples: the velocity (instant, *space), which may have gaps.
            viscosity: ν, or 0 to leave its term out.
            axes: the grid in the record's own units, for `zero_at` and for messages.
            zero_at: a coordinate along each axis, or None for a mean of zero over the field.
        """
        if not grid.valid.any():
            raise InputError("pressure needs a velocity at neighbouring nodes, and all are masked.")
        parts, level = connected_parts(grid), level_weights(grid, axes, zero_at)
        if parts.max() > 0:
            warn(parts_in_words(parts, axes))
        integrator = Integrator.of(grid, _error_variance(grid, samples), parts, level)
        curvatures = grid.flow.derivatives(~np.asarray(grid.measured), 2) if viscosity else ()
        return cls(grid, curvatures, integrator, viscosity)

    def gradient(self, velocity: Vector, rates: Vector) -> Vector:
        """Return ∇p / ρ, from u and ∂u/∂t (time, *space)."""
        terms = zip(velocity, rates, self.grid.advection(velocity), strict=True)
        return [
            self.viscosity * sum(curvature.apply(part) for curvature in self.curvatures)
            - rate
            - advected
            for part, rate, advected in terms
        ]

    def out_of_plane_variance(self, snapshots: Vector) -> jax.Array:
        """Estimate the variance (*space) of the error that comes of leaving out w ∂u/∂z.

        A plane gives u′ ∂w/∂z = −u′ ∇·u, which is as large if the eddies are isotropic. The
        variance is that of the pressure which this term would make. It is zero in a volume.
        """
        if len(snapshots) == 3:
            return jnp.zeros_like(snapshots[0][0])
        divergence = self.grid.divergence(snapshots)
        stand_in = [(part - jnp.nanmean(part, 0)) * divergence for part in snapshots]
        return self.integrator([jnp.nan_to_num(part) for part in stand_in]).var(0)


def _error_variance(grid: Grid, samples: Vector) -> jax.Array:
    """The variance (*space) of the gradient's error, up to a factor.

    It is taken to follow the mean square divergence, which is zero in a faultless record. That
    measures both the motion through a plane and the errors of the velocity.
    """
    xp = namespace(*samples)
    filled = [xp.nan_to_num(part) for part in samples]
    known = xp.isfinite(grid.divergence(samples)) & grid.valid

    def mean_square(values: jax.Array) -> jax.Array:
        return xp.where(known, values**2, 0).sum(0) / xp.maximum(known.sum(0), 1)

    variance = grid.blurred(mean_square(grid.divergence(filled)), 2)
    enstrophy = sum(map(mean_square, grid.vorticity(filled).values()))
    floor = _FLOOR * variance.mean() + _NEGLIGIBLE * xp.mean(enstrophy)
    variance = variance + xp.where(floor > 0, floor, 1)
    return variance / variance.mean()


def warn_if_far_apart(triples: np.ndarray, step: float, remedy: str) -> None:
    """Judge a time step by velocities (3, ...) at runs of three instants that are `step` apart."""
    first, second = (np.nansum(np.diff(triples, n, axis=0)[0] ** 2) for n in (1, 2))
    rounding = (4 * np.finfo(triples.dtype).eps) ** 2 * np.nansum(triples[0] ** 2)
    if second > max(_TOO_FAR**2 * first, rounding):
        warn(
            f"the instants are {step:.3g} apart, which is too far for a time derivative: the "
            f"velocity does not change smoothly between them, so the pressure is poor. {remedy}"
        )
