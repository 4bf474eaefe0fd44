"""The steps of cleaning, in their order."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxfusion._support.errors import InputError, naming
from jaxfusion.cleaning.alignment import Pairs, align, common_delay, far_probes
from jaxfusion.cleaning.dropouts import fill_dropouts
from jaxfusion.cleaning.imputation import combined
from jaxfusion.cleaning.report import Finding, Report
from jaxfusion.cleaning.spikes import despike
from jaxfusion.cleaning.stuck import unstick
from jaxfusion.cleaning.vectors import mend_snapshots
from jaxfusion.data.axes import typical_step
from jaxfusion.data.blocks import LazyRecord, Record
from jaxfusion.data.geometry import Rig
from jaxfusion.data.measurements import ImputationVariance, Measurements, check_is_measurements

STEPS = ("outliers", "gaps", "stuck", "spikes", "delay", "calibration")


def clean(measured: Measurements, *, skip: str | Iterable[str] = ()) -> tuple[Measurements, Report]:
    """Mend the faults of the sensors, and say what was done. Sound measurements pass unchanged.

    Args:
        measured: snapshots and probes. If they are read lazily, so is the result.
        skip: the steps to leave out, of "outliers", "gaps", "stuck", "spikes", "delay" and
            "calibration". Signals are never changed, but their clock may move with the probes'.

    Returns:
        The mended measurements, which hold the variance of every value that was filled in, and
        the report.
    """
    check_is_measurements(measured)
    skipped = {skip} if isinstance(skip, str) else set(skip)
    if strangers := sorted(skipped - set(STEPS)):
        raise InputError(f"cleaning has no step {strangers}. Choose from {', '.join(STEPS)}.")
    steps = set(STEPS) - skipped
    with naming(measured.source):
        mended, findings, in_snapshots = mend_snapshots(
            dataclasses.replace(measured, imputation_variance=ImputationVariance()),
            "outliers" in steps,
            "gaps" in steps,
        )
        mended = dataclasses.replace(
            mended, snapshots=_kept_as(measured.snapshots, mended.snapshots)
        )
        in_probes: dict[str, Record] = {}
        if min(len(mended.snapshot_times), len(mended.probe_times)) > 1:
            mended, more, in_probes = _mend_probes(mended, steps)
            findings += more
        mended = dataclasses.replace(mended, probes=_kept_as(measured.probes, mended.probes))
        imputed = combined(
            measured.imputation_variance, ImputationVariance(in_snapshots, in_probes)
        )
        return dataclasses.replace(mended, imputation_variance=imputed), Report(tuple(findings))


def _mend_probes(
    measured: Measurements, steps: set[str]
) -> tuple[Measurements, list[Finding], dict[str, Record]]:
    rig = Rig.of(measured)
    findings = far_probes(measured) if "calibration" in steps else []
    pairs = {name: Pairs.of(measured, name) for name in rig.probed}
    for name, own in pairs.items():
        if "stuck" in steps:
            still = (own.in_snapshots == own.in_snapshots[:1]).all(0) & (len(own.index) > 1)
            record, found = unstick(measured, name, still)
            measured = _with_probes(measured, name, record)
            findings += found
        if "spikes" in steps:
            record, found = despike(measured, name)
            measured = _with_probes(measured, name, record)
            findings += found
        pairs[name] = dataclasses.replace(own, probes=measured.probes[name])

    start = common_delay(measured, list(pairs.values())) if "delay" in steps and pairs else 0
    offset = start * typical_step(measured.probe_times)
    if abs(offset) > 2 * typical_step(measured.snapshot_times):
        # Moving the samples so far would push many out of the record, so their clock moves.
        measured, finding = _with_clock_set_back(measured, offset)
        pairs, start = {name: Pairs.of(measured, name) for name in rig.probed}, 0
        findings.append(finding)

    variances: dict[str, Record] = {}
    for name in rig.probed:
        record, found = align(
            measured, name, pairs[name], start, "delay" in steps, "calibration" in steps
        )
        measured = _with_probes(measured, name, record)
        findings += found
        # The other steps make gaps of their own, which must not be left behind.
        if "gaps" in steps or any(finding.variable == name for finding in findings):
            record, found, variance = fill_dropouts(measured, name, rig.wires[name])
            measured = _with_probes(measured, name, record)
            findings += found
            variances |= {} if variance is None else {name: variance}
    return measured, findings, variances


def _with_clock_set_back(measured: Measurements, offset: float) -> tuple[Measurements, Finding]:
    """Signals that begin and end with the probes were recorded with them, and move with them."""
    ticks, others = measured.probe_times, measured.signal_times
    together = len(others) > 1 and (
        abs(ticks[[0, -1]] - others[[0, -1]]).max() <= max(map(typical_step, (ticks, others)))
    )
    moved = dataclasses.replace(
        measured, probe_times=ticks - offset, signal_times=others - offset * together
    )
    whose = "probes' and signals'" if together else "probes'"
    amount = f"{abs(offset):.6g} {measured.units.get('t', '')}".strip()
    message = f"set the {whose} clock {'back' if offset > 0 else 'forward'} by {amount}"
    if len(others) and not together:
        message += ", and left the signals' clock, which is another"
    return moved, Finding("delay", "", message, {"clock_offset": offset})


def _with_probes(measured: Measurements, name: str, record: Record) -> Measurements:
    return dataclasses.replace(measured, probes=measured.probes | {name: record})


def _kept_as(originals: dict[str, Record], records: dict[str, Record]) -> dict[str, Record]:
    """Records that were in memory come back in memory."""
    return {
        name: record
        if isinstance(originals[name], LazyRecord) or record is originals[name]
        else np.asarray(record)
        for name, record in records.items()
    }
