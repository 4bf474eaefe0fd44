"""Snapshots, probes and signals, and their checks."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion.data.axes import Axis, as_axes, as_coordinates, check_name
from jaxfusion.data.blocks import LazyRecord, Record
from jaxfusion.data.fields import as_record, as_records, grid_sizes


@dataclasses.dataclass(frozen=True, eq=False)
class ImputationVariance:
    """The variance of each value that cleaning filled in, and zero where there is a measurement.

    Attributes:
        snapshots: an array (time, *space) for each variable that had vectors filled in.
        probes: an array (time, probe) for each variable that had samples filled in.
    """

    snapshots: dict[str, Record] = dataclasses.field(default_factory=dict)
    probes: dict[str, Record] = dataclasses.field(default_factory=dict)


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Measurements:
    """Snapshots that resolve space, and sensors that resolve time.

    A sensor is a probe, which measures the snapshots' variables at a known place, or a signal,
    which is any other fast record: a pressure tap, a microphone, a force.

    Values include the mean flow. NaN or a mask means "not measured", so a wire that
    measures only u is a column of NaN in the probes of v. `dataclasses.replace` makes a changed
    copy, and checks it again.

    With no snapshots, it holds sensors alone, which a model that was fitted earlier can fuse. It
    then needs no axes.

    Args:
        snapshots: an array (time, *space) for each variable.
        snapshot_times: their instants, rising.
        axes: one to three `Axis`, or their coordinates by name.
        probes: an array (time, probe) for some or all of the variables.
        probe_times: their instants, on the same clock. They are the default output times.
        positions: the probes' coordinates, by axis name. They may lie outside the field, by up
            to its own size.
        units: the units of each variable and signal, and of time under "t".
        probe_names: a name for each probe, which messages use.
        source: the file that messages name.
        signals: an array (time, channel) for each quantity.
        signal_times: their instants, from the snapshots' origin. With no probes, they are the
            default output times.
        signal_names: for some or all of the quantities, a name for each channel.
        imputation_variance: the variance of the values that `clean` filled in, which `fuse` adds to
            the error bar.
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
    signals: dict[str, Record]
    signal_times: np.ndarray
    signal_names: dict[str, tuple[str, ...]]
    imputation_variance: ImputationVariance

    def __init__(
        self,
        snapshots: Mapping[str, Any] | None = None,
        snapshot_times: ArrayLike | None = (),
        axes: Iterable[Axis] | Mapping[str, ArrayLike] | None = (),
        probes: Mapping[str, Any] | None = None,
        probe_times: ArrayLike = (),
        positions: Mapping[str, ArrayLike] | None = None,
        units: Mapping[str, str] | None = None,
        probe_names: Sequence[str] = (),
        source: str = "",
        *,
        signals: Mapping[str, Any] | None = None,
        signal_times: ArrayLike = (),
        signal_names: Mapping[str, Sequence[str]] | None = None,
        imputation_variance: ImputationVariance | None = None,
    ) -> None:
        with naming(source):
            if snapshots is None or (isinstance(snapshots, Mapping) and not snapshots):
                snapshots, snapshot_times, axes = {}, np.empty(0), as_axes(axes) if axes else ()
            else:
                axes = as_axes(axes or ())
                snapshot_times = as_coordinates(snapshot_times, "snapshot times")  # type: ignore[arg-type]
                snapshots = as_records(snapshots, grid_sizes(snapshot_times, axes), "snapshots")
            probe_times = as_sensor_times(probe_times, snapshot_times, "probe")
            signal_times = as_sensor_times(signal_times, snapshot_times, "signal")
            signals = _as_signals({} if signals is None else signals, len(signal_times))
            imputed = imputation_variance or ImputationVariance()
            if probes is None or not len(probes):
                probes, places = {}, {axis.name: np.empty(0) for axis in axes}
            else:
                places = _as_positions(positions or {}, axes)
                sizes = {"t": len(probe_times), "probe": _count(places)}
                probes = as_records(probes, sizes, "probes")
            if not (snapshots or signals or _count(places)):
                raise InputError(
                    "there are no snapshots, probes or signals. Give the snapshots as arrays by "
                    "variable, such as {'u': array}, or give sensors alone."
                )
        vars(self).update(
            snapshots=snapshots,
            snapshot_times=snapshot_times,
            axes=axes,
            probes=probes if _count(places) else {},
            probe_times=probe_times,
            positions=places,
            units=dict(units or {}),
            probe_names=tuple(map(str, probe_names)),
            source=source,
            signals=signals,
            signal_times=signal_times if signals else np.empty(0),
            signal_names={
                name: tuple(map(str, names))
                for name, names in (signal_names or {}).items()
                if name in signals and len(names)
            },
            imputation_variance=ImputationVariance(
                _still_fitting(imputed.snapshots, snapshots), _still_fitting(imputed.probes, probes)
            ),
        )
        with naming(source):
            self._check_probes()
            self._check_signal_names()

    @property
    def probe_count(self) -> int:
        """The number of probes."""
        return _count(self.positions)

    def _check_probes(self) -> None:
        if self.snapshots and (strangers := sorted(self.probes.keys() - self.snapshots.keys())):
            raise InputError(
                f"the probes measure {strangers}, but the snapshots hold {list(self.snapshots)}. "
                "Give the same variable the same name in both."
            )
        if len(self.probe_names) not in (0, self.probe_count):
            raise InputError(
                f"there are {len(self.probe_names)} names for {self.probe_count} probes. "
                "Give one name a probe, or none."
            )
        size = max(np.ptp(axis.coordinates) for axis in self.axes) if self.axes else 0
        near = np.ones(self.probe_count, bool)
        for axis in (axis for axis in self.axes if axis.period is None):
            at, nodes = self.positions[axis.name], axis.coordinates
            near &= (at >= nodes.min() - size) & (at <= nodes.max() + size)
        if self.probe_count and not near.any():
            spans = "; ".join(
                f"{axis.name}: probes {_span(self.positions[axis.name])}, "
                f"field {_span(axis.coordinates)}"
                for axis in self.axes
            )
            raise InputError(
                f"the rake lies outside the field by more than the field's size ({spans}). "
                "Give the positions in the snapshots' units, from the same origin."
            )

    def _check_signal_names(self) -> None:
        for name, names in self.signal_names.items():
            if len(names) != (count := self.signals[name].shape[1]):
                raise InputError(
                    f"there are {len(names)} names for {count} channels of {name!r}. "
                    "Give one name a channel, or none."
                )


