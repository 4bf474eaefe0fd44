"""Putting the snapshots and the probes on one clock, in seconds."""

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.data.axes import ON_TICK, typical_step
from jaxfusion.data.units import factor, seconds_since_1970
from jaxfusion.lab.text.cells import as_seconds

_DATED = 1e8
"""A time of more seconds than this, which is three years, counts from an epoch."""


def is_dated(time: float) -> bool:
    return abs(time) > _DATED


def in_seconds(times: np.ndarray, units: str) -> np.ndarray:
    """Convert times, which may count from a date. An epoch time's size tells its units."""
    if times.dtype.kind in "MU":
        seconds = as_seconds(times.astype(str).tolist())
        if np.isnan(seconds).any():
            raise InputError("the times are text, and not timestamps. Store them as numbers.")
        return seconds
    step, _, date = units.partition(" since ")
    if date:
        origin = as_seconds([date])[0]
        return in_seconds(times, step) + (origin if origin > 0 else seconds_since_1970(date))
    if (gain := factor(step, "s")) is not None and step:
        return times * gain
    if is_dated(times[0]):
        return times / 1000.0 ** max(0, (np.log10(abs(times[0])) - 8) // 3)
    if step:
        raise InputError(
            f"the times are in {units!r}, which is no unit of time that jaxfusion knows. "
            "Leave them out with --skip NAME, and give --snapshot-rate, --probe-rate or "
            "--signal-rate."
        )
    return times


def from_day_numbers(times: np.ndarray, fastest: float) -> np.ndarray:
    """Turn a spreadsheet's or MATLAB's day numbers into seconds since 1970, and leave other times.

    They are told by their size, and by the rate that they would have as seconds: above `fastest`,
    or a multiple of 86,400 Hz.
    """
    for epoch in (25569, 719529) if len(times) > 1 else ():
        if not (0 < times[0] - epoch < 50_000 and 0 < np.ptp(times) < np.inf):
            continue
        rate = (len(times) - 1) / np.ptp(times)
        if rate > fastest or abs(rate / max(1, round(rate / 86400)) / 86400 - 1) < 1e-3:
            warn(f"times such as {times[0]:.12g} are taken for day numbers, as in a spreadsheet.")
            # A spreadsheet keeps 15 digits, which here is ten microseconds.
            return (times[0] - epoch) * 86400 + _unrounded((times - times[0]) * 86400, 1e-5)
    return times


def sample_times(own: np.ndarray, rate: float | None, option: str) -> np.ndarray:
    """The samples' times from the first: by the rate if `option` gave it, or else their own."""
    elapsed, count = own - own[0], len(own)
    if rate is None:
        return _unrounded(elapsed, 2 * np.spacing(abs(own).max()))
    steps = np.diff(elapsed) * rate
    if count < 2 or not (steps > 0).all():
        return np.arange(count) / rate
    usual = np.median(steps)  # Gaps spoil the mean, and rounding the median.
    if min(abs(usual - 1), abs(steps.mean() - 1)) > ON_TICK:
        warn(f"the samples' own times give {rate / usual:.6g} Hz. {option} replaces them.")
        return np.arange(count) / rate
    ticks = np.cumsum(np.where(steps > 1.99, np.round(steps), 1))  # Lost samples stay a gap.
    return np.concatenate([[0], ticks]) / rate


def _unrounded(elapsed: np.ndarray, precision: float) -> np.ndarray:
    """Return the even clock that times are a rounding of, if there is one, or else the times."""
    if len(elapsed) < 16:
        return elapsed
    ticks = np.arange(len(elapsed))
    step, first = np.polyfit(ticks, elapsed, 1)
    error = abs(elapsed - first - step * ticks).max()
    if error < 1e-9 * step:
        return elapsed
    late = elapsed[-len(elapsed) // 16 :]  # With so many significant digits, the coarsest.
    quanta = (10.0**-digits for digits in range(10))
    quantum = next(
        (q for q in quanta if abs(late - q * np.round(late / q)).max() < precision + 1e-6 * q), 0.0
    )
    rounded = quantum < 0.9 * step and error <= min(0.6 * quantum + precision, 0.45 * step)
    return step * ticks if rounded else elapsed


def pause_shown(between: float, length: float, step: float, drift: float = 0.02) -> float:
    """The pause after `length` seconds of samples, if the next began `between` seconds after them.

    That is by the computer's clock, which jitters and may count whole seconds. It may `drift` from
    the samples by that share, and far if their step was rounded.
    """
    doubt = max(1.5 * step, drift * length, 1.0 if between % 1 == 0 and length % 1 > step else 0.02)
    return between - length if between - length > doubt else 0.0


def time_between(first: float, other: float, what: str) -> float:
    """From one record's first sample to another's. Without a common clock they start together."""
    if np.isnan(first + other):
        return 0.0
    if is_dated(first) != is_dated(other):
        warn(f"{what}: only one record has dates, so both are taken to start together.")
        return 0.0
    return round(other - first, 6) if is_dated(first) else other - first


def frame_times(own: np.ndarray, rate: float | None) -> np.ndarray | None:
    """The snapshots' own times, unless a rate is given that they disagree with."""
    if rate is None or len(own) < 2:
        return own
    found = 1 / typical_step(np.unique(own))
    if abs(found / rate - 1) <= ON_TICK:
        return own
    warn(f"the snapshots' own times give {found:.6g} Hz. --snapshot-rate {rate:g} replaces them.")
    return None


def on_one_clock(
    snapshots: np.ndarray,
    timed: bool,
    elapsed: np.ndarray,
    first_sample: float,
    start: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of the snapshots and of the probes. Dates count from the first sample.

    Args:
        snapshots: the snapshots' times, which are their own if they are `timed`.
        elapsed: the probes' times from their `first_sample`.
        start: the time from the first sample to the first snapshot, if the user gave it.
    """
    snapshots_dated, probes_dated = is_dated(snapshots[0]), is_dated(first_sample)
    origin = 0.0 if probes_dated else first_sample
    if start is not None or not timed or (snapshots_dated and not probes_dated):
        snapshots = snapshots - snapshots[0] + origin + (start or 0.0)
    elif snapshots_dated:
        snapshots = snapshots - first_sample
    if snapshots_dated:
        snapshots = np.round(snapshots, 6)  # float64 holds a date to a quarter of a microsecond.
    if not len(elapsed):
        return snapshots, elapsed
    if timed and start is None and snapshots_dated != probes_dated:
        warn(
            "only one instrument has dates, so both clocks are taken to start together. "
            "If they do not, use --snapshot-start."
        )
    _check_overlap(snapshots, origin + elapsed)
    return snapshots, origin + elapsed


def _check_overlap(snapshots: np.ndarray, probes: np.ndarray) -> None:
    spans = (
        f"the snapshots run from {snapshots[0]:.9g} to {snapshots[-1]:.9g} s, and the samples from "
        f"{probes[0]:.9g} to {probes[-1]:.9g} s. Check the rates and the units of time, or set "
        "--snapshot-start."
    )
    if snapshots[0] > probes[-1] or snapshots[-1] < probes[0]:
        raise InputError(f"the clocks never overlap: {spans}")
    if ((snapshots >= probes[0]) & (snapshots <= probes[-1])).mean() < 0.5:
        warn(f"most snapshots lie outside the samples' record: {spans}")
