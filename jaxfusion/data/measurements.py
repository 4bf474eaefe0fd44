"""Snapshots and probes, their checks, and subsampling a true field into them."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError, naming
from jaxfusion.data.axes import Axis, as_axes, as_coordinates
from jaxfusion.data.blocks import LazyRecord, Record, cut, instant_bytes
from jaxfusion.data.fields import Field, Reconstruction, as_field, as_records, grid_sizes


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Measurements:
    """Snapshots that resolve space, and probes that resolve time.

    Values are whole velocities, mean included. NaN or a mask means "not measured", so a wire that
    measures only u is a column of NaN in the probes of v. `dataclasses.replace` makes a changed
    copy, and checks it again.

    Args:
        snapshots: an array (time, *space) for each variable.
        snapshot_times: their instants, rising.
        axes: one to three `Axis`, or their coordinates by name.
        probes: an array (time, probe) for some or all of the variables.
        probe_times: their instants, on the same clock. They are the default output times.
        positions: the probes' coordinates, by axis name.
        units: the units of each variable, and of time under "t".
        probe_names: a name for each probe, which messages use.
        source: the file that messages name.
    """

    snapshots: dict[str, Record]
    snapshot_times: np.ndarray
    axes: tuple[Axis, ...]
    probes: dict[str, Record]
    probe_times: np.ndarray
    positions: dict[str, np.ndarray]
    units: dict[str, str]
    probe_names: tuple[str, ...]
    source: str

    def __init__(
        self,
        snapshots: Mapping[str, Any],
        snapshot_times: ArrayLike,
        axes: Iterable[Axis] | Mapping[str, ArrayLike],
        probes: Mapping[str, Any] | None = None,
        probe_times: ArrayLike = (),
        positions: Mapping[str, ArrayLike] | None = None,
        units: Mapping[str, str] | None = None,
        probe_names: Sequence[str] = (),
        source: str = "",
    ) -> None:
        with naming(source):
            axes = as_axes(axes)
            snapshot_times = as_coordinates(snapshot_times, "snapshot times")
            snapshots = as_records(snapshots, grid_sizes(snapshot_times, axes), "snapshots")
            probe_times = as_probe_times(probe_times, snapshot_times)
            if probes is None or not len(probes):
                probes, places = {}, {axis.name: np.empty(0) for axis in axes}
            else:
                places = _as_positions(positions or {}, axes)
                sizes = {"t": len(probe_times), "probe": len(places[axes[0].name])}
                probes = as_records(probes, sizes, "probes")
        vars(self).update(
            snapshots=snapshots,
            snapshot_times=snapshot_times,
            axes=axes,
            probes=probes if len(places[axes[0].name]) else {},
            probe_times=probe_times,
            positions=places,
            units=dict(units or {}),
            probe_names=tuple(map(str, probe_names)),
            source=source,
        )
        with naming(source):
            self._check_probes()

    @property
    def probe_count(self) -> int:
        return len(self.positions[self.axes[0].name])

    def _check_probes(self) -> None:
        if strangers := sorted(self.probes.keys() - self.snapshots.keys()):
            raise InputError(
                f"the probes measure {strangers}, but the snapshots hold {list(self.snapshots)}. "
                "Give the same variable the same name in both."
            )
        if len(self.probe_names) not in (0, self.probe_count):
            raise InputError(
                f"there are {len(self.probe_names)} names for {self.probe_count} probes. "
                "Give one name a probe, or none."
            )
        inside = np.ones(self.probe_count, bool)
        for axis in self.axes:
            index = axis.locate(self.positions[axis.name])
            inside &= (index >= -1) & (index <= len(axis))
        if self.probe_count and not inside.any():
            spans = "; ".join(
                f"{axis.name}: probes {_span(self.positions[axis.name])}, "
                f"field {_span(axis.coordinates)}"
                for axis in self.axes
            )
            raise InputError(
                f"the rake lies outside the field ({spans}). "
                "Give the positions in the snapshots' units, from the same origin."
            )


def check_is_measurements(measured: object) -> None:
    if not isinstance(measured, Measurements):
        raise InputError(
            f"expected Measurements, got {type(measured).__name__}. "
            "Read a file with jaxfusion.load, and measure a field with jaxfusion.subsample."
        )


def probe_label(measured: Measurements, probe: int) -> str:
    """How messages refer to a probe."""
    name = repr(measured.probe_names[probe]) if measured.probe_names else probe
    place = ", ".join(f"{axis} = {at[probe]:g}" for axis, at in measured.positions.items())
    return f"probe {name} ({place})"


def as_probe_times(times: ArrayLike, snapshot_times: np.ndarray) -> np.ndarray:
    if not np.size(times):
        return np.empty(0)
    checked = as_coordinates(times, "probe times")
    if checked[0] > snapshot_times[-1] or checked[-1] < snapshot_times[0]:
        raise InputError(
            f"the clocks never overlap: the snapshots run {_span(snapshot_times)}, and the probes "
            f"{_span(checked)}. Give both times in the same units, from the same origin."
        )
    return checked


def _span(values: np.ndarray) -> str:
    return f"from {values.min():.12g} to {values.max():.12g}"


def _as_positions(positions: Mapping[str, ArrayLike], axes: Sequence[Axis]) -> dict[str, Any]:
    names = [axis.name for axis in axes]
    if set(positions) != set(names):
        raise InputError(
            f"the probes have positions along {list(positions)}, but the axes are {names}. "
            "Give every probe a coordinate on each axis."
        )
    places = {
        name: np.atleast_1d(np.ma.filled(np.ma.array(positions[name], np.float64), np.nan))
        for name in names
    }
    shapes = {name: place.shape for name, place in places.items()}
    if len(set(shapes.values())) > 1 or places[names[0]].ndim > 1:
        raise InputError(f"the probe positions have shapes {shapes}. Give one value a probe.")
    for name, place in places.items():
        if not np.isfinite(place).all():
            probe = np.argmin(np.isfinite(place))
            raise InputError(
                f"the {name} position of probe {probe} is NaN or infinite. "
                "Correct it, or remove that probe."
            )
    return places


def subsample(
    truth: Field | Reconstruction,
    space_ratio: int,
    time_ratio: int,
    *,
    probed: Iterable[str] | None = None,
) -> Measurements:
    """Measure a known flow as a lab would: x = S_t z and y = S_s z.

    Args:
        truth: the resolved flow. If it is read lazily, so is the result.
        space_ratio: a probe stands on every so many nodes: from the first on a periodic axis, and
            with equal margins on any other.
        time_ratio: a snapshot is taken at every so many instants, from the first.
        probed: the variables that the probes measure. The default is all.
    """
    truth = as_field(truth)
    probed = list(truth.values if probed is None else probed)
    with naming(truth.source):
        for what, ratio in (("space", space_ratio), ("time", time_ratio)):
            if not isinstance(ratio, int | np.integer) or ratio < 1:
                raise InputError(f"the {what} ratio is {ratio!r}. Give a whole number from 1 up.")
        if strangers := sorted(set(probed) - truth.values.keys()):
            raise InputError(f"there is no variable {strangers}. Choose from {list(truth.values)}.")
    kept = [
        slice(0 if axis.period else (len(axis) - 1) % space_ratio // 2, None, space_ratio)
        for axis in truth.axes
    ]
    lattice = np.meshgrid(
        *(axis.coordinates[nodes] for axis, nodes in zip(truth.axes, kept, strict=True)),
        indexing="ij",
    )
    return Measurements(
        snapshots={name: _every(record, time_ratio) for name, record in truth.values.items()},
        snapshot_times=truth.times[::time_ratio],
        axes=truth.axes,
        probes={name: _at_nodes(truth.values[name], kept, lattice[0].size) for name in probed},
        probe_times=truth.times,
        positions={axis.name: at.ravel() for axis, at in zip(truth.axes, lattice, strict=True)},
        units=truth.units,
        source=truth.source,
    )


def _every(record: Record, ratio: int) -> Record:
    def read(run: slice) -> np.ndarray:
        return np.array(record[run.start * ratio : run.stop * ratio : run.step * ratio])

    count = len(range(0, record.shape[0], ratio))
    return _lazy_like(record, LazyRecord(read, (count, *record.shape[1:]), record.dtype))


def _at_nodes(record: Record, kept: Sequence[slice], probes: int) -> Record:
    def read(run: slice) -> np.ndarray:
        instants = range(record.shape[0])[run]
        series = np.empty((len(instants), probes), record.dtype)
        for block in cut(len(instants), instant_bytes([record])):
            part = instants[block]
            values = record[part.start : part.stop : part.step]
            series[block] = values[:, *kept].reshape(-1, probes)
        return series

    return _lazy_like(record, LazyRecord(read, (record.shape[0], probes), record.dtype))


def _lazy_like(original: Record, derived: LazyRecord) -> Record:
    return derived if isinstance(original, LazyRecord) else derived[:]
