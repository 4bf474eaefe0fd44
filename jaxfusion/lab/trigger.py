"""The snapshots' times, from the laser's pulses on a channel of the fast record."""

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.data.axes import typical_step

_DOUBLE = 0.2
"""Two pulses belong to one frame if they are closer than this share of the time between frames."""


def pulse_times(samples: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The time of each pulse's first sample, or halfway between those of a double pulse.

    A pulse begins above 55% of the channel's range and ends below 30%, so noise on an edge is not
    counted. A channel that rests high has pulses that fall.
    """
    known = np.isfinite(samples)
    levels, times = samples[known], times[known]
    if not len(levels) or not np.ptp(levels):
        raise InputError("it never changes, so it has no pulses. Name the laser's channel.")
    levels = (levels - levels.min()) / np.ptp(levels)
    if np.mean(levels > 0.5) > 0.75:
        levels = 1 - levels
    decided = np.flatnonzero((levels > 0.55) | (levels < 0.3))
    if len(decided) < 0.8 * len(levels):
        raise InputError("it does not switch between two levels. Name the laser's channel.")
    high = levels[decided] > 0.5
    pulses = times[decided[high & ~np.r_[False, high[:-1]]]]
    gaps = np.diff(pulses)
    close = gaps < _DOUBLE * np.quantile(gaps, 0.8) if len(gaps) else gaps > 0
    if close.sum() > 0.3 * len(gaps) and not (close[1:] & close[:-1]).any():
        pulses[:-1][close] += gaps[close] / 2
        return pulses[~np.r_[False, close]]
    return pulses


def paired(
    pulses: np.ndarray, nominal: np.ndarray, in_seconds: bool, first_pulse: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the frames that have a pulse, and their times.

    Args:
        pulses: the pulses' times.
        nominal: the frames' times by their files, where a missing frame is a gap.
        in_seconds: whether those are seconds, which tell if the camera skipped pulses.
        first_pulse: the number, from 1, of the first frame's pulse.
    """
    frames = np.arange(len(nominal))
    if len(pulses) == len(frames) and first_pulse is None:
        return frames, pulses
    period = typical_step(pulses) if len(pulses) > 1 else np.inf
    ticks = frames
    if len(frames) > 1:
        step = typical_step(nominal)
        stride = max(1, round(step / period)) if in_seconds else 1
        ticks = np.r_[0, np.cumsum(np.maximum(np.round(np.diff(nominal) / step), 1))] * stride
    if first_pulse is None and ticks[-1] + 1 != len(pulses):
        raise InputError(
            f"it has {len(pulses)} pulses, but there are {len(frames)} frames. Say which pulse is "
            "the first frame's: --first-pulse 1 if both begin together, or --first-pulse "
            f"{len(pulses) - int(ticks[-1])} if they end together. If the camera skips pulses, "
            "give --snapshot-rate too."
        )
    numbers = ticks.astype(int) + (1 if first_pulse is None else first_pulse) - 1
    frames = np.flatnonzero((numbers >= 0) & (numbers < len(pulses)))
    if not len(frames):
        raise InputError(
            f"it has only {len(pulses)} pulses, so no frame has one. Check --first-pulse."
        )
    if len(frames) < len(nominal):
        warn(f"left out {len(nominal) - len(frames)} frames that have no pulse.")
    used = pulses[numbers[frames[0]] : numbers[frames[-1]] + 1]
    if (late := np.flatnonzero(np.diff(used) > 1.5 * period)).size:
        warn(
            f"a pulse seems to be missing after {used[late[0]]:.9g} s. If the camera took a frame "
            "there, all later frames are paired with the wrong pulse: use --snapshot-start instead."
        )
    return frames, pulses[numbers[frames]]
