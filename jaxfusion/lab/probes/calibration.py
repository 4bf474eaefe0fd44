"""From a hot wire's volts to speeds, by a table of both.

King's law is E² = A + B Uⁿ. It and the polynomial U(E) are both fitted by least squares in U.
"""

import dataclasses
import logging
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.data.units import in_si
from jaxfusion.lab.names import folded, split_units
from jaxfusion.lab.opening import reading
from jaxfusion.lab.probes.channels import Channel, place_among
from jaxfusion.lab.roles import listed
from jaxfusion.lab.text.dialects import find_tables
from jaxfusion.lab.text.sheets import parse_table

LAWS = ("king", "polynomial")
_FEWEST_POINTS = 4
_DEGREE = 4
_POOR = 0.02
"""A residual of more than this share of the top speed gets a warning."""
_VOLTS = {"v": 1.0, "volt": 1.0, "volts": 1.0, "mv": 1e-3}
_SPEED = re.compile(r"(ref|reference)?(u|vel|velocity|speed|geschwindigkeit|vitesse)(ref|inf|cal)?")
_LAYOUT = "Head it as in U [m/s],a [V],b [V], with a column of volts for each wire."


@dataclasses.dataclass(frozen=True)
class Curve:
    """One wire's calibration.

    Attributes:
        speed: the speeds at some voltages.
        law: its formula, for the user.
        residual: the rms error of the table's speeds, given the fit's degrees of freedom.
    """

    speed: Callable[[np.ndarray], np.ndarray]
    law: str
    residual: float


@dataclasses.dataclass(frozen=True)
class Calibration:
    """A table's speeds and voltages, by wire, and the law to fit, or None for the better."""

    points: Mapping[str, tuple[Channel, Channel]]
    law: str | None
    file: Path

    def apply(self, channel: Channel, wire: str) -> Channel:
        """Return a wire's channel as speeds. One that is in speeds already is left so."""
        is_speed = bool(in_si(channel.units))
        if is_speed == (wire in self.points):
            raise InputError(
                f"{self.file}: {wire!r} is in {channel.units} already. Leave it out of this table."
                if is_speed
                else f"{self.file}: it has no volts of {wire!r}. Add them, under that name."
            )
        if is_speed:
            return channel
        speeds, volts = self.points[wire]
        known = np.isfinite(speeds.samples + volts.samples)
        u, e = speeds.samples[known], volts.samples[known]
        if min(len(np.unique(u)), len(np.unique(e))) < _FEWEST_POINTS:
            raise InputError(
                f"{self.file}: {wire!r} has too few points. Give it at least {_FEWEST_POINTS}."
            )
        curve = fit_curve(e, u, self.law)
        summary = f"{wire!r}: {curve.law}, with a residual of {curve.residual:.2g} {speeds.units}"
        logging.getLogger(__name__).info("calibrated %s", summary.strip())
        if curve.residual > _POOR * abs(u).max():
            warn(f"{self.file}: the fit is poor for {summary.strip()}. Check its points.")
        sizes = [_VOLTS.get(units.lower()) for units in (channel.units, volts.units)]
        samples = channel.samples * (sizes[0] / sizes[1] if sizes[0] and sizes[1] else 1)
        if outside := np.count_nonzero((samples < e.min()) | (samples > e.max())):
            warn(
                f"{outside} samples of {wire!r} ({outside / len(samples):.1%}) lie outside its "
                f"calibration's range, {e.min():.4g} to {e.max():.4g} {volts.units or 'V'}. "
                "Their speeds are extrapolated."
            )
        return dataclasses.replace(channel, samples=curve.speed(samples), units=speeds.units)


def fit_curve(volts: np.ndarray, speeds: np.ndarray, law: str | None) -> Curve:
    """Fit a law. By default it is King's, unless the polynomial's residual is under half of it."""

    def curve(speed: Callable[[np.ndarray], np.ndarray], formula: str, parameters: int) -> Curve:
        squares = np.square(speed(volts) - speeds).sum()
        return Curve(speed, formula, float(np.sqrt(squares / (len(speeds) - parameters))))

    degree = min(_DEGREE, len(np.unique(volts)) - 2)
    fitted = np.polynomial.Polynomial.fit(volts, speeds, degree)
    polynomial = curve(fitted, f"a polynomial of degree {degree}", degree + 1)
    if law == "polynomial":
        return polynomial

    from scipy.optimize import least_squares

    def inverse(e: np.ndarray, a: float, b: float, n: float) -> np.ndarray:
        return np.maximum((e**2 - a) / b, 0) ** (1 / n)

    slope, intercept = np.polyfit(abs(speeds) ** 0.45, volts**2, 1)
    a, b, n = least_squares(
        lambda constants: inverse(volts, *constants) - speeds,
        [intercept, slope, 0.45],
        bounds=([-np.inf, -np.inf, 0.1], [np.inf, np.inf, 2]),
        x_scale="jac",
    ).x
    formula = f"King's law, E^2 = {a:.4g} + {b:.4g} U^{n:.3g}"
    king = curve(lambda e: inverse(e, a, b, n), formula, 3)
    return king if law == "king" or king.residual <= 2 * polynomial.residual else polynomial


def read_calibration(file: Path, wires: Sequence[str], law: str | None) -> Calibration:
    with reading(file):
        return Calibration(parse_table(file, lambda text: _points(text, wires)), law, file)


def _points(text: str, wires: Sequence[str]) -> dict[str, tuple[Channel, Channel]]:
    """Read a column of volts for each wire, or one such column beside a column of names."""
    table = next(find_tables(text))
    names, units = zip(*map(split_units, table.headings or [""]), strict=True)
    speeds = [at for at, unit in enumerate(units) if (in_si(unit) or ("",))[0] == "speed"] or [
        at for at, name in enumerate(names) if _SPEED.fullmatch(folded(name))
    ]
    if not speeds:
        raise InputError(f"line {table.heading_line}: no column is the speed. {_LAYOUT}")
    others = [at for at, name in enumerate(names) if name and at not in speeds]

    def points(volts: int, rows: np.ndarray | slice = slice(None)) -> tuple[Channel, Channel]:
        # Where each wire has speeds of its own, they stand on the same side of its volts.
        before = [at for at in speeds if at < volts] if speeds[0] < others[0] else []
        speed = before[-1] if before else next((at for at in speeds if at > volts), speeds[-1])
        columns = table.numbers([speed, volts])
        return Channel("", units[speed], columns[speed][rows]), Channel(
            "", units[volts], columns[volts][rows]
        )

    headed = [(place_among(table.headings[at], wires), at) for at in others]
    if found := [(wires[wire], at) for wire, at in headed if wire is not None]:
        if len(dict(found)) < len(found):
            raise InputError(f"line {table.heading_line}: a wire has two columns. {_LAYOUT}")
        return {wire: points(at) for wire, at in found}
    in_volts = [at for at in others if units[at].lower() in _VOLTS]
    for at in (at for at in others if at not in in_volts):
        owners = np.array([place_among(word.strip('" '), wires) for word in table.words(at)])
        volts = in_volts or [other for other in others if other != at]
        if len(volts) == 1 and (named := set(owners) - {None}):
            return {wires[wire]: points(volts[0], owners == wire) for wire in named}
    if len(wires) == len(in_volts or others) == 1:
        return {wires[0]: points((in_volts or others)[0])}
    raise InputError(
        f"line {table.heading_line}: none of {listed(table.headings)} is named as one of the "
        f"wires, {listed(wires)}. {_LAYOUT}"
    )
