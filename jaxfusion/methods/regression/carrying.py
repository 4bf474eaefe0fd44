"""Carrying a field along the flow, and the temporal correlation along its path."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.axes import Axis
from jaxfusion.statistics.advection import optical_flow

SHAPES = (0.1, 0.3, 1.0)
"""The roundness of a residual: from that of one with many scales, to that of a smooth one."""
_CUT = 0.01
"""A correlation is lowered by this much, so that it ends."""


@pytree(tag="jaxfusion.regression.Fade")
class TemporalCorrelation:
    """A correlation in time that is smooth at 0, falls to 1/e in `time`, and ends at `horizon`.

    It is exponential if `roundness` is 0, and tends to a Gaussian as that grows.
    """

    time: float = static()
    roundness: float = static()

    @classmethod
    def through(
        cls, lags: np.ndarray, correlations: np.ndarray, shapes: Sequence[float] = SHAPES
    ) -> Self:
        """Return the best fit to some values, NaN aside, with a roundness in `shapes`."""
        times = np.geomspace(lags[0] / 3, 4 * lags[-1], 80)
        candidates = [cls(float(time), roundness) for time in times for roundness in shapes]
        return min(candidates, key=lambda each: np.nansum((each(lags) - correlations) ** 2))

    @property
    def horizon(self) -> float:
        """A lag beyond which it is 0."""
        return -math.log(_CUT) * self.time

    def __call__(self, lag: np.ndarray) -> np.ndarray:
        rise = np.hypot(lag / self.time, self.roundness) - self.roundness
        value = np.exp(-rise / (math.hypot(1, self.roundness) - self.roundness))
        return np.maximum(value - _CUT, 0) / (1 - _CUT)

    def weights(self, lags: np.ndarray) -> np.ndarray:
        """The posterior mean's weights on two snapshots, given the lags (instant, 2) from them."""
        return np.stack(pair_weights(self(lags).T, self(lags[:, 0] - lags[:, 1])), 1)


def pair_weights(own: Any, between: Any) -> tuple[Any, Any]:
    """Return the posterior mean's weights on two data of unit variance, in NumPy or JAX.

    Args:
        own: the correlation of each datum with the output.
        between: the correlation of the two data.
    """
    determinant = between.__array_namespace__().maximum(1 - between**2, 1e-6)
    return (own[0] - between * own[1]) / determinant, (own[1] - between * own[0]) / determinant


@pytree(tag="jaxfusion.regression.Convection")
class Convection:
    """The steady velocity (axis, node) at which patterns cross the grid, in nodes per unit time."""

    velocity: Array
    shape: tuple[int, ...] = static()
    periodic: tuple[bool, ...] = static()

    @classmethod
    def between(
        cls, before: np.ndarray, after: np.ndarray, lag: float, axes: Sequence[Axis]
    ) -> Self:
        """Return the optical flow of pairs of fields (pair, node, variable), `lag` apart."""
        shape, periodic = tuple(map(len, axes)), tuple(axis.period is not None for axis in axes)
        pairs = (x.swapaxes(1, 2).reshape(len(x), -1, *shape) for x in (before, after))
        shift = optical_flow(*pairs).reshape(len(shape), -1)
        return cls((shift / lag).astype(np.float32), shape, periodic)

    def carry(self, fields: Any, rows: Any, lags: Any) -> tuple[Any, Any]:
        """Move fields downstream, by linear interpolation, in NumPy or JAX.

        Args:
            fields: (field, node, variable).
            rows: the fields to move, in an array of any shape (...).
            lags: how long each is carried for, (...). It may be negative.

        Returns:
            The moved fields (..., node, variable), and a weight (..., node, 1) that falls
            from 1 to 0 where they come from outside the grid. The edge's values stand in there.
        """
        xp = fields.__array_namespace__()
        sides, inside = [], 1.0
        for axis, (place, outside) in enumerate(self._origins(lags)):
            size, stride = self.shape[axis], math.prod(self.shape[axis + 1 :])
            low = xp.floor(place)
            share, low = (place - low)[..., None], xp.minimum(low.astype("int32"), size - 1)
            high = xp.where(low == size - 1, 0, low + 1)
            sides.append([(low * stride, 1 - share), (high * stride, share)])
            inside = inside * xp.maximum(1 - outside / 2, 0)[..., None]
        moved = 0.0
        for corner in itertools.product(*sides):
            nodes, shares = zip(*corner, strict=True)
            moved = moved + math.prod(shares) * fields[rows[..., None], sum(nodes)]
        return moved, inside

    def kept_variance(self, neighbours: Any, lags: Any) -> Any:
        """The share (..., node, variable) of a field's variance that `carry` keeps.

        `neighbours` is the field's correlation (axis, variable) between adjacent nodes.
        """
        shares = ((place % 1)[..., None] for place, _ in self._origins(lags))
        return math.prod(1 - 2 * f * (1 - f) * (1 - neighbours[n]) for n, f in enumerate(shares))

    def _origins(self, lags: Any) -> list[tuple[Any, Any]]:
        """Along each axis, where each node's fluid was, and how far outside the grid that is."""
        xp, origins = lags.__array_namespace__(), []
        for axis, size in enumerate(self.shape):
            nodes = xp.indices(self.shape, lags.dtype)[axis].ravel()
            place = nodes - lags[..., None] * self.velocity[axis]
            if self.periodic[axis]:
                origins.append((xp.minimum(place % size, size - 1e-3), xp.zeros_like(place)))
            else:
                held = xp.clip(place, 0, size - 1)
                origins.append((held, abs(place - held)))
        return origins
