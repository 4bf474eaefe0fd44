"""Telling a file's columns of times from its channels, and giving each channel its times."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.data.units import in_si
from jaxfusion.lab.clocks import in_seconds
from jaxfusion.lab.names import role_of, split_units
from jaxfusion.lab.probes.channels import Channel, Recording

_SAME_PACE = 0.05
"""A column keeps pace with a clock if their mean steps differ by less than this share."""
_MEASURED = re.compile(r"°|deg|^[CFK]$|[Pp]a|bar|V|N|/|%")
"""Units that are plainly not those of time."""


def is_clock(name: str, units: str, values: np.ndarray) -> bool:
    """Whether a column holds times: it rises, and has units of time or a name such as time_p1."""
    if units:
        is_labelled = (in_si(units) or ("",))[0] == "time" or " since " in units
    else:
        is_labelled = any(map(_is_time_word, _words(name)))
    if not is_labelled:
        return False
    steps = np.diff(values[np.isfinite(values)])
    return bool(steps.any() and (steps >= 0).all())


def with_own_times(
    columns: Sequence[Channel], clock: int | None, names: Sequence[str] = ()
) -> list[Recording]:
    """Return the channels, grouped by their times. Any column that `is_clock` may serve.

    Args:
        columns: the file's channels and its columns of times.
        clock: the place of the column that is known to hold times, which are in seconds.
        names: the arrays' full names, if the columns are arrays, whose order means nothing.
    """
    is_table, names = not names, names or [column.heading for column in columns]
    clocks = {
        place: column.samples if place == clock else in_seconds(column.samples, column.units)
        for place, column in enumerate(columns)
        if place == clock or is_clock(names[place], column.units, column.samples)
    }
    channels = [place for place in range(len(columns)) if place not in clocks]
    if len(clocks) < 2 or not channels:
        return [
            Recording([columns[place] for place in channels], next(iter(clocks.values()), None))
        ]
    alternate = is_table and max(clocks) - min(clocks) >= len(clocks)

    def times_of(place: int) -> np.ndarray:
        if alternate:  # A column of times stands before its channels, or else after them.
            before = [at for at in clocks if at < place]
            after = [at for at in clocks if at > place and channels[0] < min(clocks)]
            return clocks[after[0] if after else before[-1]]
        length = len(columns[place].samples)
        fitting = [at for at in clocks if len(clocks[at]) == length] or list(clocks)
        best = _best_named(names[place], {at: names[at] for at in fitting})
        if clock not in best and not all(_same(clocks[at], clocks[best[0]]) for at in best):
            raise InputError(
                f"{names[best[0]]!r} and {names[best[-1]]!r} could each be the times of "
                f"{names[place]!r}. Choose with --probe-time NAME, or name the times after their "
                f"channels, as in time_{names[place]}."
            )
        return clocks[clock if clock in best else best[0]]

    return merged(_trimmed(columns[place], times_of(place)) for place in channels)


def merged(recordings: Iterable[Recording]) -> list[Recording]:
    """Make one recording of each run of neighbours that have the same times."""
    groups: list[Recording] = []
    for recording in recordings:
        last = groups[-1] if groups else None
        if last and _same(last.times, recording.times) and _same(last.started, recording.started):
            groups[-1] = dataclasses.replace(last, channels=last.channels + recording.channels)
        else:
            groups.append(recording)
    return groups


def without_clocks(channels: Sequence[Channel], elapsed: np.ndarray, first: float) -> list[Channel]:
    """Leave out the signals that only count the time or the samples.

    Args:
        channels: those of one file.
        elapsed: their times from the first sample.
        first: that sample's time in the file, or NaN if the user's rate gave the times.
    """
    kept = []
    for channel in channels:
        name, values = channel.heading or channel.label, channel.samples
        steps = np.diff(values[np.isfinite(values)])
        if len(steps) < 3 or _MEASURED.search(channel.units):
            kept.append(channel)
            continue
        is_counter = values[0] in (0, 1) and (steps == 1).all()
        if np.isnan(first):
            is_time = _keeps_pace(steps, elapsed[-1] / (len(elapsed) - 1))
        else:  # A temperature may rise as steadily as the time beside it.
            is_time = not channel.heading and np.allclose(values, first + elapsed)
        if is_counter or is_time:
            warn(f"{name!r} only counts the time or the samples, so it is left out.")
        elif np.isnan(first) and not channel.units and len(values) > 16 and _is_ramp(steps):
            raise InputError(
                f"{name!r} only rises, as time does. Name it with --probe-time NAME, or leave it "
                "out with --skip NAME. If it is a signal, give it units, as in T [K]."
            )
        else:
            kept.append(channel)
    return kept


def _keeps_pace(steps: np.ndarray, step: float) -> bool:
    """Whether values rise by `step` seconds a sample, counted in s, ms, µs or ns.

    A logger's times may be rounded, may jitter by a few steps, or may begin anew now and then.
    """
    rising = steps[steps >= 0]
    pace = steps.mean()
    if np.count_nonzero(rising) > 2 + 9 * np.count_nonzero(steps < 0):
        pace = rising.mean() if steps.min() < -3 * rising.mean() else pace
    elif np.ptp(np.cumsum(steps - pace)) > 0.1 * pace * len(steps):
        return False
    return bool((abs(pace / (step * 1000.0 ** np.arange(4)) - 1) < _SAME_PACE).any())


def _is_ramp(steps: np.ndarray) -> bool:
    """Whether values rise at every step, or along a straight line but for their rounding."""
    from_line = np.cumsum(steps - steps.mean())
    is_rounded = steps.min() == 0 and np.count_nonzero(steps) > 2
    return bool((steps > 0).all() or (is_rounded and np.ptp(from_line) <= steps.max()))


def _best_named(channel: str, clocks: dict[int, str]) -> list[int]:
    """The clocks whose names say most of the channel's, as "t_fast" does of "p_fast"."""
    own = collections.Counter(_words(channel))

    def shared(name: str) -> int:
        words = collections.Counter(itertools.filterfalse(_is_time_word, _words(name)))
        return words.total() if words <= own else -1

    scores = {place: shared(name) for place, name in clocks.items()}
    return [place for place, score in scores.items() if score == max(scores.values())]


def _trimmed(channel: Channel, times: np.ndarray) -> Recording:
    """A slower or shorter channel of a table has empty cells, in its times as in its samples."""
    if len(times) == len(channel.samples):
        filled = ~(np.isnan(times) & np.isnan(channel.samples))
        channel, times = (
            dataclasses.replace(channel, samples=channel.samples[filled]),
            times[filled],
        )
    return Recording([channel], times)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", split_units(name)[0])


def _is_time_word(word: str) -> bool:
    return word != "T" and role_of(word) == "t"  # T1 and T_air are temperatures.


def _same(first: np.ndarray | float | None, second: np.ndarray | float | None) -> bool:
    if first is None or second is None:
        return first is second
    return np.array_equal(first, second, equal_nan=True)
