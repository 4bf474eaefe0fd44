"""Flows on a grid: a true field, and a reconstruction."""

import dataclasses
import json
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError, naming
from jaxfusion._support.pytrees import ByValue, pytree, static
from jaxfusion.data import conventions as cf
from jaxfusion.data.axes import Axis, as_axes, as_coordinates, check_name
from jaxfusion.data.blocks import LazyRecord, Record
from jaxfusion.data.packing import values_of

if TYPE_CHECKING:
    import xarray


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Field:
    """A flow resolved in space and time.

    Args:
        values: an array (time, *space) for each variable. NaN or a mask means "not known".
        times: the instants, rising.
        axes: one to three `Axis`, or their coordinates by name.
        units: the units of each variable, and of time under "t".
        source: the file that messages name.
    """

    values: dict[str, Record]
    times: np.ndarray
    axes: tuple[Axis, ...]
    units: dict[str, str]
    source: str

    def __init__(
        self,
        values: Mapping[str, Any],
        times: ArrayLike,
        axes: Iterable[Axis] | Mapping[str, ArrayLike],
        units: Mapping[str, str] | None = None,
        source: str = "",
    ) -> None:
        with naming(source):
            times, axes = as_coordinates(times, "times"), as_axes(axes)
            values = as_records(values, grid_sizes(times, axes), "field")
        vars(self).update(
            values=values, times=times, axes=axes, units=dict(units or {}), source=source
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Labels(ByValue):
    """What a reconstruction knows beside its values."""

    times: np.ndarray
    axes: tuple[Axis, ...]
    units: dict[str, str]
    attributes: dict[str, str]


@pytree
class Reconstruction:
    """An estimate of the field, as a pytree.

    Attributes:
        mean: the estimate (time, *space) of each variable.
        std: the standard deviation of its error. It is empty if the method has no error bar.
    """

    mean: dict[str, Any]
    std: dict[str, Any]
    _labels: Labels = static()

    @property
    def times(self) -> np.ndarray:
        return self._labels.times

    @property
    def axes(self) -> tuple[Axis, ...]:
        return self._labels.axes

    @property
    def units(self) -> dict[str, str]:
        """The units of each variable, and of time under "t"."""
        return dict(self._labels.units)

    @property
    def attributes(self) -> dict[str, str]:
        """Its "method", its "options" and "cleaning" as JSON, and its "caveats", one a line."""
        return dict(self._labels.attributes)

    def to_xarray(self) -> "xarray.Dataset":
        """Return the variables and their error bars "NAME_std", with a file's CF attributes."""
        import xarray

        dims = "t", *(axis.name for axis in self.axes)
        variables: dict[str, tuple[Any, ...]] = {}
        arrays = self.mean | {f"{name}_std": values for name, values in self.std.items()}
        for name in self.mean:
            parts = cf.estimate_attributes(name, self.units, name in self.std, self.attributes)
            variables |= {key: (dims, np.asarray(arrays[key]), parts[key]) for key in parts}
        coordinates = {"t": ("t", self.times, cf.time_attributes(self.units))} | {
            axis.name: (axis.name, axis.coordinates, cf.axis_attributes(axis)) for axis in self.axes
        }
        return xarray.Dataset(
            variables, coordinates, {"Conventions": cf.CONVENTIONS, **self.attributes}
        )


def as_field(flow: Field | Reconstruction) -> Field:
    if isinstance(flow, Reconstruction):
        return Field(flow.mean, flow.times, flow.axes, flow.units)
    if not isinstance(flow, Field):
        raise InputError(
            f"expected a field, got {type(flow).__name__.lower()}. "
            "Give a flow that is resolved in space and time."
        )
    return flow


def grid_sizes(times: np.ndarray, axes: Iterable[Axis]) -> dict[str, int]:
    return {"t": len(times)} | {axis.name: len(axis) for axis in axes}


def as_records(arrays: Mapping[str, Any], sizes: dict[str, int], what: str) -> dict[str, Record]:
    """Return floating-point records of the given sizes, with NaN in place of any mask."""
    if not isinstance(arrays, Mapping) or not arrays:
        raise InputError(f"expected the {what} as arrays by variable, such as {{'u': array}}.")
    records = {}
    for name, array in arrays.items():
        check_name(name)
        if name in sizes:
            raise InputError(f"{name!r} names both a variable and an axis. Rename one of them.")
        record = records[name] = as_record(
            _in_order(array, list(sizes), f"{what} {name!r}"), f"{what} {name!r}"
        )
        if record.shape != tuple(sizes.values()):
            raise InputError(
                f"{what} {name!r} has shape {record.shape}, but the coordinates "
                f"({', '.join(sizes)}) give {tuple(sizes.values())}. "
                "Check the order of the axes, and the length of each coordinate."
            )
    return records


def _in_order(array: Any, wanted: list[str], what: str) -> Any:
    """Transpose an xarray DataArray by the names of its dimensions. Others have none to go by."""
    if not hasattr(array, "coords") or len(getattr(array, "dims", ())) != len(wanted):
        return array
    names = ["t" if name == "time" and name not in wanted else name for name in array.dims]
    unnamed = [name for name in wanted if name not in names]
    if len(unnamed) > 1 and any(n in wanted and n != w for n, w in zip(names, wanted, strict=True)):
        raise InputError(f"{what} has dimensions {array.dims}. Rename them to {tuple(wanted)}.")
    names = [name if name in wanted else unnamed.pop(0) for name in names]
    return array.transpose(*(array.dims[names.index(name)] for name in wanted))


def as_record(array: Any, what: str) -> Record:
    if isinstance(array, LazyRecord) or (isinstance(array, jax.Array) and array.dtype.kind == "f"):
        return array
    if isinstance(array, list | tuple) and any(np.ndim(part) for part in array[:1]):
        parts = [as_record(part, what) for part in array]  # NumPy would drop their masks.
        if len({part.shape for part in parts}) > 1:
            raise InputError(f"{what} is a list of arrays of several shapes. Give them one shape.")
        return np.asarray(parts)
    values = np.asanyarray(array)
    if values.dtype.kind not in "fiu":
        raise InputError(f"{what} holds {values.dtype}. Give real numbers.")
    if hasattr(array, "coords"):
        return values_of(array, float_type(values.dtype))
    return np.asarray(np.ma.filled(values.astype(float_type(values.dtype), copy=False), np.nan))


def float_type(stored: np.dtype) -> type[np.floating]:
    """float64 stays so, and every other kind of number is handled as float32."""
    return np.float64 if stored.kind == "f" and stored.itemsize >= 8 else np.float32


def _labels_as_json(static_fields: tuple[Labels]) -> bytes:
    (labels,) = static_fields
    axes = [[axis.name, axis.coordinates.tolist(), axis.units, axis.period] for axis in labels.axes]
    return json.dumps([labels.times.tolist(), axes, labels.units, labels.attributes]).encode()


def _labels_from_json(text: bytes) -> tuple[Labels]:
    times, axes, units, attributes = json.loads(text)
    return (Labels(np.array(times), tuple(Axis(*axis) for axis in axes), units, attributes),)


jax.export.register_pytree_node_serialization(
    Reconstruction,
    serialized_name="jaxfusion.Reconstruction",
    serialize_auxdata=_labels_as_json,
    deserialize_auxdata=_labels_from_json,
)
