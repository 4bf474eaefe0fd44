"""The steps of cleaning, in their order."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxfusion._support.errors import InputError, naming
from jaxfusion.cleaning.alignment import Pairs, align, common_delay
from jaxfusion.cleaning.dropouts import fill_dropouts
from jaxfusion.cleaning.imputation import combined
from jaxfusion.cleaning.report import Finding, Report
from jaxfusion.cleaning.stuck import unstick
from jaxfusion.cleaning.vectors import mend_snapshots
from jaxfusion.data.axes import typical_step
from jaxfusion.data.blocks import LazyRecord, Record
from jaxfusion.data.geometry import Rig
from jaxfusion.data.measurements import ImputationVariance, Measurements, check_is_measurements

STEPS = ("outliers", "gaps", "stuck", "delay", "calibration")


def clean(measured: Measurements, *, skip: str | Iterable[str] = ()) -> tuple[Measurements, Report]:
    """Mend the faults of the sensors, and say what was done. Sound measurements pass unchanged.

    Args:
        measured: snapshots and probes. If they are read lazily, so is the result.
        skip: the steps to leave out, of "outliers", "gaps", "stuck", "delay" and "calibration".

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
    findings: list[Finding] = []
    pairs = {name: Pairs.of(measured, name) for name in rig.probed}
    for name in rig.probed if "stuck" in steps else ():
        in_snapshots = pairs[name].in_snapshots
        freed, found = unstick(
            measured, name, (in_snapshots == in_snapshots[:1]).all(0) & (len(in_snapshots) > 1)
        )
        measured, pairs[name] = (
            _with_probes(measured, name, freed),
            dataclasses.replace(pairs[name], probes=freed),
        )
        findings += found

    start = common_delay(measured, list(pairs.values())) if "delay" in steps and pairs else 0
    offset = start * typical_step(measured.probe_times)
    if abs(offset) > 2 * typical_step(measured.snapshot_times):
        # Moving the samples so far would push many out of the record, so their clock moves.
        measured, start = (
            dataclasses.replace(measured, probe_times=measured.probe_times - offset),
            0,
        )
        pairs = {name: Pairs.of(measured, name) for name in rig.probed}
        message = f"set the probes' clock back by {offset:.6g} {measured.units.get('t', '')}"
        findings.append(Finding("delay", "", message.strip(), {"clock_offset": offset}))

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
