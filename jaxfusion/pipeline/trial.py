"""Trying a saved model on a new record's own snapshots, which shows any change of rig or flow."""

import contextlib
import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.blocks import instant_bytes
from jaxfusion.data.fields import Reconstruction
from jaxfusion.data.geometry import FEWEST_SNAPSHOTS, bracket, sampled
from jaxfusion.data.measurements import Measurements
from jaxfusion.data.runs import select
from jaxfusion.methods.base import Model, estimated_at, learned_part, nested
from jaxfusion.methods.held_out import snapshots_at

_FEWEST, _MOST = 16, 48
"""How many snapshots are tried, if the record has them."""
_SAMPLE_BYTES = 4 * 2**20
_TOLERANCE = 1.25
"""The error may be so many times the error bar, as it is in an active stretch of a sound record."""
_SIGNIFICANT = 2.0
"""It must pass that by so many standard errors."""


class Trial(NamedTuple):
    """The rms error at some snapshots over the rms of the error bar, and if that is too much."""

    ratio: float = 1.0
    failed: bool = False
    count: int = 0

    @property
    def caveat(self) -> str:
        return (
            f"at {self.count} of this record's snapshots, the model's error is {self.ratio:.1f} "
            "times its error bar. The rig or the flow has changed since the fit: check the clocks, "
            "the sensors' gains and zeros and the tunnel's speed, or fit a model on this record."
        )


def try_on_snapshots(
    model: Model, measured: Measurements, output: np.ndarray, masks: Mapping[str, np.ndarray]
) -> Trial:
    """Estimate the snapshots around the `output` times without them, and compare.

    Nodes under the `masks` do not count. A model with no error bar passes.
    """
    if not measured.snapshots or not model.needs().has_std:
        return Trial()
    times = measured.snapshot_times
    count = min(_MOST, max(_FEWEST, _SAMPLE_BYTES // instant_bytes(measured.snapshots.values())))
    usable = np.ones(len(times), bool)
    for ticks in filter(len, (measured.probe_times, measured.signal_times)):
        usable &= sampled(ticks, times)
    distance = np.maximum(np.maximum(output[0] - times, times - output[-1]), 0)

    if (blind := _from_sensors(model)) is not None:
        reach = np.sort(distance[usable])[:_FEWEST].max(initial=0)
        held = np.flatnonzero(usable & (distance <= reach))
        held = held[np.linspace(0, len(held) - 1, min(count, len(held))).round().astype(int)]
        model, rest = blind, dataclasses.replace(measured, snapshots={})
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
    try:
        estimate = estimated_at(model, rest, times[held])
    except InputError:  # It may refuse the longer gaps. Any other cause will stop the run itself.
        return Trial()
    return _compared(estimate, snapshots_at(measured, held), masks)


def _from_sensors(model: Model) -> Model | None:
    """A part of a model that works from the sensors alone, and so can be tried at any snapshot."""
    for part in nested(model):
        with contextlib.suppress(InputError):
            if (blind := part.without_snapshots()).needs().has_std:
                return blind
    return None


def _compared(
    estimate: Reconstruction, truth: Mapping[str, np.ndarray], masks: Mapping[str, np.ndarray]
) -> Trial:
    errors, bars = [], []
    for name in estimate.std.keys() & truth.keys():
        error = np.where(masks.get(name, False), np.nan, estimate.mean[name] - truth[name])
        known = np.isfinite(error).reshape(len(error), -1)
        squares, variances = (
            np.where(known, np.square(x, dtype=float).reshape(known.shape), 0).sum(1)
            for x in (error, estimate.std[name])
        )
        if variances.any():
            errors.append((squares - _white_noise(error) * known.sum(1)) / variances.mean())
            bars.append(variances / variances.mean())
    if not errors:
        return Trial()
    error, bar = np.mean(errors, 0), np.mean(bars, 0)
    ratio = max(float(error.mean()), 0.0)
    scatter = np.std(error - ratio * bar, ddof=1) / np.sqrt(len(error))
    # The scatter grows with the error, so it is taken relative to the ratio.
    failed = ratio > _TOLERANCE**2 * np.exp(_SIGNIFICANT * scatter / max(ratio, 1))
    return Trial(ratio**0.5, bool(failed), len(error))


def _white_noise(error: np.ndarray) -> float:
    """The variance of the snapshots' noise, which the error bar does not hold, from differences."""
    found = []
    for axis in (axis for axis in range(1, error.ndim) if error.shape[axis] > 4):
        variances = np.square(np.diff(error, 4, axis), dtype=float).mean(0) / 70
        found += [np.nanmedian(variances)] if np.isfinite(variances).any() else []
    return float(min(found, default=0.0))
