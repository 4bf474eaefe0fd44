"""The sensors' spectra and drift, as they were recorded."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from jaxfusion.data.axes import typical_step
from jaxfusion.data.blocks import Record
from jaxfusion.data.measurements import Measurements

_SHORTEST_BLOCK, _FEWEST_BLOCKS, _MOST_BLOCKS = 512, 4, 24
"""A run is cut into blocks of at least so many samples, if their number stays in this range."""
_MOST_VALUES, _LONGEST_WINDOW = 2**20, 4096
"""At most so many values of a block are read, and so many samples make one window of a spectrum."""


@dataclasses.dataclass(frozen=True, eq=False)
class Channel:
    """One channel in one run.

    Attributes:
        name: the same in every run.
        times: (block,), the middle of each block, with the runs laid end to end from 0.
        means: (block,), each block's mean.
        frequencies: (frequency,), above 0.
        density: (frequency,), Welch's power spectral density, averaged over the blocks.
        rms: that of the fluctuation within a block.
    """

    name: str
    times: np.ndarray
    means: np.ndarray
    frequencies: np.ndarray
    density: np.ndarray
    rms: float


def channels(runs: Sequence[Measurements], kind: str, quantity: str) -> list[Channel]:
    """Describe each channel of a quantity in each run. `kind` is "probe" or "signal"."""
    found: list[Channel] = []
    start = 0.0
    for run in runs:
        times, record = getattr(run, f"{kind}_times"), getattr(run, f"{kind}s").get(quantity)
        if record is not None:
            names = run.probe_names if kind == "probe" else run.signal_names.get(quantity)
            labels = names or [str(number) for number in range(record.shape[1])]
            found += _described(record, times - times[0] + start, labels)
            start += np.ptp(times)
    return found


def _described(record: Record, times: np.ndarray, names: Sequence[str]) -> Iterator[Channel]:
    count = min(max(len(times) // _SHORTEST_BLOCK, _FEWEST_BLOCKS), _MOST_BLOCKS, len(times) // 2)
    stride = len(times) // count
    length = min(stride, max(_SHORTEST_BLOCK, _MOST_VALUES // record.shape[1]))
    starts, means, densities = stride * np.arange(count), [], []
    for start in starts:
        block = np.ma.masked_invalid(np.asarray(record[start : start + length], float))
        means.append(np.ma.filled(block.mean(0), np.nan))
        frequencies, density = scipy.signal.welch(
            block.anom(0).filled(0).T, 1 / typical_step(times), nperseg=min(length, _LONGEST_WINDOW)
        )
        densities.append(density)
    middles = times[starts + length // 2]
    for name, mean, density in zip(names, np.transpose(means), np.mean(densities, 0), strict=True):
        if np.isfinite(mean).any():
            rms = float(np.sqrt(density.sum() * frequencies[1]))
            yield Channel(name, middles, mean, frequencies[1:], density[1:], rms)
