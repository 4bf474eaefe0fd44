"""Where and when a record was measured: what a model knows beside what it has learned."""

import dataclasses
import functools

import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import ByValue, storable
from jaxfusion.data.axes import (
    ON_TICK,
    Axis,
    as_coordinates,
    evened,
    fractional_index,
    typical_step,
)
from jaxfusion.data.blocks import Record, walk
from jaxfusion.data.measurements import Measurements, as_sensor_times, probe_label

FEWEST_SNAPSHOTS = 4
_PAUSE = 4.5
"""A gap of so many steps in the probes' clock is too long to read across."""


@storable("jaxfusion.Rig")
@dataclasses.dataclass(frozen=True, eq=False)
class Rig(ByValue):
    """The grid and the sensors.

    Attributes:
        axes: the grid.
        nodes: the probes' places (probe, axis) in node units.
        wires: for each variable, the probes that measure it. Those with only NaN are left out.
        units: the units of each variable and signal, and of time under "t".
        signals: the number of channels of each signal.
        masks: for each variable that has any, the nodes (*space) that no snapshot measures.
    """

    axes: tuple[Axis, ...]
    nodes: np.ndarray
    wires: dict[str, np.ndarray]
    units: dict[str, str]
    signals: dict[str, int]
    masks: dict[str, np.ndarray]

    @classmethod
    def of(cls, measured: Measurements) -> "Rig":
        """Return the rig that took some measurements."""
        wires = {name: np.empty(0, int) for name in measured.snapshots}
        wires |= working_wires(measured)
        signals = {name: record.shape[1] for name, record in measured.signals.items()}
        masks = {name: _always_nan(record) for name, record in measured.snapshots.items()}
        masks = {name: mask for name, mask in masks.items() if mask.any() and not mask.all()}
        return cls(measured.axes, probe_nodes(measured), wires, measured.units, signals, masks)

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(len(axis) for axis in self.axes)

    @property
    def variables(self) -> list[str]:
        """The snapshots' variables, in the measurements' order."""
        return list(self.wires)

    @property
    def probed(self) -> list[str]:
        """The variables that some probe measures."""
        return [name for name, wires in self.wires.items() if len(wires)]

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The order of the wires in a model's arrays, by variable and then by probe.

        A wire is one probe's record of one variable. Model files depend on this order.
        """
        # JAX caches what it makes of an int64 index, and fails on it once x64 has been switched.
        return {name: self.wires[name].astype(np.int32) for name in sorted(self.probed)}


def working_wires(measured: Measurements) -> dict[str, np.ndarray]:
    """For each variable that some probe measures, the probes whose record is not all NaN."""
    wires = {name: np.flatnonzero(~_always_nan(x)) for name, x in measured.probes.items()}
    return {name: own for name, own in wires.items() if len(own)}


def _always_nan(record: Record) -> np.ndarray:
    unmeasured = np.isnan(np.asarray(record[0]))
    for _, block in walk(record) if unmeasured.any() else ():
        unmeasured &= np.isnan(block).all(0)
        if not unmeasured.any():
            break
    return unmeasured


def probe_nodes(measured: Measurements) -> np.ndarray:
    nodes = np.stack([axis.locate(measured.positions[axis.name]) for axis in measured.axes], 1)
    # An axis of one node has no spacing to measure a distance by.
    for probe, number in np.argwhere(np.isinf(nodes)):
        axis = measured.axes[number]
        raise InputError(
            f"{probe_label(measured, probe)} is off the field, whose only {axis.name} is "
            f"{axis.coordinates[0]:g}. Give the probe that coordinate, or remove it."
        )
    return nodes


@dataclasses.dataclass(frozen=True)
class Window:
    """A stretch of a record that is estimated in one call, as slices of its `Clocks`.

    Attributes:
        output: the instants to estimate.
        snapshots: the snapshots that those depend on.
        probes: the probes' samples that they depend on.
        signals: the signals' samples that they depend on.
    """

    output: slice
    snapshots: slice
    probes: slice
    signals: slice


@storable("jaxfusion.Clocks")
@dataclasses.dataclass(frozen=True, eq=False)
class Clocks(ByValue):
    """The times of the snapshots, of the probes, of the output and of the signals, in float64."""

    snapshots: np.ndarray
    probes: np.ndarray
    output: np.ndarray
    signals: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(
        cls,
        snapshots: ArrayLike,
        probes: ArrayLike,
        output: ArrayLike | None,
        signals: ArrayLike = (),
    ) -> "Clocks":
        """Check a record's times. The output defaults to the probes' times, or the signals'."""
        alone = not np.size(snapshots) and bool(np.size(probes) or np.size(signals))
        snapshots = np.empty(0) if alone else as_coordinates(snapshots, "snapshot times")
        if not alone and len(snapshots) < FEWEST_SNAPSHOTS:
            raise InputError(
                f"too few snapshots: there are {len(snapshots)}, and fusion needs "
                f"{FEWEST_SNAPSHOTS}. Use a longer record, or a smaller time ratio."
            )
        probes = as_sensor_times(probes, snapshots, "probe")
        signals = as_sensor_times(signals, snapshots, "signal")
        for sensors, times in (("probes", probes), ("signals", signals)):
            if len(times) == 1:
                raise InputError(f"the {sensors} have one sample. Give their whole time series.")
        fast = probes if len(probes) else signals
        if output is None and not len(fast):
            raise InputError(
                "there are no probes to give the output its times. "
                "Name them, with --time-ratio or times=."
            )
        output = fast if output is None else as_coordinates(output, "output times")
        ends = np.concatenate([t[[0, -1]] for t in (snapshots, probes, signals) if len(t)])
        if output[0] > ends.max() or output[-1] < ends.min():
            raise InputError(
                f"the output times lie outside the record, which runs from {ends.min():.12g} to "
                f"{ends.max():.12g}. Give times on the record's clock."
            )
        return cls(snapshots, probes, output, signals)

    @classmethod
    def of_record(cls, measured: Measurements, output: ArrayLike | None = None) -> "Clocks":
        """Return the clocks of some measurements."""
        return cls.of(measured.snapshot_times, measured.probe_times, output, measured.signal_times)

    @functools.cached_property
    def regularised(self) -> "Clocks":
        """The same clocks, counted from the first snapshot and free of rounding.

        Nearly even clocks are made even, and a time that is nearly on a tick is put on it. With no
        snapshots, times count from the sensors' first sample.
        """
        origin = next(t[0] for t in (self.snapshots, self.probes, self.signals) if len(t))
        snapshots, probes, output, signals = (t - origin for t in self._times)
        fine = next(times for times in (probes, signals, output) if len(times))
        if len(fine) < 2:
            return Clocks(evened(snapshots), probes, output)
        ticks = evened(fine)

        def on_ticks(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            index = fractional_index(fine, times, ON_TICK)
            tick = np.clip(np.round(index), 0, len(fine) - 1).astype(int)
            return np.where(index == tick, ticks[tick], times), index == np.round(index)

        snapped, on_tick = on_ticks(snapshots)
        usable = on_tick.all() and (np.diff(snapped) > 0).all()
        return Clocks(
            snapped if usable else evened(snapshots),
            ticks if len(probes) else probes,
            ticks if self.output is self.probes else on_ticks(output)[0],
            evened(signals) if len(signals) else signals,
        )

    @functools.cached_property
    def period(self) -> float:
        """The usual time between snapshots, or 0 if there are none."""
        return typical_step(self.snapshots) if len(self.snapshots) else 0.0

    @property
    def whole(self) -> Window:
        """The window that holds the whole record."""
        snapshots, probes, output, signals = (slice(0, len(times)) for times in self._times)
        return Window(output, snapshots, probes, signals)

    @property
    def _times(self) -> tuple[np.ndarray, ...]:
        return self.snapshots, self.probes, self.output, self.signals

    def check_probes_run(self, method: str) -> None:
        """Refuse output times before the probes start or after they stop."""
        if not len(self.probes):
            raise InputError(f"{method!r} was fitted with probes. Give their times too.")
        slack = np.ptp(self.probes[:2])
        if self.output[0] < self.probes[0] - slack or self.output[-1] > self.probes[-1] + slack:
            raise InputError(
                f"{method!r} gives the flow only while the probes run. "
                "Choose output times within their record, or leave the probes out."
            )

    def check_no_pause(self, method: str) -> None:
        """Refuse output times that fall in a pause of the probes' clock."""
        if paused(self.probes, self.output).any():
            raise InputError(
                f"the probes pause, and {method!r} cannot give the flow at output times within "
                "the pause. Leave those out, or use the probes' own times."
            )

    def within(self, window: Window) -> "Clocks":
        """Return the clocks cut to a window."""
        runs = window.snapshots, window.probes, window.output, window.signals
        return Clocks(*(times[run] for times, run in zip(self._times, runs, strict=True)))


def paused(ticks: np.ndarray, times: np.ndarray, step: float | None = None) -> np.ndarray:
    """Whether each time falls inside a pause of a clock, whose usual `step` may be known."""
    if len(ticks) < 2:
        return np.zeros(times.shape, bool)
    step = step or typical_step(ticks)
    after = np.clip(np.searchsorted(ticks, times), 1, len(ticks) - 1)
    lead, lag = ticks[after] - times, times - ticks[after - 1]
    return (np.minimum(lead, lag) > ON_TICK * step) & (lead + lag >= _PAUSE * step)


def sampled(ticks: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Whether a clock had started by each time, and had neither paused nor stopped."""
    return (times >= ticks[0]) & (times <= ticks[-1]) & ~paused(ticks, times)


def bracket(times: np.ndarray, first: float, last: float) -> slice:
    """The shortest run of `times` that reaches from `first` to `last`, as far as there are any."""
    start = max(0, int(np.searchsorted(times, first, side="right")) - 1)
    return slice(start, min(len(times), int(np.searchsorted(times, last)) + 1))
