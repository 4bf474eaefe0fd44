"""Matching the channels of a probes file to the wires of a positions file."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion.data.units import factor, in_si
from jaxfusion.lab.clocks import sample_times
from jaxfusion.lab.names import folded, plain, split_units
from jaxfusion.lab.opening import reading
from jaxfusion.lab.probes.channels import Channel, Recording, Wanted, is_among
from jaxfusion.lab.probes.positions import Rake, Wire, read_rake
from jaxfusion.lab.probes.readers import read_recording
from jaxfusion.lab.roles import listed
from jaxfusion.lab.screening import mark_fills

_SPELLINGS: tuple[Callable[[str], str], ...] = (plain, lambda name: plain(name).casefold(), folded)
"""From strict to loose, so that u1 and U1 can be two wires, and "Wire 1" can be wire_1."""


@dataclasses.dataclass(frozen=True)
class Probes:
    """A rake and its samples.

    Attributes:
        channels: those of each wire, which has several only if the file names their components.
        elapsed: the samples' times, in seconds from `first_sample`.
    """

    rake: Rake
    channels: list[list[Channel]]
    elapsed: np.ndarray
    first_sample: float
    files: tuple[Path, Path]

    def by_component(
        self, units: Mapping[str, str], dtype: np.dtype, fill_value: float | None
    ) -> dict[str, np.ndarray]:
        """Arrays (time, probe) in the snapshots' `units`, NaN where a wire measures another."""
        arrays: dict[str, np.ndarray] = {}
        shape = (len(self.elapsed), len(self.channels))
        for column, (wire, channels) in enumerate(zip(self.rake.wires, self.channels, strict=True)):
            for channel in channels:
                stated = wire.component if len(channels) == 1 else None
                name = stated or channel.component or next(iter(units))
                if wire.component not in (None, name):
                    continue
                if name not in units:
                    raise InputError(
                        f"{self.files[1]}: line {wire.line}: {wire.name!r} measures {name}, but "
                        f"the snapshots hold {', '.join(units)}. Leave it out with --skip NAME."
                    )
                if name not in arrays:
                    arrays[name] = np.full(shape, np.nan, dtype)
                samples = np.where(channel.samples == fill_value, np.nan, channel.samples)
                mark_fills(samples)
                with naming(self.files[0]):
                    arrays[name][:, column] = samples * _gain(channel, wire, units[name])
        return {name: arrays[name] for name in units if name in arrays}


def read_probes(
    samples: Path, positions: Path, rate: float | None, clock: str | None, skip: Sequence[str]
) -> Probes:
    with reading(positions):
        rake = read_rake(positions)
        rake = dataclasses.replace(
            rake, wires=[w for w in rake.wires if not is_among(w.name, skip)]
        )
        _check_names(rake.wires)
    with reading(samples):
        recording = read_recording(samples, Wanted([w.name for w in rake.wires], clock, skip))
    channels = _matched(recording, rake.wires, samples, positions)
    with naming(samples):
        own = recording.times
        count = _count(recording)
        if own is not None and rate is None:
            _check_times(own, recording)
            if recording.doubt:
                warn(f"{samples}: {recording.doubt}")
        first_sample = 0.0 if own is None else float(np.nan_to_num(own[0]))
        elapsed = sample_times(own, count, rate)
    return Probes(rake, channels, elapsed, first_sample, (samples, positions))


def _check_names(wires: Sequence[Wire]) -> None:
    if not wires:
        raise InputError("every wire is skipped. Leave out --probes and --positions instead.")
    lines: dict[str, int] = {}
    for wire in wires:
        if lines.setdefault(wire.name, wire.line) != wire.line:
            raise InputError(
                f"line {wire.line}: {wire.name!r} is on line {lines[wire.name]} too. "
                "Give each wire one row, and a name of its own."
            )


