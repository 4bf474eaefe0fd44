"""The snapshots' times, from the laser's pulses on a channel of the fast record."""

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.data.axes import typical_step

_DOUBLE = 0.2
"""Two pulses belong to one frame if they are closer than this share of the time between frames."""
_IDLE = 1.25
"""A level that is once held this many times as long as usual is the one between the pulses."""

EDGES = ("rising", "falling")


def pulse_times(samples: np.ndarray, times: np.ndarray, edge: str | None = None) -> np.ndarray:
    """The time of each pulse's first sample, or halfway between those of a double pulse.

    A pulse begins beyond 55% of the channel's range and ends below 30%, so noise on an edge is not
    counted. Its `edge` is "rising" or "falling", and by default is found from the record.
    """
    known = np.isfinite(samples)
    levels, times = samples[known], times[known]
    if not len(levels) or not np.ptp(levels):
        raise InputError("it never changes, so it has no pulses. Name the laser's channel.")
    levels = (levels - levels.min()) / np.ptp(levels)
    if np.mean(abs(levels - 0.5) > 0.125) < 0.8:
        raise InputError("it does not switch between two levels. Name the laser's channel.")
    starts, lengths, high = _stretches(
        1 - levels if (edge or _leading_edge(levels)) == "falling" else levels
    )
    # A record that begins within a pulse lacks that pulse's edge.
    widths = lengths[1:-1][high[1:-1]]
    high[0] &= not len(widths) or abs(lengths[0] - np.median(widths)) <= 1
    pulses = times[starts[high]]
    gaps = np.diff(pulses)
    close = gaps < _DOUBLE * np.quantile(gaps, 0.8) if len(gaps) else gaps > 0
    if close.sum() > 0.3 * len(gaps) and not (close[1:] & close[:-1]).any():
        pulses[:-1][close] += gaps[close] / 2
        return pulses[~np.r_[False, close]]
    return pulses


def _stretches(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first sample and the length of each stretch at one level, and whether that is high."""
    decided = np.flatnonzero((levels > 0.55) | (levels < 0.3))
    high = levels[decided] > 0.5
    changes = np.r_[True, high[1:] != high[:-1]]
    return decided[changes], np.diff(decided[changes], append=len(levels)), high[changes]


def _leading_edge(levels: np.ndarray) -> str:
    """The edge that leaves the level at which the channel rests.

    Pulses all have one width. So the channel rests at the level that it holds for longer than usual
    before, between or after them. Failing that, it rests where it begins and ends, or mostly is.
    """
    _, lengths, high = _stretches(levels)
    if len(lengths) > 3:
        usual = [np.median(lengths[1:-1][high[1:-1] == level]) for level in (False, True)]
        excess = [(lengths[high == level].max() - 1) / usual[level] for level in (False, True)]
        if max(excess) > _IDLE:
            return EDGES[int(np.argmax(excess))]
    share = np.mean(levels > 0.5)
    ends_low, ends_high = not (high[0] or high[-1]), high[0] and high[-1]
    if ends_low or (share < 0.25 and not ends_high):
        return "rising"
    if share > (0.75 if ends_high else 0.9):
        return "falling"
    edge = "falling" if share > (0.55 if ends_high else 0.75) else "rising"
    warn(
        f"the trigger is high for {share:.0%} of the time, and never rests, so either edge could "
        f"time the snapshots. The {edge} one is taken. Choose with --trigger-edge."
    )
    return edge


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
