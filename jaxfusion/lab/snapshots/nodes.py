"""Placing the rows of a table on the nodes of a grid, in whatever order they come."""

import dataclasses
import math
from collections.abc import Callable, Mapping

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import ON_NODE, Axis

ROUNDING = 1e-4
"""The most by which two roundings of a number to five digits differ, as a share of it."""


@dataclasses.dataclass(frozen=True)
class Nodes:
    """A grid, and where on it each row of a table lies.

    Attributes:
        axes: those with more than one node.
        plane: the others.
        flat: each row's index in the flattened grid.
        coordinates: each row's coordinates, by axis name.
    """

    axes: tuple[Axis, ...]
    plane: tuple[Axis, ...]
    flat: np.ndarray
    coordinates: Mapping[str, np.ndarray]

    def scatter(self, column: np.ndarray) -> np.ndarray:
        """Return a column as one frame (1, *space), with NaN at the nodes that have no row."""
        frame = np.full((1, *map(len, self.axes)), np.nan, column.dtype)
        frame.reshape(-1)[self.flat] = column
        return frame

    def pointer(self, at: Callable[[int], str]) -> Callable[[str | None, float], str]:
        """How a message points to the first row with a coordinate, or else to the last row."""
        return lambda axis, value: at(
            int(np.argmin(abs(self.coordinates[axis] - value))) if axis else -1
        )


def find_nodes(
    coordinates: Mapping[str, np.ndarray], units: Mapping[str, str], at: Callable[[int], str]
) -> Nodes:
    """Find the grid that rows lie on. `at` says how a message points to a row."""
    for name, values in coordinates.items():
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise InputError(f"{at(row)}{name} is missing. Give every vector its coordinates.")
    lines = [np.unique(values, return_inverse=True) for values in coordinates.values()]
    rows = len(lines[0][1])
    if math.prod(len(line) for line, _ in lines) != rows:
        lines = [_merged(line, index) for line, index in lines]
    shape = [len(line) for line, _ in lines]
    indices = [index for _, index in lines]
    if math.prod(shape) > 4 * rows:
        raise InputError(
            f"{at(0)}{rows} rows do not fill a rectangular grid: they have {shape} distinct values "
            f"of {', '.join(coordinates)}. Name the coordinates, as in --column x=NAME, or "
            "interpolate the vectors on a grid."
        )
    flat = np.ravel_multi_index(indices, shape)
    _check_rows(flat, indices, shape, at)
    axes = [
        Axis(name, line, units.get(name, ""))
        for name, (line, _) in zip(coordinates, lines, strict=True)
    ]
    return Nodes(
        tuple(axis for axis in axes if len(axis) > 1),
        tuple(axis for axis in axes if len(axis) == 1),
        flat,
        coordinates,
    )


def _merged(line: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Make one node of coordinates that differ only in their rounding."""
    gaps = np.diff(line)
    apart = gaps > min(1.01 * ROUNDING * abs(line).max(), 0.05 * gaps.max(initial=0))
    node = np.concatenate([[0], np.cumsum(apart)])[index]
    return np.bincount(node, line[index]) / np.bincount(node), node


def _check_rows(
    flat: np.ndarray, indices: list[np.ndarray], shape: list[int], at: Callable[[int], str]
) -> None:
    counts = np.bincount(flat, minlength=math.prod(shape))
    if counts.max() > 1:
        row = np.setdiff1d(np.arange(len(flat)), np.unique(flat, return_index=True)[1])[0]
        raise InputError(
            f"{at(int(row))}these coordinates come a second time. If the file holds several frames "
            "or planes, name their column, as in --column t=NAME or --column z=NAME."
        )
    if counts.min() == 1:
        return
    # Some programs leave out masked vectors. Only a cut leaves out just those that would be last.
    varying = [number for number, size in enumerate(shape) if size > 1]
    slowest = min(varying, key=lambda number: np.count_nonzero(np.diff(indices[number])))
    absent = np.unravel_index(np.flatnonzero(counts == 0), shape)
    if (absent[slowest] == indices[slowest][-1]).all():
        raise InputError(
            f"{at(-1)}the frame is cut off, with {len(absent[0])} vectors missing from its last "
            "grid line. Export it again, or leave the file out."
        )
    for number in varying:
        rows_on_line = np.bincount(indices[number])[indices[number]]
        if rows_on_line.min() == 1 and len(absent[0]) == counts.size // shape[number]:
            raise InputError(
                f"{at(int(np.argmin(rows_on_line)))}this vector lies off the grid of the others. "
                "Correct its coordinates."
            )


def unrounded(nodes: np.ndarray) -> np.ndarray:
    """Return the even axis that `nodes` are a rounding of, if five digits are too few for it."""
    numbers = np.arange(len(nodes))
    step, first = np.polyfit(numbers, nodes, 1)
    error = abs(nodes - first - step * numbers).max()
    last_digit = 10 ** (np.floor(np.log10(abs(nodes).max())) - 4)
    return first + step * numbers if ON_NODE / 4 * step < error <= 0.75 * last_digit else nodes
