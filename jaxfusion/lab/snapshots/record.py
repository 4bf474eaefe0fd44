"""Gathering the frames of many files into one record."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.progress import tracked
from jaxfusion.data.axes import ON_NODE, Axis, typical_step
from jaxfusion.data.blocks import Record
from jaxfusion.data.units import factor
from jaxfusion.io.atomic import PathLike
from jaxfusion.lab.binary.containers import open_arrays
from jaxfusion.lab.clocks import frame_times, from_day_numbers
from jaxfusion.lab.hints import Hints
from jaxfusion.lab.opening import format_of, read_text, reading
from jaxfusion.lab.screening import Screen
from jaxfusion.lab.snapshots.array_frames import read_array_frames
from jaxfusion.lab.snapshots.davis import read_davis_frames
from jaxfusion.lab.snapshots.frames import Frames
from jaxfusion.lab.snapshots.nodes import ROUNDING
from jaxfusion.lab.snapshots.numbering import frame_numbers, times_in_names
from jaxfusion.lab.snapshots.parts import as_arrays, grouped, is_matrix, open_parts
from jaxfusion.lab.snapshots.spool import Spool
from jaxfusion.lab.snapshots.table_frames import TableReader
from jaxfusion.lab.text.dialects import find_tables


@dataclasses.dataclass(frozen=True)
class Snapshots:
    """A record of snapshots.

    Attributes:
        first: its first frames, whose grid and units are those of all.
        times: in seconds, or in frames if there is no rate and they are not `timed`.
        timed: whether the times are the files' own.
    """

    records: Mapping[str, Record]
    first: Frames
    times: np.ndarray
    timed: bool


def read_snapshots(
    files: Sequence[Path],
    hints: Hints,
    rate: float | None,
    scratch: PathLike | None,
) -> Snapshots:
    """Read and check every frame, and leave them in a temporary file in `scratch`."""
    first, spools = None, dict[str, Spool]()
    stamps: list[tuple[int, float, float]] = []  # For each frame: its file, time and number.
    screen = Screen(hints.fill_value)
    read = _reader(hints, screen)
    groups = grouped(files)
    files = [group[0] for group in groups]
    for index, group in enumerate(tracked(groups, len(groups), "reading the snapshots")):
        with reading(group[0]):
            for frames in read(group):
                if first is None:
                    first = frames
                    spools = {
                        name: Spool(values.shape[1:], values.dtype, scratch)
                        for name, values in frames.values.items()
                    }
                _check_grid(frames, first, files[0])
                for name, values in _in_units_of(frames, first, files[0]):
                    spools[name].append(values)
                unknown = np.full(len(frames), np.nan)
                clocks = (unknown if own is None else own for own in (frames.times, frames.numbers))
                stamps += zip([index] * len(frames), *clocks, strict=True)
    assert first is not None
    screen.finish()
    sources, own_times, own_numbers = np.array(stamps).T
    times, timed = _times(files, sources.astype(int), own_times, own_numbers, rate)
    order = np.argsort(times, kind="stable")
    records = {name: spool.record(order) for name, spool in spools.items()}
    return Snapshots(records, first, times[order], timed)


def _reader(hints: Hints, screen: Screen) -> Callable[[Sequence[Path]], Iterator[Frames]]:
    """Return what reads one file, or the files that hold the parts of the same frames."""
    tables = TableReader(hints, screen)

    def read(files: Sequence[Path]) -> Iterator[Frames]:
        path = files[0]
        kind = "parts" if len(files) > 1 else format_of(path)
        if kind == "davis":
            yield from read_davis_frames(path, hints, screen)
        elif kind == "text":
            for table in find_tables(read_text(path), path.name):
                if hints.axes and is_matrix(table):
                    yield from read_array_frames(as_arrays(table, path), hints, screen)
                else:
                    yield from tables.read(table)
        else:
            with open_parts(files) if kind == "parts" else open_arrays(path, kind) as arrays:
                yield from read_array_frames(arrays, hints, screen)

    return read


def _check_grid(frames: Frames, first: Frames, source: Path) -> None:
    if frames.axes is first.axes:
        return
    names = [axis.name for axis in frames.axes]
    wanted = {axis.name: axis for axis in first.axes}
    planes = {axis.name: axis for axis in first.plane}
    where = None
    for axis in frames.axes + frames.plane:
        if (expected := (wanted | planes).get(axis.name)) is not None:
            gain = _gain(axis.name, axis.units, expected.units, source)
            off = _off_grid(gain * axis.coordinates, expected)
            if off.any():
                where = where or frames.where(axis.name, axis.coordinates[off][0]) or " "
    if where or names != list(wanted) or list(map(len, frames.axes)) != list(map(len, first.axes)):
        fault = "on another grid" if where else "cut off, or on another grid"
        raise InputError(
            f"{(where or frames.where(None, 0)).lstrip()}the frame is {fault}: it has "
            f"{_grid(frames)}, but {source} has {_grid(first)}. "
            "Export it again, or leave the file out."
        )


def _off_grid(coordinates: np.ndarray, axis: Axis) -> np.ndarray:
    nodes = axis.coordinates
    nearest = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, coordinates)
    spacing = np.gradient(nodes)[nearest] if len(nodes) > 1 else 0.0
    rounding = np.minimum(ROUNDING * abs(coordinates), 0.25 * spacing if len(nodes) > 1 else np.inf)
    return abs(coordinates - nodes[nearest]) > np.maximum(ON_NODE * spacing, rounding)


def _grid(frames: Frames) -> str:
    return ", ".join(
        f"{len(axis)} {axis.name} from {axis.coordinates[0]:g} to {axis.coordinates[-1]:g}"
        for axis in frames.axes + frames.plane
    )


def _in_units_of(frames: Frames, first: Frames, source: Path) -> Iterator[tuple[str, np.ndarray]]:
    if frames.values.keys() != first.values.keys():
        raise InputError(
            f"it holds {', '.join(frames.values)}, but {source} holds {', '.join(first.values)}. "
            "Every frame must hold the same components."
        )
    for name, values in frames.values.items():
        gain = _gain(name, frames.units[name], first.units[name], source)
        yield name, values if gain == 1 else gain * values


def _gain(name: str, units: str, target: str, source: Path) -> float:
    if (gain := factor(units, target)) is None:
        raise InputError(
            f"{name} is in {units!r}, but in {target!r} in {source}. Export all frames alike."
        )
    return gain


def _times(
    files: Sequence[Path],
    sources: np.ndarray,
    own_times: np.ndarray,
    own_numbers: np.ndarray,
    rate: float | None,
) -> tuple[np.ndarray, bool]:
    """Each frame's time, and whether that is its own. `sources` says which file it is from."""
    stated = np.isfinite(own_times)
    # Programs that know no time write the same one in every file.
    is_clock = stated.all() and (len(own_times) == 1 or np.ptp(own_times) > 0)
    if rate is None and stated.any() and not stated.all():
        raise InputError(
            f"{files[sources[np.argmin(stated)]]}: this frame has no time, and others have. "
            "Correct it, or give --snapshot-rate."
        )
    is_bare = len(sources) == len(files) and np.isnan(own_numbers).all()
    if is_clock:
        own_times = from_day_numbers(own_times, fastest=5e4)
    elif is_bare and (named := times_in_names(files, rate)) is not None:
        warn("the decimal numbers in the snapshots' names are taken for times, in seconds.")
        own_times, is_clock = named, True
        own_numbers = np.round((named - named.min()) / typical_step(np.sort(named)))
    if is_clock and (repeat := _repeat(own_times)) is not None:
        if rate is None:
            raise InputError(
                f"{files[sources[repeat]]}: the time {own_times[repeat]:.13g} comes twice. "
                "Leave one of the frames out, or give --snapshot-rate."
            )
    elif is_clock and frame_times(own_times, rate) is not None:
        return own_times, True
    if np.isfinite(own_numbers).all() and _repeat(own_numbers) is None:
        ticks = own_numbers
    elif len(sources) == len(files):
        ticks = frame_numbers(files)
    elif is_clock and _repeat(own_times) is None:
        ticks = np.round((own_times - own_times.min()) / typical_step(np.sort(own_times)))
    else:
        if len(files) > 1:
            warn("the files hold several frames each, and are taken to follow on without a gap.")
        ticks = np.arange(len(sources))
    return (ticks - ticks.min()) / (rate or 1.0), False


def _repeat(values: np.ndarray) -> int | None:
    """The index of a value that has come before, if there is one."""
    again = np.setdiff1d(np.arange(len(values)), np.unique(values, return_index=True)[1])
    return int(again[0]) if len(again) else None
