"""Finding sensors that stick at one value."""

import numpy as np
import scipy.ndimage

from jaxfusion.cleaning.edits import mapped
from jaxfusion.cleaning.report import Finding, sensor_finding
from jaxfusion.data.blocks import Record, cut, instant_bytes, walk, with_halo
from jaxfusion.data.measurements import Measurements

_SHORTEST = 12
"""A converter's steps repeat a value too. A stuck run is at least this long, and this many times
as long as nine in ten of the wire's runs. It is longer still if slow extremes give plateaus."""
_SAMPLE_BYTES = 16 * 2**20


def unstick(
    measured: Measurements, kind: str, name: str, still: np.ndarray
) -> tuple[Record, list[Finding]]:
    """Return "probes" or "signals" with NaN where they stick, but for those rightly `still`."""
    record = getattr(measured, kind)[name]
    suspects = np.flatnonzero(~still & _may_stick(record))
    if not len(suspects):
        return record, []
    sample = np.asarray(record[: max(1000, _SAMPLE_BYTES // instant_bytes([record]))])
    shortest = {probe: _shortest(sample[:, probe]) for probe in suspects}
    halo = max(shortest.values(), default=0)

    def hide(block: np.ndarray, _: slice) -> np.ndarray:
        repeats = block[1:] == block[:-1]
        for probe, length in shortest.items():
            if repeats[:, probe].sum() >= length:
                stuck = scipy.ndimage.minimum_filter1d(repeats[:, probe], length, mode="constant")
                stuck = scipy.ndimage.maximum_filter1d(stuck, length, mode="constant")
                # The first sample goes too, as a wire may have jumped to where it sticks.
                block[1:, probe][stuck] = block[:-1, probe][stuck] = np.nan
        return block

    freed = mapped(record, hide, halo + 1)
    counts = sum(
        (np.isnan(block) & ~np.isnan(record[run])).sum(0)
        for run, block in walk(freed, _SAMPLE_BYTES)
    )
    probes = np.flatnonzero(counts)
    if not len(probes):
        return record, []
    samples = np.asarray(counts)[probes]
    action = f"removed {samples.sum()} samples that stick at one value from"
    return freed, [sensor_finding(measured, kind, name, "stuck", action, probes, samples=samples)]


def _may_stick(record: Record) -> np.ndarray:
    """Whether each wire has four equal samples in a row among every third, as a stuck run must."""
    found, length = np.zeros(record.shape[1], bool), record.shape[0]
    for run in cut(length, instant_bytes([record]), _SAMPLE_BYTES):
        thinned = np.asarray(record[with_halo(run, _SHORTEST, length)])[:: _SHORTEST // 4]
        repeats = thinned[1:] == thinned[:-1]
        found |= (repeats[2:] & repeats[1:-1] & repeats[:-2]).any(0)
    return found


def _shortest(series: np.ndarray) -> int:
    """The fewest repeats that count as sticking. It is odd, to centre the filters."""
    runs = np.diff(np.flatnonzero(np.r_[True, series[1:] != series[:-1], True]))
    usual, rare = np.quantile(runs, [0.9, 0.99], method="lower") if len(runs) > 10 else (1, 1)
    return int(max(_SHORTEST * usual, min(8 * rare, 4 * _SHORTEST * usual))) | 1
