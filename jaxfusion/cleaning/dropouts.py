"""Filling the gaps in a wire's series.

A gap is first estimated from the nearest wires, by a regression learned where the wire works.
What that misses is known at the gap's ends and at every snapshot, and is carried in from there.
"""

import dataclasses

import numpy as np

from jaxfusion.cleaning.edits import Edits, hidden
from jaxfusion.cleaning.report import Finding, listed
from jaxfusion.data.axes import typical_step
from jaxfusion.data.blocks import Record, cut, instant_bytes, walk, with_halo
from jaxfusion.data.geometry import paused, probe_nodes
from jaxfusion.data.measurements import Measurements
from jaxfusion.operators.readings import snapshots_at_probes

_NEIGHBOURS = 8
_LEAST_SHARE = 0.3
"""A wire that works for less of the record than this is left out."""
_BLOCK_BYTES = 4 * 2**20
_RUNS = 16
_MOST_LAGS = 2000


def fill_dropouts(
    measured: Measurements, name: str, wires: np.ndarray
) -> tuple[Record, list[Finding], Record | None]:
    """Return a variable's probes with no gap in `wires`, the findings, and the fills' variances."""
    record, length = measured.probes[name], len(measured.probe_times)
    gaps = np.asarray(sum((~np.isfinite(block)).sum(0) for _, block in walk(record, _BLOCK_BYTES)))
    dead = wires[gaps[wires] > (1 - _LEAST_SHARE) * length]
    live = np.setdiff1d(wires, dead)
    gappy = live[gaps[live] > 0]
    findings, variances = [], None
    if len(dead):
        message = f"left out {name} of {listed(measured, dead)}, which gave too few good samples"
        findings.append(Finding("gaps", name, message, {"left_out": dead.tolist()}))
    if len(gappy):
        message = f"filled {gaps[gappy].sum()} samples of {name} in {listed(measured, gappy)}"
        details = {"probes": gappy.tolist(), "samples": gaps[gappy].tolist()}
        findings.append(Finding("gaps", name, message, details))
        edits = _fill(measured, name, live, gappy)
        record, variances = edits.applied(), edits.variances()
    if len(dead):
        is_dead = np.isin(np.arange(measured.probe_count), dead)
        record = hidden(record, is_dead)
    return record, findings, variances


def _fill(measured: Measurements, name: str, live: np.ndarray, gappy: np.ndarray) -> Edits:
    record, ticks = measured.probes[name], measured.probe_times
    runs = cut(len(ticks), instant_bytes([record]), _BLOCK_BYTES)
    chosen = np.unique(np.linspace(0, len(runs) - 1, _RUNS).astype(int))
    sample = _finite(np.concatenate([record[runs[number]] for number in chosen]))
    nodes = probe_nodes(measured)
    guides = {}
    for wire in gappy:
        nearest = live[np.argsort(np.linalg.norm(nodes[live] - nodes[wire], axis=1), kind="stable")]
        guides[wire] = _Guide.of(sample, wire, nearest[nearest != wire][:_NEIGHBOURS])

    edits = Edits(record)
    index = np.round(np.interp(measured.snapshot_times, ticks, np.arange(len(ticks)), -1, -1))
    index[paused(ticks, measured.snapshot_times)] = -1
    ratio = typical_step(measured.snapshot_times) / typical_step(ticks)
    for run in runs:
        wide = with_halo(run, min(_MOST_LAGS, 2 * round(ratio) + 8), len(ticks))
        block = _finite(np.asarray(record[wide]))
        missing = np.isnan(block) & np.isin(np.arange(block.shape[1]), gappy)
        values, variances = np.zeros((2, *block.shape))
        if missing.any():
            instants = np.flatnonzero((index >= wide.start) & (index < wide.stop))
            at = (index[instants] - wide.start).astype(int)
            instants, at = (x[missing[at].any(1)] for x in (instants, at))
            in_snapshots = snapshots_at_probes(measured, name, instants)
            for wire in np.flatnonzero(missing.any(0)):
                own = block[:, wire].copy()
                own[at] = np.where(missing[at, wire], in_snapshots[:, wire], own[at])
                values[:, wire], variances[:, wire] = guides[wire].fill(block, own)
        inner = slice(run.start - wide.start, run.stop - wide.start)
        edits.add(run, missing[inner], values[inner], variances[inner])
    return edits


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan).astype(np.float64)


@dataclasses.dataclass(frozen=True, eq=False)
class _Guide:
    """A wire's regression on its neighbours, and the autocovariances of the wire and its error."""

    neighbours: np.ndarray
    means: np.ndarray
    slopes: np.ndarray
    own_memory: np.ndarray
    error_memory: np.ndarray

    @classmethod
    def of(cls, sample: np.ndarray, wire: int, neighbours: np.ndarray) -> "_Guide":
        series = sample[:, [wire, *neighbours]]
        means = np.nansum(series, 0) / np.maximum(np.isfinite(series).sum(0), 1)
        own, others = series[:, 0] - means[0], np.nan_to_num(series[:, 1:] - means[1:])
        known = np.isfinite(own)
        gram = others[known].T @ others[known]
        ridged = gram + 0.01 * np.diag(gram.diagonal())
        slopes = np.linalg.pinv(ridged, hermitian=True) @ (others[known].T @ own[known])
        return cls(
            neighbours, means, slopes, _autocovariance(own), _autocovariance(own - others @ slopes)
        )

    def fill(self, block: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Estimate the NaN of `own`. Where the neighbours are out too, it has only itself."""
        others = block[:, self.neighbours] - self.means[1:]
        guess = self.means[0] + np.nan_to_num(others) @ self.slopes
        guided, guided_variance = _carry(own - guess, self.error_memory)
        alone, alone_variance = _carry(own - self.means[0], self.own_memory)
        helped = np.isnan(others) @ abs(self.slopes) <= 0.25 * abs(self.slopes).sum()
        helped &= guided_variance < alone_variance
        return (
            np.where(helped, guess + guided, self.means[0] + alone),
            np.where(helped, guided_variance, alone_variance),
        )


def _autocovariance(series: np.ndarray) -> np.ndarray:
    """It is tapered to zero at the last lag, and positive definite despite any gaps."""
    known = np.isfinite(series)
    spectrum = abs(np.fft.rfft(np.where(known, series, 0), 2 * len(series))) ** 2
    lags = min(_MOST_LAGS, len(series))
    sums = np.fft.irfft(spectrum)[:lags] * np.linspace(1, 0, lags)
    return sums / max(1, known.sum())


def _carry(series: np.ndarray, memory: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Krige the NaN of a series of zero mean from the two known samples on each side."""
    known, missing = np.flatnonzero(np.isfinite(series)), np.flatnonzero(np.isnan(series))
    values, variances = np.nan_to_num(series), np.where(np.isnan(series), memory[0], 0)
    width = min(4, len(known))
    if not width or not memory[0] > 0:
        return values, variances
    first = np.clip(np.searchsorted(known, missing) - 2, 0, len(known) - width)
    near = known[first[:, None] + np.arange(width)]

    def covariance(lags: np.ndarray) -> np.ndarray:
        return memory[np.minimum(abs(lags), len(memory) - 1)]

    targets = covariance(near - missing[:, None])
    systems = covariance(near[:, :, None] - near[:, None]) + 1e-4 * memory[0] * np.eye(width)
    weights = np.linalg.solve(systems, targets[..., None])[..., 0]
    values[missing] = (weights * series[near]).sum(1)
    variances[missing] = np.maximum(memory[0] - (weights * targets).sum(1), 0)
    return values, variances
