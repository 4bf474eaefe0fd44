"""Reading the history of the fast sensors, for the methods that regress on it."""

from typing import Any

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.data.axes import typical_step
from jaxfusion.data.geometry import FEWEST_SNAPSHOTS, Clocks, sampled
from jaxfusion.data.measurements import Measurements, probe_label
from jaxfusion.methods.contract import Setup
from jaxfusion.operators.delays import DelayEmbedding, embedding
from jaxfusion.statistics.moments import moments
from jaxfusion.statistics.pod import principal
from jaxfusion.statistics.sensors import SensorRecord, channel_count

MOST_COMPONENTS = 256
_MOST_SAMPLES = 4096
_MOST_NAMED = 5
_LEAST_MEASURED = 0.6
"""An average over samples is missing unless this share of them was measured."""


def sensors_of(measured: Measurements, setup: Setup) -> list[SensorRecord]:
    """Return the probes and then the signals, or refuse a record that has neither."""
    if sensors := SensorRecord.of(measured, setup.rig, setup.clocks):
        return sensors
    raise InputError(
        f"{setup.method!r} needs probes or signals, and there are none. Use the method 'kriging'."
    )


def accompanied(times: np.ndarray, sensors: list[SensorRecord]) -> np.ndarray:
    """Return the snapshots that were taken while some sensors ran, or all if too few were."""
    used = np.flatnonzero(np.any([sampled(some.times, times) for some in sensors], 0))
    return used if len(used) >= FEWEST_SNAPSHOTS else np.arange(len(times))


def planned(
    setup: Setup, kind: str, times: Clocks, wanted: np.ndarray, average: float = 0.0
) -> DelayEmbedding:
    """Return the operator that reads a window's sensors at the times `wanted`, (instant, delay)."""
    ticks = getattr(times, kind)
    if not len(ticks):
        raise InputError(f"{setup.method!r} was fitted with {kind}. Give their times too.")
    shape = len(ticks), channel_count(setup.rig, kind)
    return embedding(shape, ticks, wanted, average, typical_step(ticks))


@pytree(tag="jaxfusion.regression.Channels")
class Channels:
    """How to standardise channels, and mix them into principal components.

    Attributes:
        mean: (channel,).
        gain: one over the rms, (channel,). It is 0 for a channel that is not used.
        mixing: (channel, component).
    """

    mean: Array
    gain: Array
    mixing: Array

    @classmethod
    def of(cls, sensors: SensorRecord) -> "Channels":
        """Standardise the channels, and warn of those that are dead, constant or duplicated."""
        record = sensors.record
        count, mean, variance = moments(record)
        sample = record[:: -(-record.shape[0] // _MOST_SAMPLES)]
        sample = np.where(np.isfinite(sample), sample - mean, 0)
        rms = np.sqrt(variance)
        faults = _faults(sensors, count, rms, np.vstack([mean, rms, sample]))
        gain = np.array([0.0 if n in faults else 1 / rms[n] for n in range(len(rms))])
        _report(sensors, faults)

        sizes, components = principal((sample * gain).astype(np.float32), MOST_COMPONENTS)
        total = np.sqrt(np.square(sizes).sum() / len(sample)) or 1.0
        return cls(mean, gain, (components.T / total).astype(np.float32))

    def histories(self, samples: Any, embedding: DelayEmbedding) -> tuple[Any, Any]:
        """Return standardised histories (instant, delay, channel), and where they are missing.

        The samples (time, channel) are a NumPy array or a JAX one. A missing entry reads 0.
        """
        if isinstance(samples, np.ndarray):
            values, known = self.standardised(samples)
            known = known[:, :1] if known.all() else known
            return self.completed(embedding.on_host(values), embedding.on_host(known))
        return self.completed(*map(embedding.apply, self.standardised(samples)))

    def standardised(self, samples: Any) -> tuple[Any, Any]:
        """Return the samples with a mean of 0 and an rms of 1, and 1 where they were measured."""
        xp = samples.__array_namespace__()
        finite = xp.isfinite(samples)
        mean, gain = (xp.asarray(x, dtype=samples.dtype) for x in (self.mean, self.gain))
        return (xp.where(finite, samples, mean) - mean) * gain, finite.astype(samples.dtype)

    def completed(self, values: Any, share: Any) -> tuple[Any, Any]:
        """Return `histories`, from averages of `standardised` samples and their measured share."""
        xp, missing = values.__array_namespace__(), (share < _LEAST_MEASURED) & (self.gain > 0)
        return xp.where(missing, 0, values / xp.maximum(share, _LEAST_MEASURED)), missing

    def read(
        self, sensors: SensorRecord, instants: np.ndarray, delays: np.ndarray, step: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the `histories` at some instants of a whole record, in any order, on the host."""
        shape = len(instants), len(delays), len(self.gain)
        values, missing = np.empty(shape, np.float32), np.empty(shape, bool)
        order, done = np.argsort(instants), 0
        for run, embed in sensors.around(instants[order], delays, step):
            rows = order[done : done + len(embed.stencil.columns)]
            values[rows], missing[rows] = self.histories(sensors.record[run], embed)
            done += len(rows)
        return values, missing


def _faults(
    sensors: SensorRecord, count: np.ndarray, rms: np.ndarray, marks: np.ndarray
) -> dict[int, str]:
    """Say what is wrong with each useless channel. Equal columns of `marks` are duplicates."""
    labels, faults = sensors.labels(), {}
    originals: dict[bytes, int] = {}
    for channel, mark in enumerate(marks.T.astype(np.float32)):
        original = originals.setdefault(mark.tobytes(), channel)
        if not rms[channel]:
            faults[channel] = f"{labels[channel]} is {'constant' if count[channel] else 'dead'}"
        elif original != channel:
            faults[channel] = f"{labels[channel]} duplicates {labels[original]}"
    return faults


def _report(sensors: SensorRecord, faults: dict[int, str]) -> None:
    found = list(faults.values())
    if sensors.kind == "probes":
        live = np.concatenate(list(sensors.rig.columns.values()))
        dead = np.setdiff1d(np.arange(len(sensors.rig.nodes)), live)
        found += [f"{probe_label(sensors.measured, probe)} is dead" for probe in dead]
    if found:
        more = f"; and {len(found) - _MOST_NAMED} more" if found[_MOST_NAMED:] else ""
        warn(f"the regression leaves out some channels: {'; '.join(found[:_MOST_NAMED])}{more}")
