"""Trying a saved model on a new record's own snapshots, which shows any change of rig or flow."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.cleaning.baseline import Baseline
from jaxfusion.data.blocks import instant_bytes
from jaxfusion.data.geometry import sampled
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Model, estimated_at, nested
from jaxfusion.methods.held_out import snapshots_at
from jaxfusion.statistics.noise import white_noise
from jaxfusion.statistics.subsets import spread

_FEWEST, _MOST = 16, 48
"""How many snapshots are tried, if the record has them."""
_SAMPLE_BYTES = 2 * 2**20
_TOLERANCE = 1.25
"""The error may be so many times the error bar, as it is in an active stretch of a sound record."""
_SIGNIFICANT = 2.0
"""It must pass that by so many standard errors."""
_SHIFTS = np.array([0, -0.25, 0.25, -0.6, 0.6, -1.2, 1.2])
"""The offsets of the sensors' clock that are tried, in steps of their history."""
_CLOCK_TOLERANCE = 1.1
"""The clock is off if the error is so many times what another offset gives."""


class Trial(NamedTuple):
    """The rms error at some snapshots over the rms of the error bar, and what that shows."""

    ratio: float = 1.0
    caveats: tuple[str, ...] = ()


def try_on_snapshots(
    model: Model,
    measured: Measurements,
    output: np.ndarray,
    masks: Mapping[str, np.ndarray],
    baseline: Baseline | None,
) -> Trial:
    """Estimate the snapshots around the `output` times without them, and compare.

    Nodes under the `masks` do not count. A model with no error bar passes.
    """
    # A slow model would pay for a long halo at each snapshot. What it wraps shows a change as well.
    model = next((part for part in nested(model) if not part.needs().seconds), model)
    if not measured.snapshots or not model.needs().has_std:
        return Trial()
    try:
        if (blind := _from_sensors(model)) is not None:
            step = min((own.step for own in baseline.sensors), default=0) if baseline else 0
            found = _by_sensors(blind, measured, output, _SHIFTS * step if step else np.zeros(1))
        else:
            found = _by_other_snapshots(model, measured, output)
    except InputError:  # Too few snapshots, or gaps too long. Other causes stop the run itself.
        return Trial()
    errors, bars = _squares(found, snapshots_at(measured, found.held), masks)
    return _judged(errors, bars, found.shifts) if bars.any() else Trial()


class _Estimates(NamedTuple):
    """The estimates (shift, snapshot, *space) of the `held` snapshots, at shifts of the clock.

    The first shift is 0, and `std` (snapshot, *space) is for that one. It includes the snapshots'
    noise if `with_noise`.
    """

    held: np.ndarray
    shifts: np.ndarray
    mean: Mapping[str, np.ndarray]
    std: Mapping[str, np.ndarray]
    with_noise: bool = False


def _by_sensors(
    model: Model, measured: Measurements, output: np.ndarray, shifts: np.ndarray
) -> _Estimates:
    held = _chosen(measured, output, np.arange(len(measured.snapshot_times)))
    instants, rows = np.unique(shifts[:, None] + measured.snapshot_times[held], return_inverse=True)
    found = estimated_at(model, dataclasses.replace(measured, snapshots={}), instants)
    rows = rows.reshape(len(shifts), -1)
    mean = {name: values[rows] for name, values in found.mean.items()}
    return _Estimates(held, shifts, mean, {name: x[rows[0]] for name, x in found.std.items()})


def _by_other_snapshots(model: Model, measured: Measurements, output: np.ndarray) -> _Estimates:
    candidates = np.arange(1, len(measured.snapshot_times) - 1, 2)
    held = model.held_out(measured, _chosen(measured, output, candidates))
    mean = {name: values[None] for name, values in held.mean.items()}
    return _Estimates(held.indices, np.zeros(1), mean, held.std, bool(held.noise))


def _chosen(measured: Measurements, output: np.ndarray, candidates: np.ndarray) -> np.ndarray:
    """Snapshots while the sensors ran: those among the output times, or else the nearest."""
    for ticks in filter(len, (measured.probe_times, measured.signal_times)):
        candidates = candidates[sampled(ticks, measured.snapshot_times[candidates])]
    if len(candidates) < 3:
        raise InputError("too few snapshots were taken while the sensors ran.")
    times = measured.snapshot_times[candidates]
    distance = np.maximum(np.maximum(output[0] - times, times - output[-1]), 0)
    near = candidates[distance <= np.sort(distance)[:_FEWEST].max()]
    room = max(_FEWEST, _SAMPLE_BYTES // instant_bytes(measured.snapshots.values()))
    return near[spread(len(near), min(_MOST, room))]


def _from_sensors(model: Model) -> Model | None:
    """A part of a model that works from the sensors alone, and so can be tried at any snapshot."""
    for part in nested(model):
        with contextlib.suppress(InputError):
            if (blind := part.without_snapshots()).needs().has_std:
                return blind
    return None


def _squares(
    found: _Estimates, truth: Mapping[str, np.ndarray], masks: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The squared errors (shift, snapshot), and the variances (snapshot,) that were promised.

    The variables are added up, each in units of its own error bar.
    """
    errors, bars = np.zeros((len(found.shifts), len(found.held))), np.zeros(len(found.held))
    for name in found.std.keys() & truth.keys():
        error = np.where(masks.get(name, False), np.nan, found.mean[name] - truth[name])
        known = np.isfinite(error[0]).reshape(len(bars), -1)
        variances = np.square(found.std[name], dtype=float).reshape(known.shape)
        if (variances := np.where(known, variances, 0).sum(1)).any():
            squares = np.nansum(np.square(error, dtype=float).reshape(*errors.shape, -1), 2)
            noise = 0.0 if found.with_noise else white_noise(error[0])
            errors += (squares - noise * known.sum(1)) / variances.mean()
            bars += variances / variances.mean()
    return np.maximum(errors, 0), bars


def _judged(errors: np.ndarray, bars: np.ndarray, shifts: np.ndarray) -> Trial:
    count, ratio, caveats = len(bars), float(errors[0].sum() / bars.sum()), []
    best = int(errors.sum(1).argmin())
    gains = errors[0] - errors[best]
    plain = gains.mean() > (_SIGNIFICANT + 1) * gains.std(ddof=1) / np.sqrt(count)
    if plain and errors[0].sum() > _CLOCK_TOLERANCE**2 * errors[best].sum():
        caveats.append(
            f"the sensors fit this record's snapshots best if they are read about "
            f"{abs(shifts[best]):.2g} {'later' if shifts[best] > 0 else 'earlier'}, in its units "
            "of time. Check that their clock and the snapshots' have the same origin."
        )
    scatter = np.std(errors[0] - ratio * bars, ddof=1) / np.sqrt(count) / bars.mean()
    # The scatter grows with the error, so it is taken relative to the ratio.
    if ratio > _TOLERANCE**2 * np.exp(_SIGNIFICANT * scatter / max(ratio, 1)):
        caveats.append(
            f"at {count} of this record's snapshots, the model's error is {ratio**0.5:.1f} times "
            "its error bar. The rig or the flow may have changed since the fit: check the clocks, "
            "the sensors' gains and zeros and the tunnel's speed, or fit a model on this record. "
            "If it was fitted on this record, the method does not suit the flow: use 'auto', with "
            "sensors."
        )
    return Trial(ratio**0.5, tuple(caveats))
