"""Choosing an even sample of a record that fits in memory."""

import numpy as np


def spread(count: int, most: int) -> np.ndarray:
    """Return up to `most` evenly spread numbers below `count`."""
    kept = min(count, most)
    return ((np.arange(kept) + 0.5) * count / kept).astype(int)


def affordable(most: int, size: int, megabytes: int) -> int:
    """Return how many float32 rows of `size` values to hold: `most`, or fewer if they are large."""
    return min(most, max(16, megabytes * 2**18 // size))
