"""Finding short spikes in a wire, as from a particle's impact or an electrical fault.

Turbulence has large jumps too, but they come in bursts. A spike leaves the signal and returns
within a few samples, far more steeply than anything around it.
"""

import numpy as np

from jaxfusion.cleaning.edits import mapped
from jaxfusion.cleaning.report import Finding, sensor_finding
from jaxfusion.data.blocks import Record, cut, instant_bytes, with_halo
from jaxfusion.data.measurements import Measurements

_LONGEST = 12
"""In samples. A wire that stays away for longer is left to the test for sticking."""
_STEEP = 5.0
"""A spike begins and ends with a step of so many times the wire's rms step."""
_LEAST_HEIGHT = 2.5
"""It stands this many times the wire's rms above the samples at its ends."""
_CONTRAST = 7.0
"""And its steepest step is this many times the large steps of its flanks."""
_MILD_CONTRAST = 3.0
"""That is enough in a wire which has clear spikes, and more of the milder ones than a flow has."""
_ABRUPT = 0.6
"""A flow's own events take several samples to rise or to fall. A spike does both by this share of
its height in one step, or else has twice the contrast."""
_FLANK = 24
_BLOCK_BYTES = 8 * 2**20
_SAMPLED_ROWS = 512


def despike(
    measured: Measurements, name: str, kind: str = "probes"
) -> tuple[Record, list[Finding]]:
    """Return the "probes" or "signals" of one name with NaN at their spikes."""
    record = getattr(measured, kind)[name]
    length, found = record.shape[0], []
    for run in cut(length, instant_bytes([record]), _BLOCK_BYTES) if length > 2 * _FLANK else ():
        wide = with_halo(run, 2 * (_LONGEST + _FLANK), length)
        for probe, start, stop in _spikes(np.asarray(record[wide])):
            if run.start <= wide.start + start < run.stop:
                found.append((probe, wide.start + start, wide.start + stop))
    if not found:
        return record, []
    instants = np.concatenate([np.arange(start, stop) for _, start, stop in found])
    columns = np.concatenate([np.full(stop - start, probe) for probe, start, stop in found])

    def hide(block: np.ndarray, run: slice) -> np.ndarray:
        here = (instants >= run.start) & (instants < run.stop)
        block[instants[here] - run.start, columns[here]] = np.nan
        return block

    probes, counts = np.unique([probe for probe, _, _ in found], return_counts=True)
    action = f"removed {len(found)} spikes from"
    finding = sensor_finding(measured, kind, name, "spikes", action, probes, spikes=counts)
    return mapped(record, hide), [finding]


@np.errstate(all="ignore")  # Infinities are gaps, and a flank may be still.
def _spikes(block: np.ndarray) -> list[tuple[int, int, int]]:
    """The probe, the first sample and the stop of each spike in a block (time, probe)."""
    steps = np.diff(block, axis=0)
    sizes = abs(steps)
    rows = np.random.default_rng(0).permutation(len(steps))[:_SAMPLED_ROWS]
    # The rms of a normal distribution with these quantiles, which the spikes do not move.
    usual = _quantiles(sizes[rows], [0.9])[0] / 1.645
    rms = np.subtract(*_quantiles(block[rows], [0.95, 0.05])) / 3.29
    instant, probe = np.divmod(np.flatnonzero(sizes > _STEEP * usual), block.shape[1])
    if not len(instant):
        return []

    # Steep steps that follow closely on one another make one event.
    order = np.argsort(probe, kind="stable")
    instant, probe = instant[order], probe[order]
    begins = np.r_[True, (np.diff(instant) > _LONGEST) | (np.diff(probe) != 0)]
    first, last, probe = instant[begins], instant[np.roll(begins, -1)], probe[begins]
    short = (last > first) & (last - first <= _LONGEST) & (rms[probe] > 0)
    first, last, probe = (x[short, None] for x in (first, last, probe))

    inside = np.minimum(first + np.arange(_LONGEST + 1), last)
    before, after = block[first, probe], block[last + 1, probe]
    peaks = block[inside, probe]
    height = np.maximum(peaks - np.maximum(before, after), np.minimum(before, after) - peaks).max(1)
    flanks = np.hstack([first - 1 - np.arange(_FLANK), last + 1 + np.arange(_FLANK)])
    known = (flanks >= 0) & (flanks < len(steps))
    around = np.where(known, np.nan_to_num(sizes[flanks % len(steps), probe]), 0)
    up, down = steps[inside, probe].max(1), -steps[inside, probe].min(1)
    steepest = np.maximum(up, down)
    contrast = steepest / np.maximum(np.sort(around, 1)[:, -3], usual[probe[:, 0]])
    contrast /= np.where(np.minimum(up, down) > _ABRUPT * height, 1, 2)
    stands_out = height > np.maximum(_LEAST_HEIGHT * rms[probe], abs(after - before))[:, 0]
    clear, mild = (stands_out & (contrast > least) for least in (_CONTRAST, _MILD_CONTRAST))
    clears, milds = (np.bincount(probe[x, 0], minlength=len(rms)) for x in (clear, mild))
    is_spike = clear | (mild & ((clears > 0) & (milds >= 3 + len(block) // 5000))[probe[:, 0]])
    return [
        (wire, *_with_tails(steps[:, wire], start, stop, usual[wire]))
        for wire, start, stop in np.hstack([probe, first, last])[is_spike].tolist()
    ]


def _with_tails(steps: np.ndarray, first: int, last: int, usual: float) -> tuple[int, int]:
    """The samples between two steps, and those of the spike's gentler rise and decay."""
    rise, decay = np.sign(steps[[first, last]])
    earliest, latest = max(0, first - _LONGEST), min(len(steps) - 1, last + _LONGEST)
    while first > earliest and rise * steps[first - 1] > 2 * usual:
        first -= 1
    while last < latest and decay * steps[last + 1] > 2 * usual:
        last += 1
    is_gradual = decay * steps[last - 1] > 2 * usual  # Then its end is lost among the usual steps.
    return first + 1, min(last + 2 * is_gradual, latest) + 1


def _quantiles(values: np.ndarray, shares: list[float]) -> np.ndarray:
    """Each column's quantiles, ignoring NaN. It is many times as fast as `np.nanquantile`."""
    ranks = np.outer(shares, np.maximum((~np.isnan(values)).sum(0) - 1, 0)).astype(int)
    return np.take_along_axis(np.sort(values, 0), ranks, 0)
