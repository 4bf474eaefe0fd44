"""Finding samples that are no readings: a logger's fill value or zeros, and a converter's rails.

Each is one exact value that comes up far more often than the values next to it.
"""

import numpy as np

from jaxfusion.cleaning.edits import mapped
from jaxfusion.cleaning.report import Finding, sensor_finding
from jaxfusion.data.blocks import Record, instant_bytes, walk
from jaxfusion.data.measurements import Measurements

_SAMPLE_BYTES = 16 * 2**20
_EXCESS = 8
"""A rail or a zero is so many times as frequent as any of the values next to it. The peak of a
sine wave, read by a coarse converter, is under three times as frequent."""
_ADJACENT, _FEWEST = 4, 12
_FEWEST_LEVELS = 32
"""A channel with fewer distinct values is a switch or a set point, whose values repeat."""
_ABSURD = 100.0
"""A sample so many times the range of the middle 80% away from that range is a fill value."""


def hide_fills(measured: Measurements, kind: str, name: str) -> tuple[Record, list[Finding]]:
    """Return the "probes" or "signals" of one name with NaN at their fill values and rails."""
    record = getattr(measured, kind)[name]
    every = 1 + record.shape[0] * instant_bytes([record]) // _SAMPLE_BYTES
    blocks = [block[::every].T.copy() for _, block in walk(record, _SAMPLE_BYTES)]
    ordered = np.sort(np.hstack(blocks), 1)
    counts = (~np.isnan(ordered)).sum(1, keepdims=True)
    ranks = (np.maximum(counts - 1, 0) * [0, 0.1, 0.9, 1]).astype(int)
    least, low, high, most = np.take_along_axis(ordered, ranks, 1).T.astype(np.float64)
    with np.errstate(invalid="ignore"):  # Infinities are gaps.
        reach = np.where(high > low, _ABSURD * (high - low), np.inf)
        low, high = low - reach, high + reach
    repeated = [(ordered == np.reshape(x, (-1, 1))).sum(1) >= _FEWEST for x in (least, 0, most)]
    wild = (least < low) | (most > high)
    marks = np.full((3, len(ordered)), np.nan, record.dtype)
    for channel in np.flatnonzero(np.any(repeated, 0) | wild):
        values = ordered[channel]
        marks[:, channel] = _marks(values[(values > low[channel]) & (values < high[channel])])
    if np.isnan(marks).all() and not wild.any() and every == 1:
        return record, []

    def is_fill(block: np.ndarray) -> np.ndarray:
        return ((block < low) | (block > high) | (block == marks[:, None]).any(0)) & ~np.isinf(
            block
        )

    samples = np.asarray(sum(is_fill(block).sum(0) for _, block in walk(record, _SAMPLE_BYTES)))
    if not len(channels := np.flatnonzero(samples)):
        return record, []
    action = f"removed {samples.sum()} samples at a rail, zero or fill value from"
    found = sensor_finding(
        measured, kind, name, "stuck", action, channels, samples=samples[channels]
    )
    return mapped(record, lambda block, _: np.where(is_fill(block), np.nan, block)), [found]


def is_switch(record: Record) -> np.ndarray:
    """Whether each channel takes a few values only, as the state of a valve or an actuator does."""
    sample = np.sort(np.asarray(record[:: 1 + record.shape[0] // 4096]), 0)
    changes = (sample[1:] > sample[:-1]).sum(0)
    return (changes > 0) & (changes < min(_FEWEST_LEVELS, len(sample) // 8))


def _marks(values: np.ndarray) -> np.ndarray:
    """A channel's least value, zero and its greatest value, or NaN for each that is a reading."""
    levels, counts = np.unique(values, return_counts=True)
    marks = np.full(3, np.nan)
    if len(levels) < _FEWEST_LEVELS:
        return marks
    # Zeros may lie beyond a rail, so the rails are sought among the other values.
    first, last = int(levels[0] == 0), len(levels) - 1 - int(levels[-1] == 0)
    for n, level in enumerate([first, *np.flatnonzero(levels == 0), last]):
        near = np.r_[max(0, level - _ADJACENT) : min(len(levels), level + _ADJACENT + 1)]
        near = near[(near != level) & (levels[near] != 0)]
        if counts[level] >= max(_FEWEST, _EXCESS * counts[near].max()):
            marks[n] = levels[level]
    return marks