def check_is_measurements(measured: object) -> None:
    if not isinstance(measured, Measurements):
        raise InputError(
            f"expected Measurements, got {type(measured).__name__}. "
            "Read a file with jaxfusion.load, and measure a field with jaxfusion.subsample."
        )


def check_has_snapshots(measured: Measurements, purpose: str) -> None:
    """Refuse sensors alone. The `purpose` is a noun, such as "a fit"."""
    if not measured.snapshots:
        with naming(measured.source):
            raise InputError(
                f"{purpose} needs snapshots, and this record holds sensors alone. Fit a model on "
                "a record with snapshots, and apply it to this one with `fuse --model`."
            )


def probe_label(measured: Measurements, probe: int) -> str:
    """How messages refer to a probe."""
    name = repr(measured.probe_names[probe]) if measured.probe_names else probe
    place = ", ".join(f"{axis} = {at[probe]:g}" for axis, at in measured.positions.items())
    return f"probe {name} ({place})"


def signal_label(measured: Measurements, name: str, channel: int) -> str:
    """How messages refer to a channel of a signal."""
    names = measured.signal_names.get(name)
    return f"channel {repr(names[channel]) if names else channel} of the signal {name!r}"


def as_sensor_times(times: ArrayLike, snapshot_times: np.ndarray, sensor: str) -> np.ndarray:
    if not np.size(times):
        return np.empty(0)
    checked = as_coordinates(times, f"{sensor} times")
    if len(snapshot_times) and (checked[0] > snapshot_times[-1] or checked[-1] < snapshot_times[0]):
        raise InputError(
            f"the clocks never overlap: the snapshots run {_span(snapshot_times)}, and the "
            f"{sensor}s {_span(checked)}. Give both times in the same units, from the same origin."
        )
    return checked


def _as_signals(signals: Mapping[str, Any], samples: int) -> dict[str, Record]:
    if not isinstance(signals, Mapping):
        raise InputError("expected the signals as arrays by quantity, such as {'p': array}.")
    records = {}
    for name, values in signals.items():
        check_name(name)
        record = as_record(values, f"signal {name!r}")
        record = records[name] = _as_column(record) if len(record.shape) == 1 else record
        if len(record.shape) != 2 or record.shape[0] != samples or 0 in record.shape:
            raise InputError(
                f"the signal {name!r} has shape {record.shape}, and there are {samples} signal "
                "times. Give an array (time, channel), and a time for each of its rows."
            )
    return records


def _as_column(series: Record) -> Record:
    column = LazyRecord(lambda run: series[run][:, None], (*series.shape, 1), series.dtype)
    return column if isinstance(series, LazyRecord) else column[:]


def _still_fitting(
    variances: Mapping[str, Record], records: Mapping[str, Any]
) -> dict[str, Record]:
    """Drop the variances of arrays that `dataclasses.replace` has since removed or cut."""
    kept = {}
    for name in variances.keys() & records.keys():
        if variances[name].shape == records[name].shape:
            kept[name] = variances[name]
        else:
            warn(
                f"{name!r} was cut after cleaning, so its error bar no longer allows for the "
                "values that were filled in. Cut the record first, and then clean it."
            )
    return kept


def _count(positions: Mapping[str, np.ndarray]) -> int:
    return len(next(iter(positions.values()), ()))


def _span(values: np.ndarray) -> str:
    return f"from {values.min():.12g} to {values.max():.12g}"


def _as_positions(positions: Mapping[str, ArrayLike], axes: Sequence[Axis]) -> dict[str, Any]:
    names = [axis.name for axis in axes] or list(positions)
    if not names:
        raise InputError("the probes have no positions. Give their coordinates by axis name.")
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
