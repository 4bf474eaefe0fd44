"""Small sets of measured points, whose samples a region's kernel must explain."""

import collections
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxfusion.gp.local.points import SNAPSHOT, Points
from jaxfusion.methods.kriging.training_set import TrainingSet

_POINTS = 224
"""The size of a patch of one variable. It grows as the root of the number of variables."""
_MOST_PLACES = 60
_MOST_MIXED = 3
"""Probes off a lattice each have their own geometry, so a region then takes several patches."""
_WIRES = 5
"""How many wires of each variable a patch reads."""


class Patch(NamedTuple):
    """Points of one geometry, and all the places where the training set has that geometry.

    Attributes:
        points: padded to the one size that all patches have.
        rows: (place, point), their rows in the training set's columns.
    """

    points: Points
    rows: np.ndarray

    @property
    def sources(self) -> np.ndarray:
        """(point,), a number that the points of one snapshot, or of one probe, share."""
        places, in_snapshot = self.points.places, self.points.sensor[:, None] == SNAPSHOT
        keys = np.where(in_snapshot == (np.arange(places.shape[1]) == 0), places, np.inf)
        return np.unique(keys, axis=0, return_inverse=True)[1].ravel()

    def samples(self, training: TrainingSet) -> np.ndarray:
        """Return the values (point, sample), at every place and in every interval."""
        return training.columns[self.rows.T].reshape(len(self.points), -1)

    def moments(self, training: TrainingSet) -> np.ndarray:
        """Return the mean of y yᵀ (point, point) over the samples y."""
        samples = self.samples(training)
        return samples @ samples.T / samples.shape[1]


def region_patches(training: TrainingSet, region: np.ndarray, drift: np.ndarray) -> list[Patch]:
    """Return patches around a region's probes, and last one of its snapshots alone.

    Only the former hold lags in both space and time that are shorter than a period. All follow the
    drift from one snapshot to the next.
    """
    layout, pattern = training.layout, training.pattern
    size, point = round(_POINTS * len(layout.seen) ** 0.5), (1,) * len(drift)
    shift = drift * pattern.length
    wires = min(_WIRES * len(set(layout.wire_variable)), max(1, size // (2 * len(pattern.knots))))

    def patch(origin: np.ndarray, paths: list[np.ndarray], probes: list[Points]) -> Points:
        count = (size - sum(map(len, probes))) // 2
        snapshots = [
            layout.in_snapshot(origin, offsets, frame, frame * pattern.length, count)
            for frame, offsets in enumerate(paths)
        ]
        return Points.join([*snapshots, *probes]).padded(size)

    paths = [layout.swath(point, 0 * shift, end)[0] for end in (-shift, shift)]
    at_probes = _some(np.unique(layout.nearest_nodes[layout.wires_near(region)], axis=0))
    mixed = _pooled(
        patch(origin, paths, [layout.in_probes(origin, point, 2, pattern.knots, wires)])
        for origin in at_probes
    )
    on_lattice = mixed and 2 * len(mixed[0].rows) >= len(at_probes)
    paths = [layout.swath(point, end, end)[0] for end in (-shift / 2, shift / 2)]
    plain = _pooled(patch(origin, paths, []) for origin in _some(np.argwhere(region)))
    return [*mixed[: 1 if on_lattice else _MOST_MIXED], plain[0]]


def _some(origins: np.ndarray) -> np.ndarray:
    return np.random.default_rng(0).permutation(origins)[:_MOST_PLACES]


def _pooled(candidates: Iterable[Points]) -> list[Patch]:
    """Pool the candidates that are shifts of one another, and put the commonest first."""
    groups = collections.defaultdict(list)
    for points in candidates:
        groups[points.geometry].append(points)
    ranked = sorted(groups.values(), key=len, reverse=True)
    return [Patch(group[0], np.stack([points.row for points in group])) for group in ranked]
