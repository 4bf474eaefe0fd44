"""Whether the snapshots alias the flow, which only the fast sensors can tell.

Aliased snapshots may resemble each other and not the flow between them. A held-out snapshot is then
easier to estimate than an ordinary instant.
"""

from collections.abc import Sequence

import numpy as np

from jaxfusion.statistics.sensors import SensorRecord

_STARTS = 2048
_SWING = 0.12
"""An autocorrelation that falls this far below zero, or rises again by this much, oscillates."""


def is_aliased(sensors: Sequence[SensorRecord], period: float) -> bool:
    """Whether some sensors oscillate at over half the rate of snapshots `period` apart."""
    return any(_oscillates(some, period) for some in sensors)


def _oscillates(sensors: SensorRecord, period: float) -> bool:
    """Whether the channels oppose themselves within half a period, or recur within a whole one."""
    periods = len(sensors.times) * sensors.tick / period
    if periods < 4:
        return False
    starts = sensors.times[np.linspace(0, len(sensors.times) - 1, _STARTS).astype(int)]
    every = 1 + sensors.record.shape[1] // 32
    history = sensors.read(starts, period * np.linspace(0, 1, 33), every=every)
    history = np.ma.masked_invalid(history.astype(np.float64))
    changes = np.square(history - history[:, :1]).mean(0)
    # A slow drift adds to the variance and not to the changes, and must not hide an oscillation.
    unrelated = np.ma.minimum(2 * history.var((0, 1)), changes.max(0))
    correlations = np.ma.filled(1 - changes / unrelated, 0)
    # The channels that oscillate most speak, so that dead ones and mere noise have no vote.
    opposed = -np.quantile(correlations[:17], 0.25, axis=1).min()
    recurring = np.quantile(correlations - np.minimum.accumulate(correlations), 0.75, axis=1).max()
    chance = 3 / np.sqrt(min(_STARTS, 4 * periods))
    return bool(max(opposed, recurring) > max(_SWING, chance))
