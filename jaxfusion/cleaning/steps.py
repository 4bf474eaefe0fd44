"""The steps of cleaning, in their order."""

import dataclasses
import functools
from collections.abc import Callable, Iterable

import numpy as np

from jaxfusion._support.errors import InputError, naming
from jaxfusion.cleaning.alignment import Pairs, align, common_delay, far_probes
from jaxfusion.cleaning.drift import detrend, recalibrate, trend_of_snapshots
from jaxfusion.cleaning.dropouts import fill_dropouts
from jaxfusion.cleaning.edits import kept_as, with_record
from jaxfusion.cleaning.fills import hide_fills, is_switch
from jaxfusion.cleaning.imputation import combined
from jaxfusion.cleaning.report import Finding, Report
from jaxfusion.cleaning.spikes import despike
from jaxfusion.cleaning.stuck import unstick
from jaxfusion.cleaning.vectors import mend_snapshots
from jaxfusion.data.axes import typical_step
from jaxfusion.data.blocks import Record
from jaxfusion.data.geometry import working_wires
from jaxfusion.data.measurements import ImputationVariance, Measurements, check_is_measurements

STEPS = ("outliers", "gaps", "stuck", "spikes", "delay", "calibration")
"""The steps of cleaning, any of which `skip` may name."""


def clean(measured: Measurements, *, skip: str | Iterable[str] = ()) -> tuple[Measurements, Report]:
    """Mend the faults of the sensors, and say what was done. Sound measurements pass unchanged.

    Args:
        measured: snapshots and sensors. If they are read lazily, so is the result.
        skip: the steps to leave out, of "outliers", "gaps", "stuck", "spikes", "delay" and
            "calibration". A signal's bad samples become NaN, which the regression takes.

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
        mended = dataclasses.replace(measured, imputation_variance=ImputationVariance())
        findings: list[Finding] = []
        in_snapshots: dict[str, Record] = {}
        in_probes: dict[str, Record] = {}
        if measured.snapshots:
            mended, findings, in_snapshots = mend_snapshots(
                mended, "outliers" in steps, "gaps" in steps
            )
            mended = kept_as(measured, mended)
        flow_trend = functools.cache(functools.partial(trend_of_snapshots, mended))
        if len(mended.probe_times) > 1 and len(mended.snapshot_times) != 1:
            mended, more, in_probes = _mend_probes(mended, steps, flow_trend)
            findings += more
        for name, record in measured.signals.items():
            mended, more = _hide_faults(mended, "signals", name, steps, is_switch(record))
            findings += more
            if "calibration" in steps and measured.snapshots:
                every = np.arange(record.shape[1])
                record, more = detrend(mended, "signals", name, every, flow_trend)
                mended = with_record(mended, "signals", name, record)
                findings += more
        imputed = combined(
            measured.imputation_variance, ImputationVariance(in_snapshots, in_probes)
        )
        mended = dataclasses.replace(kept_as(measured, mended), imputation_variance=imputed)
        return mended, Report(tuple(findings))


def _hide_faults(
    measured: Measurements, kind: str, name: str, steps: set[str], still: np.ndarray
) -> tuple[Measurements, list[Finding]]:
    """Put NaN in place of the samples that are no readings. A `still` channel may repeat."""
    findings = []
    for step, find in (
        ("stuck", functools.partial(unstick, still=still)),
        ("spikes", despike),
        ("stuck", hide_fills),
    ):
        if step in steps:
            record, found = find(measured, kind=kind, name=name)
            measured = with_record(measured, kind, name, record)
            findings += found
    return measured, findings


def _mend_probes(
    measured: Measurements, steps: set[str], flow_trend: Callable[[], float]
) -> tuple[Measurements, list[Finding], dict[str, Record]]:
    wires = working_wires(measured)
    findings: list[Finding] = []
    if measured.snapshots:
        measured, findings = _match_to_snapshots(measured, list(wires), steps, flow_trend)
    else:
        for name in wires:
            still = np.zeros(measured.probe_count, bool)
            measured, found = _hide_faults(measured, "probes", name, steps, still)
            findings += found
    variances: dict[str, Record] = {}
    for name in wires:
        # The other steps make gaps of their own, which must not be left behind. With sensors
        # alone they are, since a model for those takes gaps.
        wanted = "gaps" in steps or any(finding.variable == name for finding in findings)
        if wanted and measured.snapshots:
            record, found, variance = fill_dropouts(measured, name, wires[name])
            measured = with_record(measured, "probes", name, record)
            findings += found
            variances |= {} if variance is None else {name: variance}
    return measured, findings, variances


def _match_to_snapshots(
    measured: Measurements, names: list[str], steps: set[str], flow_trend: Callable[[], float]
) -> tuple[Measurements, list[Finding]]:
    findings = far_probes(measured) if "calibration" in steps else []
    pairs = {name: Pairs.of(measured, name) for name in names}
    for name, own in pairs.items():
        still = (own.in_snapshots == own.in_snapshots[:1]).all(0) & (len(own.index) > 1)
        measured, found = _hide_faults(measured, "probes", name, steps, still)
        findings += found
        if "calibration" in steps:
            outside = np.flatnonzero(np.isnan(own.in_snapshots).all(0))
            record, found = detrend(measured, "probes", name, outside, flow_trend)
            record, more = recalibrate(measured, name, dataclasses.replace(own, probes=record))
            measured = with_record(measured, "probes", name, record)
            findings += found + more
        pairs[name] = dataclasses.replace(own, probes=measured.probes[name])

    start = common_delay(measured, list(pairs.values())) if "delay" in steps and pairs else 0
    offset = start * typical_step(measured.probe_times)
    if abs(offset) > 2 * typical_step(measured.snapshot_times):
        # Moving the samples so far would push many out of the record, so their clock moves.
        measured, finding = _with_clock_set_back(measured, offset)
        pairs, start = {name: Pairs.of(measured, name) for name in names}, 0
        findings.append(finding)

    for name in names:
        record, found = align(
            measured, name, pairs[name], start, "delay" in steps, "calibration" in steps
        )
        measured = with_record(measured, "probes", name, record)
        findings += found
    return measured, findings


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
