"""The joint statistics of a rig's channels, by which each is predicted from the others' history.

The channels are taken for a stationary Gaussian process. Its covariance is held for groups of
neighbouring channels, at a few lags, so that any of them can be conditioned on any of the rest.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Self

import numpy as np

from jaxfusion._support.pytrees import storable
from jaxfusion.cleaning.drift import Bins
from jaxfusion.data.axes import typical_step
from jaxfusion.data.blocks import LazyRecord, Record, instant_bytes
from jaxfusion.data.geometry import probe_nodes, sampled
from jaxfusion.data.measurements import Measurements
from jaxfusion.operators.readings import at_times

RIDGE = 0.01
"""White noise of this share of each channel's variance is added, so that no check rests on a
relation between channels that is finer than a tenth of their rms."""
_GROUP = 16
_FEWEST_BATCHES = 8
_MOST_LAGS = 9
_MOST_ENTRIES = 2**16
"""The lags are cut to keep the covariances within so many numbers, as far as one lag can."""
_INSTANTS = 2048
_SAMPLE_ENTRIES = 2**19
_STEP_CORRELATION = 0.7
"""Lags are so far apart that a typical channel keeps this correlation from one to the next."""
_SAMPLES_A_WEIGHT = 8
"""A history has so few lags that each weight of a prediction has this many independent samples."""


def side_by_side(records: Mapping[str, Record], columns: Mapping[str, np.ndarray]) -> Record:
    """Some columns of several records (time, channel), as one."""
    first = records[next(iter(columns))]

    def read(run: slice) -> np.ndarray:
        return np.hstack([np.asarray(records[name][run])[:, own] for name, own in columns.items()])

    dtype = np.result_type(*(records[name].dtype for name in columns))
    return LazyRecord(read, (first.shape[0], sum(map(len, columns.values()))), dtype)


@storable("jaxfusion.ChannelStatistics")
@dataclasses.dataclass(frozen=True, eq=False)
class ChannelStatistics:
    """How the channels of one kind behaved in the record of a fit.

    Attributes:
        kind: "probes" or "signals".
        columns: the channels of each variable or signal, in the order of the arrays here.
        mean: (channel,).
        rms: (channel,). It is 0 for a channel that told nothing.
        duration: the time for which they ran.
        memory: a time τ. The mean over a time T has at most τ / T of a channel's variance, and
            likewise for the error of predicting the channel from the others.
        energy_memory: likewise (channel,), for the relative variance of the mean square.
        step: the time over which a typical channel changes markedly.
        lags: the times, about an instant and a step apart, at which a history is read.
        groups: the channels (group, member) that are modelled together. −1 pads a group.
        covariances: those of the standardised histories (group, member × lag, member × lag).
    """

    kind: str
    columns: dict[str, np.ndarray]
    mean: np.ndarray
    rms: np.ndarray
    duration: float
    memory: float
    energy_memory: np.ndarray
    step: float
    lags: np.ndarray
    groups: np.ndarray
    covariances: np.ndarray

    @classmethod
    def of(cls, measured: Measurements, kind: str, columns: dict[str, np.ndarray]) -> Self | None:
        """Learn them from some `columns` of a record's "probes" or "signals", if any varies."""
        record, times = side_by_side(getattr(measured, kind), columns), clock(measured, kind)
        bins, duration = Bins.of(record, times), len(times) * typical_step(times)
        mean, rms = bins.mean, np.sqrt(bins.variance)
        if not rms.any():
            return None
        places = np.arange(len(mean))[:, None]
        if kind == "probes":
            places = probe_nodes(measured)[np.concatenate(list(columns.values()))]
        parts = _neighbours(np.flatnonzero(rms), places)
        groups = np.full((len(parts), max(map(len, parts))), -1)
        for group, part in zip(groups, parts, strict=True):
            group[: len(part)] = part

        step, size = _step(record, times, mean, rms), max(1, groups.shape[1])
        room = min(
            np.sqrt(_MOST_ENTRIES / len(groups)),
            min(_INSTANTS, duration / step) / _SAMPLES_A_WEIGHT,
        )
        reach = int(np.clip(room / size - 1, 0, _MOST_LAGS - 1)) // 2
        lags, none = step * np.arange(-reach, reach + 1), np.empty(0)
        draft = cls(kind, columns, mean, rms, duration, 0.0, none, step, lags, groups, none)
        covariances, _ = draft.covariances_in(measured)
        draft = dataclasses.replace(draft, covariances=covariances.astype(np.float32))
        memory, energy_memory = _memories(draft, bins)
        return dataclasses.replace(
            draft, memory=max(memory, 2 * step), energy_memory=np.maximum(energy_memory, 2 * step)
        )

    @functools.cached_property
    def gain(self) -> np.ndarray:
        """One over each channel's rms, or 0."""
        return np.where(self.rms > 0, 1 / np.where(self.rms > 0, self.rms, 1), 0)

    def record(self, measured: Measurements) -> Record:
        """A record's channels (time, channel), in the order of the arrays here."""
        return side_by_side(getattr(measured, self.kind), self.columns)

    def by_name(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Split an array (..., channel) among the variables or the signals."""
        ends = np.cumsum([len(own) for own in self.columns.values()])
        return dict(zip(self.columns, np.split(values, ends[:-1], -1), strict=True))

    def histories(self, measured: Measurements, stretch: float = 1.0) -> np.ndarray:
        """Standardised histories (instant, channel, lag) from all over a record, NaN in gaps."""
        times, lags = clock(measured, self.kind), self.lags * stretch
        useful = max(_INSTANTS // 4, int(np.ptp(times) / self.step))
        count = max(256, min(_INSTANTS, useful, _SAMPLE_ENTRIES // (len(self.mean) * len(lags))))
        # Instants between the samples, since interpolation smooths the noise of every record alike.
        index = (np.arange(count) + np.random.default_rng(0).random(count)) / count
        wanted = np.interp(index * (len(times) - 1), np.arange(len(times)), times)[:, None] + lags
        wanted = wanted[sampled(times, wanted).all(1)]
        values = at_times(self.record(measured), times, wanted.ravel())
        values = np.where(np.isfinite(values), values, np.nan)
        shape = len(wanted), len(lags), len(self.mean)
        return ((values - self.mean) * self.gain).reshape(shape).swapaxes(1, 2)

    def covariances_in(
        self, measured: Measurements, stretch: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """A record's `covariances`, about its own mean, and which (group, member) they cover.

        A channel that is mostly missing is not covered, nor is a group with few whole histories.
        """
        histories, width = self.histories(measured, stretch), len(self.lags)
        size = self.groups.shape[1] * width
        covariances, covered = np.zeros((len(self.groups), size, size)), self.groups >= 0
        for covariance, group, members in zip(covariances, self.groups, covered, strict=True):
            whole = np.isfinite(histories[:, group]).all(2)
            members &= 2 * whole.sum(0) > len(whole)
            rows = np.where(members[:, None], histories[:, group][whole[:, members].all(1)], 0)
            if len(rows) < max(32, 2 * size):
                members[:] = False
                continue
            rows = (rows - rows.mean(0)).reshape(len(rows), size)
            covariance[:] = rows.T @ rows / len(rows)
        return covariances, covered

    def simultaneous(self, group: int) -> tuple[np.ndarray, np.ndarray]:
        """A group's channels, and their correlations at one instant, with the ridge."""
        width, channels = len(self.lags), self.groups[group]
        covariance = self.covariances[group, width // 2 :: width, width // 2 :: width]
        known = covariance.diagonal() > 0
        return channels[known], covariance[np.ix_(known, known)] + RIDGE * np.eye(known.sum())


def clock(measured: Measurements, kind: str) -> np.ndarray:
    """The times of the "probes" or of the "signals"."""
    return measured.probe_times if kind == "probes" else measured.signal_times


def _neighbours(channels: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
    """Halve some channels along their widest axis, until each group is small."""
    if len(channels) <= _GROUP:
        return [channels]
    own = places[channels]
    ordered = channels[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")]
    return [group for half in np.array_split(ordered, 2) for group in _neighbours(half, places)]


def _step(record: Record, times: np.ndarray, mean: np.ndarray, rms: np.ndarray) -> float:
    """The lag at which the median channel keeps `_STEP_CORRELATION` of that at one sample."""
    used = np.flatnonzero(rms)[:: 1 + len(rms) // 32]
    length = min(len(times), max(512, 8 * _SAMPLE_ENTRIES // instant_bytes([record])))
    values = np.asarray(record[:length])[:, used] - mean[used]
    values, lag = np.where(np.isfinite(values), values, 0), 1
    first = np.einsum("tc,tc->c", values[1:], values[:-1])
    while 8 * lag < length:
        longer = max(lag + 1, round(1.4 * lag))
        products = np.einsum("tc,tc->c", values[longer:], values[:-longer])
        if not np.sum(products > _STEP_CORRELATION * abs(first)) > len(used) / 2:
            break
        lag = longer
    return lag * typical_step(times)


def _memories(statistics: ChannelStatistics, bins: Bins) -> tuple[float, np.ndarray]:
    """The `memory` and the `energy_memory`, by the method of batch means at several lengths."""
    counts = np.maximum(bins.counts, 1)
    means = (bins.means - statistics.mean) * statistics.gain * (bins.counts > 0)
    energies = (bins.squares * statistics.gain**2 / counts - 1) * (bins.counts > 0)
    series = [means]
    for group in range(len(statistics.groups)):
        channels, covariance = statistics.simultaneous(group)
        precision = np.linalg.inv(covariance)
        series.append(means[:, channels] @ precision / np.sqrt(precision.diagonal()))

    def memory(values: np.ndarray) -> np.ndarray:
        variances = []
        while len(values) >= _FEWEST_BATCHES:
            variances.append(values.var(0, ddof=1) / len(values))
            values = (values[:-1:2] + values[1::2]) / 2
        return statistics.duration * np.max(variances, 0)

    return float(np.quantile(memory(np.hstack(series)), 0.9)), memory(energies)
