"""The probes or the signals of a record, side by side, and their history around any instants."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from jaxfusion.data.axes import typical_step
from jaxfusion.data.blocks import BLOCK_BYTES, LazyRecord, Record, with_halo
from jaxfusion.data.geometry import Clocks, Rig, bracket
from jaxfusion.data.measurements import Measurements, probe_label, signal_label
from jaxfusion.operators.delays import DelayEmbedding, embedding
from jaxfusion.statistics.subsets import spread


def kinds(rig: Rig) -> list[str]:
    """Return which of "probes" and "signals" a rig has. Each kind has one clock."""
    return [kind for kind, some in (("probes", rig.probed), ("signals", rig.signals)) if some]


def side_by_side(data: Any, rig: Rig, kind: str, run: slice = slice(None)) -> Any:
    """Return samples (time, channel) of all channels of one kind, from `Data` or measurements."""
    if kind == "probes":
        parts = [data.probes[name][run][:, wires] for name, wires in rig.columns.items()]
    else:
        parts = [data.signals[name][run] for name in sorted(rig.signals)]
    return parts[0].__array_namespace__().concat(parts, axis=1) if parts[1:] else parts[0]


def channel_count(rig: Rig, kind: str) -> int:
    """Return how many columns `side_by_side` gives."""
    return sum(map(len, rig.columns.values()) if kind == "probes" else rig.signals.values())


@dataclasses.dataclass(frozen=True)
class SensorRecord:
    """The channels of one kind in a record that may be lazy, to read on the host."""

    measured: Measurements
    rig: Rig
    kind: str
    times: np.ndarray

    @classmethod
    def of(cls, measured: Measurements, rig: Rig, clocks: Clocks) -> list[Self]:
        """Return the probes and then the signals, as far as there are any, on regular clocks."""
        return [cls(measured, rig, kind, getattr(clocks.regularised, kind)) for kind in kinds(rig)]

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

    @functools.cached_property
    def memory(self) -> int:
        """How many samples the slower channels take to lose half their correlation, as 2ᵏ."""
        total, channels = self.record.shape
        length = min(total, max(512, 2**21 // channels))
        middle = self.record[(total - length) // 2 : (total + length) // 2]
        values: Any = np.ma.masked_invalid(middle)
        varying = np.flatnonzero(values.ptp(0).filled(0))
        if not len(varying):
            return 1
        values = values[:, varying[spread(len(varying), 32)]].astype(np.float64)
        values = (values - values.mean(0)).filled(0)
        lags = 2 ** np.arange(max(1, int(np.log2(length)) - 2))
        products = np.array([np.einsum("tc,tc->c", values[lag:], values[:-lag]) for lag in lags])
        # White noise leaves the first lag alone, so that is the measure of the others.
        lasting = np.logical_and.accumulate(products > 0.5 * products[0]).sum(0)
        lasting[products[0] <= 0.1 * np.einsum("tc,tc->c", values, values)] = 0
        return 2 ** int(np.quantile(lasting, 0.75, method="higher"))

    def labels(self) -> list[str]:
        """Return what messages call each channel."""
        if self.kind == "probes":
            wires = [(name, probe) for name, own in self.rig.columns.items() for probe in own]
            return [f"{name} of {probe_label(self.measured, probe)}" for name, probe in wires]
        counts = sorted(self.rig.signals.items())
        return [
            signal_label(self.measured, name, n) for name, count in counts for n in range(count)
        ]

    def read(
        self, instants: np.ndarray, delays: np.ndarray, average: float = 0.0, every: int = 1
    ) -> np.ndarray:
        """Return the history (instant, delay, channel) at rising instants, NaN where incomplete.

        Each value averages over the duration `average`. Only every so many channels are read.
        """
        parts = []
        for run, embed in self.around(instants, delays, average):
            samples = self.record[run][:, ::every]
            finite = np.isfinite(samples)
            known = finite[:, :1] if finite.all() else finite
            whole = abs(embed.on_host(known.astype("f4")) - 1) < 1e-4
            parts.append(np.where(whole, embed.on_host(np.where(finite, samples, 0)), np.nan))
        return np.vstack(parts)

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
