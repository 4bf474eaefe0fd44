"""What a model keeps of the record of its fit, and the check of another record against it."""

import dataclasses
import functools
from typing import NamedTuple, Self

import numpy as np

from jaxfusion._support.pytrees import storable
from jaxfusion.cleaning.alignment import Pairs
from jaxfusion.cleaning.channels import ChannelStatistics, clock
from jaxfusion.cleaning.drift import Bins, detrend
from jaxfusion.cleaning.edits import kept_as, mapped, with_record
from jaxfusion.cleaning.faults import Faults
from jaxfusion.cleaning.regression import Regression
from jaxfusion.cleaning.report import Finding, channels_listed, sensor_finding
from jaxfusion.data.blocks import Record, instant_bytes, selected
from jaxfusion.data.geometry import working_wires
from jaxfusion.data.measurements import Measurements

_DISAGREES = "does not go with the other channels as it did in"
_FEWEST_SAMPLES = 64
_SNAPSHOT_BYTES = 4 * 2**20
_LOOSE_ZERO = 0.2
"""A zero that is known to no better than this share of the rms adds to the error."""
_FOLLOWS = 0.9
"""A wire that is correlated so well with its own record's snapshots is sound, whatever changed."""
_CHANCE_TREND = 10.0
"""A steady flow's trend has at most this many times its memory over the record's duration."""
_FEWEST_MEMORIES = 100
"""In a record that is shorter than so many times its memory, one slow event passes for a drift."""


@storable("jaxfusion.Baseline")
@dataclasses.dataclass(frozen=True, eq=False)
class Baseline:
    """What the record of a fit was like.

    Attributes:
        probe_names: those of its probes, if it named them.
        signal_names: those of its signals' channels, likewise.
        sensors: the statistics of its probes and of its signals, as far as it had any.
        mean: the mean flow (*space) of each variable.
        rms: the rms of each variable's fluctuations, over the field.
        caveats: what was wrong with its runs, and could not be mended.
    """

    probe_names: tuple[str, ...]
    signal_names: dict[str, tuple[str, ...]]
    sensors: tuple[ChannelStatistics, ...]
    mean: dict[str, np.ndarray]
    rms: dict[str, float]
    caveats: tuple[str, ...] = ()

    @classmethod
    def of(cls, measured: Measurements, caveats: tuple[str, ...] = ()) -> Self:
        names = measured.probe_names, measured.signal_names
        return cls(*names, sensor_statistics(measured), *flow_moments(measured), caveats)


def sensor_statistics(measured: Measurements) -> tuple[ChannelStatistics, ...]:
    """The statistics of each kind of sensor that a record has enough of."""
    signals = {name: np.arange(record.shape[1]) for name, record in measured.signals.items()}
    found = (
        ChannelStatistics.of(measured, kind, columns)
        for kind, columns in (("probes", working_wires(measured)), ("signals", signals))
        if columns and len(clock(measured, kind)) >= _FEWEST_SAMPLES
    )
    return tuple(statistics for statistics in found if statistics)


def flow_moments(measured: Measurements) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Each variable's mean (*space) and its rms about that, from a sample of the snapshots."""
    means, sizes = {}, {}
    for name, record in measured.snapshots.items():
        frames = sample_of(record)
        bins = Bins.of(frames.reshape(len(frames), -1), np.arange(len(frames)), 1)
        means[name] = bins.mean.reshape(record.shape[1:]).astype(np.float32)
        freedom = np.maximum(bins.counts - 1, 0).sum()
        sizes[name] = float(np.sqrt(bins.scatter.sum() / max(1, freedom)))
    return means, sizes


