"""All the fast sensors of an experiment: its wires, its signals and the laser's pulses."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxfusion._support.errors import InputError, naming
from jaxfusion.lab.probes.channels import Channel, Wanted, place_among
from jaxfusion.lab.probes.positions import Rake
from jaxfusion.lab.probes.series import Series, read_series
from jaxfusion.lab.roles import listed
from jaxfusion.lab.trigger import pulse_times


@dataclasses.dataclass(frozen=True)
class Sensors:
    """The wires' record and the signals', either of which may be absent.

    Attributes:
        pulses: the times of the trigger's pulses, from the first sample of `triggered`.
    """

    wires: Series | None
    signals: Series | None
    pulses: np.ndarray | None = None
    triggered: Series | None = None


def read_sensors(
    probes: Sequence[Path],
    signals: Sequence[Path],
    rake: Rake | None,
    wanted: Wanted,
    probe_rate: float | None,
    signal_rate: float | None,
    trigger_edge: str | None,
) -> Sensors:
    """Read both records. Of files that are given as both, the signals are what has no position."""
    wires = unplaced = None
    skip = wanted.skip.of("signals")
    if rake:
        names = [wire.name for wire in rake.wires]
        wires = read_series(probes, dataclasses.replace(wanted, wires=names), probe_rate)
        if shared := [file for file in signals if file.resolve() in map(Path.resolve, probes)]:
            placed = [c for c in wires.channels if place_among(c.heading, names) is not None]
            wires = dataclasses.replace(wires, channels=placed)
            # A column's number means the same in both, and the wires are no signals.
            numbers = [entry for entry, used in skip.used_by.items() if used == ["probes"]]
            skip = skip.only("signals", [*numbers, *(channel.heading for channel in placed)])
            signal_rate = signal_rate or (probe_rate if shared == list(signals) else None)
            if not placed:
                raise InputError(
                    f"{shared[0]}: no channel is named as a wire, so the wires cannot be told "
                    "from the signals. Head each wire's column with its name."
                )
    if signals:
        unplaced = read_series(
            signals, dataclasses.replace(wanted, skip=skip), signal_rate, probe_rate
        )
    if wanted.trigger is None:
        return Sensors(wires, unplaced)
    for series in filter(None, (wires, unplaced)):
        if channel := _find(wanted.trigger, series.channels):
            with naming(f"{series.file}: --trigger {wanted.trigger}"):
                pulses = pulse_times(channel.samples, series.elapsed, trigger_edge)
            rest = dataclasses.replace(
                series, channels=[other for other in series.channels if other is not channel]
            )
            if series is wires:
                return Sensors(rest, unplaced, pulses, series)
            return Sensors(wires, rest if rest.channels else None, pulses, series)
    known = [c.heading or c.label for s in filter(None, (wires, unplaced)) for c in s.channels]
    raise InputError(f"--trigger {wanted.trigger!r} is not one of {listed(known)}. Give one.")


def _find(name: str, channels: Sequence[Channel]) -> Channel | None:
    """A channel by its heading, or else by its label or the number in that."""
    named = (channel for channel in channels if place_among(channel.heading, [name]) is not None)
    numbered = (channel for channel in channels if name in (channel.label, *channel.label.split()))
    return next(named, None) or next(numbered, None)
