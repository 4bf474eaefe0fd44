"""Finding spurious vectors. A vector is judged, and replaced, with all its components.

A median test (Westerweel and Scarano 2005) names suspects. Each is then compared with its kriging
estimate from the neighbours that are not suspect, which clears the flow's own peaks and fronts.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxfusion.cleaning.surroundings import Surroundings, median
from jaxfusion.data.axes import Axis

Frames = Sequence[np.ndarray]
"""An array (snapshot, *space) for each component."""


@dataclasses.dataclass(frozen=True)
class Limits:
    """How far off a vector must be to count as spurious.

    Attributes:
        jump: in units of the local rms.
        contrast: over the median deviation of its nearest neighbours.
        surprise: over the error of its estimate, which is larger where the flow is rough.
    """

    jump: float
    contrast: float
    surprise: float


_RARE = Limits(jump=4.0, contrast=2.0, surprise=12.0)
"""For a record with hardly any spurious vectors. No event of a real flow should pass these."""
_PLAIN = Limits(jump=1.0, contrast=2.0, surprise=12.0)
_COMMON_SHARE = 2e-4
"""If more than this share of the vectors passes the `_PLAIN` limits, spurious ones are common."""
_COUNTED, _FEWEST_COUNTED = 100_000, 32
"""That share is taken of at least so many vectors and snapshots, if the sample has them."""
_COMMON = Limits(jump=0.3, contrast=1.0, surprise=5.0)
"""A mild outlier is then likely to be spurious, and a real one loses little if it is replaced."""
_BEYOND_DOUBT = 8.0
"""A vector that is off by this many times the local rms is spurious however rough the flow."""
_ABSURD_RMS, _ABSURD_MEAN = 100.0, 10.0
"""No flow strays by so many times its largest rms plus so many times its usual mean."""


def survey(
    sample: Frames, components: list[Surroundings], axes: Sequence[Axis]
) -> tuple[list[Surroundings], Limits]:
    """Choose the limits. If spurious vectors are common, learn the statistics without them."""

    def found(limits: Limits, every: int = 1) -> np.ndarray:
        scaled = [own.scaled(x[::every]) for own, x in zip(components, sample, strict=True)]
        return spurious(scaled, components, limits)

    every = max(1, min(sample[0].size // _COUNTED, len(sample[0]) // _FEWEST_COUNTED))
    plain = found(_PLAIN, every)
    allowed = _COMMON_SHARE * plain.size
    if plain.sum() <= allowed + 3 * np.sqrt(allowed):  # A small count has its own scatter.
        return components, _RARE
    for limits in (dataclasses.replace(_PLAIN, surprise=0.0), _COMMON):
        hidden = found(limits)
        components = [
            own.relearned(np.where(hidden, np.nan, frames), axes)
            for own, frames in zip(components, sample, strict=True)
        ]
    return components, _COMMON


def spurious(scaled: Frames, components: Sequence[Surroundings], limits: Limits) -> np.ndarray:
    """Where the vectors are spurious, given each component's `Surroundings.scaled` values."""
    absurd = np.any([_absurd(*pair) for pair in zip(scaled, components, strict=True)], 0)
    if absurd.any():
        scaled = [np.where(absurd, np.nan, values) for values in scaled]
    pairs = list(zip(scaled, components, strict=True))
    found = np.any([_suspects(values, own, limits) for values, own in pairs], 0)
    # The second round has the help of the neighbours that the first has cleared.
    for _ in range(2 if limits.surprise else 0):
        at = places(found)
        surprise, far, certain = np.zeros(len(at[0])), False, False
        for values, own in pairs:
            boxes = own.around(np.where(found, np.nan, values), at)
            estimate, variance = own.predict(boxes)
            miss = np.nan_to_num(abs(values[at] - estimate))
            surprise += miss**2 / (variance * np.maximum(own.roughness(boxes), 0.5))
            far, certain = far | (miss > limits.jump), certain | (miss > _BEYOND_DOUBT)
        found[at] = certain | (far & (surprise > limits.surprise**2))
        if limits is not _COMMON:
            break
    return found | absurd


def places(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """As `np.nonzero`, which is many times slower on a sparse mask of several axes."""
    return np.unravel_index(np.flatnonzero(mask), mask.shape)


def _absurd(scaled: np.ndarray, surroundings: Surroundings) -> np.ndarray:
    """Find values like a fill of −9999, whose patches would outvote a median test."""
    mean, rms = surroundings.mean, surroundings.rms
    limit = _ABSURD_RMS * rms.max() + _ABSURD_MEAN * np.nanmedian(abs(mean))
    return abs(scaled) > limit / np.where(rms > 0, rms, np.nan)


def _suspects(scaled: np.ndarray, surroundings: Surroundings, limits: Limits) -> np.ndarray:
    """The median test of one component."""
    found = np.zeros(scaled.shape, bool)
    nearest = abs(surroundings.offsets).max(1) <= (2 if scaled.ndim == 2 else 1)
    nearest[0] = False
    if not nearest.any():
        return found
    # Cheap and generous: only a vector far from the mean of its neighbours is looked at closely.
    rms, known = surroundings.rms, np.isfinite(scaled)
    least = np.full(rms.shape, limits.jump, "f4")
    if limits is _COMMON:  # Where the flow is calm, so mild a jump would be its noise.
        least *= np.maximum(1, np.sqrt(np.square(rms).mean()) / np.where(rms > 0, rms, np.inf))
    total, count = _box_sums(np.where(known, scaled, 0)), _box_sums(known.astype("u1"))
    at = places(abs(scaled * count - total) > 0.4 * least * count)
    neighbours = surroundings.around(scaled, at)[:, nearest].T
    middle = median(neighbours)
    spread = median(abs(neighbours - middle))
    found[at] = abs(scaled[at] - middle) > np.maximum(least[at[1:]], limits.contrast * spread)
    return found


def _box_sums(frames: np.ndarray) -> np.ndarray:
    """Sum over three nodes along each axis of space. The node at an edge counts twice."""
    for axis in range(1, frames.ndim):
        rows = np.moveaxis(frames, axis, 0)
        sums = rows.copy("K")
        sums[1:] += rows[:-1]
        sums[:-1] += rows[1:]
        sums[0] += rows[0]
        sums[-1] += rows[-1]
        frames = np.moveaxis(sums, 0, axis)
    return frames
