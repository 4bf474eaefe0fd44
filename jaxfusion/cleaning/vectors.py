"""Mending snapshots: spurious vectors, missing ones, masks and lost frames."""

import dataclasses
import warnings

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.cleaning.edits import Edits, mapped
from jaxfusion.cleaning.report import Finding
from jaxfusion.cleaning.surroundings import Surroundings
from jaxfusion.data.blocks import Record, instant_bytes, selected, walk
from jaxfusion.data.measurements import Measurements

_SAMPLE_BYTES = 24 * 2**20
_BLOCK_BYTES = 4 * 2**20
_LEAST_JUMP = 1.0
"""A vector is spurious only if it is off by this many times the local rms. Less does no harm."""
_LEAST_CONTRAST = 2.0
"""And by this many times the spread of its nearest neighbours, which spares sharp fronts."""
_LEAST_SURPRISE = 12.0
"""And by this many times the error of predicting it, which is larger where the flow is rough."""
_BEYOND_DOUBT = 8.0
"""A vector that is off by this many times the local rms is spurious however rough the flow."""
_RARE = 2e-4
"""If a smaller share of vectors looks spurious, the milder ones are taken for real events."""
_LEAST_RARE_JUMP = 4.0
_ABSURD_RMS, _ABSURD_MEAN = 100.0, 10.0
"""No flow strays by so many times its largest rms plus so many times its usual mean."""


def mend_snapshots(
    measured: Measurements, outliers: bool, gaps: bool
) -> tuple[Measurements, list[Finding], dict[str, Record]]:
    """Return the mended measurements, the findings, and the variances of what was filled in."""
    findings: list[Finding] = []
    records, variances = {}, {}
    lost = np.zeros(len(measured.snapshot_times), bool)
    for name, record in measured.snapshots.items():
        sample = _sample(record)
        surroundings = Surroundings.of(sample, measured.axes)
        masked = np.isnan(surroundings.mean)
        if masked.all():
            raise InputError(f"the snapshots of {name!r} are all NaN. Leave that variable out.")
        common = outliers and _spurious(surroundings.scaled(sample), surroundings).mean() > _RARE
        least = _LEAST_JUMP if common else _LEAST_RARE_JUMP
        edits, counts = Edits(record), np.zeros(3, int)
        for run, block in walk(record, _BLOCK_BYTES):
            missing = ~np.isfinite(block) & ~masked & gaps
            flat = block.reshape(len(block), -1).compress(~masked.ravel(), 1)
            blank = (flat == flat[:, :1]).all(1) & (flat.shape[1] > 1) & surroundings.rms.any()
            lacking = np.array([np.count_nonzero(frame) for frame in missing])
            blank = gaps & (blank | (2 * lacking > flat.shape[1]))
            lost[run] |= blank
            scaled = surroundings.scaled(block)
            scaled[blank], missing[blank] = np.nan, False
            spurious = np.zeros_like(missing)
            if outliers:
                spurious = _absurd(scaled, surroundings)
                scaled[spurious] = np.nan
                spurious |= _spurious(scaled, surroundings, least)
            scaled[spurious] = np.nan
            edits.add(run, missing | spurious, *_filled(scaled, missing | spurious, surroundings))
            counts += [np.count_nonzero(x) for x in (missing, spurious, masked & ~np.isnan(block))]
        records[name] = edits.applied()
        if len(edits):
            variances[name] = edits.variances()
        if gaps and counts[2]:
            records[name] = _hidden(records[name], masked)
        filled, replaced, strays = counts.tolist()
        findings += _findings(name, record, filled, replaced, strays, int(masked.sum()) * gaps)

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


