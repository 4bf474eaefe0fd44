"""Checking the wires against the snapshots, where both measured."""

import dataclasses
import itertools

import numpy as np

from jaxfusion._support.errors import warn
from jaxfusion.cleaning.alignment import Pairs, common_delay, far_probes
from jaxfusion.cleaning.regression import FEWEST_PAIRS, SIGNIFICANT
from jaxfusion.cleaning.report import listed
from jaxfusion.data.axes import typical_step
from jaxfusion.data.geometry import probe_nodes
from jaxfusion.data.measurements import Measurements
from jaxfusion.operators.readings import node_stencil

_MEAN_TOLERANCE = 0.1
_RMS_TOLERANCE = 1.25
"""PIV smooths the flow and adds noise, so its rms is never quite a wire's. Sampling error adds
to both tolerances."""
_SPURIOUS = 2.0
"""The usual threshold of the normalised median test (Westerweel and Scarano 2005)."""
_TRIMMED = 0.05
"""A fault must remain without this share of the instants. In steep gradients, the median test
misses some spurious vectors."""


def check_agreement(measured: Measurements, triggered: bool = False) -> None:
    """Warn if the wires' means, sizes or timing are not the snapshots'. Nothing is changed.

    If a trigger timed the snapshots, --snapshot-start is no advice: the two exclude each other.
    """
    for finding in far_probes(measured):
        warn(f"{finding.message}, or leave it out with --skip NAME.")
    if len(measured.probe_times) < 2:
        return
    pairs = {name: _sound_pairs(measured, name) for name in measured.probes}
    lag = common_delay(measured, list(pairs.values())) if len(measured.snapshot_times) > 1 else 0
    if lag:
        delay = lag * typical_step(measured.probe_times)
        start = measured.snapshot_times[0] - measured.probe_times[0] + delay
        # In 1e-05 notation, a negative number would pass for a flag.
        advice = f"give --snapshot-start {np.format_float_positional(start, 9, trim='-')}"
        warn(
            f"the timing disagrees: the wires {'lag behind' if lag > 0 else 'lead'} the snapshots "
            f"by {abs(delay):.4g} s. Unless the rake stands that far up or down the stream, "
            f"{'check --trigger and --first-pulse' if triggered else advice}."
        )
    for name, own in pairs.items():
        in_wires = own.delayed(np.full(measured.probe_count, float(lag)))[0]
        faults: dict[str, list[tuple[int, str]]] = {}
        for probe in range(measured.probe_count):
            wire, piv = in_wires[:, probe], own.in_snapshots[:, probe]
            if (fault := _fault(wire, piv, own, probe)) and _fault(
                _trimmed(wire, piv), piv, own, probe
            ):
                faults.setdefault(fault[1], []).append((probe, fault[0]))
        for advice, found in faults.items():
            probes = listed(measured, [probe for probe, _ in found])
            warn(f"{name} of {probes} disagrees with the snapshots: {found[0][1]}. {advice}")


def _sound_pairs(measured: Measurements, name: str) -> Pairs:
    """Both instruments' readings, with NaN where the snapshots' rests on a spurious vector.

    A vector is spurious if |u − m| > 2 (r + ε), where m is the median of its neighbours and r is
    their median distance from m. ε is the usual |u − m| at that node, which has the data's units.
    """
    pairs, record = Pairs.of(measured, name), measured.snapshots[name]
    if len(pairs.index) < FEWEST_PAIRS:
        return pairs
    columns, weights = node_stencil(measured.axes, probe_nodes(measured))
    weights = np.nan_to_num(weights)
    nodes = np.unique(columns[weights != 0])
    shape = np.array(record.shape[1:])[:, None, None]
    steps = np.array([s for s in itertools.product((-1, 0, 1), repeat=len(shape)) if any(s)])
    around = np.array(np.unravel_index(nodes, record.shape[1:]))[:, :, None] + steps.T[:, None]
    inside = ((around >= 0) & (around < shape)).all(0)
    neighbours = np.ravel_multi_index(tuple(around), record.shape[1:], "clip")

    times = np.interp(pairs.index, np.arange(len(measured.probe_times)), measured.probe_times)
    middles = (measured.snapshot_times[1:] + measured.snapshot_times[:-1]) / 2
    residuals, spreads = np.empty((2, len(times), len(nodes)))
    for row, instant in enumerate(np.searchsorted(middles, times)):
        frame = np.ravel(record[int(instant)])
        values = np.where(inside, frame[neighbours], np.nan)
        median = _median(values)
        residuals[row], spreads[row] = abs(frame[nodes] - median), _median(abs(values.T - median).T)
    spurious = residuals > _SPURIOUS * (spreads + _median(residuals.T))

    readings = pairs.in_snapshots.copy()
    for probe, (own, weight) in enumerate(zip(columns, weights, strict=True)):
        # A corner of the stencil weighs little, so a reading is lost only if the vector moves it.
        at = np.searchsorted(nodes, own[weight != 0])
        harm = np.where(spurious[:, at], residuals[:, at], 0) @ abs(weight[weight != 0])
        usual = _median(residuals[:, at].ravel()) if len(at) else 0
        readings[harm > usual, probe] = np.nan
    return dataclasses.replace(pairs, in_snapshots=readings)


def _trimmed(wire: np.ndarray, piv: np.ndarray) -> np.ndarray:
    """The wire, with NaN at the instants where it differs most from the snapshots."""
    misfit = abs(wire - piv - _median(wire - piv))
    count = int(_TRIMMED * np.isfinite(misfit).sum())
    trimmed = wire.copy()
    trimmed[np.argsort(-misfit)[:count]] = np.nan
    return trimmed


def _median(values: np.ndarray) -> np.ndarray:
    """The lower median along the last axis, NaN aside. `np.nanmedian` warns, and is far slower."""
    middle = np.maximum(np.isfinite(values).sum(-1, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.sort(values), middle, -1)[..., 0]


def _fault(wire: np.ndarray, piv: np.ndarray, pairs: Pairs, probe: int) -> tuple[str, str] | None:
    """How one wire's readings at the snapshots differ from theirs, and what to check."""
    both = np.isfinite(wire + piv)
    wire, piv, count = wire[both], piv[both], int(both.sum())
    if not count:
        return None
    is_few = count < FEWEST_PAIRS
    spread = max(np.nanstd(pairs.probes[:][:, probe]), piv.std()) if is_few else np.std(wire - piv)
    allowed = SIGNIFICANT * spread / np.sqrt(count) + _MEAN_TOLERANCE * np.sqrt(np.mean(piv**2))
    scale = "Check the units and the component. If the wires are in volts, give --calibration."
    if abs(wire.mean() - piv.mean()) > allowed:
        return f"its mean is {wire.mean():.3g}, and theirs {piv.mean():.3g}", scale
    if is_few or not piv.std() > 1e-6 * abs(piv).max():
        return None
    correlation = np.corrcoef(wire, piv)[0, 1] if np.ptp(wire) else 0.0
    margin = _RMS_TOLERANCE * np.exp(SIGNIFICANT * np.sqrt(max(1 - correlation**2, 0) / count))
    if not piv.std() / margin <= wire.std() <= piv.std() * margin:
        return f"its rms is {wire.std():.3g}, and theirs {piv.std():.3g}", scale
    if count >= 3 * FEWEST_PAIRS and correlation < 0.4:
        advice = "Check the rates, the first snapshot's time, the positions and the signs."
        return f"their correlation is {correlation:.2f}", advice
    return None
