"""The factors that bring a record's lengths, speeds and times into one system of units."""

import dataclasses
from collections.abc import Mapping

from jaxfusion._support.errors import InputError
from jaxfusion.data.units import factor, in_si

_DIMENSIONLESS = ("", "1", "-")


@dataclasses.dataclass(frozen=True)
class Scales:
    """What multiplies each value, so that a speed is a length over a time.

    Attributes:
        factors: by the name of an axis or of a component, and for time under "t".
        length: the common unit of length: "m", the record's own, or "" if it states none.
        time: the common unit of time.
    """

    factors: dict[str, float]
    length: str
    time: str


def common_scales(lengths: Mapping[str, str], speeds: Mapping[str, str], time: str) -> Scales:
    """Reconcile the units of the axes, of the components and of the clock. SI is used if it can be.

    >>> common_scales({"x": "mm"}, {"u": "m/s"}, "ms").factors
    {'x': 0.001, 'u': 1.0, 't': 0.001}
    >>> common_scales({"x": "px"}, {"u": "px/frame"}, "frame").length
    'px'
    """
    given = {**lengths, **speeds, "t": time.partition(" since ")[0]}
    given = {name: "" if text.strip() in _DIMENSIONLESS else text for name, text in given.items()}
    if not any(given[name] for name in (*lengths, *speeds)):
        return Scales(dict.fromkeys(given, 1.0), "", given["t"])
    length, speed = (next(filter(None, map(given.get, group)), "") for group in (lengths, speeds))
    common = _common_units(length, speed, given["t"])
    wanted = dict.fromkeys(lengths, common[0]) | dict.fromkeys(speeds, common[1]) | {"t": common[2]}
    factors = {name: factor(given[name], wanted[name]) for name in given}
    # An axis in millimetres beside a speed with no units could mean mm/s or m/s.
    converted = any(factors[name] != 1 for name in (*lengths, *speeds))
    unstated = [name for name in (*lengths, *speeds) if not given[name]]
    if None in factors.values() or (converted and unstated):
        listed = ", ".join(
            f"{name} is in {text!r}" if text else f"{name} has no units"
            for name, text in given.items()
            if text or name != "t"
        )
        raise InputError(
            f"the units cannot be reconciled: {listed}. The equations need each speed to be a "
            "length over a time. State all the units, or convert the record to one system."
        )
    return Scales({name: value or 1.0 for name, value in factors.items()}, common[0], common[2])


def _common_units(length: str, speed: str, time: str) -> tuple[str, str, str]:
    """The units of length, speed and time to convert to."""
    named_scales = length and speed and "/" not in speed and factor(length, "m") is None
    if named_scales and not in_si(speed) and "".join(time.split()) in ("", f"{length}/{speed}"):
        return length, speed, time or f"{length}/{speed}"  # Such as D, U and D/U.
    numerator, _, denominator = (part.strip() for part in speed.partition("/"))
    if denominator and not in_si(speed):  # Such as px/frame.
        return numerator, speed, denominator
    if length and not speed and not in_si(length):
        return length, "", time
    return "m", "m/s", "s"
