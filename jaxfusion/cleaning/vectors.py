"""Mending snapshots: spurious vectors, missing ones, masks and lost frames."""

import dataclasses

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.cleaning.edits import Edits, hidden
from jaxfusion.cleaning.outliers import places, spurious, survey
from jaxfusion.cleaning.report import Finding
from jaxfusion.cleaning.surroundings import Surroundings
from jaxfusion.data.blocks import Record, instant_bytes, selected, walk_together
from jaxfusion.data.measurements import Measurements

_SAMPLE_BYTES = 24 * 2**20
_BLOCK_BYTES = 4 * 2**20


def mend_snapshots(
    measured: Measurements, outliers: bool, gaps: bool
) -> tuple[Measurements, list[Finding], dict[str, Record]]:
    """Return the mended measurements, the findings, and the variances of what was filled in."""
    originals = measured.snapshots
    sample = _sample(list(originals.values()))
    components = [Surroundings.of(frames, measured.axes) for frames in sample]
    for name, own in zip(originals, components, strict=True):
        if np.isnan(own.mean).all():
            raise InputError(f"the snapshots of {name!r} are all NaN. Leave that variable out.")
    limits = None
    if outliers:
        components, limits = survey(sample, components, measured.axes)

    edits = [Edits(record) for record in originals.values()]
    counts = np.zeros((len(edits), 3), int)
    lost = np.zeros(len(measured.snapshot_times), bool)
    for run, blocks in walk_together(list(originals.values()), _BLOCK_BYTES):
        pairs = list(zip(blocks, components, strict=True))
        lost[run] = gaps & np.any([_is_lost(block, own) for block, own in pairs], 0)
        scaled = [own.scaled(block) for block, own in pairs]
        for values in scaled:
            values[lost[run]] = np.nan
        bad = spurious(scaled, components, limits) if limits else np.zeros(blocks[0].shape, bool)
        for n, (block, own) in enumerate(pairs):
            masked, known = np.isnan(own.mean), np.isfinite(block)
            missing, replaced = ~known & ~masked & gaps, bad & known & ~masked
            missing[lost[run]] = False
            scaled[n][replaced] = np.nan
            edits[n].add(run, missing | replaced, *_filled(scaled[n], missing | replaced, own))
            counts[n] += [
                np.count_nonzero(x) for x in (missing, replaced, masked & ~np.isnan(block))
            ]

    findings: list[Finding] = []
    records, variances = {}, {}
    for n, (name, record) in enumerate(originals.items()):
        masked, (filled, outlying, strays) = np.isnan(components[n].mean), counts[n].tolist()
        records[name] = edits[n].applied()
        if len(edits[n]):
            variances[name] = edits[n].variances()
        if gaps and strays:
            records[name] = hidden(records[name], masked)
        findings += _findings(name, record, filled, outlying, strays, int(masked.sum()) * gaps)

    kept = np.flatnonzero(~lost)
    if not len(kept):
        raise InputError(
            "every snapshot is uniform, or lacks more than half of its vectors. "
            "Crop the field to where the vectors are good, or leave out a variable that has few."
        )
    if lost.any():
        times = measured.snapshot_times[lost]
        message = (
            f"left out {len(times)} blank or mostly missing snapshots, from t = {times[0]:.12g}"
        )
        findings.append(Finding("gaps", "", message, {"lost_times": times[:1000].tolist()}))
    mended = dataclasses.replace(
        measured,
        snapshots={name: selected(record, kept) for name, record in records.items()},
        snapshot_times=measured.snapshot_times[kept],
    )
    return mended, findings, {name: selected(record, kept) for name, record in variances.items()}


def _sample(records: list[Record]) -> list[np.ndarray]:
    total = records[0].shape[0]
    count = min(total, 200, max(32, _SAMPLE_BYTES // instant_bytes(records[:1])))
    instants = np.linspace(0, total - 1, count).round().astype(int)
    sample = [np.stack([record[instant] for instant in instants]) for record in records]
    # Lost frames that were written as zeros would pass for the flow, if there were many.
    flat = [frames.reshape(count, -1) for frames in sample]
    uniform = [np.fmin.reduce(values, 1) == np.fmax.reduce(values, 1) for values in flat]
    blank = np.any([own & ~own.all() for own in uniform], 0)
    return [frames[~blank] for frames in sample] if blank.any() and not blank.all() else sample


def _is_lost(block: np.ndarray, surroundings: Surroundings) -> np.ndarray:
    """Whether each snapshot is uniform, or lacks more than half of its vectors."""
    flat = block.reshape(len(block), -1).compress(~np.isnan(surroundings.mean).ravel(), 1)
    blank = (flat == flat[:, :1]).all(1) & (flat.shape[1] > 1) & surroundings.rms.any()
    return blank | (2 * np.count_nonzero(np.isfinite(flat), 1) < flat.shape[1])


def _filled(
    scaled: np.ndarray, wanted: np.ndarray, surroundings: Surroundings
) -> tuple[np.ndarray, np.ndarray]:
    """Velocities and their variances, which hold only where they are wanted."""
    at = places(wanted)
    estimate, variance = surroundings.predict(surroundings.around(scaled, at))
    mean, rms = surroundings.mean[at[1:]], surroundings.rms[at[1:]]
    values, variances = np.empty((2, *scaled.shape))
    values[at], variances[at] = mean + rms * estimate, rms**2 * variance
    return values, variances


def _findings(
    name: str, record: Record, missing: int, replaced: int, strays: int, masked: int
) -> list[Finding]:
    findings = []
    for step, count, action in (
        ("gaps", missing, "filled {} missing"),
        ("outliers", replaced, "replaced {} spurious"),
    ):
        if count:
            message = (
                f"{action.format(count)} vectors of {name} ({count / np.prod(record.shape):.2%})"
            )
            findings.append(Finding(step, name, message, {"vectors": int(count)}))
    if masked:
        message = f"{masked} nodes of {name} are masked, and stay NaN"
        message += f", with the {strays} stray vectors that they had" if strays else ""
        findings.append(Finding("gaps", name, message, {"masked_nodes": masked}))
    return findings