def _sample(record: Record) -> np.ndarray:
    count = min(record.shape[0], 200, max(32, _SAMPLE_BYTES // instant_bytes([record])))
    instants = np.linspace(0, record.shape[0] - 1, count).round().astype(int)
    frames = np.stack([record[instant] for instant in instants])
    # Lost frames that were written as zeros would pass for the flow, if there were many.
    flat = frames.reshape(count, -1)
    blank = np.fmin.reduce(flat, 1) == np.fmax.reduce(flat, 1)
    return frames[~blank] if blank.any() and not blank.all() else frames


def _hidden(record: Record, masked: np.ndarray) -> Record:
    return mapped(record, lambda block, _: np.where(masked, np.nan, block))


def _absurd(scaled: np.ndarray, surroundings: Surroundings) -> np.ndarray:
    """Find values like a fill of −9999, whose patches would outvote a median test."""
    mean, rms = surroundings.mean, surroundings.rms
    limit = _ABSURD_RMS * rms.max() + _ABSURD_MEAN * np.nanmedian(abs(mean))
    return abs(scaled) > limit / np.where(rms > 0, rms, np.nan)


def _spurious(
    scaled: np.ndarray, surroundings: Surroundings, least: float = _LEAST_JUMP
) -> np.ndarray:
    """Find vectors that both a median test and the learned covariance reject."""
    found = np.zeros(scaled.shape, bool)
    nearest = abs(surroundings.offsets).max(1) <= (2 if scaled.ndim == 2 else 1)
    nearest[0] = False
    if not nearest.any():
        return found
    # Cheap and generous: only a vector far from the mean of its neighbours is looked at closely.
    known = np.isfinite(scaled)
    total, count = _box_sums(np.where(known, scaled, 0)), _box_sums(known.astype("u1"))
    places = _places(abs(scaled * count - total) > np.float32(0.4 * least) * count)
    boxes = surroundings.around(scaled, places)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # No neighbours.
        median = np.nanmedian(boxes[:, nearest], 1)
        spread = np.nanmedian(abs(boxes[:, nearest] - median[:, None]), 1)
    found[places] = abs(boxes[:, 0] - median) > np.maximum(least, _LEAST_CONTRAST * spread)

    places = _places(found)
    boxes = surroundings.around(np.where(found, np.nan, scaled), places)
    estimate, variance = surroundings.predict(boxes)
    usual = np.sqrt(variance * np.maximum(surroundings.roughness(boxes), 0.5))
    least = np.clip(_LEAST_SURPRISE * usual, least, _BEYOND_DOUBT)
    found[places] = abs(scaled[places] - estimate) > least
    return found


def _filled(
    scaled: np.ndarray, wanted: np.ndarray, surroundings: Surroundings
) -> tuple[np.ndarray, np.ndarray]:
    """Velocities and their variances, which hold only where they are wanted."""
    places = _places(wanted)
    estimate, variance = surroundings.predict(surroundings.around(scaled, places))
    mean, rms = surroundings.mean[places[1:]], surroundings.rms[places[1:]]
    values, variances = np.empty((2, *scaled.shape))
    values[places], variances[places] = mean + rms * estimate, rms**2 * variance
    return values, variances


def _box_sums(frames: np.ndarray) -> np.ndarray:
    """Sum over three nodes along each axis of space. The node at an edge counts twice."""
    for axis in range(1, frames.ndim):
        rows = np.moveaxis(frames, axis, 0)
        sums = rows.copy("K")
        sums[1:] += rows[:-1]
        sums[:-1] += rows[1:]
        sums[0] += rows[0]
        sums[-1] += rows[-1]
        frames = np.moveaxis(sums, 0, axis)
    return frames


def _places(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """As `np.nonzero`, which is many times slower on a sparse mask of several axes."""
    return np.unravel_index(np.flatnonzero(mask), mask.shape)


def _findings(
    name: str, record: Record, missing: int, spurious: int, strays: int, masked: int
) -> list[Finding]:
    findings = []
    for step, count, action in (
        ("gaps", missing, "filled {} missing"),
        ("outliers", spurious, "replaced {} spurious"),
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
