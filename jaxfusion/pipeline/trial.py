"""Trying a saved model on a new record's own snapshots, which shows any change of rig or flow."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.cleaning.baseline import Baseline
from jaxfusion.data.blocks import instant_bytes
from jaxfusion.data.fields import Reconstruction
from jaxfusion.data.geometry import FEWEST_SNAPSHOTS, bracket, sampled
from jaxfusion.data.measurements import Measurements
from jaxfusion.data.runs import select
from jaxfusion.methods.base import Model, estimated_at, learned_part, nested
from jaxfusion.methods.held_out import snapshots_at
from jaxfusion.statistics.noise import white_noise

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
    times = measured.snapshot_times
    count = min(_MOST, max(_FEWEST, _SAMPLE_BYTES // instant_bytes(measured.snapshots.values())))
    usable = np.ones(len(times), bool)
    for ticks in filter(len, (measured.probe_times, measured.signal_times)):
        usable &= sampled(ticks, times)
    distance = np.maximum(np.maximum(output[0] - times, times - output[-1]), 0)

    shifts = np.zeros(1)
    if (blind := _from_sensors(model)) is not None:
        reach = np.sort(distance[usable])[:_FEWEST].max(initial=0)
        held = np.flatnonzero(usable & (distance <= reach))
        held = held[np.linspace(0, len(held) - 1, min(count, len(held))).round().astype(int)]
        model, rest = blind, dataclasses.replace(measured, snapshots={})
        if baseline is not None and baseline.sensors:
            shifts = _SHIFTS * min(own.step for own in baseline.sensors)
    else:
        # Every second snapshot of one stretch, so that the clock of the rest is even.
        around = bracket(times, output[0], output[-1])
        first = max(0, min((around.start + around.stop) // 2 - count, len(times) - 2 * count - 1))
        held = np.arange(first + 1, min(len(times) - 1, first + 2 * count), 2)
        held, kept = held[usable[held]], np.arange(first % 2, len(times), 2)
        if len(kept) < FEWEST_SNAPSHOTS:
            return Trial()
        model, rest = learned_part(model), select(measured, kept)
    if len(held) < 3:
        return Trial()
    instants, rows = np.unique(shifts[:, None] + times[held], return_inverse=True)
    try:
        estimate = estimated_at(model, rest, instants)
    except InputError:  # It may refuse the longer gaps. Any other cause will stop the run itself.
        return Trial()
    truth = snapshots_at(measured, held)
    errors, bars = _squares(estimate, rows.reshape(len(shifts), -1), truth, masks)
    return _judged(errors, bars, shifts) if bars.any() else Trial()


def _from_sensors(model: Model) -> Model | None:
    """A part of a model that works from the sensors alone, and so can be tried at any snapshot."""
    for part in nested(model):
        with contextlib.suppress(InputError):
            if (blind := part.without_snapshots()).needs().has_std:
                return blind
    return None


def _squares(
    estimate: Reconstruction,
    rows: np.ndarray,
    truth: Mapping[str, np.ndarray],
    masks: Mapping[str, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The squared errors (shift, snapshot), and the variances (snapshot,) that were promised.

    The variables are added up, each in units of its own error bar. `rows` are the estimate's.
    """
    errors, bars = np.zeros(rows.shape), np.zeros(rows.shape[1])
    for name in estimate.std.keys() & truth.keys():
        error = np.where(masks.get(name, False), np.nan, estimate.mean[name][rows] - truth[name])
        known = np.isfinite(error[0]).reshape(len(bars), -1)
        variances = np.square(estimate.std[name][rows[0]], dtype=float).reshape(known.shape)
        if (variances := np.where(known, variances, 0).sum(1)).any():
            squares = np.nansum(np.square(error, dtype=float).reshape(*rows.shape, -1), 2)
            # The error bar is that of the flow, and does not hold the snapshots' own noise.
            errors += (squares - white_noise(error[0]) * known.sum(1)) / variances.mean()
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
            "its error bar. The rig or the flow has changed since the fit: check the clocks, the "
            "sensors' gains and zeros and the tunnel's speed, or fit a model on this record."
        )
    return Trial(ratio**0.5, tuple(caveats))
