"""Choosing the delays at which a kind of sensor is read: how far apart, and where they start."""

import numpy as np

from jaxfusion.methods.histories import Sensors
from jaxfusion.methods.regression.channels import memory, survey
from jaxfusion.methods.regression.history import Channels, History
from jaxfusion.methods.regression.modes import principal, spread
from jaxfusion.methods.regression.process import condition
from jaxfusion.methods.regression.relevance import Parameters
from jaxfusion.operators.delays import run_starts

MOST_DELAYS = 49
MOST_INPUTS = 1024
"""The most delays × components, for each kind of sensor."""
_STEPS_TRIED = 6
_TRIAL_SNAPSHOTS = 320
_MOST_FACTORS = 64


def choose_history(sensors: Sensors, instants: np.ndarray, targets: np.ndarray) -> History:
    """Try steps an octave apart, each with a briefly learned kernel, and keep the best.

    Args:
        sensors: the channels of one kind.
        instants: the times of the snapshots to learn from.
        targets: their leading coefficients, (snapshot, mode).
    """
    channels = survey(sensors)
    runs = np.diff(run_starts(sensors.times, sensors.tick))
    # A history takes at most a quarter of a usual run, so that most snapshots have a whole one.
    longest = max(1, int(runs @ runs / runs.sum()) // 4)
    widest = min(memory(sensors, channels), 2 ** int(np.log2(longest)))
    start = max(0, len(instants) - _TRIAL_SNAPSHOTS) // 2
    trial = slice(start, start + _TRIAL_SNAPSHOTS)
    trials = []
    for width in widest >> np.arange(min(_STEPS_TRIED, widest.bit_length())):
        count = min(MOST_DELAYS, MOST_INPUTS // channels.mixing.shape[1], longest // width)
        step, reach = float(width * sensors.tick), int(count - 1) // 2
        error, first = _trial(sensors, channels, instants[trial], targets[trial], step, reach)
        trials.append((error, step, first, 2 * reach + 1))
    _, step, first, count = min(trials)

    delays = (first + np.arange(count)) * step
    values, _ = channels.read(sensors, instants[spread(len(instants), 512)], delays, step)
    rows = values.reshape(len(values), -1) / np.float32(np.sqrt(len(values)))
    sizes, vectors = principal(rows, min(_MOST_FACTORS, max(1, len(rows) // 2)))
    factors = (sizes[:, None] * vectors).astype(np.float32).reshape(-1, *values.shape[1:])
    remainder = np.maximum(np.square(values).mean(0) - np.square(factors).sum(0), 0) + 0.01
    return History(channels, factors, remainder, sensors.kind, step, first)


def _trial(
    sensors: Sensors,
    channels: Channels,
    instants: np.ndarray,
    targets: np.ndarray,
    step: float,
    reach: int,
) -> tuple[float, int]:
    """The leave-one-out error with the best run of 2 reach + 1 delays, and the first of them."""
    scanned, count = np.arange(-3 * reach, 3 * reach + 1), 2 * reach + 1
    values, _ = channels.read(sensors, instants, scanned * step, step)
    mixed = (values.reshape(-1, values.shape[-1]) @ channels.mixing).reshape(len(values), -1)
    told = np.square(targets.T @ mixed).sum(0).reshape(len(scanned), -1).sum(1)
    start = _best_run(told, count)
    inputs = mixed.reshape(len(values), len(scanned), -1)[:, start : start + count]
    parameters = Parameters.initial([inputs.shape[1:]])
    inputs = inputs.reshape(len(values), -1)
    kernel = parameters.learned(inputs, targets, 16).kernel(np.square(inputs).mean(0))
    left_out = condition(kernel, inputs, targets, np.arange(len(inputs))).left_out
    return float(np.square(left_out - targets).sum()), int(scanned[start])


def _best_run(told: np.ndarray, count: int) -> int:
    """The start of the run of delays that tells most. It leaves the middle only on evidence."""
    sums = np.convolve(told, np.ones(count), "valid")
    shift = abs(np.arange(len(sums)) - len(sums) // 2)
    # Chance adds about the lowest level to every delay, and varies by no more than itself.
    return int(np.argmax(sums - np.quantile(told, 0.1) * np.sqrt(shift)))
