"""One record of fast channels, from any number of files."""

import dataclasses
import itertools
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.data.axes import ON_TICK, typical_step
from jaxfusion.data.units import factor
from jaxfusion.io.atomic import PathLike
from jaxfusion.lab.clocks import from_day_numbers, is_dated, pause_shown, sample_times, time_between
from jaxfusion.lab.names import split_units
from jaxfusion.lab.opening import reading
from jaxfusion.lab.probes.channels import Channel, Recording, Wanted
from jaxfusion.lab.probes.readers import read_recordings
from jaxfusion.lab.probes.timing import without_clocks
from jaxfusion.lab.roles import listed
from jaxfusion.lab.snapshots.numbering import expanded, numbers_in, pattern_of


@dataclasses.dataclass(frozen=True)
class Series:
    """Channels on one clock.

    Attributes:
        elapsed: the samples' times, in seconds from the first.
        first: the first sample's own time, or NaN if the file gives none.
        file: the file that messages name.
        heading_place: how a message points to the channels' names.
        started: the computer's time when the file's own clock was zero, or NaN.
    """

    channels: list[Channel]
    elapsed: np.ndarray
    first: float
    file: Path
    heading_place: str = ""
    started: float = np.nan

    @property
    def step(self) -> float:
        return typical_step(self.elapsed) if len(self.elapsed) > 1 else 0.0

    def lag_behind(self, other: "Series") -> float:
        """The seconds from another record's first sample to this one's."""
        between = time_between(other.first, self.first, str(self.file))
        if is_dated(self.first) or is_dated(other.first) or np.isnan(self.started - other.started):
            return between
        return between + round(self.started - other.started, 6)


def record_files(given: PathLike | Iterable[PathLike] | None) -> list[Path]:
    """Expand folders and patterns. If the names differ only in their numbers, put 9 before 10."""
    names = [] if given is None else [given] if isinstance(given, str | os.PathLike) else given
    files = []
    for path in map(Path, names):
        is_many = path.is_dir() or re.search(r"[*?\[]", str(path))
        files += expanded(path, whole_folder=True) if is_many else [path]
    if len({file.resolve() for file in files}) < len(files):
        raise InputError(f"a file comes twice in {listed(list(map(str, files)))}. Give each once.")
    return sorted(files, key=numbers_in) if len(set(map(pattern_of, files))) == 1 else files


def read_series(
    files: Sequence[Path], wanted: Wanted, rate: float | None, spare_rate: float | None = None
) -> Series:
    """Read files that follow one another, that hold different channels, or both.

    `rate` replaces the files' own times, and `spare_rate` serves those that have none.
    """
    records: list[list[Series]] = []
    for file in files:
        with reading(file):
            recordings = read_recordings(file, wanted)
            _check_rate(recordings, rate, wanted)
            parts = [_timed(recording, file, wanted, rate, spare_rate) for recording in recordings]
        for part in parts:
            if record := next((r for r in records if _continues(part, r[-1], wanted)), None):
                record.append(part)
            else:
                records.append([part])
    return _side_by_side([_end_to_end(parts) for parts in records], wanted)


def _check_rate(recordings: Sequence[Recording], rate: float | None, wanted: Wanted) -> None:
    """One rate from the user would play a file's slow channels as fast as the others."""
    timed = [r.times for r in recordings if r.times is not None and len(r.times) > 1]
    steps = [np.ptp(times) / (len(times) - 1) for times in timed]
    if rate and steps and max(steps) > (1 + ON_TICK) * min(steps):
        raise InputError(
            f"its channels have different rates, so one {wanted.rate_option} cannot serve. Leave "
            "that option out, or leave out the slower channels with --skip NAME."
        )


