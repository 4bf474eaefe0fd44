"""The attributes of the CF conventions (cfconventions.org), for files and for xarray alike."""

from collections.abc import Mapping

from jaxfusion.data.axes import Axis
from jaxfusion.data.cartesian import component_direction

CONVENTIONS = "CF-1.11"
_FRAME_NUMBER = "frame number"

Attributes = dict[str, str | float]


def described(long_name: str, units: str | None = None, **more: str | float | None) -> Attributes:
    """A variable's attributes, without those that are empty."""
    attributes = {"long_name": long_name, "units": units, **more}
    return {key: value for key, value in attributes.items() if value}


def quantity(name: str) -> str:
    """What a variable is, as far as its name tells."""
    direction = component_direction(name)
    return name if direction is None else f"velocity along {'xyz'[direction]}"


def time_attributes(units: Mapping[str, str]) -> Attributes:
    if units.get("t") == "frame":  # CF has no such unit. A count has the units "1".
        return described(_FRAME_NUMBER, "1")
    # To CF, a time axis counts from a date. Any other clock is an ordinary coordinate.
    dated = " since " in units.get("t", "")
    return described("time", units.get("t"), axis="T" if dated else None)


def stated_units(units: str, long_name: str) -> str:
    """The units that a variable's attributes stand for. This undoes `time_attributes`."""
    return "frame" if (units, long_name) == ("1", _FRAME_NUMBER) else units


def axis_attributes(axis: Axis) -> Attributes:
    return described(f"position along {axis.name}", axis.units, period=axis.period)


def estimate_attributes(
    name: str, units: Mapping[str, str], std: bool, made: Mapping[str, str]
) -> dict[str, Attributes]:
    """Those of an estimate and any error bar, by dataset. `made` is `Reconstruction.attributes`."""
    what, error_bar = quantity(name), f"{name}_std"
    attributes = {
        name: described(
            f"{'realisation' if 'sample' in made else 'estimate'} of {what}",
            units.get(name),
            # It is a list of names between blanks, so it cannot hold a name that has one.
            ancillary_variables=error_bar if std and error_bar.split() == [error_bar] else None,
        )
    }
    if std:
        attributes[error_bar] = described(f"standard error of {what}", units.get(name))
    return attributes