def _matched(
    recording: Recording, wires: Sequence[Wire], samples: Path, positions: Path
) -> list[list[Channel]]:
    """The channels of each wire."""
    channels = recording.channels
    if channels and not any(channel.heading for channel in channels):
        return _in_order(recording, wires, samples, positions)
    matched: list[list[Channel]] = [[] for _ in wires]
    strangers = []
    for channel in channels:
        if (place := _wire_of(channel, wires)) is None:
            strangers.append(channel.heading)
        elif any(other.component == channel.component for other in matched[place]):
            raise InputError(
                f"{samples}: {recording.heading_place}two channels are {wires[place].name!r}. "
                "Give each a name of its own."
            )
        else:
            # The brackets in a name such as "Wire (top)" hold no units.
            is_name = folded(channel.heading) == folded(wires[place].name)
            if (
                is_name
                and channel.units == split_units(channel.heading)[1]
                and not in_si(channel.units)
            ):
                channel = dataclasses.replace(channel, units="")
            matched[place].append(channel)
    lonely = [wire for wire, found in zip(wires, matched, strict=True) if not found]
    faults = [
        f"{samples}: {recording.heading_place}{listed(strangers)} has no position in {positions}. "
        "Add it there, or leave it out with --skip NAME. If it is the time, use --probe-time NAME."
    ] * bool(strangers) + [
        f"{positions}: line {wire.line}: {wire.name!r} has no samples in {samples}. "
        "Spell it as it is there, or leave it out with --skip NAME."
        for wire in lonely[:1]
    ]
    if faults:
        raise InputError(" Also, ".join(faults))
    return matched


def _wire_of(channel: Channel, wires: Sequence[Wire]) -> int | None:
    for spell in _SPELLINGS:
        for name in (channel.heading, split_units(channel.heading)[0]):
            found = [place for place, wire in enumerate(wires) if spell(wire.name) == spell(name)]
            if len(found) == 1:
                return found[0]
    return None


def _in_order(
    recording: Recording, wires: Sequence[Wire], samples: Path, positions: Path
) -> list[list[Channel]]:
    channels = recording.channels
    count = len(channels) // len({channel.component for channel in channels})
    if count != len(wires):
        raise InputError(
            f"{samples}: {recording.heading_place}there are {count} channels without names, but "
            f"{positions} has {len(wires)} wires, up to line {wires[-1].line}. Give each channel a "
            "position, or leave one out with --skip NUMBER."
        )
    if count > 1:
        warn(
            f"{samples}: the channels have no names, so they are taken in the order of {positions}."
        )
    return [channels[place::count] for place in range(count)]


def _count(recording: Recording) -> int:
    lengths = {len(channel.samples): channel.heading for channel in recording.channels}
    if recording.times is not None:
        lengths.setdefault(len(recording.times), "the time")
    if len(lengths) > 1:
        found = ", ".join(f"{name or 'a channel'} has {count}" for count, name in lengths.items())
        raise InputError(f"the numbers of samples differ: {found}. Cut them to one length.")
    return next(iter(lengths))


def _check_times(times: np.ndarray, recording: Recording) -> None:
    rising = np.diff(times, prepend=-np.inf) > 0
    if not (good := rising & np.isfinite(times)).all():
        raise InputError(
            f"{recording.at(int(np.argmin(good)))}the time is missing, or no later than the one "
            "before. Correct it, or give --probe-rate if the times have too few digits."
        )


def _gain(channel: Channel, wire: Wire, target: str) -> float:
    known = in_si(channel.units)
    if channel.units not in ("", target) and not known:
        warn(
            f"wires in {channel.units!r} are taken for velocities as they stand. "
            "If they are not, calibrate them first."
        )
        return 1.0
    if (gain := factor(channel.units, target)) is None:
        raise InputError(
            f"{wire.name!r} is in {channel.units!r}, but the snapshots use {target!r}. "
            "Calibrate the snapshots, or correct their units with --units."
        )
    return gain