def _timed(
    recording: Recording, file: Path, wanted: Wanted, rate: float | None, spare_rate: float | None
) -> Series:
    recording = _without_repeats(recording, file)
    own, channels, count = recording.times, recording.channels, _count(recording)
    if own is None:
        rate = rate or recording.rate or spare_rate
        if rate is None:
            raise InputError(
                f"{recording.doubt or 'the samples have no times.'} "
                f"Give {wanted.rate_option}, or a column of times with --probe-time NAME."
            )
        elapsed = np.arange(count) / rate
    else:
        if rate is None:
            _check_times(own, recording, wanted)
            if recording.doubt:
                warn(f"{file}: {recording.doubt} If that is wrong, give {wanted.rate_option}.")
        own = from_day_numbers(own, fastest=6e5)
        elapsed = sample_times(own, rate, wanted.rate_option)
    first = float(own[0]) if own is not None and np.isfinite(own[0]) else np.nan
    if not wanted.wires:
        channels = without_clocks(channels, elapsed, first)
    if len(channels) == 1 and wanted.is_wire(file.stem) and not wanted.is_wire(channels[0].heading):
        channels = [dataclasses.replace(channels[0], heading=file.stem)]
    return Series(channels, elapsed, first, file, recording.heading_place, recording.started)


def _without_repeats(recording: Recording, file: Path) -> Recording:
    """Of samples that come at random, as an LDA's bursts do, two may share a rounded time."""
    times = recording.times
    if times is None or _count(recording) < 16 or (steps := np.diff(times)).min() != 0:
        return recording
    usual, is_new = np.median(steps), np.r_[True, steps > 0]
    if is_new.mean() < 0.9 or np.median(abs(steps - usual)) < 0.25 * usual:
        return recording  # An even clock with such times is faulty, or has too few digits.
    warn(f"{file}: left out {np.count_nonzero(~is_new)} samples whose times come twice.")
    channels = [dataclasses.replace(c, samples=c.samples[is_new]) for c in recording.channels]
    return dataclasses.replace(recording, channels=channels, times=times[is_new])


def _count(recording: Recording) -> int:
    lengths = {len(channel.samples): channel.heading for channel in recording.channels}
    if recording.times is not None:
        lengths.setdefault(len(recording.times), "the time")
    if len(lengths) > 1:
        found = ", ".join(f"{name or 'a channel'} has {count}" for count, name in lengths.items())
        raise InputError(f"the numbers of samples differ: {found}. Cut them to one length.")
    if not any(lengths):
        raise InputError("it holds no samples. Check that this is the right file.")
    return next(iter(lengths))


def _check_times(times: np.ndarray, recording: Recording, wanted: Wanted) -> None:
    rising = np.diff(times, prepend=-np.inf) > 0
    if not (good := rising & np.isfinite(times)).all():
        raise InputError(
            f"{recording.at(int(np.argmin(good)))}the time is missing, or no later than the one "
            f"before. Correct it, or give {wanted.rate_option} if the times have too few digits."
        )


def _key(channel: Channel) -> tuple[str, str]:
    return split_units(channel.heading)[0], channel.component or ""


def _continues(part: Series, before: Series, wanted: Wanted) -> bool:
    """Whether a file holds more of the same channels, rather than other channels."""
    if sorted(map(_key, part.channels)) != sorted(map(_key, before.channels)):
        return False
    is_named = any(channel.heading for channel in part.channels)
    if wanted.wires and part.file != before.file:
        return is_named or len(part.channels) >= len(wanted.wires)
    if abs(part.lag_behind(before)) > min(part.elapsed[-1], before.elapsed[-1]) / 2:
        return True
    if part.file == before.file:
        return False
    # Files of one channel and one length, such as mic1.wav and mic2.wav, were recorded together.
    together = not is_named and len(part.channels) == 1 and len(part.elapsed) == len(before.elapsed)
    is_alike = pattern_of(part.file) == pattern_of(before.file)
    return "part" in part.file.stem.lower() or (is_alike and not together)


