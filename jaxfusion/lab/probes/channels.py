"""What every reader of probes returns."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from jaxfusion.lab.names import folded, role_of, split_units
from jaxfusion.lab.roles import find_heading

_COUNTERS = ("index", "sample", "samples", "samplenumber", "scan", "row", "comment", "comments")


@dataclasses.dataclass(frozen=True)
class Channel:
    """One wire's samples.

    Attributes:
        heading: its name as the file has it, or "" if the file has none.
        component: the component that the file says it measures, if it does.
    """

    heading: str
    units: str
    samples: np.ndarray
    component: str | None = None


def _by_number(sample: int) -> str:
    return f"sample {sample}: "


@dataclasses.dataclass(frozen=True)
class Recording:
    """The channels of a probes file.

    Attributes:
        times: the samples' own times, in seconds.
        heading_place: how a message points to the channels' names.
        at: how a message points to a sample.
        doubt: what to say of the times, unless the user gives a rate.
    """

    channels: list[Channel]
    times: np.ndarray | None
    heading_place: str = ""
    at: Callable[[int], str] = _by_number
    doubt: str = ""


@dataclasses.dataclass(frozen=True)
class Wanted:
    """What a reader of probes is to look for.

    Attributes:
        wires: the names in the positions file.
        clock: the name of the time column, if the user gave it.
        skip: the channels to leave out.
    """

    wires: Sequence[str]
    clock: str | None
    skip: Sequence[str]

    def is_wire(self, heading: str) -> bool:
        return is_among(heading, self.wires)

    def split(self, headings: Sequence[str]) -> tuple[list[int], list[int]]:
        """Return the places of the clock, which may be a date and a time, and of the channels."""
        kept = [
            place
            for place, heading in enumerate(headings)
            if heading and not is_among(heading, self.skip) and str(place + 1) not in self.skip
        ]
        roles = {
            place: "count" if folded(headings[place]) in _COUNTERS else role_of(headings[place])
            for place in kept
            if not self.is_wire(headings[place])
        }
        times = [place for place, role in roles.items() if role == "t"]
        dates = [place for place, role in roles.items() if role == "date"]
        # Of a timestamp and the elapsed time beside it, the second is the more precise.
        clock = dates[:1] + sorted(times, key=lambda place: not split_units(headings[place])[1])[:1]
        if self.clock is not None:
            clock = [find_heading(self.clock, headings)]
        counts = [place for place, role in roles.items() if role in ("count", "frame")]
        return clock, [place for place in kept if place not in (*clock, *times, *dates, *counts)]


def is_among(heading: str, names: Sequence[str]) -> bool:
    spellings = {folded(heading), folded(split_units(heading)[0])}
    return any(folded(name) in spellings for name in names)
