"""Choosing the delays at which a kind of sensor is read: how far apart, and where they start."""

import dataclasses

import numpy as np

from jaxfusion.gp.conditioning import Posterior
from jaxfusion.methods.histories import Channels
from jaxfusion.methods.regression.history import History
from jaxfusion.methods.regression.relevance import Hyperparameters, Sizes
from jaxfusion.operators.delays import run_starts
from jaxfusion.statistics.pod import principal
from jaxfusion.statistics.sensors import SensorRecord
from jaxfusion.statistics.subsets import spread

MOST_DELAYS = 49
MOST_INPUTS = 1024
"""The most delays × components, for each kind of sensor."""
_STEPS_TRIED = 6
_TRIAL_SNAPSHOTS, _TRIAL_UPDATES = 320, 8
_MOST_FACTORS = 64
_LEAST_REMAINDER = 0.01
"""No missing sample is taken to be known from the others to better than this variance."""


@dataclasses.dataclass(frozen=True)
class DelaySearch:
    """The search for the history of one kind of sensor.

    Attributes:
        sensors: the channels of that kind.
        channels: how they are standardised and mixed.
        causal: whether the history may hold only the past.
    """

    sensors: SensorRecord
    channels: Channels
    causal: bool

    @property
    def largest_shape(self) -> tuple[int, int]:
        """The most (delay, component) that a history can have."""
        components = self.channels.mixing.shape[1]
        return min(MOST_DELAYS, MOST_INPUTS // components), components

    def best(self, instants: np.ndarray, targets: np.ndarray, sizes: Sizes) -> History:
        """Try steps an octave apart, each with a briefly learned kernel, and keep the best.

        Args:
            instants: the times of the training snapshots.
            targets: their coefficients, (snapshot, mode).
            sizes: what training pads its batches to.
        """
        sensors = self.sensors
        runs = np.diff(run_starts(sensors.times, sensors.tick))
        # A history takes at most a quarter of a usual run, so that most snapshots have a whole one.
        longest = max(1, int(runs @ runs / runs.sum()) // 4)
        widest = min(sensors.memory, 2 ** int(np.log2(longest)))
        start = max(0, len(instants) - _TRIAL_SNAPSHOTS) // 2
        some, trials = slice(start, start + _TRIAL_SNAPSHOTS), []
        for width in widest >> np.arange(min(_STEPS_TRIED, widest.bit_length())):
            count = (int(min(self.largest_shape[0], longest // width)) - 1) // 2 * 2 + 1
            step = float(width * sensors.tick)
            error, first = self._trial(instants[some], targets[some], step, count, sizes)
            trials.append((error, step, first, count))
        _, step, first, count = min(trials)

        delays = (first + np.arange(count)) * step + self._offset(step)
        values, _ = self.channels.read(sensors, instants[spread(len(instants), 512)], delays, step)
        rows = values.reshape(len(values), -1) / np.float32(np.sqrt(len(values)))
        scales, vectors = principal(rows, min(_MOST_FACTORS, max(1, len(rows) // 2)))
        factors = (scales[:, None] * vectors).astype(np.float32).reshape(-1, *values.shape[1:])
        remainder = np.maximum(np.square(values).mean(0) - np.square(factors).sum(0), 0)
        remainder += _LEAST_REMAINDER
        return History(
            self.channels, factors, remainder, sensors.kind, step, first, self._offset(step)
        )

    def _offset(self, step: float) -> float:
        """A causal history moves each average back, so that the last ends at the instant."""
        return (self.sensors.tick - step) / 2 if self.causal else 0.0

    def _trial(
        self, instants: np.ndarray, targets: np.ndarray, step: float, count: int, sizes: Sizes
    ) -> tuple[float, int]:
        """Return the leave-one-out error of the best run of `count` delays, and its first."""
        reach = 3 * (count // 2)
        scanned = np.arange(1 - count, 1) if self.causal else np.arange(-reach, reach + 1)
        delays = scanned * step + self._offset(step)
        values, _ = self.channels.read(self.sensors, instants, delays, step)
        mixed = values.reshape(-1, values.shape[-1]) @ self.channels.mixing
        mixed = mixed.reshape(len(values), len(scanned), -1)
        explained = np.square(np.tensordot(targets, mixed, (0, 0))).sum((0, 2))
        start = _best_run(explained, count)
        inputs = mixed[:, start : start + count].reshape(len(values), -1)
        initial = Hyperparameters.initial([(count, mixed.shape[2])], sizes)
        learned = initial.learned(inputs, targets, _TRIAL_UPDATES)
        kernel, noise = learned.kernel(np.square(inputs).mean(0))
        posterior = Posterior.exact(kernel(inputs, inputs)[0], noise, targets, 1)
        return float(np.square(posterior.left_out_residuals()).sum()), int(scanned[start])


def _best_run(explained: np.ndarray, count: int) -> int:
    """Return the start of the run of delays that explains most, or else of the central one."""
    sums = np.convolve(explained, np.ones(count), "valid")
    shift = abs(np.arange(len(sums)) - len(sums) // 2)
    # Chance adds about the lowest level to every delay, and varies by no more than itself.
    return int(np.argmax(sums - np.quantile(explained, 0.1) * np.sqrt(shift)))