def _end_to_end(parts: list[Series]) -> Series:
    if len(parts) == 1:
        return parts[0]
    step = max(part.step for part in parts)
    is_timed = bool(np.ptp([part.first for part in parts]) > 2 * step)
    is_stamped = bool(np.ptp([part.started for part in parts]) > 0)
    if is_timed or is_stamped:
        parts = sorted(parts, key=lambda part: part.first if is_timed else part.started)
    else:
        warn(
            f"{listed([part.file.name for part in parts])} share no clock, so they are taken to "
            "follow one another in that order, without a gap."
        )
    clocks, kept = [parts[0].elapsed], [slice(None)]
    for before, part in itertools.pairwise(parts):
        length = before.elapsed[-1] + step
        pause = pause_shown(part.started - before.started, length, step, drift=1e-3)
        if is_timed:
            pause = part.first - before.first - length
            if pause < -1.5 * step:
                raise InputError(
                    f"{part.file}: it begins {-pause:.6g} s before {before.file} ends. "
                    "Give only the files of one run, and each stretch of it once."
                )
            pause = pause if pause > step / 2 else step * round(pause / step)
        kept.append(slice(int(pause < 0), None))  # It may begin with the last sample once more.
        clocks.append((clocks[-1][-1] + step + pause + part.elapsed)[kept[-1]])
    channels = []
    for place, channel in enumerate(parts[0].channels):
        pieces = [_piece(part, channel, place)[run] for part, run in zip(parts, kept, strict=True)]
        channels.append(dataclasses.replace(channel, samples=np.concatenate(pieces)))
    return dataclasses.replace(parts[0], channels=channels, elapsed=np.concatenate(clocks))


def _piece(part: Series, first: Channel, place: int) -> np.ndarray:
    """The samples in one file of the channel that began as `first`, in its units."""
    channel = next(c for c in (part.channels[place], *part.channels) if _key(c) == _key(first))
    if (gain := factor(channel.units, first.units)) is None:
        raise InputError(
            f"{part.file}: {channel.heading!r} is in {channel.units!r}, but in {first.units!r} "
            "before. Export all files alike."
        )
    return gain * channel.samples


def _side_by_side(records: Sequence[Series], wanted: Wanted) -> Series:
    """Put all channels on the fastest clock."""
    if len(records) == 1:
        return records[0]
    wires = [_key(c) for record in records for c in record.channels if wanted.is_wire(c.heading)]
    if twice := [name for name, component in wires if wires.count((name, component)) > 1]:
        raise InputError(
            f"{records[-1].file}: two files or groups hold {twice[0]!r}. Give one file, or leave "
            "out a group with --skip NAME."
        )
    fastest = min(records, key=lambda record: (float(f"{record.step:.3g}"), -len(record.elapsed)))
    channels = []
    for record in records:
        times = record.elapsed + record.lag_behind(fastest)
        margin = ON_TICK * fastest.step
        if len(times) == len(fastest.elapsed) and abs(times - fastest.elapsed).max() <= margin:
            channels += record.channels
            continue
        outside = (fastest.elapsed < times[0] - margin) | (fastest.elapsed > times[-1] + margin)
        own, theirs = "it", str(fastest.file)
        if record.file == fastest.file:
            own, theirs = (
                listed([c.heading or c.component or c.label for c in r.channels], 3)
                for r in (record, fastest)
            )
        if outside.all():
            raise InputError(
                f"{record.file}: {own} and {theirs} were recorded at different times. Give the "
                "files of one record the same headings, or leave a channel out with --skip NAME."
            )
        warn(f"{record.file}: {own} is interpolated to the times of {theirs}, and cut to them.")
        for channel in record.channels:
            samples = np.where(outside, np.nan, np.interp(fastest.elapsed, times, channel.samples))
            channels.append(dataclasses.replace(channel, samples=samples))
    if len({r.file for r in records}) > 1 and not all(channel.heading for channel in channels):
        warn(
            f"{listed([record.file.name for record in records])} are taken for different channels "
            "that were recorded together. If one follows another, name them part1, part2 and so on."
        )
    return dataclasses.replace(fastest, channels=channels)
