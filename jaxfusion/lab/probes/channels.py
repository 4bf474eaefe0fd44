"""What every reader of probes returns."""

import dataclasses
import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxfusion.data.units import in_si
from jaxfusion.lab.names import folded, is_count, plain, role_of, split_units
from jaxfusion.lab.roles import find_heading
from jaxfusion.lab.skipping import Skips

_NO_CHANNEL = re.compile(
    r"index|samples?|samplenumber|scan|row|comments?|(tt|(transit|gate)time)(ch\d)?"
)
"""Counters, remarks, and the time that a particle takes to cross an LDA's measuring volume."""
_SPELLINGS: tuple[Callable[[str], str], ...] = (plain, lambda name: plain(name).casefold(), folded)
"""From strict to loose, so that u1 and U1 can be two wires, and "Wire 1" can be wire_1."""


@dataclasses.dataclass(frozen=True)
class Channel:
    """One sensor's samples.

    Attributes:
        heading: its name as the file has it, or "" if the file has none.
        component: the component or quantity that the file says it measures, if it does.
        label: its place in the file, such as "column 3".
    """

    heading: str
    units: str
    samples: np.ndarray
    component: str | None = None
    label: str = ""


def _by_number(sample: int) -> str:
    return f"sample {sample}: "


@dataclasses.dataclass(frozen=True)
class Recording:
    """The channels of one file that share their times.

    Attributes:
        times: the samples' own times, in seconds.
        heading_place: how a message points to the channels' names.
        at: how a message points to a sample.
        doubt: what to say of the times, or of their lack, unless the user gives a rate.
        rate: the samples a second, of a file that states no times.
        started: the computer's time when `times` are zero, in seconds since 1970, or NaN.
    """

    channels: list[Channel]
    times: np.ndarray | None
    heading_place: str = ""
    at: Callable[[int], str] = _by_number
    doubt: str = ""
    rate: float | None = None
    started: float = np.nan


@dataclasses.dataclass(frozen=True)
class Wanted:
    """What a reader is to look for.

    Attributes:
        wires: the names in the positions file. There are none if the file holds signals.
        clock: the name of the time column, if the user gave it.
        skip: the channels to leave out.
        trigger: the channel of the laser's pulses.
    """

    wires: Sequence[str]
    clock: str | None
    skip: Skips
    trigger: str | None = None

    @property
    def rate_option(self) -> str:
        return "--probe-rate" if self.wires else "--signal-rate"

    def is_wire(self, heading: str) -> bool:
        return is_among(heading, [*self.wires, *filter(None, [self.trigger])])

    def is_clock(self, heading: str) -> bool:
        return self.clock is not None and is_among(heading, [self.clock, f"column {self.clock}"])

    def split(self, headings: Sequence[str]) -> tuple[list[int], list[int]]:
        """Return the places of the clock, which may be a date and a time, and of the other columns.

        The other columns are the channels, and any further times that single channels have.
        """
        wires = [place for place, heading in enumerate(headings) if self.is_wire(heading)]
        skipped = self.skip.among(headings, wires)
        kept = [place for place, heading in enumerate(headings) if heading and place not in skipped]
        roles = {place: _role(headings[place]) for place in kept if place not in wires}
        times = [place for place, role in roles.items() if role == "t"]
        dates = [place for place, role in roles.items() if role == "date"]
        # Beside another column of times, T is a temperature.
        times = [place for place in times if headings[place] != "T"] or times
        # Of a timestamp and the elapsed time beside it, the second is the more precise.
        clock = dates[:1] + sorted(times, key=lambda place: not split_units(headings[place])[1])[:1]
        if self.clock is not None and (self.wires or any(map(self.is_clock, headings))):
            clock = [find_heading(self.clock, headings)]
        name = folded(split_units(headings[clock[-1]])[0]) if clock else ""
        spare = [place for place in times if folded(split_units(headings[place])[0]) != name]
        counts = [place for place, role in roles.items() if role in ("count", "frame")]
        return clock, [place for place in kept if place not in (*clock, *spare, *dates, *counts)]


def _role(heading: str) -> str | None:
    name, units = split_units(heading)
    if _NO_CHANNEL.fullmatch(folded(re.sub(r"\{\d\}", "", name))):  # Dantec numbers groups so.
        return "count"
    role = role_of(heading)
    if role == "t" and is_count(units):
        return "count"
    is_temperature = name == "T" and units and not in_si(units)
    return None if is_temperature else role


def place_among(heading: str, names: Sequence[str]) -> int | None:
    """The place of the one name that a heading spells, with or without its units."""
    for spell in _SPELLINGS if heading else ():
        for spelled in (heading, split_units(heading)[0]):
            found = [place for place, name in enumerate(names) if spell(name) == spell(spelled)]
            if len(found) == 1:
                return found[0]
    return None


def is_among(heading: str, names: Sequence[str]) -> bool:
    spellings = {folded(heading), folded(split_units(heading)[0])}
    return any(folded(name) in spellings for name in names)
