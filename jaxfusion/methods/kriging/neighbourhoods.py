"""Which inputs each tile has, and which tiles are alike enough to share their weights."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxfusion.methods.kriging.neighbours import FIELD, Points, Sensors
from jaxfusion.methods.kriging.tiles import probe_spacing
from jaxfusion.methods.kriging.timing import Pattern

_HALO = 1.5
"""A tile reads the bounding snapshots this many nodes around it, and further where thinned."""
_MOST_NODES = 520
_MOST_PROBE_VALUES = 640
_WEIGHT_BYTES = 800 * 2**20
"""Neighbourhoods shrink, as far as they can, to keep all the weights within this."""


@dataclasses.dataclass(frozen=True)
class Layout:
    """The tiles under one pattern. Those of one region with like neighbours are of one kind.

    Attributes:
        outputs: any tile's points, as (node, variable, knot).
        inputs: each tile's points.
        tapped: the points that each tile's filter reads, if there is a filter.
        kind: each tile's kind.
        examples: one tile of each kind.
        sizes: how many inputs come from each snapshot, and from each probe time.
    """

    pattern: Pattern
    outputs: Points
    inputs: list[Points]
    tapped: list[Points]
    kind: np.ndarray
    examples: list[int]
    sizes: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int, int]:
        """That of the weights."""
        return len(self.examples), len(self.outputs), sum(self.sizes)


def lay_out(
    sensors: Sensors,
    regions: np.ndarray,
    drifts: np.ndarray,
    patterns: Sequence[Pattern],
    taps: tuple[float, ...],
) -> list[Layout]:
    """Lay out each pattern, and last the filter if there are `taps`."""
    tiling = sensors.tiling
    wires = _wire_count(sensors, len(taps))
    tapped = [sensors.in_probes(at, tiling.box, 0, taps, wires) for at in tiling.corners if taps]
    patterns = [*patterns, *([Pattern((0.0,), (), taps)] if taps else [])]
    for share in (1, 0.7, 0.4, 0):
        layouts = [_layout(sensors, regions, drifts, p, tapped, share) for p in patterns]
        if 4 * sum(np.prod(layout.shape) for layout in layouts) <= _WEIGHT_BYTES:
            break
    return layouts


def _layout(
    sensors: Sensors,
    regions: np.ndarray,
    drifts: np.ndarray,
    pattern: Pattern,
    tapped: list[Points],
    share: float,
) -> Layout:
    tiling, variables = sensors.tiling, len(sensors.seen)
    swaths, counts = [], []
    for frame, lag in enumerate(pattern.snapshots):
        outer = frame in (0, 3)
        paths = [
            sensors.swath(tiling.box, v * lag, v * (lag - pattern.length), outer) for v in drifts
        ]
        swaths.append([offsets for offsets, _ in paths])
        fewest, most = (
            min(_MOST_NODES // (6 if outer else 1), max((far <= halo).sum() for _, far in paths))
            for halo in (_HALO / 2, _HALO)
        )
        counts.append(min(round(fewest + share * (most - fewest)) * variables, sensors.seen.size))
    wires = _wire_count(sensors, len(pattern.probes))

    inputs, kind = [], []
    kinds: dict[tuple[int, bytes, bytes], tuple[int, int]] = {}
    for tile, (corner, region) in enumerate(zip(tiling.corners, regions, strict=True)):
        parts = [
            sensors.in_snapshot(corner, swaths[frame][region], frame, lag, counts[frame])
            for frame, lag in enumerate(pattern.snapshots)
        ]
        parts.append(sensors.in_probes(corner, tiling.box, len(parts), pattern.probes, wires))
        inputs.append(Points.join(parts))
        key = region, inputs[-1].geometry, tapped[tile].geometry if tapped else b""
        kind.append(kinds.setdefault(key, (len(kinds), tile))[0])

    node, variable, knot = np.indices((len(tiling.offsets), variables, len(pattern.knots))).reshape(
        3, -1
    )
    places = np.column_stack([np.array(pattern.knots)[knot], tiling.offsets[node]])
    outputs = Points(places, variable, np.full(len(node), FIELD), np.zeros(len(node), int))
    sizes = (*counts, *[wires] * len(pattern.probes))
    examples = [tile for _, tile in kinds.values()]
    return Layout(pattern, outputs, inputs, tapped, np.array(kind), examples, sizes)


def _wire_count(sensors: Sensors, times: int) -> int:
    """The wires in a tile and one spacing around it, as far as the budget goes."""
    spacing = max(1.0, probe_spacing(sensors.wire_nodes))
    around = np.prod([(width - 1) / spacing + 3 for width in sensors.tiling.box if width > 1])
    each = len(set(sensors.wire_variable))
    count = min(round(around) * each, max(16 * each, _MOST_PROBE_VALUES // max(1, times)))
    return min(count, len(sensors.useful))
