"""A record as the equations see it: a velocity along each axis, in one system of units."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import ByValue, storable
from jaxfusion.data.axes import Axis
from jaxfusion.data.blocks import Record
from jaxfusion.data.cartesian import axis_directions, velocity_components
from jaxfusion.data.units import factor
from jaxfusion.operators.derivatives import Derivative, derivative
from jaxfusion.physics.scales import common_scales

_SAMPLED_INSTANTS = 16
"""So many instants are enough to tell which way a stream goes."""


@storable("jaxfusion.Flow")
@dataclasses.dataclass(frozen=True, eq=False)
class Flow(ByValue):
    """Which variable is the velocity along which axis, and what converts its units.

    The flow's two or three directions are in the order x, y, z, whatever the order of the axes. An
    axis of one node is not a direction. The common units are SI if the record's can be converted.

    Attributes:
        axes: the grid, in the record's order, with its coordinates in the common units.
        along: for each direction, the number of its axis.
        components: for each direction, the variable that holds the velocity along it.
        speed_scales: for each direction, what brings that variable into the common units.
        time_scale: what brings the record's times into the common units.
        normal: the variable that holds the velocity through a plane, or "".
        directions: the letters of the directions, such as "xy".
        length_units: the common unit of length, or "" if the record states none.
        time_units: the common unit of time.
    """

    axes: tuple[Axis, ...]
    along: tuple[int, ...]
    components: tuple[str, ...]
    speed_scales: tuple[float, ...]
    time_scale: float
    normal: str
    directions: str
    length_units: str
    time_units: str

    @classmethod
    def of(
        cls,
        axes: Sequence[Axis],
        variables: Iterable[str],
        units: Mapping[str, str],
        purpose: str,
        velocity: Sequence[str] | None = None,
    ) -> "Flow":
        """Describe a record, or refuse one that the equations cannot take.

        Args:
            axes: its grid.
            variables: the names of its variables.
            units: their units, and that of time under "t". Leave time out if it plays no part.
            purpose: what messages say needs the velocity, such as "pressure".
            velocity: the components along x, y and z, if their names do not tell.
        """
        variables = list(variables)
        along = {k: n for n, k in enumerate(axis_directions(axes)) if len(axes[n]) > 1}
        along = dict(sorted(along.items()))
        if len(along) < 2:
            raise InputError(f"{purpose} needs a plane or a volume, and this record is a line.")
        found = velocity_components(variables, velocity)
        normal = next((name for k, name in found.items() if k not in along), "")
        if missing := [k for k in along if k not in found]:
            lacked = " and ".join(f"{axes[along[k]].name} ({'uvw'[k]})" for k in missing)
            across = f" The plane lies across {normal}." if normal else ""
            raise InputError(
                f"{purpose} needs the velocity along {lacked}, and the variables are "
                f"{', '.join(variables)}.{across} Give a record with a component along each "
                "axis, and name them u, v and w for x, y and z."
            )
        components = tuple(found[k] for k in along)
        scales = common_scales(
            {axes[n].name: axes[n].units for n in along.values()},
            {name: units.get(name, "") for name in components},
            units.get("t", ""),
        )
        return cls(
            tuple(_scaled(axis, scales.factors.get(axis.name, 1), scales.length) for axis in axes),
            tuple(along.values()),
            components,
            tuple(scales.factors[name] for name in components),
            scales.factors["t"],
            normal,
            "".join("xyz"[k] for k in along),
            scales.length,
            scales.time,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(len(axis) for axis in self.axes)

    @property
    def spacings(self) -> list[np.ndarray]:
        """The grid's spacing along each direction, in a shape that broadcasts against the grid."""
        each = [abs(np.gradient(x.coordinates)) if len(x) > 1 else np.ones(1) for x in self.axes]
        return [np.ix_(*each)[axis].astype(np.float32) for axis in self.along]

    def crossing_rate(self, fields: Mapping[str, np.ndarray]) -> float:
        """Return the rms number of nodes that some fields cross in a common unit of time."""
        parts = zip(self.components, self.speed_scales, self.spacings, strict=True)
        squares = [np.nanmean(np.square(scale * fields[k] / h)) for k, scale, h in parts]
        return float(np.sqrt(np.sum(squares)))

    def velocity(self, fields: Mapping[str, ArrayLike]) -> tuple[jax.Array, ...]:
        """Return the velocity along each direction, in the common units."""
        pairs = zip(self.components, self.speed_scales, strict=True)
        return tuple(scale * jnp.asarray(fields[name]) for name, scale in pairs)

    def mask(self, masks: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return the nodes (*space) at which any component is masked, from `Rig.masks`."""
        clear = np.zeros(self.shape, bool)
        return np.any([masks.get(name, clear) for name in self.components], 0)

    def derivatives(
        self, mask: np.ndarray | None = None, order: int = 1, reach: int = 2
    ) -> tuple[Derivative, ...]:
        """Return the derivative along each direction. Its `apply` takes arrays (..., *space)."""
        return tuple(
            derivative(self.shape, self.axes[n], axis=n, order=order, reach=reach, mask=mask)
            for n in self.along
        )

    def check_stream_in_plane(
        self, records: Mapping[str, Record], units: Mapping[str, str], purpose: str
    ) -> None:
        """Refuse a plane that the flow goes through faster than along.

        The terms w ∂/∂z, which a plane cannot give, are then the largest in the equations.
        """
        if not self.normal:
            return
        count = records[self.normal].shape[0]
        instants = np.unique(np.linspace(0, count - 1, _SAMPLED_INSTANTS).astype(int))

        def mean_square(name: str) -> float:
            values = np.array([records[name][int(instant)] for instant in instants], np.float64)
            gain = factor(units.get(name, ""), units.get(self.normal, "")) or 1.0
            return gain**2 * float(np.nanmean(values**2))

        through, within = mean_square(self.normal), sum(map(mean_square, self.components))
        if through > within:
            raise InputError(
                f"the plane lies across the stream: the rms of {self.normal} through it is "
                f"{through**0.5:.3g}, and that of the velocity in it is {within**0.5:.3g}. "
                f"For {purpose}, give a plane along the stream, or a volume."
            )


def _scaled(axis: Axis, scale: float, units: str) -> Axis:
    return Axis(axis.name, scale * axis.coordinates, units, axis.period and scale * axis.period)
