"""Whether the snapshots have caught every state of the flow that the sensors pass through.

A laser that is locked to the shedding sees a few phases only. Its snapshots then predict each other
well, and say nothing of the other phases. The sensors run all the time, so they can tell: their
history at an ordinary instant is then much further from those at the snapshots than those are from
each other.
"""

from collections.abc import Sequence

import numpy as np
import scipy.special
from scipy.spatial.distance import cdist

from jaxfusion.data.geometry import sampled
from jaxfusion.statistics.sensors import SensorRecord
from jaxfusion.statistics.subsets import spread

_MOST_SNAPSHOTS, _INSTANTS, _MOST_CHANNELS = 512, 256, 32
_DELAYS = np.arange(-2, 3)
_STEPS = (2, 8, 32)
"""Histories are compared at each of these many delays to the sensors' memory, as a slow change may
set that memory and a faster one be what the laser is locked to."""
_USUAL = 0.95
"""A history is unseen if it is further from the nearest snapshot's than this share of theirs."""
_NEGLIGIBLE = 0.01
"""It must be further by this share of the sensors' variance, or the difference does not matter."""
_MOST_UNSEEN, _CONFIDENCE = 1 / 3, 0.9999
"""Up to this share of the instants may be unseen, or more if chance explains that."""


def unseen_distance(sensors: Sequence[SensorRecord], snapshot_times: np.ndarray) -> float:
    """Return how far the sensors' usual history is from any that a snapshot has caught.

    That is a mean squared distance over the sensors' variance, beyond the one between snapshots.
    It is 0 unless chance cannot explain it, and about 2 if all snapshots show one phase.
    """
    distances = (
        _distance(record, snapshot_times, width * record.tick)
        for record in sensors
        for width in {max(1, record.memory // parts) for parts in _STEPS}
    )
    return float(max(distances, default=0.0))


def _distance(sensors: SensorRecord, snapshot_times: np.ndarray, step: float) -> float:
    caught = snapshot_times[sampled(sensors.times, snapshot_times)]
    if len(caught) < 4:
        return 0.0
    apart = 1.5 * np.median(np.diff(caught))  # Neighbours in time are alike for another reason.
    caught = caught[spread(len(caught), _MOST_SNAPSHOTS)]
    ordinary = np.sort(np.random.default_rng(0).choice(sensors.times, _INSTANTS))
    histories = [sensors.read(t, step * _DELAYS, step) for t in (caught, ordinary)]
    spreads = np.ma.masked_invalid(histories[1]).std((0, 1)).filled(0)
    channels = np.flatnonzero(spreads > 1e-6 * np.nan_to_num(abs(histories[1])).max((0, 1)))
    channels = channels[spread(len(channels), _MOST_CHANNELS)]
    rows = [(x[..., channels] / spreads[channels]).reshape(len(x), -1) for x in histories]

    def to_nearest(histories: np.ndarray, times: np.ndarray) -> np.ndarray:
        squares = cdist(histories, rows[0], "sqeuclidean") / max(1, histories.shape[1])
        usable = np.isfinite(squares) & (abs(times[:, None] - caught) > apart)
        nearest = np.where(usable, squares, np.inf).min(1)
        return nearest[np.isfinite(nearest)]

    own, others = to_nearest(rows[0], caught), to_nearest(rows[1], ordinary)
    if len(own) < 4 or not len(others):
        return 0.0
    rank = min(len(own), int(np.ceil(_USUAL * len(own))))
    unseen = np.mean(others > np.sort(own)[rank - 1] + _NEGLIGIBLE)
    by_chance = scipy.special.betaincinv(len(own) + 1 - rank, rank, _CONFIDENCE)
    return max(0.0, others.mean() - own.mean()) if unseen > max(_MOST_UNSEEN, by_chance) else 0.0
