"""A flow's masked grid, and the quantities that follow from the velocity's gradient on it."""

import functools
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.operators.derivatives import Derivative
from jaxfusion.physics.flow import Flow

Vector = Sequence[jax.Array]
"""An array (..., *space) for each direction of a flow."""


def total(terms: Iterable[Any]) -> jax.Array:
    """The sum of one or more arrays."""
    return functools.reduce(operator.add, terms)


def namespace(*arrays: Any) -> Any:
    """NumPy for arrays on the host, which spares a compilation for work that is done once."""
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp


@pytree
class Grid:
    """The derivatives along a flow's directions, and the nodes at which they exist.

    Attributes:
        flow: the directions, components and units.
        measured: the nodes (*space) that are not masked.
        valid: those of them that have a neighbour along every direction.
        slopes: the first derivative along each direction.
    """

    flow: Flow = static()
    measured: Array
    valid: Array
    slopes: tuple[Derivative, ...]

    @classmethod
    def of(cls, flow: Flow, mask: np.ndarray) -> "Grid":
        """The grid of a flow whose velocity is unknown where `mask` (*space) is true."""
        slopes = flow.derivatives(mask)
        valid = np.all(np.broadcast_arrays(~mask, *(slope.defined for slope in slopes)), 0)
        return cls(flow, ~mask, valid, slopes)

    def velocity(self, fields: Mapping[str, Any]) -> Vector:
        """Return the velocity in the flow's common units, with zero at masked nodes."""
        parts = zip(self.flow.components, self.flow.speed_scales, strict=True)
        xp = namespace(fields[self.flow.components[0]], self.measured)
        return [xp.where(self.measured, scale * fields[name], 0) for name, scale in parts]

    def links(self) -> list[Any]:
        """For each direction, whether a node (*space) and the next one are both valid."""
        xp, links = namespace(self.valid), []
        for number in self.flow.along:
            axis = self.flow.axes[number]
            has_next = (np.arange(len(axis)) < len(axis) - 1) | (axis.period is not None)
            both = self.valid & xp.roll(self.valid, -1, number)
            links.append(both & self.along_axis(has_next, number))
        return links

    def along_axis(self, values: np.ndarray, number: int) -> np.ndarray:
        """Shape values along one axis so that they broadcast against (..., *space)."""
        return values.reshape(-1, *[1] * (len(self.flow.axes) - 1 - number))

    def blurred(self, values: jax.Array, passes: int = 1) -> jax.Array:
        """Average (..., *space) over neighbours, by the weights ¼, ½, ¼ along each direction."""
        xp = namespace(values, self.valid)
        for slope, linked in passes * list(zip(self.slopes, self.links(), strict=True)):
            flux = xp.where(linked, xp.roll(values, -1, slope.axis) - values, 0)
            values = values + (flux - xp.roll(flux, 1, slope.axis)) / 4
        return values

    def divergence(self, velocity: Vector) -> jax.Array:
        """∇·u. On a plane it is −∂w/∂z, the squeezing of the flow through the plane."""
        return total(slope.apply(part) for slope, part in zip(self.slopes, velocity, strict=True))

    def vorticity(self, velocity: Vector) -> dict[str, jax.Array]:
        """∇ × u, right-handed in x, y and z, by the letter of each component that is known."""
        letters, found = self.flow.directions, {}
        for normal, first, second in ("zxy", "xyz", "yzx"):
            if first in letters and second in letters:
                i, j = letters.index(first), letters.index(second)
                found[normal] = self.slopes[i].apply(velocity[j]) - self.slopes[j].apply(
                    velocity[i]
                )
        return found

    def q_criterion(self, velocity: Vector) -> jax.Array:
        """Q = ½ (‖Ω‖² − ‖S‖²) = −½ Σ ∂ᵢuⱼ ∂ⱼuᵢ, which is positive where rotation beats strain."""
        gradient = [[slope.apply(part) for slope in self.slopes] for part in velocity]
        pairs = np.ndindex(len(velocity), len(velocity))
        return -total(gradient[i][j] * gradient[j][i] for i, j in pairs) / 2

    def advection(self, velocity: Vector) -> Vector:
        """(u·∇) u."""
        carriers = list(zip(velocity, self.slopes, strict=True))
        return [total(speed * slope.apply(part) for speed, slope in carriers) for part in velocity]
