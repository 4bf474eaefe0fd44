"""Checking the wires against the snapshots, where both measured."""

import numpy as np

from jaxfusion._support.errors import warn
from jaxfusion.cleaning.alignment import Pairs, common_delay, far_probes
from jaxfusion.cleaning.regression import FEWEST_PAIRS, SIGNIFICANT
from jaxfusion.cleaning.report import listed
from jaxfusion.data.axes import typical_step
from jaxfusion.data.measurements import Measurements

_MEAN_TOLERANCE = 0.1
_RMS_TOLERANCE = 1.25
"""PIV smooths the flow and adds noise, so its rms is never quite a wire's. Sampling error adds
to both tolerances."""


def check_agreement(measured: Measurements, triggered: bool = False) -> None:
    """Warn if the wires' means, sizes or timing are not the snapshots'. Nothing is changed.

    The snapshots are not yet cleaned, so their spurious vectors are left out of the comparison.
    If a trigger timed the snapshots, --snapshot-start is no advice: the two exclude each other.
    """
    for finding in far_probes(measured):
        warn(f"{finding.message}, or leave it out with --skip NAME.")
    if len(measured.probe_times) < 2:
        return
    pairs = {name: Pairs.of(measured, name).without_outliers() for name in measured.probes}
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
            if fault := _fault(in_wires[:, probe], own.in_snapshots[:, probe], own, probe):
                faults.setdefault(fault[1], []).append((probe, fault[0]))
        for advice, found in faults.items():
            probes = listed(measured, [probe for probe, _ in found])
            warn(f"{name} of {probes} disagrees with the snapshots: {found[0][1]}. {advice}")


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
