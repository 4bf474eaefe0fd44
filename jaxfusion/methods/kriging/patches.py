"""Small sets of measured points whose sample covariance a region's kernel must explain."""

import collections
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxfusion.methods.kriging.neighbours import Points, Sensors
from jaxfusion.methods.kriging.training_set import TrainingSet

_POINTS = 224
"""The size of a patch of one variable."""
_MOST_SHIFTS = 60
_MOST_PATCHES = 3
_WIRES = 5


class Patch(NamedTuple):
    """Points, their sample covariance (point, point), and the number of samples behind it."""

    points: Points
    moments: np.ndarray
    samples: int


def wires_near(sensors: Sensors, region: np.ndarray) -> np.ndarray:
    """The wires whose nearest node is in a region, which is a mask over the grid."""
    return sensors.useful[
        region.ravel()[sensors.tiling.flat(sensors.nearest_nodes[sensors.useful])]
    ]


def region_patches(training: TrainingSet, region: np.ndarray, drift: np.ndarray) -> list[Patch]:
    """Patches around a region's probes, which hold mixed lags, or else of its snapshots alone."""
    sensors, pattern = training.sensors, training.pattern
    size = round(_POINTS * len(sensors.seen) ** 0.5)
    shift, still = drift * pattern.length, np.zeros(len(drift))
    dot = (1,) * len(drift)

    def pair(origin: np.ndarray, swaths: list[np.ndarray], count: int) -> list[Points]:
        return [
            sensors.in_snapshot(origin, offsets, frame, frame * pattern.length, count)
            for frame, offsets in enumerate(swaths)
        ]

    def around_probes(origins: np.ndarray) -> Iterator[Points]:
        swaths = [sensors.swath(dot, still, end)[0] for end in (-shift, shift)]
        wires = min(len(sensors.useful), _WIRES * len(set(sensors.wire_variable)))
        wires = max(1, min(wires, size // (2 * len(pattern.knots))))
        for origin in origins:
            probes = sensors.in_probes(origin, dot, 2, pattern.knots, wires)
            yield Points.join([*pair(origin, swaths, (size - len(probes)) // 2), probes])

    def in_snapshots(origins: np.ndarray) -> Iterator[Points]:
        swaths = [sensors.swath(dot, end, end)[0] for end in (-shift / 2, shift / 2)]
        for origin in origins:
            yield Points.join(pair(origin, swaths, size // 2))

    def spread(origins: np.ndarray, most: int) -> np.ndarray:
        return origins[np.random.default_rng(0).permutation(len(origins))[:most]]

    probes = np.unique(sensors.nearest_nodes[wires_near(sensors, region)], axis=0)
    mixed = _pooled(training, around_probes(spread(probes, _MOST_SHIFTS)))
    plain = _pooled(training, in_snapshots(spread(np.argwhere(region), _MOST_SHIFTS)))
    if mixed and mixed[0].samples >= 0.5 * len(probes[:_MOST_SHIFTS]) * training.columns.shape[1]:
        mixed = mixed[:1]
    return [patch for patch in (*mixed, plain[0]) if len(patch.points)]


def _pooled(training: TrainingSet, candidates: Iterable[Points]) -> list[Patch]:
    """Pool the patches that are shifts of one another, and keep the commonest."""
    groups = collections.defaultdict(list)
    for points in candidates:
        groups[points.geometry].append(points)
    patches = []
    for group in sorted(groups.values(), key=len, reverse=True)[:_MOST_PATCHES]:
        real = group[0].row >= 0
        samples = np.hstack([training.columns[points.row[real]] for points in group])
        count = samples.shape[1]
        patches.append(Patch(group[0][real], samples @ samples.T / count, count))
    return patches
