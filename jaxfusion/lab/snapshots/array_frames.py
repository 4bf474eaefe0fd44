"""Snapshots from arrays, of one frame or of many."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import Axis
from jaxfusion.data.blocks import cut
from jaxfusion.data.fields import float_type
from jaxfusion.lab.binary.arrays import Array
from jaxfusion.lab.clocks import in_seconds
from jaxfusion.lab.hints import Hints
from jaxfusion.lab.names import COMPONENTS, SPACE, is_count, role_of
from jaxfusion.lab.opening import check_nodes
from jaxfusion.lab.programs import Program, program_of
from jaxfusion.lab.roles import assign_roles, mention_unknown
from jaxfusion.lab.screening import Screen
from jaxfusion.lab.snapshots.dimensions import axis_of, is_constant, name_dimensions, stated_axis
from jaxfusion.lab.snapshots.frames import Frames
from jaxfusion.lab.snapshots.groups import candidates
from jaxfusion.lab.snapshots.table_frames import components_of, frames_of_rows

_RUN_BYTES = 2**20


def read_array_frames(listed: Sequence[Array], hints: Hints, screen: Screen) -> Iterator[Frames]:
    program = program_of("\n".join(array.leaf for array in listed))
    is_plain = hints.columns or any(role_of(array.leaf) in COMPONENTS for array in listed)
    if program.refusal and not is_plain:
        raise InputError(program.refusal)
    arrays, names = candidates([_as_meant(array, program) for array in listed], hints)
    roles = assign_roles(names, hints, program)
    found = {role: arrays[place] for role, place in roles.places.items()}
    if "t" in found and is_count(hints.units.get("t", found["t"].units)):
        found["frame"] = found.pop("t")
    flags = [(arrays[place], kind) for place, kind in roles.flags.items()]
    first = next(found[name] for name in COMPONENTS if name in found)
    space = [found[name] for name in SPACE if name in found]
    mention_unknown([names[at] for at in roles.unknown if arrays[at].shape == first.shape])
    read = _from_grids
    if len(space) > 1 and first.rank == 1 and all(array.size == first.size for array in space):
        read = _from_columns
    elif len(space) > 1 and first.rank == 2 and _is_flattened(first, space):
        read = _from_snapshot_matrix
    return read(found, flags, hints, screen, program)


def _is_flattened(velocity: Array, space: Sequence[Array]) -> bool:
    """Whether one dimension of a matrix runs over all the nodes of the grid."""
    if all(array.rank == 1 and array.size == space[0].size in velocity.shape for array in space):
        return all(len(np.unique(array.read())) < array.size for array in space)
    sizes = [array.size for array in space if array.size > 1]
    nodes = sizes[0] if space[0].rank > 1 else math.prod(sizes)
    if len(sizes) > 1 and nodes in velocity.shape:
        raise InputError(
            f"{velocity.name!r}, of shape {velocity.shape}, holds flattened frames, and the file "
            "does not tell whether x or y varies fastest. Reshape it to the grid, or flatten the "
            "meshes of x and y in the same way."
        )
    return False


def _from_snapshot_matrix(
    found: Mapping[str, Array],
    flags: Sequence[tuple[Array, str]],
    hints: Hints,
    screen: Screen,
    program: Program,
) -> Iterator[Frames]:
    """A matrix has a flattened frame in each row or column, beside flattened coordinates."""
    first = next(found[name] for name in COMPONENTS if name in found)
    nodes = next(found[name].size for name in SPACE if name in found)
    # If both fit, a frame is a column, as in the method of snapshots.
    across = [at for at, length in enumerate(first.shape) if length > 1]
    along = across[first.shape[across[0]] == nodes]
    count = first.shape[along]

    def at(array: Array, frame: int, is_clock: bool = False) -> Array:
        if is_clock and array.size == count:
            values = array.read().ravel()[frame : frame + 1]
        elif array.shape == first.shape:
            key = [slice(None)] * len(first.shape)
            key[along] = slice(frame, frame + 1)
            values = array.read(tuple(key)).ravel()
        else:
            return array
        return dataclasses.replace(Array.of(array.name, values), attrs={"units": array.units})

    for frame in range(count):
        own = {role: at(array, frame, role in ("t", "frame")) for role, array in found.items()}
        marks = [(at(flag, frame), kind) for flag, kind in flags]
        yield from _from_columns(own, marks, hints, screen, program)


def _as_meant(array: Array, program: Program) -> Array:
    """An array with its program's names of dimensions, and with only the accepted peak."""
    if program.has_peaks and len(array.shape) == 3 and not array.dimensions:
        return Array.of(array.name, array.read((slice(None), slice(None), slice(1)))[..., 0])
    leading = array.dimensions[:1] if array.dimensions[:1] == ("t",) else ()
    names = (*leading, *program.dimensions)
    if program.dimensions and role_of(array.leaf) in COMPONENTS and len(array.shape) == len(names):
        return dataclasses.replace(array, dimensions=names)
    return array


