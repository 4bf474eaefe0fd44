"""Local averages of a field, on a coarser grid of cells, and the way back to the nodes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.data.axes import Axis

_MOST_CELLS = 96
"""Along one axis. It bounds the cost of the dense matrices."""


@pytree(tag="jaxfusion.Cells")
class Cells:
    """Two matrices for each space axis. Both maps take NumPy arrays or JAX ones.

    Attributes:
        averages: (cell, node), Gaussians of about one cell's width.
        spreads: (node, cell), linear interpolation.
    """

    averages: tuple[Array, ...]
    spreads: tuple[Array, ...]

    @classmethod
    def of(cls, axes: Sequence[Axis], widths: Sequence[float]) -> "Cells":
        """Cells of about so many nodes along each axis. An infinite width gives one cell."""
        pairs = [_matrices(axis, width) for axis, width in zip(axes, widths, strict=True)]
        return cls(*zip(*pairs, strict=True))

    def average(self, values: Any) -> Any:
        """From (time, *space) to (time, *cells)."""
        return _along_axes(self.averages, values)

    def spread(self, values: Any) -> Any:
        """From (time, *cells) to (time, *space)."""
        return _along_axes(self.spreads, values)

    @property
    def centres(self) -> np.ndarray:
        """(cell, axis), in nodes."""
        lines = [np.argmax(average, 1) for average in self.averages]
        return np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, len(lines))


def _matrices(axis: Axis, width: float) -> tuple[np.ndarray, np.ndarray]:
    size, period = len(axis), len(axis) if axis.period else None
    width = max(width, size / _MOST_CELLS)
    count, nodes = max(1, round(size / width)), np.arange(size)
    centres = (np.arange(count) + 0.5) * size / count - 0.5
    distances = abs(nodes - centres[:, None])
    distances = np.minimum(distances, size - distances) if period else distances
    weights = np.where(distances < 3 * width, np.exp(-0.5 * (distances / width) ** 2), 0)
    spread = np.stack([np.interp(nodes, centres, unit, period=period) for unit in np.eye(count)], 1)
    return (weights / weights.sum(1, keepdims=True)).astype("f4"), spread.astype("f4")


def _along_axes(matrices: Sequence[Array], values: Any) -> Any:
    """A product over the first space axis puts its result last, so a full turn keeps the order."""
    xp = values.__array_namespace__()
    for matrix in matrices:
        values = xp.tensordot(values, xp.asarray(matrix, dtype=values.dtype), axes=((1,), (1,)))
    return values
