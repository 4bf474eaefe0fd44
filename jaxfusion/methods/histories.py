"""Reading the history of the fast sensors, for the methods that regress on it."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import typical_step
from jaxfusion.data.blocks import BLOCK_BYTES, LazyRecord, Record, with_halo
from jaxfusion.data.geometry import FEWEST_SNAPSHOTS, Clocks, Rig, bracket, sampled
from jaxfusion.data.measurements import Measurements, probe_label, signal_label
from jaxfusion.methods.contract import Data, Setup
from jaxfusion.operators.delays import DelayEmbedding, embedding


def kinds(rig: Rig) -> list[str]:
    """Which of "probes" and "signals" a rig has. Each kind has one clock."""
    return [kind for kind, some in (("probes", rig.probed), ("signals", rig.signals)) if some]


def side_by_side(data: Data | Measurements, rig: Rig, kind: str, run: slice = slice(None)) -> Any:
    """A run of samples of all the channels of one kind, as (time, channel)."""
    if kind == "probes":
        parts = [data.probes[name][run][:, wires] for name, wires in rig.columns.items()]
    else:
        parts = [data.signals[name][run] for name in sorted(rig.signals)]
    return parts[0].__array_namespace__().concat(parts, axis=1) if parts[1:] else parts[0]


def channel_count(rig: Rig, kind: str) -> int:
    """How many columns `side_by_side` gives."""
    return sum(map(len, rig.columns.values()) if kind == "probes" else rig.signals.values())


def planned(
    setup: Setup, kind: str, times: Clocks, wanted: np.ndarray, average: float = 0.0
) -> DelayEmbedding:
    """The operator that reads a window's sensors at the times `wanted`, (instant, delay)."""
    ticks = getattr(times, kind)
    if not len(ticks):
        raise InputError(f"{setup.method!r} was fitted with {kind}. Give their times too.")
    shape = len(ticks), channel_count(setup.rig, kind)
    return embedding(shape, ticks, wanted, average, typical_step(ticks))


@dataclasses.dataclass(frozen=True)
class Sensors:
    """The channels of one kind in a record that may be lazy, to read on the host."""

    measured: Measurements
    rig: Rig
    kind: str
    times: np.ndarray

    @classmethod
    def of(cls, measured: Measurements, setup: Setup) -> list[Self]:
        """The probes and then the signals, as far as there are any."""
        rig, clocks = setup.rig, setup.clocks.regularised
        if not kinds(rig):
            raise InputError(
                f"{setup.method!r} needs probes or signals, and there are none. "
                "Use the method 'kriging'."
            )
        return [cls(measured, rig, kind, getattr(clocks, kind)) for kind in kinds(rig)]

    @functools.cached_property
    def record(self) -> Record:
        """The samples, (time, channel)."""
        read = functools.partial(side_by_side, self.measured, self.rig, self.kind)
        shape = len(self.times), channel_count(self.rig, self.kind)
        return LazyRecord(read, shape, read(slice(0, 1)).dtype)

    @functools.cached_property
    def tick(self) -> float:
        """The usual time between samples."""
        return typical_step(self.times)

    def labels(self) -> list[str]:
        """What messages call each channel."""
        if self.kind == "probes":
            wires = [(name, probe) for name, own in self.rig.columns.items() for probe in own]
            return [f"{name} of {probe_label(self.measured, probe)}" for name, probe in wires]
        counts = sorted(self.rig.signals.items())
        return [
            signal_label(self.measured, name, n) for name, count in counts for n in range(count)
        ]

    def around(
        self, instants: np.ndarray, delays: np.ndarray, average: float = 0.0
    ) -> list[tuple[slice, DelayEmbedding]]:
        """Cut rising instants into groups: the samples that each needs, and how to read them."""
        channels = self.record.shape[1]
        samples = BLOCK_BYTES // 4 // (8 * channels)
        by_samples = np.searchsorted(self.times, instants) // samples
        by_result = np.arange(len(instants)) // max(1, samples // len(delays))
        groups = []
        for part in np.split(instants, np.flatnonzero(np.diff(by_samples + by_result)) + 1):
            wanted = part[:, None] + delays
            run = bracket(self.times, wanted.min() - average, wanted.max() + average)
            run = with_halo(run, 4, len(self.times))
            shape = run.stop - run.start, channels
            groups.append((run, embedding(shape, self.times[run], wanted, average, self.tick)))
        return groups


def accompanied(times: np.ndarray, sensors: list[Sensors]) -> np.ndarray:
    """The snapshots to train on: those that were taken while some sensors ran, if enough were."""
    used = np.flatnonzero(np.any([sampled(some.times, times) for some in sensors], 0))
    return used if len(used) >= FEWEST_SNAPSHOTS else np.arange(len(times))
