"""Snapshots whose components and coordinates have a file each, such as U.mat, V.mat and X.mat."""

import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.lab.binary.arrays import Array
from jaxfusion.lab.binary.containers import open_arrays
from jaxfusion.lab.names import COMPONENTS, SPACE, role_of, split_units
from jaxfusion.lab.opening import format_of, read_text, reading
from jaxfusion.lab.snapshots.numbering import numbers_in, pattern_of, role_in_name
from jaxfusion.lab.text.cells import as_number, filled
from jaxfusion.lab.text.dialects import find_tables
from jaxfusion.lab.text.tables import Table

_MOST_PARTS = 12
"""Files that are named in more ways than this are not taken for the parts of one record."""


def grouped(files: Sequence[Path]) -> list[list[Path]]:
    """Group the files that hold parts of the same frames. Most often each file stands alone.

    Files that are named alike make a series. Series are parts of one record if no two of them hold
    the same component. A lone file without a component, such as X.mat, serves every frame.
    """
    series: dict[tuple[str, str], list[Path]] = {}
    for file in files:
        series.setdefault((pattern_of(file.parent), pattern_of(file)), []).append(file)
    alone = [[file] for file in files]
    if not 1 < len(series) <= _MOST_PARTS:
        return alone
    parts = [(sorted(own, key=numbers_in), _components(own[0])) for own in series.values()]
    held = [name for _, components in parts for name in components or ()]
    if not held or len(set(held)) < len(held) or any(own is None for _, own in parts):
        return alone
    shared = [own[0] for own, components in parts if len(own) == 1 and not components]
    runs = [own for own, components in parts if len(own) > 1 or components]
    numbers = [[numbers_in(Path(file.name)) for file in own] for own in runs]
    for own, counted in zip(runs, numbers, strict=True):
        if len(own) != len(runs[0]) or (len(own) > 1 and counted != numbers[0]):
            raise InputError(
                f"the {len(own)} files such as {own[0]} are not numbered as the {len(runs[0])} "
                f"such as {runs[0][0]} are. Give a file of each component for every frame."
            )
    return [[*together, *shared] for together in zip(*runs, strict=True)]


@contextlib.contextmanager
def open_parts(files: Sequence[Path]) -> Iterator[list[Array]]:
    """Give the arrays of several files as those of one. Coordinates may come in each of them."""
    with contextlib.ExitStack() as stack:
        arrays: list[Array] = []
        for file in files:
            with reading(file):
                earlier = {role_of(array.leaf): array for array in arrays}
                for array in stack.enter_context(_open_part(file)):
                    role = role_of(array.leaf)
                    if role not in (*SPACE, "t", "frame") or role not in earlier:
                        arrays.append(array)
                    elif not np.array_equal(array.read(), earlier[role].read()):
                        raise InputError(
                            f"its {array.name!r} is not that of {files[0]}. "
                            "Give all components on one grid, at the same times."
                        )
        yield arrays


def is_matrix(table: Table) -> bool:
    """Whether a table without headings holds one variable on a grid, and not a row a vector."""
    if table.headings or filled(table.first_row) < 3:
        return not table.headings
    x, y = table.numbers([0, 1]).values()
    if not np.isfinite(x + y).all():
        return True
    # Coordinates may differ in their last digits.
    fewer, more = sorted(len(np.unique((a / (np.ptp(a) or 1)).round(3))) for a in (x, y))
    # On a grid, each x and each y comes several times, and together they fill most of it.
    return fewer < 2 or more == len(x) or fewer * more > 4 * len(x)


def as_arrays(table: Table, file: Path) -> list[Array]:
    """A matrix as one array, which its file names, or a table as an array for each column."""
    name = role_in_name(file) or "u"
    numeric = [at for at, cell in enumerate(table.first_row) if as_number(cell) is not None]
    if is_matrix(table):
        columns = table.numbers(range(table.filled_width()))
        return [Array.of(name, np.column_stack(list(columns.values())))]
    headings = table.headings or (("x", "y", name) if table.width == 3 else ("x", "y", "u", "v"))
    columns = table.numbers(at for at in numeric if at < len(headings) and headings[at])
    arrays = []
    for at, values in columns.items():
        name, units = split_units(headings[at])
        array = Array.of(name.replace("/", "|"), values)  # A slash would name a group.
        arrays.append(dataclasses.replace(array, attrs={"units": units}))
    return arrays


@contextlib.contextmanager
def _open_part(file: Path) -> Iterator[list[Array]]:
    """A file's arrays. One that is alone, under a name that tells nothing, takes its file's."""
    if (kind := format_of(file)) == "text":
        yield as_arrays(next(find_tables(read_text(file), file.name)), file)
        return
    with open_arrays(file, kind) as arrays:
        if len(arrays) == 1 and not role_of(arrays[0].leaf):
            arrays = [dataclasses.replace(arrays[0], name=role_in_name(file) or arrays[0].name)]
        yield arrays


def _components(file: Path) -> list[str] | None:
    """Those that a file holds, or None if it is a whole frame in text, or cannot be read."""
    try:
        with warnings.catch_warnings(action="ignore"), reading(file), _open_part(file) as arrays:
            roles = {role_of(array.leaf) for array in arrays}
    except InputError:
        return None
    held = [name for name in COMPONENTS if name in roles]
    return None if len(held) > 1 and format_of(file) == "text" else held
