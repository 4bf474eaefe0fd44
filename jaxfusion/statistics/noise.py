"""The variance of the white noise in a stack of fields."""

import math

import numpy as np

from jaxfusion.statistics.subsets import affordable, spread

_ORDER = 6
"""Differences of this order keep white noise, and little of a resolved flow."""
QUANTILE = 0.25
"""Fine structure adds to the differences, so the noise is read at this quantile of the nodes."""


def white_noise(fields: np.ndarray) -> float:
    """Return the noise variance of fields (time, *space), which are NaN under a mask.

    It is taken along the smoothest axis, and is 0 if no axis has enough nodes to tell.
    """
    some, levels = fields[spread(len(fields), affordable(64, fields[0].size, 4))], []
    for axis in np.flatnonzero(np.array(fields.shape[1:]) > _ORDER):
        squares = np.square(np.diff(some, _ORDER, axis + 1)).mean(0)
        if np.isfinite(squares).any():
            levels.append(np.nanquantile(squares, QUANTILE) / math.comb(2 * _ORDER, _ORDER))
    return float(min(levels, default=0.0))
