"""How far patterns move across the grid between pairs of fields, in nodes.

`LaggedCorrelation` finds a shift of any length, as PIV itself does. `optical_flow` finds a shift of
under a pattern's length at every node. Neither needs names or units, so both serve any quantity
that the flow carries, and give the speed of its patterns, which near a wall is not the mean flow's.
"""

from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage

_LEAST_OVERLAP = 0.3
"""A shift is tried only if it keeps this share of a region on the grid."""
_LEAST_CORRELATION = 0.25
"""A lower peak, after the allowance for chance, is not taken for a pattern that has moved."""
_WINDOW = 2.0
"""The standard deviation, in nodes, of the window over which optical flow is fitted."""


class LaggedCorrelation:
    """The correlation between pairs of fields at every whole shift, pooled over the pairs.

    Args:
        earlier: (pair, variable, *space), fluctuations of about unit variance, and zero in a mask.
        later: the same, one lag later.
        seen: (*space), false in a mask.
        periodic: for each axis, whether it wraps round.
    """

    def __init__(
        self, earlier: np.ndarray, later: np.ndarray, seen: np.ndarray, periodic: Sequence[bool]
    ) -> None:
        self._sizes = [
            size if wraps else scipy.fft.next_fast_len(2 * size - 1, real=True)
            for size, wraps in zip(seen.shape, periodic, strict=True)
        ]
        lines = (scipy.fft.fftfreq(size, 1 / size).round() for size in self._sizes)
        self._shifts = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, seen.ndim)
        self._earlier = np.ascontiguousarray(earlier)
        self._squares = np.square(self._earlier).sum(1).mean(0)
        self._later, self._seen, self._energy = (
            scipy.fft.rfftn(x, self._sizes) for x in (later, seen, np.square(later).sum(1).mean(0))
        )

    def peak(
        self, region: np.ndarray, independent_values: float, near: np.ndarray | None = None
    ) -> tuple[np.ndarray, float] | None:
        """Find the shift that best matches a region of the earlier fields with the later ones.

        Args:
            region: a mask over the grid.
            independent_values: roughly how many one field has in the region.
            near: a rough shift (axis,). Only shifts within half of its length of it are then tried,
                so that one wave of a periodic pattern is not taken for the next.

        Returns:
            The shift (axis,) and the correlation there, or None if no peak stands above chance.
        """
        correlations, overlap = self._correlations(region)
        values = len(self._earlier) * np.maximum(overlap, _LEAST_OVERLAP) * independent_values
        errors = (1 - np.minimum(correlations**2, 1)) / np.sqrt(values)
        # The greatest of n chance correlations is about √(2 log n) standard errors, and a shift of
        # d nodes has some d² shorter rivals.
        distances = np.linalg.norm(self._shifts - (0 if near is None else near), axis=1)
        least = np.nan_to_num(correlations - errors * np.sqrt(2 * np.log(2 + distances**2)), nan=-1)
        if near is not None:
            least[distances > 2 + np.linalg.norm(near) / 2] = -1
        best = int(np.argmax(least))
        if least[best] <= _LEAST_CORRELATION:
            return None
        # That allowance chooses among peaks, but also pulls a broad one towards short shifts.
        summit = self._summit(np.where(least > -1, correlations, -1), best)
        if correlations[summit] > correlations[best] + errors[best]:
            best = summit
        return self._shifts[best], float(correlations[best])

    def _summit(self, heights: np.ndarray, start: int) -> int:
        """Climb from one shift to the nearest local maximum."""
        beside = np.flatnonzero(abs(self._shifts - self._shifts[start]).max(1) <= 1)
        highest = int(beside[heights[beside].argmax()])
        return self._summit(heights, highest) if heights[highest] > heights[start] else start

    def _correlations(self, region: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the correlation at each shift, and the share of the region that stays in view."""

        def summed(values: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
            product = scipy.fft.rfftn(values * region, self._sizes).conj() * spectrum
            product = product.reshape(-1, *self._seen.shape).sum(0)
            return scipy.fft.irfftn(product, self._sizes).ravel()

        ones = np.ones(region.shape, np.float32)
        overlap = summed(ones, self._seen) / region.sum()
        energy = summed(self._squares, self._seen) * summed(ones, self._energy)
        energy = np.where((overlap > _LEAST_OVERLAP) & (energy > 0), energy, np.nan)
        return summed(self._earlier, self._later) / len(self._earlier) / np.sqrt(energy), overlap


def optical_flow(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Fit later − earlier = −shift · ∇z in a window around each node (Lucas and Kanade 1981).

    Args:
        earlier: (pair, variable, *space).
        later: the same, a short time later.

    Returns:
        The shift (axis, *space). It is damped towards zero along a direction with no gradient.
    """
    middle, shape = (earlier + later) / 2, earlier.shape[2:]
    slopes = [
        np.gradient(middle, axis=2 + axis) if size > 1 else np.zeros_like(middle)
        for axis, size in enumerate(shape)
    ]

    def local_mean(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        product = np.einsum("pv...,pv...->...", left, right).astype(np.float64)
        return scipy.ndimage.gaussian_filter(product, _WINDOW).ravel()

    normal = np.array([[local_mean(a, b) for a in slopes] for b in slopes]).T
    right = np.array([local_mean(slope, earlier - later) for slope in slopes]).T
    traces = np.trace(normal, axis1=1, axis2=2)
    normal += (0.01 * traces + 1e-4 * traces.mean() + 1e-30)[:, None, None] * np.eye(len(shape))
    return np.linalg.solve(normal, right[..., None])[..., 0].T.reshape(-1, *shape)
