"""The velocity at which the flow crosses the grid, which learning needs as a start."""

from typing import NamedTuple

import numpy as np

from jaxfusion.methods.kriging.training_set import TrainingSet
from jaxfusion.statistics.advection import LaggedCorrelation

_FEWEST_INTERVALS, _MOST_VALUES = 32, 2**20
"""A small grid has few independent values in a region, so it pools more pairs of snapshots."""
_LEAST_EXPLAINED = 0.3
"""The share of the probes' change that advection must explain for its speed to count."""


class Drift(NamedTuple):
    """The motion of a region's flow.

    Attributes:
        velocity: (axis,), in nodes a period.
        correlation: that of successive snapshots along it, or zero if they are not alike.
    """

    velocity: np.ndarray
    correlation: float


class DriftFinder:
    """Finds the drift of any region.

    Snapshots that are close in time give it well, but may take one wave for the next. Probes give
    it roughly, however rare the snapshots are.
    """

    def __init__(self, training: TrainingSet) -> None:
        count, tiling = training.columns.shape[1], training.layout.tiling
        most = max(_FEWEST_INTERVALS, _MOST_VALUES // training.layout.seen.size)
        chosen = np.linspace(0, count - 1, min(count, most)).astype(int)
        earlier, later = np.moveaxis(training.frames[..., chosen], -1, 1)
        seen = np.reshape(training.layout.seen.any(0), tiling.shape)
        self._training = training
        self._correlation = LaggedCorrelation(earlier, later, seen, tiling.periodic)

    def __call__(self, region: np.ndarray) -> Drift:
        """Return the drift in a region, which is a mask over the grid."""
        training, rough = self._training, _shift_at_probes(self._training, region)
        peak = self._correlation.peak(region, training.independent_values(region), rough)
        shift, correlation = peak or (np.zeros(region.ndim) if rough is None else rough, 0.0)
        return Drift(shift / training.pattern.length, correlation)


def _shift_at_probes(training: TrainingSet, region: np.ndarray) -> np.ndarray | None:
    """Fit ∂z/∂t = −c · ∇z at the probes, and return c times an interval if that explains much."""
    layout, knots = training.layout, training.pattern.knots
    wires = layout.wires_near(region)
    if not len(wires):
        return None
    nodes = np.round(layout.wire_nodes[wires]).astype(int)
    steps = np.eye(nodes.shape[1], dtype=int)[:, None]
    ahead, behind = (layout.tiling.flat(nodes + sign * steps) for sign in (1, -1))
    frames, variable = (
        training.frames.reshape(2, *layout.seen.shape, -1),
        layout.wire_variable[wires],
    )
    slopes = (frames[:, variable, ahead] - frames[:, variable, behind]) / 2
    slopes = (slopes * ((ahead >= 0) & (behind >= 0))[..., None]).swapaxes(0, 1)
    slopes = slopes.reshape(len(slopes), -1).T
    probes = training.probes[:, wires]
    rates = (probes[[1, -1]] - probes[[0, -2]]).ravel() * knots[-1] / knots[1]
    shift = np.linalg.lstsq(-slopes, rates)[0]
    explained = np.square(slopes @ shift).sum() / max(np.square(rates).sum(), 1e-30)
    return shift if explained > _LEAST_EXPLAINED + 8 / len(rates) else None
