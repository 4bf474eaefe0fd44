"""Gathering channels that have no position into signals."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Collection, Sequence

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.lab.names import is_units, split_units
from jaxfusion.lab.probes.channels import Channel
from jaxfusion.lab.screening import mark_fills

_QUANTITIES = {
    "p": r"[hkm]?pa|pascals?|m?bar|psi[dg]?",
    "voltage": r"m?v|volts?",
    "force": "[km]?n|newtons?",
}
"""A quantity is named by its units, and not by its file, so that all runs of a rig agree."""


@dataclasses.dataclass(frozen=True)
class Signals:
    """An array (time, channel), the channels' names and the units, each by quantity."""

    values: dict[str, np.ndarray]
    names: dict[str, list[str]]
    units: dict[str, str]


def as_signals(
    channels: Sequence[Channel], taken: Collection[str], fill_value: float | None
) -> Signals:
    """Make one quantity of the channels that share their units. Its name is not among `taken`."""
    if not channels:
        raise InputError("no channel is left for a signal. Leave out --signals.")
    groups: dict[tuple[str | None, str], list[Channel]] = {}
    stems = collections.Counter(split_units(channel.heading)[0] for channel in channels)
    for channel in channels:
        stem, units = split_units(channel.heading)
        alike = sum(other.heading == channel.heading for other in channels)
        # In "tap (top)" beside "tap (low)", the brackets are a part of the name.
        if (
            stems[stem] > alike
            and units
            and units == channel.units
            and not (_quantity(units) or is_units(units))
        ):
            channel = dataclasses.replace(channel, units="", heading="", label=channel.heading)
        groups.setdefault((channel.component, channel.units), []).append(channel)
    signals = Signals({}, {}, {})
    for (stated, units), members in groups.items():
        stem = stated or _quantity(units) or "signal"
        choices = itertools.chain([stem], (f"{stem}_{n}" for n in itertools.count(2)))
        name = next(name for name in choices if name not in (*taken, *signals.values))
        signals.values[name] = np.stack([_screened(c.samples, fill_value) for c in members], 1)
        signals.names[name] = _distinct([split_units(c.heading)[0] or c.label for c in members])
        signals.units.update({name: units} if units else {})
    return signals


def _quantity(units: str) -> str | None:
    return next((q for q, sign in _QUANTITIES.items() if re.fullmatch(sign, units.lower())), None)


def _screened(samples: np.ndarray, fill_value: float | None) -> np.ndarray:
    """A signal may truly be 0 or 9999, so a fill value counts only far from the other samples."""
    others = samples.copy()
    mark_fills(others)
    low, high = np.fmin.reduce(others), np.fmax.reduce(others)
    bad = ~np.isfinite(samples) | (samples < 2 * low - high) | (samples > 2 * high - low)
    return np.where(bad | (samples == fill_value) if fill_value else bad, np.nan, samples)


def _distinct(names: Sequence[str]) -> list[str]:
    seen: collections.Counter[str] = collections.Counter()
    distinct = []
    for name in names:
        seen[name] += 1
        distinct.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return distinct
