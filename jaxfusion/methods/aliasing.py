"""Whether the snapshots alias the flow, which only the fast sensors can tell.

Aliased snapshots may resemble each other and not the flow between them. A held-out snapshot is then
easier to estimate than an ordinary instant.
"""

import numpy as np

from jaxfusion.methods.histories import Sensors

_STARTS = 2048
_SWING = 0.12
"""An autocorrelation that falls this far below zero, or rises again by this much, oscillates."""


def is_aliased(sensors: list[Sensors], period: float) -> bool:
    """Whether some sensors oscillate at over half the rate of snapshots `period` apart."""
    return any(_oscillates(some, period) for some in sensors)


def _oscillates(sensors: Sensors, period: float) -> bool:
    """Whether the channels oppose themselves within half a period, or recur within a whole one."""
    periods = len(sensors.times) * sensors.tick / period
    if periods < 4:
        return False
    starts = sensors.times[np.linspace(0, len(sensors.times) - 1, _STARTS).astype(int)]
    every = 1 + sensors.record.shape[1] // 32
    values, measured = [], []
    for run, read in sensors.around(starts, period * np.linspace(0, 1, 33)):
        samples = sensors.record[run][:, ::every]
        values.append(read.on_host(np.nan_to_num(samples)))
        measured.append(abs(read.on_host(np.isfinite(samples).astype("f4")) - 1) < 1e-4)
    history = np.ma.array(np.vstack(values), np.float64, mask=~np.vstack(measured))
    changes = np.square(history - history[:, :1]).mean(0)
    correlations = np.ma.filled(1 - changes / (2 * history.var((0, 1))), 0)
    # The channels that oscillate most speak, so that dead ones and mere noise have no vote.
    opposed = -np.quantile(correlations[:17], 0.25, axis=1).min()
    recurring = np.quantile(correlations - np.minimum.accumulate(correlations), 0.75, axis=1).max()
    chance = 3 / np.sqrt(min(_STARTS, 4 * periods))
    return bool(max(opposed, recurring) > max(_SWING, chance))
