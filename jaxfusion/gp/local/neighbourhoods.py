"""Which inputs each tile has, and which tiles are alike enough to share their weights."""

import dataclasses
import functools
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from jaxfusion.gp.local.points import FIELD, Layout, Points
from jaxfusion.gp.local.regions import Regions
from jaxfusion.gp.local.tiles import probe_spacing
from jaxfusion.gp.local.weights import Pattern

_HALO = 1.5
"""A tile reads the bounding snapshots this many nodes around it, and further where thinned."""
_MOST_NODES = 520
_MOST_PROBE_VALUES = 640
"""The most nodes of one snapshot, and the most samples of the probes, that a tile reads."""
_WEIGHT_BYTES = 800 * 2**20
"""Neighbourhoods shrink, as far as they can, to keep all the weights within this."""


@dataclasses.dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """The inputs and outputs of all the tiles, for one pattern of times.

    Tiles of one region whose inputs are shifts of one another are of one *kind*, and share weights.

    Where many kinds differ only in their probes, the inputs are taken in two stages: first the
    snapshots, whose weights those kinds share, and then the probes.

    Attributes:
        outputs: any tile's points, as (node, variable, knot).
        inputs: each tile's points.
        tapped: the points that each tile's filter reads, if there is a filter.
        sizes: how many inputs come from each snapshot, and from each probe time.
        first: how many of the inputs the first stage takes. It may be all of them.
        first_kind: each tile's kind by those inputs.
        kind: each tile's kind by all its inputs.
    """

    pattern: Pattern
    outputs: Points
    inputs: list[Points]
    tapped: list[Points]
    sizes: tuple[int, ...]
    first: int
    first_kind: np.ndarray
    kind: np.ndarray

    @functools.cached_property
    def representatives(self) -> np.ndarray:
        """One tile of each kind."""
        return np.unique(self.kind, return_index=True)[1]

    @property
    def second(self) -> int:
        """How many of the inputs the second stage takes."""
        return sum(self.sizes) - self.first

    @property
    def weight_count(self) -> int:
        outputs = len(self.outputs)
        shared = (self.first_kind.max() + 1) * outputs * self.first
        return int(shared + (self.kind.max() + 1) * self.second * (outputs + self.first))


def choose_neighbourhoods(
    layout: Layout,
    regions: Regions,
    patterns: Sequence[Pattern],
    taps: tuple[float, ...] = (),
) -> list[Neighbourhoods]:
    """Return the neighbourhoods of each pattern, and last the filter's if there are `taps`."""
    tiling = layout.tiling
    wires = wire_count(layout, len(taps))
    tapped = [layout.in_probes(at, tiling.box, 0, taps, wires) for at in tiling.corners if taps]
    patterns = [*patterns, *([Pattern((0.0,), (), taps)] if taps else [])]
    for share in (1, 0.7, 0.4, 0):
        chosen = [_chosen(layout, regions, p, tapped, share) for p in patterns]
        if 4 * sum(own.weight_count for own in chosen) <= _WEIGHT_BYTES:
            break
    return chosen


def _chosen(
    layout: Layout,
    regions: Regions,
    pattern: Pattern,
    tapped: list[Points],
    share: float,
) -> Neighbourhoods:
    tiling, variables = layout.tiling, len(layout.seen)
    swaths, counts = [], []
    for frame, lag in enumerate(pattern.snapshots):
        outer = frame in (0, 3)
        paths = [
            layout.swath(tiling.box, v * lag, v * (lag - pattern.length), outer)
            for v in regions.drifts
        ]
        swaths.append([offsets for offsets, _ in paths])
        fewest, most = (
            min(_MOST_NODES // (6 if outer else 1), max((far <= halo).sum() for _, far in paths))
            for halo in (_HALO / 2, _HALO)
        )
        counts.append(min(round(fewest + share * (most - fewest)) * variables, layout.seen.size))
    wires = wire_count(layout, len(pattern.probes))
    sizes, first = (*counts, *[wires] * len(pattern.probes)), sum(counts)

    inputs, keys = [], []
    for tile, (corner, region) in enumerate(zip(tiling.corners, regions.of_tile, strict=True)):
        parts = [
            layout.in_snapshot(corner, swaths[frame][region], frame, lag, counts[frame])
            for frame, lag in enumerate(pattern.snapshots)
        ]
        parts.append(layout.in_probes(corner, tiling.box, len(parts), pattern.probes, wires))
        inputs.append(points := Points.join(parts))
        keys.append((region, points[:first].geometry, tapped[tile].geometry if tapped else b""))
    first_kind = _numbered(keys)
    kind = _numbered(zip(first_kind, (points[first:].geometry for points in inputs), strict=True))
    if not first or 2 * (first_kind.max() + 1) > kind.max() + 1:
        first, first_kind = sum(sizes), kind

    shape = len(tiling.offsets), variables, len(pattern.knots)
    node, variable, knot = np.indices(shape).reshape(3, -1)
    places = np.column_stack([np.array(pattern.knots)[knot], tiling.offsets[node]])
    outputs = Points(places, variable, np.full(len(node), FIELD), np.zeros(len(node), int))
    return Neighbourhoods(pattern, outputs, inputs, tapped, sizes, first, first_kind, kind)


def _numbered(keys: Iterable[Hashable]) -> np.ndarray:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def wire_count(layout: Layout, times: int) -> int:
    """Count the wires in a tile and one spacing around it, up to a budget for so many times."""
    spacing = max(1.0, probe_spacing(layout.wire_nodes))
    around = np.prod([(width - 1) / spacing + 3 for width in layout.tiling.box if width > 1])
    each = len(set(layout.wire_variable))
    count = min(round(around) * each, max(16 * each, _MOST_PROBE_VALUES // max(1, times)))
    return min(count, len(layout.useful))
