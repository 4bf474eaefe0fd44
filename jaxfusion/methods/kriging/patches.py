"""Small sets of measured points whose sample covariance a region's kernel must explain."""

import collections
from collections.abc import Iterable, Iterator

import numpy as np

from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.methods.kriging.neighbours import Points
from jaxfusion.methods.kriging.training_set import TrainingSet, wires_within

_POINTS = 224
"""The size of a patch of one variable."""
_MOST_SHIFTS = 60
_MOST_PATCHES = 3
_WIRES = 5

Patch = tuple[Points, np.ndarray, int]
"""Points, their sample covariance, and the number of samples behind it."""


@pytree
class Patches:
    """A region's patches, padded so that all regions have the same shapes.

    Attributes:
        lags: (1 + axes, lag), the distinct lags between the points of a patch.
        entry: (patch, point, point), where each covariance is in the kernel's flattened values.
        noise: (patch, point), the same for the noise.
        real: (patch, point), false for padding.
        moments: (patch, point, point), the sample covariances.
        weights: (patch,), which sum to one.
        values: roughly how many independent values the patches hold.
    """

    lags: Array
    entry: Array
    noise: Array
    real: Array
    moments: Array
    weights: Array
    values: Array


def region_patches(examples: TrainingSet, region: np.ndarray, drift: np.ndarray) -> list[Patch]:
    """Patches around a region's probes, which hold mixed lags, or else of its snapshots alone."""
    sensors, pattern = examples.sensors, examples.pattern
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
            yield Points.join([*pair(origin, swaths, (size - len(probes)) // 2), probes]).padded(
                size
            )

    def in_snapshots(origins: np.ndarray) -> Iterator[Points]:
        swaths = [sensors.swath(dot, end, end)[0] for end in (-shift / 2, shift / 2)]
        for origin in origins:
            yield Points.join(pair(origin, swaths, size // 2)).padded(size)

    def spread(origins: np.ndarray, most: int) -> np.ndarray:
        return origins[np.random.default_rng(0).permutation(len(origins))[:most]]

    probes = np.unique(
        sensors.wire_nodes[wires_within(sensors, region)].round().astype(int), axis=0
    )
    mixed = _pooled(examples, around_probes(spread(probes, _MOST_SHIFTS)))
    plain = _pooled(examples, in_snapshots(spread(np.argwhere(region), _MOST_SHIFTS)))
    if mixed and mixed[0][2] >= 0.5 * len(probes[:_MOST_SHIFTS]) * examples.columns.shape[1]:
        mixed = mixed[:1]
    return [*mixed, plain[0]]


def _pooled(examples: TrainingSet, candidates: Iterable[Points]) -> list[Patch]:
    """Pool the patches that are shifts of one another, and keep the commonest."""
    groups = collections.defaultdict(list)
    for points in candidates:
        groups[points.geometry].append(points)
    patches = []
    for group in sorted(groups.values(), key=len, reverse=True)[:_MOST_PATCHES]:
        samples = np.hstack([examples.columns[points.row] for points in group]).astype(np.float64)
        patches.append((group[0], samples @ samples.T / samples.shape[1], samples.shape[1]))
    return patches


def stacked(regions: list[list[Patch]], variables: int) -> Iterator[Patches]:
    """Turn each region's patches into arrays of the same shapes, so that one compilation serves."""
    count = max(map(len, regions))
    regions = [own + [(*own[0][:2], 0)] * (count - len(own)) for own in regions]
    tables = [_distinct_lags(np.stack([points.places for points, *_ in own])) for own in regions]
    longest = -(-max(len(lags) for lags, _ in tables) // 1024) * 1024
    for own, (lags, index) in zip(regions, tables, strict=True):
        variable, sensor, row = (
            np.stack([getattr(points, key) for points, *_ in own])
            for key in ("variable", "sensor", "row")
        )
        # Shifted patches overlap, so their samples are far from independent.
        weights = np.sqrt([samples for *_, samples in own])
        yield Patches(
            np.pad(lags, ((0, longest - len(lags)), (0, 0))).T,
            (variable[:, :, None] * variables + variable[:, None]) * longest + index,
            sensor * variables + variable,
            row >= 0,
            np.stack([moments for _, moments, _ in own]),
            weights / weights.sum(),
            np.asarray(weights @ (row >= 0).sum(1)),
        )


def _distinct_lags(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct lags (lag, 1 + axes) within patches, and the one of each pair of points."""
    lags = (places[:, :, None] - places[:, None]).reshape(-1, places.shape[-1])
    key = np.zeros(len(lags), np.int64)
    for column in lags.T:
        _, code = np.unique(column.round(6), return_inverse=True)
        key = key * (code.max() + 1) + code
    _, first, index = np.unique(key, return_index=True, return_inverse=True)
    return lags[first], index.reshape(len(places), places.shape[1], -1).astype(np.int32)
