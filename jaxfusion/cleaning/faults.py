"""What is wrong with a record's channels, by the statistics of the record that was fitted."""

import dataclasses
from typing import Self

import numpy as np

from jaxfusion.cleaning.channels import RIDGE, ChannelStatistics, clock
from jaxfusion.cleaning.drift import Bins
from jaxfusion.data.axes import typical_step
from jaxfusion.data.measurements import Measurements

_SIGNIFICANT = 4.5
"""In standard errors. A rig has many channels and a lab many records, so chance must be rare."""
_WORSE = 3.0
"""A channel is bad if the variance of its prediction's error has grown by this factor, and by what
chance adds in a short record."""
_LEAST_OFFSET = 0.1
"""A zero that is off by less than this share of the channel's rms is left alone."""
_LEAST_GAIN = 1.1
"""The channels' common level may change by this factor, and by what chance adds."""
_LEAST_OWN_GAIN = 2.0
"""Likewise for one channel's level against the others'. It finds a bad one that none predicts."""
_SOME = 1 / 3
"""If a larger share of the channels is off, the fault is the whole rig's."""


@dataclasses.dataclass(frozen=True)
class Faults:
    """How a record's channels differ from the fit's. The arrays are (channel,).

    Attributes:
        silent: whether each has no sample at all.
        bad: whether the others' history fails to predict each.
        unrelated: whether so many disagree that there is no telling which are right.
        gain: the factor on the rms of them all, or 1 if it has not plainly changed.
        offsets: how far each zero has moved, or 0 if not plainly.
        offset_error: the standard error of the offsets over the rms, if all zeros have moved.
    """

    silent: np.ndarray
    bad: np.ndarray
    unrelated: bool
    gain: float
    offsets: np.ndarray
    offset_error: float

    @classmethod
    def of(cls, measured: Measurements, usual: ChannelStatistics) -> Self:
        """Compare a record with the `usual` statistics of one kind of its sensors."""
        times = clock(measured, usual.kind)
        bins = Bins.of(usual.record(measured), times, 1)
        shortness = 1 / (len(times) * typical_step(times)) + 1 / usual.duration
        live = (bins.counts[0] > 0) & (usual.rms > 0)
        silent = ~live & (usual.rms > 0)
        if not live.any():
            return cls(silent, live, False, 1.0, np.zeros(len(live)), 0.0)

        levels = np.log(np.maximum(bins.variance * usual.gain**2, 1e-30)) / 2
        errors = np.sqrt(usual.energy_memory * shortness) / 2
        level, error = np.median(levels[live]), np.median(errors[live])
        bad = live & (abs(levels - level) > np.log(_LEAST_OWN_GAIN) + _SIGNIFICANT * errors)
        bad |= live & (bins.variance == 0)

        covariances, covered = usual.covariances_in(measured)
        limit = _WORSE * np.exp(_SIGNIFICANT * min(error, 0.25) + 2 * max(level, 0))
        for number, group in enumerate(usual.groups):
            members = covered[number] & (
                usual.covariances[number].diagonal()[:: len(usual.lags)] > 0
            )
            pair = usual.covariances[number], covariances[number]
            bad[group[_unpredicted(*pair, members & ~bad[group], limit)]] = True
        unrelated = bad.sum() > max(_SOME * live.sum(), min(2, (live.sum() - 1) // 2))
        bad &= not unrelated

        shifts, share = (bins.mean - usual.mean) * usual.gain, min(1.0, usual.memory * shortness)
        offsets = np.zeros(len(live))
        for number in range(len(usual.groups)):
            channels, covariance = usual.simultaneous(number)
            kept = (live & ~bad)[channels]
            channels, covariance = channels[kept], covariance[np.ix_(kept, kept)]
            offsets[channels] = _offsets(shifts[channels], share * covariance)
        # Zeros that move together look much like the flow, and only their size gives them away.
        rest = abs(shifts[live & ~bad & (offsets == 0)]) / np.sqrt(share)
        everywhere = np.count_nonzero(offsets) > _SOME * live.sum() or (
            len(rest) > 0 and np.median(rest) > _SIGNIFICANT / (1 + offsets.any())
        )
        offsets = np.where(live & ~bad, shifts, 0) if everywhere else offsets
        # Another gain moves the means too, so less is asked of it where they have all moved.
        changed = abs(level) > np.log(_LEAST_GAIN) + _SIGNIFICANT * error / (1 + everywhere)
        gain = float(np.exp(level)) if changed else 1.0
        return cls(
            silent, bad, bool(unrelated), gain, offsets * usual.rms, np.sqrt(share) * everywhere
        )


def _unpredicted(
    usual: np.ndarray, found: np.ndarray, members: np.ndarray, limit: float
) -> list[int]:
    """The fewest members of a group without which the rest predict one another as they did.

    A bad channel spoils the predictions of its neighbours too. So the one to go is that whose
    absence helps the rest most, and in the end each that went is tried again against the rest.
    """
    width = len(usual) // max(1, len(members))

    def growth(kept: list[int]) -> np.ndarray:
        """For each kept channel, the variance of its prediction's error over the usual one."""
        index = (np.array(kept)[:, None] * width + np.arange(width)).ravel()
        ridge, both = RIDGE * np.eye(len(index)), np.ix_(index, index)
        precision = np.linalg.inv(usual[both] + ridge).reshape(len(kept), width, -1)
        own = np.einsum("iaib->iab", precision.reshape(len(kept), width, len(kept), width))
        conditional = np.linalg.inv(own)[:, width // 2]
        weights = np.einsum("ia,iak->ik", conditional, precision)
        return ((weights @ (found[both] + ridge)) * weights).sum(1) / conditional[:, width // 2]

    kept, gone = np.flatnonzero(members).tolist(), []
    while len(kept) > 1 and growth(kept).max() > limit:
        gone.append(min(kept, key=lambda j: np.log1p(growth([k for k in kept if k != j])).sum()))
        kept.remove(gone[-1])
    return [member for member in gone if growth([*kept, member])[-1] > limit]


def _offsets(shifts: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The part of the shifts of some means that chance, of this covariance, does not explain."""
    kept = np.ones(len(shifts), bool)
    while kept.any():
        precision = np.linalg.inv(covariance[np.ix_(kept, kept)])
        scores, scales = abs(precision @ shifts[kept]), precision.diagonal()
        surprise = np.where(scores / scales > _LEAST_OFFSET, scores / np.sqrt(scales), 0)
        if surprise.max() < _SIGNIFICANT:
            break
        kept[np.flatnonzero(kept)[surprise.argmax()]] = False
    expected = covariance[:, kept] @ np.linalg.solve(covariance[np.ix_(kept, kept)], shifts[kept])
    return np.where(kept, 0, shifts - expected)
