"""Predicting a vector from those around it in the same snapshot."""

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
import scipy.ndimage
from threadpoolctl import threadpool_limits

from jaxfusion.data.axes import Axis

_MOST_PATCHES = 40_000
_RARELY_SEEN = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class Surroundings:
    """The statistics of one variable's snapshots, which outliers and gaps do not disturb.

    Attributes:
        mean: NaN under the mask, which is where hardly any snapshot has a value.
        rms: zero under the mask, and where nothing varies.
        offsets: (point, axis), a small box whose first point is its centre.
        covariance: that of the scaled fluctuations in the box.
    """

    mean: np.ndarray
    rms: np.ndarray
    periodic: tuple[bool, ...]
    offsets: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, frames: np.ndarray, axes: Sequence[Axis]) -> "Surroundings":
        periodic = tuple(axis.period is not None for axis in axes)
        modes = ["wrap" if wraps else "reflect" for wraps in periodic]
        frames = np.where(np.isfinite(frames), frames, np.nan)
        counts = np.isfinite(frames).sum(0)
        seen = counts > _RARELY_SEEN * counts.max()

        def blurred(values: np.ndarray) -> np.ndarray:
            size = 3 if len(frames) >= 30 else 7
            total, count = (
                scipy.ndimage.uniform_filter(x.astype(float), size, mode=modes)
                for x in (np.where(seen, values, 0), seen)
            )
            return np.maximum(total, 0) / np.maximum(count, 1e-9)

        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Masks are NaN.
            distance = abs(frames - median(frames))
            plausible = np.where(distance <= 9 * blurred(median(distance)), frames, np.nan)
            plausible = np.where(np.isnan(plausible).all(0), frames, plausible)
            mean = np.where(seen, np.nanmean(plausible, 0, np.float64), np.nan)
            variance = np.nanvar(plausible, 0, np.float64)
        rms = np.where(seen & (variance > 0), np.sqrt(blurred(variance)), 0)

        reach = [min({1: 4, 2: 2, 3: 1}[len(axes)], (len(axis) - 1) // 2) for axis in axes]
        offsets = np.indices([2 * r + 1 for r in reach]).reshape(len(axes), -1).T - reach
        offsets = offsets[np.argsort(np.square(offsets).sum(1), kind="stable")]
        draft = cls(mean, rms, periodic, offsets, np.eye(len(offsets)))
        scaled = draft.scaled(plausible)
        random = np.random.default_rng(0)
        places = tuple(random.integers(size, size=_MOST_PATCHES) for size in frames.shape)
        return dataclasses.replace(draft, covariance=_covariance(draft.around(scaled, places)))

    def relearned(self, frames: np.ndarray, axes: Sequence[Axis]) -> "Surroundings":
        """The statistics of frames in which some vectors are hidden. No node becomes masked."""
        new = Surroundings.of(frames, axes)
        lost = np.isnan(new.mean) | np.isnan(self.mean)
        mean, rms = np.where(lost, self.mean, new.mean), np.where(lost, self.rms, new.rms)
        return dataclasses.replace(new, mean=mean, rms=rms)

    def scaled(self, frames: np.ndarray) -> np.ndarray:
        """The fluctuations over their rms, and NaN where there are none."""
        rms = np.where(self.rms > 0, self.rms, np.nan).astype(frames.dtype)
        return (
            np.where(np.isfinite(frames), frames, np.nan) - self.mean.astype(frames.dtype)
        ) / rms

    def around(self, scaled: np.ndarray, places: tuple[np.ndarray, ...]) -> np.ndarray:
        """The box (place, point) around places (frame, *node), with NaN beyond the grid."""
        frame, *nodes = places
        inside, indices = np.ones((len(frame), len(self.offsets)), bool), []
        for node, offsets, size, wraps in zip(
            nodes, self.offsets.T, scaled.shape[1:], self.periodic, strict=True
        ):
            index = node[:, None] + offsets
            inside &= wraps | ((index >= 0) & (index < size))
            indices.append(index % size)
        return np.where(inside, scaled[frame[:, None], *indices], np.nan)

    def predict(self, boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The estimate of each box's centre from its other points, and its variance."""
        known = np.isfinite(boxes) & (np.arange(boxes.shape[1]) > 0)
        codes = known @ (1 << np.arange(known.shape[1]))
        _, first, pattern = np.unique(codes, return_index=True, return_inverse=True)
        targets = known[first] * self.covariance[0]
        weights = self._solve(known[first], targets)
        variances = self.covariance[0, 0] - (weights * targets).sum(1)
        return (weights[pattern] * np.where(known, boxes, 0)).sum(1), variances[pattern]

    def roughness(self, boxes: np.ndarray) -> np.ndarray:
        """How much more than usual each box varies, its centre aside, as a ratio of variances."""
        known = np.isfinite(boxes) & (np.arange(boxes.shape[1]) > 0)
        values = np.where(known, boxes, 0)
        return (values * self._solve(known, values)).sum(1) / np.maximum(known.sum(1), 1)

    def _solve(self, known: np.ndarray, targets: np.ndarray) -> np.ndarray:
        both = known[:, :, None] & known[:, None]
        systems = np.where(both, self.covariance, np.eye(known.shape[1]))
        return np.linalg.solve(systems, targets[..., None])[..., 0]


def median(frames: np.ndarray) -> np.ndarray:
    """The median over the first axis, ignoring NaN. It is far faster than `np.nanmedian`."""
    middle = np.maximum(np.isfinite(frames).sum(0, keepdims=True) - 1, 0) / 2
    ordered = np.sort(frames, 0)
    low, high = (
        np.take_along_axis(ordered, f(middle).astype(int), 0)[0] for f in (np.floor, np.ceil)
    )
    return (low + high) / 2


def _covariance(boxes: np.ndarray) -> np.ndarray:
    """The covariance of whole boxes, less the roughest few, which may hold an outlier."""
    whole = boxes[np.isfinite(boxes).all(1)].astype(np.float64)
    size = boxes.shape[1]
    if len(whole) < 10 * size:
        whole = np.nan_to_num(boxes[np.isfinite(boxes[:, 0])]).astype(np.float64)
    covariance, kept = np.eye(size), whole
    with threadpool_limits(1, "blas"):  # For products so thin, threads mostly wait for each other.
        for _ in range(3 if len(whole) > size else 0):
            covariance = kept.T @ kept / len(kept) + 1e-5 * np.eye(size)
            distance = np.einsum("bp,bp->b", whole @ np.linalg.inv(covariance), whole)
            kept = whole[distance <= np.quantile(distance, 0.88)]
    return covariance