def _from_columns(
    found: Mapping[str, Array],
    flags: Sequence[tuple[Array, str]],
    hints: Hints,
    screen: Screen,
    program: Program,
) -> Iterator[Frames]:
    """Lists of one length are the columns of a table."""
    count = max(array.size for array in found.values())
    if odd := [array.name for array in found.values() if array.size not in (1, count)]:
        raise InputError(f"{odd[0]!r} is not {count} long, as the other lists are. Correct it.")
    columns = {role: np.resize(array.read(), count) for role, array in found.items()}
    marks = [(flag.name, kind, flag.read().ravel()) for flag, kind in flags if flag.size == count]
    screen.apply(components_of(columns), marks, program.zeros_are_masked)
    units = {role: array.units for role, array in found.items()} | dict(hints.units)
    for frames, _ in frames_of_rows(columns, units, lambda row: f"entry {row % count}: "):
        yield frames


@dataclasses.dataclass(frozen=True)
class _Order:
    """How the velocities are stored, and how to bring an array into the order of `Frames`."""

    names: list[str]
    lengths: dict[str, int]
    falling: list[str]
    coordinates: Mapping[str, Array]

    def names_of(self, array: Array) -> list[str] | None:
        """The axes of a component or a flag, which may be stored otherwise or lack time."""
        stated = [stated_axis(name, self.coordinates) for name in array.dimensions]
        timeless = [name for name in self.names if name not in ("t", "component")]
        for names in (stated, self.names, timeless):
            if [self.lengths.get(name, 1) for name in names] == list(array.shape):
                return names
        return None

    def read(self, array: Array, run: slice, dtype: type) -> np.ndarray:
        """Return a run of frames as (component, frame, *space)."""
        names = self.names_of(array) or []
        values = array.read(tuple(run if name == "t" else slice(None) for name in names), dtype)
        values = np.flip(values, tuple(names.index(a) for a in self.falling if a in names))
        wanted = ["component", "t", *(name for name in SPACE if self.lengths.get(name, 1) > 1)]
        places = [names.index(name) for name in wanted if name in names]
        shape = [values.shape[names.index(name)] if name in names else 1 for name in wanted]
        return np.moveaxis(values, places, range(len(places))).reshape(shape)


def _from_grids(
    found: Mapping[str, Array],
    flags: Sequence[tuple[Array, str]],
    hints: Hints,
    screen: Screen,
    program: Program,
) -> Iterator[Frames]:
    components = {name: found[name] for name in COMPONENTS if name in found}
    first = next(iter(components.values()))
    clock = found.get("t", found.get("frame"))
    coordinates = {name: found[name] for name in SPACE if name in found}
    varying = {name: line for name, line in coordinates.items() if not is_constant(line)}
    varying |= {"t": clock} if clock and clock.is_numeric else {}
    names = name_dimensions(first, varying, hints)
    lengths = {name: length for name, length in zip(names, first.shape, strict=True) if name}
    check_nodes(nodes := math.prod(lengths.get(name, 1) for name in SPACE))
    lines = [
        axis_of(name, lengths.get(name, 1), coordinates.get(name), hints)
        for name in SPACE
        if name in coordinates or lengths.get(name, 1) > 1
    ]
    order = _Order(names, lengths, [axis.name for axis in lines if axis.direction < 0], varying)
    rising = [Axis(axis.name, np.sort(axis.coordinates), axis.units) for axis in lines]
    flags = [(flag, kind) for flag, kind in flags if flag.size > 1]
    _check_shapes(order, list(components.values()), [flag for flag, _ in flags])
    stacked = COMPONENTS[: lengths["component"]] if "component" in lengths else ()
    count = lengths.get("t", 1)
    times, numbers = (_clock(found.get(role), role, count, hints) for role in ("t", "frame"))
    dtype = float_type(first.dtype)
    units = {name: components.get(name, first).units for name in stacked or components}
    for run in cut(count, 8 * nodes * len(units), _RUN_BYTES):
        parts = np.concatenate([order.read(array, run, dtype) for array in components.values()])
        values = dict(zip(units, parts, strict=True))
        marks = [(flag.name, kind, order.read(flag, run, np.float64)[0]) for flag, kind in flags]
        screen.apply(values, marks, program.zeros_are_masked)
        yield Frames(
            values,
            {name: hints.units.get(name, stated) for name, stated in units.items()},
            tuple(axis for axis in rising if len(axis) > 1),
            tuple(axis for axis in rising if len(axis) == 1),
            None if times is None else times[run],
            None if numbers is None else numbers[run],
        )


def _check_shapes(order: _Order, components: Sequence[Array], flags: Sequence[Array]) -> None:
    first = components[0]
    if order.lengths.get("component", 1) > 3:
        raise InputError(
            f"{first.name!r} would have {order.lengths['component']} components. "
            "Check the order in --axes."
        )
    for array, size in [*((c, first.size) for c in components), *((f, f.size) for f in flags)]:
        if order.names_of(array) is None or array.size != size:
            raise InputError(
                f"{array.name!r} has shape {array.shape}, but {first.name!r} has {first.shape}. "
                "Put them on one grid, or leave it out with --skip NAME."
            )


def _clock(array: Array | None, role: str, count: int, hints: Hints) -> np.ndarray | None:
    """The frames' times in seconds, or their numbers."""
    if array is None or (array.size == 1 and count > 1):
        return None
    if array.size != count:
        raise InputError(
            f"{array.name!r} has {array.size} values for {count} frames. "
            "Check the order in --axes, or leave it out with --skip NAME."
        )
    values = array.read().ravel()
    return values if role == "frame" else in_seconds(values, hints.units.get("t", array.units))
