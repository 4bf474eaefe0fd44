"""What every reader of snapshots yields."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import Axis


def _nowhere(axis: str | None, value: float) -> str:
    return ""


@dataclasses.dataclass(frozen=True)
class Frames:
    """A run of snapshots from one file, on rising axes in the order x, y, z.

    Attributes:
        values: an array (frame, *space) for each component.
        units: those of each component.
        plane: the axes that have one node only, and so are not among `axes`.
        times: the frames' own times, in seconds.
        numbers: the frames' own numbers.
        where: how a message points to a coordinate on an axis, or to the frame's end.
    """

    values: dict[str, np.ndarray]
    units: dict[str, str]
    axes: tuple[Axis, ...]
    plane: tuple[Axis, ...]
    times: np.ndarray | None = None
    numbers: np.ndarray | None = None
    where: Callable[[str | None, float], str] = _nowhere

    def __post_init__(self) -> None:
        if not self.axes:
            raise InputError(
                f"{self.where(None, 0)}the frame has one vector only. "
                "It is cut off, or not a snapshot: check the file."
            )

    def __len__(self) -> int:
        return len(next(iter(self.values.values())))