def sample_of(snapshots: Record) -> np.ndarray:
    """Some of a variable's snapshots, evenly spread."""
    total = snapshots.shape[0]
    count = min(total, 128, max(16, _SNAPSHOT_BYTES // instant_bytes([snapshots])))
    return np.asarray(selected(snapshots, np.linspace(0, total - 1, count).round().astype(int))[:])


class Checked(NamedTuple):
    """A record, what was done to it, and what is still wrong with it."""

    measured: Measurements
    findings: list[Finding]
    caveats: list[str]


def checked(
    measured: Measurements, usual: ChannelStatistics, reference: str, mend: bool, zeros: bool
) -> Checked:
    """Compare one kind of a record's sensors with their usual statistics.

    Args:
        measured: the record, with its channels in the order of `usual`.
        usual: the statistics.
        reference: what messages call the record that they come from.
        mend: whether to leave bad channels out and move zeros. If not, each fault is a caveat.
        zeros: whether a zero that can be moved only roughly is a caveat.
    """
    kind, given = usual.kind, measured
    findings: list[Finding] = []
    records = getattr(measured, kind)
    if len(clock(measured, kind)) < _FEWEST_SAMPLES or not usual.columns.keys() <= records.keys():
        return Checked(measured, [], [])
    follows, bias = _against_snapshots(measured, usual)
    if follows.all() and not (abs(bias) > _LOOSE_ZERO * usual.rms).any():
        return Checked(measured, [], [])
    memories = np.ptp(clock(measured, kind)) / usual.memory
    if mend and not measured.snapshots and memories > _FEWEST_MEMORIES:
        chance = functools.partial(float, _CHANCE_TREND / memories)
        for name, columns in usual.columns.items():
            record, found = detrend(measured, kind, name, columns, chance)
            measured = with_record(measured, kind, name, record)
            findings += found

    faults = Faults.of(measured, usual)
    # Where the snapshots show that the flow has changed, the wires are right to show it too.
    offsets = np.where(abs(bias - faults.offsets) > abs(bias), 0, faults.offsets)
    caveats = _caveats(faults, faults.bad & ~follows, offsets, kind, reference, zeros and mend)
    parts = usual.by_name(faults.bad & ~follows), usual.by_name(offsets * (not faults.unrelated))
    for name, columns in usual.columns.items():
        bad, shifts = (part[name] for part in parts)
        left_out, moved = columns[bad], columns[shifts != 0]
        if len(silent := columns[usual.by_name(faults.silent)[name]]):
            action = "went on with no good sample from"
            findings.append(sensor_finding(measured, kind, name, "gaps", action, silent))
        if not mend:
            caveats += [
                f"{channels_listed(measured, kind, name, channels)} {fault} {reference}. "
                "Have cleaning mend that, with --clean."
                for channels, fault in ((left_out, _DISAGREES), (moved, "has another zero than in"))
                if len(channels)
            ]
            continue
        if len(left_out):
            found = [sensor_finding(measured, kind, name, "calibration", "left out", left_out)]
            message = f"{found[0].message}, which {_DISAGREES} {reference}"
            findings.append(dataclasses.replace(found[0], message=message))
        if len(moved):
            finding = sensor_finding(
                measured,
                kind,
                name,
                "calibration",
                "moved the zero of",
                moved,
                offsets=shifts[shifts != 0],
            )
            message = f"{finding.message} by up to {abs(shifts).max():.3g}, to match {reference}"
            findings.append(dataclasses.replace(finding, message=message))
        if len(left_out) or len(moved):
            measured = _shifted(measured, kind, name, columns, np.where(bad, np.nan, shifts))
    return Checked(kept_as(given, measured), findings, caveats)


def _shifted(
    measured: Measurements, kind: str, name: str, columns: np.ndarray, shifts: np.ndarray
) -> Measurements:
    record = getattr(measured, kind)[name]
    whole = np.zeros(record.shape[1])
    whole[columns] = shifts
    return with_record(measured, kind, name, mapped(record, lambda block, _: block - whole))


def _against_snapshots(
    measured: Measurements, usual: ChannelStatistics
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each channel follows the record's snapshots, and its mean less theirs, or NaN."""
    follows, bias = np.zeros(len(usual.mean), bool), np.full(len(usual.mean), np.nan)
    if usual.kind == "probes" and measured.snapshots:
        outputs = usual.by_name(follows), usual.by_name(bias)
        for name, wires in usual.columns.items():
            pairs = Pairs.of(measured, name)
            if len(pairs.index):
                fit = Regression.of(
                    pairs.in_snapshots, pairs.delayed(np.zeros(measured.probe_count))[0]
                )
                sound = (fit.correlation > _FOLLOWS) & (abs(fit.slopes[0] - 1) < 0.25)
                outputs[0][name][:] = sound[wires]
                outputs[1][name][:] = np.where(fit.count > 0, -fit.bias, np.nan)[wires]
    return follows, bias


def _caveats(
    faults: Faults, bad: np.ndarray, offsets: np.ndarray, kind: str, reference: str, zeros: bool
) -> list[str]:
    """What mending the channels one by one cannot put right."""
    # Two channels that have changed places may look like one that is bad and one with another zero.
    if faults.unrelated or (bad.any() and offsets.any()):
        return [
            f"the {kind} do not go with one another as they did in {reference}. Check their order "
            "and their wiring, and give the channels names, by which they are then matched."
        ]
    if faults.gain != 1:
        return [
            f"the {kind} fluctuate {faults.gain:.2g} times as much as in {reference}. Check their "
            "gain and units, and the tunnel's speed."
        ]
    if zeros and offsets.any() and faults.offset_error > _LOOSE_ZERO:
        return [
            f"the {kind} have other zeros than in {reference}, and this record is too short to "
            "tell those from the flow's own slow changes. Zero the sensors, or record for longer."
        ]
    return []
