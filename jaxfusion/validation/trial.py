"""Holding snapshots out, and measuring the error at them."""

import dataclasses

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import subdivided
from jaxfusion.data.blocks import instant_bytes
from jaxfusion.data.geometry import sampled
from jaxfusion.data.measurements import Measurements
from jaxfusion.data.runs import select

PHASES = 10
"""The most phases of a period at which the error is looked at."""
_SAMPLE_BYTES = 8 * 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """A record, the same without the held-out snapshots, and those of them that are scored."""

    measured: Measurements
    thinned: Measurements
    scored: np.ndarray
    clock: np.ndarray

    @classmethod
    def of(cls, measured: Measurements) -> "Trial":
        times, fast = measured.snapshot_times, (measured.probe_times, measured.signal_times)
        clock = next(filter(len, fast), subdivided(times, PHASES))
        held = np.arange(2, len(times) - 2, 4)
        held = held[sampled(clock, times[held])]
        if not len(held):
            raise InputError(
                "too few snapshots: holding one out takes 5 while the sensors run. Record longer."
            )
        kept = np.setdiff1d(np.arange(len(times)), held)
        thinned = select(measured, kept)
        return cls(measured, thinned, held[spread(len(held), measured)], clock)

    @property
    def times(self) -> np.ndarray:
        return self.measured.snapshot_times[self.scored]

    def typical_times(self) -> np.ndarray:
        """Instants at all phases and from the whole record, by steps of the golden ratio."""
        shares = np.arange(len(spread(len(self.clock), self.measured))) * (5**0.5 - 1) / 2 % 1
        return self.clock[np.unique((shares * len(self.clock)).astype(int))]

    def error(self, name: str, estimate: np.ndarray) -> np.ndarray:
        """The mean square error at each node."""
        record = self.measured.snapshots[name]
        squares = (
            np.square(row - record[k], dtype=float)
            for row, k in zip(estimate, self.scored, strict=True)
        )
        return np.asarray(sum(squares)) / len(self.scored)


def spread(count: int, measured: Measurements) -> np.ndarray:
    """As many of `count` instants, evenly spread, as a sample of whole fields has room for."""
    room = max(24, _SAMPLE_BYTES // instant_bytes(measured.snapshots.values()))
    return np.linspace(0, count - 1, min(count, room)).round().astype(int)
