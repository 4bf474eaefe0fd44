"""Matching the channels of a probes file to the wires of a positions file."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion.data.units import factor, in_si
from jaxfusion.lab.names import COMPONENTS, folded, role_of, split_units
from jaxfusion.lab.probes.calibration import Calibration
from jaxfusion.lab.probes.channels import Channel, place_among
from jaxfusion.lab.probes.positions import Rake, Wire
from jaxfusion.lab.probes.series import Series
from jaxfusion.lab.roles import listed
from jaxfusion.lab.screening import mark_fills


@dataclasses.dataclass(frozen=True)
class Probes:
    """A rake and its samples, from `file`.

    Attributes:
        channels: those of each wire, which has several only if the file names their components.
    """

    rake: Rake
    channels: list[list[Channel]]
    file: Path

    @classmethod
    def of(
        cls, series: Series, rake: Rake, calibration: Calibration | None, fill_value: float | None
    ) -> "Probes":
        """Give each wire its channels, with NaN for fill values, and speeds for volts."""

        def prepared(channel: Channel, wire: Wire) -> Channel:
            samples = np.where(channel.samples == fill_value, np.nan, channel.samples)
            mark_fills(samples)
            channel = dataclasses.replace(channel, samples=samples)
            return calibration.apply(channel, wire.name) if calibration else channel

        matched = zip(_matched(series, rake.wires, series.file, rake.file), rake.wires, strict=True)
        return cls(rake, [[prepared(c, wire) for c in own] for own, wire in matched], series.file)

    @property
    def units(self) -> dict[str, str]:
        """The units for each component if there are no snapshots: the first stated speed's."""
        stated = (channel.units for own in self.channels for channel in own if in_si(channel.units))
        # In a rake of w1, w2 and so on, the w stands for "wire".
        is_plain = all(re.match(r"w.", w.name) and w.component != "w" for w in self.rake.wires)
        return dict.fromkeys(COMPONENTS[: 2 if is_plain else 3], next(stated, ""))

    def by_component(self, units: Mapping[str, str], dtype: np.dtype) -> dict[str, np.ndarray]:
        """Arrays (time, probe) in the snapshots' `units`, NaN where a wire measures another."""
        arrays: dict[str, np.ndarray] = {}
        shape = (len(self.channels[0][0].samples), len(self.channels))
        wired = list(zip(self.rake.wires, self.channels, strict=True))
        unstated = [wire.name for wire, own in wired if not (wire.component or own[0].component)]
        implied = _implied_components(unstated, units)
        for column, (wire, channels) in enumerate(wired):
            for channel in channels:
                stated = wire.component if len(channels) == 1 else None
                name = stated or channel.component or implied[wire.name]
                is_spare = name not in units and any(c.component in units for c in channels)
                if wire.component not in (None, name) or (is_spare and not wire.component):
                    continue
                if name not in units:
                    raise InputError(
                        f"{self.rake.file}: line {wire.line}: {wire.name!r} measures {name}, but "
                        f"the snapshots hold {', '.join(units)}. Leave it out with --skip NAME."
                    )
                if name not in arrays:
                    arrays[name] = np.full(shape, np.nan, dtype)
                with naming(self.file):
                    arrays[name][:, column] = channel.samples * _gain(channel, wire, units[name])
        return {name: arrays[name] for name in units if name in arrays}


def _implied_components(wires: Sequence[str], held: Collection[str]) -> dict[str, str]:
    """What wires measure that do not say: what their names spell, or else the first variable.

    The w of w1 may stand for "wire", and the v of v1 for "volts". So a letter within a name counts
    only if the rake has different ones.
    """
    first, letters = next(iter(held)), {}
    for wire in wires:
        words = re.findall(r"[^\W\d_]+", split_units(wire)[0])
        spelled = {role_of(word) or "" for word in words} & set(COMPONENTS)
        letters[wire] = spelled.pop() if len(spelled) == 1 else ""
    is_mixed = len(set(letters.values()) - {""}) > 1
    implied = {
        wire: letter if letter in held and (is_mixed or role_of(wire) == letter) else first
        for wire, letter in letters.items()
    }
    suspect = set(COMPONENTS) if is_mixed else {"u", "v", *held, *map(folded, wires)}
    if odd := [wire for wire in wires if letters[wire] in suspect - {implied[wire]}]:
        warn(
            f"{listed(odd)} is taken to measure {first}, whatever its name suggests. "
            "Say what each wire measures in a column `component` of the positions."
        )
    return implied


def _matched(
    recording: Series, wires: Sequence[Wire], samples: Path, positions: Path
) -> list[list[Channel]]:
    """The channels of each wire."""
    channels = recording.channels
    if channels and not any(channel.heading for channel in channels):
        return _in_order(recording, wires, samples, positions)
    matched: list[list[Channel]] = [[] for _ in wires]
    strangers: dict[str, None] = {}
    for channel in channels:
        if (place := place_among(channel.heading, [wire.name for wire in wires])) is None:
            strangers[channel.heading or channel.label] = None
        elif any(other.component == channel.component for other in matched[place]):
            raise InputError(
                f"{samples}: {recording.heading_place}two channels are {wires[place].name!r}. "
                "Give each a name of its own, or leave out a group of a TDMS file with --skip NAME."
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
        f"{samples}: {recording.heading_place}{listed([*strangers])} has no position in "
        f"{positions}. "
        "Add it there, or leave it out with --skip NAME. If it is the time, use --probe-time NAME; "
        "if the laser's pulses, --trigger NAME; and if a signal, give this file with --signals too."
    ] * bool(strangers) + [
        f"{positions}: line {wire.line}: {wire.name!r} has no samples in {samples}. "
        "Spell it as it is there, or leave it out with --skip NAME."
        for wire in lonely[:1]
    ]
    if faults:
        raise InputError(" Also, ".join(faults))
    return matched


def _in_order(
    recording: Series, wires: Sequence[Wire], samples: Path, positions: Path
) -> list[list[Channel]]:
    channels = recording.channels
    count = len(channels) // len({channel.component for channel in channels})
    if count != len(wires):
        raise InputError(
            f"{samples}: {recording.heading_place}there are {count} channels without names, but "
            f"{positions} has {len(wires)} wires, up to line {wires[-1].line}. Give each channel a "
            f'position, or leave one out, as in --skip "{channels[-1].label or "NAME"}".'
        )
    if count > 1:
        warn(
            f"{samples}: the channels have no names, so they are taken in the order of {positions}."
        )
    return [channels[place::count] for place in range(count)]


def _gain(channel: Channel, wire: Wire, target: str) -> float:
    known = in_si(channel.units)
    if channel.units not in ("", target) and not known:
        warn(
            f"wires in {channel.units!r} are taken for velocities as they stand. "
            "If they are not, calibrate them with --calibration FILE."
        )
        return 1.0
    if known and not target and known[1] != 1:
        warn(
            f"the snapshots state no units of speed, so they are taken to be the wires', "
            f"{channel.units}. If they are not, give them, as in --units u=m/s."
        )
    if (gain := factor(channel.units, target)) is None:
        raise InputError(
            f"{wire.name!r} is in {channel.units!r}, but the snapshots use {target!r}. "
            "Calibrate the snapshots, or correct their units with --units."
        )
    return gain
