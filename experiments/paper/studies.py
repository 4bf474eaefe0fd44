"""The flows that the paper's cases run on, and where each is scored."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path

import numpy as np

import jaxfusion as jf
from experiments.paper.published import RATIOS

Region = Mapping[str, tuple[float, float]]

OUTER = {"y": (0.25, 1.75)}


@dataclasses.dataclass(frozen=True)
class Study:
    """One variable of a resolved flow.

    Attributes:
        region: where the mean error is taken.
        near: the maximum error is taken in the row of cells nearest to this.
        loss_region: where the energy loss is taken.
        ratios: the space ratio and the time ratio, by case.
        beside_paper: whether the paper's values are for this flow and variable.
        degree: of the splines that split the scales.
    """

    truth: jf.Field
    region: Region
    near: Mapping[str, float]
    loss_region: Region
    homogeneous: tuple[str, ...]
    ratios: Mapping[int, tuple[int, int]] = dataclasses.field(default_factory=RATIOS.copy)
    beside_paper: bool = False
    degree: int = 5

    @property
    def variable(self) -> str:
        return next(iter(self.truth.values))


def cross_plane(folder: Path) -> Study:
    """The paper's set-up: u on a plane across the channel, from wall to wall."""
    truth = load_variable(folder / "channel_cross.h5", "u")
    centre = {"y": 1.0}
    return Study(truth, OUTER, centre, nearest_nodes(truth, centre), ("z",), beside_paper=True)


def half_channel(path: Path, variable: str) -> Study:
    """A plane that ends at y = 1. A spline fits too well at its end, so Δκ is taken at 0.75."""
    truth = load_variable(path, variable)
    return Study(truth, OUTER, {"y": 1.0}, nearest_nodes(truth, {"y": 0.75}), ("z",))


def sample() -> Study:
    """The sample has every second node, so it can match the paper's even space ratios."""
    ratios = {case: (space // 2, time) for case, (space, time) in RATIOS.items() if space % 2 == 0}
    return dataclasses.replace(
        half_channel(jf.sample_path(), "u"), ratios=ratios, beside_paper=True
    )


def own_field(
    path: Path,
    variable: str | None,
    region: Region,
    near: Mapping[str, float],
    homogeneous: tuple[str, ...],
) -> Study:
    truth = load_variable(path, variable)
    # A bad axis or region is an error here. Later it would pass for a method's refusal.
    jf.score(truth, truth, region=region, homogeneous=[*homogeneous, *near])
    return Study(truth, region, near, {**region, **nearest_nodes(truth, near)}, homogeneous)


def load_variable(path: Path, variable: str | None) -> jf.Field:
    field = jf.load(path)
    if not isinstance(field, jf.Field):
        raise jf.InputError(f"{path}: it is not a field. Give a flow resolved in space and time.")
    variable = variable or next(iter(field.values))
    if variable not in field.values:
        raise jf.InputError(f"{path}: it has no {variable!r}. Choose from {list(field.values)}.")
    return dataclasses.replace(field, values={variable: field.values[variable]})


def nearest_nodes(field: jf.Field, near: Mapping[str, float]) -> Region:
    """The region that holds only the node nearest to a coordinate, along each axis named."""
    return {
        axis.name: (node, node)
        for axis in field.axes
        if axis.name in near
        for node in [axis.coordinates[np.argmin(abs(axis.coordinates - near[axis.name]))]]
    }
