"""The quantities that can be derived: what a caller asks for, and their names and units."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence

import jax

from jaxfusion._support.errors import InputError
from jaxfusion._support.progress import say
from jaxfusion.data.axes import Axis
from jaxfusion.data.cartesian import nearest_node
from jaxfusion.physics.flow import Flow
from jaxfusion.physics.grid import Grid, Vector

QUANTITIES = ("pressure", "vorticity", "q", "divergence")


@dataclasses.dataclass(frozen=True)
class Derivation:
    """A checked request for derived quantities. `jaxfusion.derive` describes its fields."""

    quantities: tuple[str, ...]
    viscosity: float | None
    density: float | None
    zero_at: dict[str, float] | None
    velocity: Sequence[str] | None = None

    @classmethod
    def of(
        cls,
        quantities: str | Iterable[str],
        viscosity: float | None = None,
        density: float | None = None,
        zero_at: Mapping[str, float] | None = None,
        velocity: Sequence[str] | None = None,
    ) -> "Derivation":
        """Check what can be checked without a record."""
        names = tuple(dict.fromkeys([quantities] if isinstance(quantities, str) else quantities))
        for name in names:
            if name not in QUANTITIES:
                raise InputError(f"cannot derive {name!r}. Choose from {', '.join(QUANTITIES)}.")
        check_viscosity(viscosity)
        if density is not None and not (is_number(density) and density > 0):
            raise InputError(f"the density is {density!r}. Give a number above 0.")
        if zero_at is not None and not isinstance(zero_at, Mapping):
            raise InputError(f"zero_at is {zero_at!r}. Give a coordinate for each axis, by name.")
        point = None if zero_at is None else dict(zero_at)
        return cls(
            names, viscosity and float(viscosity), density and float(density), point, velocity
        )

    @property
    def has_pressure(self) -> bool:
        """Whether pressure is asked for. It alone needs other instants, and a solve."""
        return "pressure" in self.quantities

    def flow(
        self, axes: Sequence[Axis], variables: Iterable[str], units: Mapping[str, str]
    ) -> Flow:
        """Describe a record, or refuse one from which the quantities cannot be derived."""
        if not self.has_pressure:
            units = {name: text for name, text in units.items() if name != "t"}
        flow = Flow.of(axes, variables, units, self.quantities[0], self.velocity)
        if self.has_pressure and self.zero_at is not None:
            nearest_node(axes, self.zero_at)
        return flow

    def announce(self) -> None:
        """Say what the pressure leaves out."""
        if self.has_pressure and self.viscosity is None:
            say("with no --viscosity, the pressure leaves out the viscous term")

    def units(self, flow: Flow) -> dict[str, str]:
        """Return the units of each dataset, in order. They are "" if the record states none."""
        length, time = flow.length_units, flow.time_units
        time = time if time.isalnum() else f"({time})"
        pressure = f"{length}2 {time}-2"
        if self.density is not None:
            pressure = "Pa" if (length, time) == ("m", "s") else ""
        own = {"pressure": pressure, "q": f"{time}-2"}
        return {
            name: own.get(name, f"{time}-1") if length else ""
            for quantity in self.quantities
            for name in _datasets(quantity, flow)
        }


def check_viscosity(viscosity: float | None) -> None:
    """Refuse a viscosity that is neither None nor a number from 0 up."""
    if viscosity is not None and not (is_number(viscosity) and viscosity >= 0):
        raise InputError(
            f"the viscosity is {viscosity!r}. Give the kinematic one as a number from 0 up, such "
            "as 1.5e-5 for air in m²/s."
        )


def is_number(value: object) -> bool:
    """Whether a value is a finite real number, and not a truth value."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _datasets(quantity: str, flow: Flow) -> list[str]:
    """A volume's vorticity has three components, and the one along z has the plain name."""
    if quantity == "vorticity" and len(flow.along) == 3:
        return ["vorticity", "vorticity_x", "vorticity_y"]
    return [quantity]


def local_quantities(grid: Grid, velocity: Vector, names: Iterable[str]) -> dict[str, jax.Array]:
    """Return those of the named datasets that need only the velocity's gradient at an instant."""
    curl = zip(_datasets("vorticity", grid.flow), grid.vorticity(velocity).values(), strict=True)
    found = dict(curl, q=grid.q_criterion(velocity), divergence=grid.divergence(velocity))
    return {name: found[name] for name in names if name in found}
