"""Wiener filters that keep the snapshots' white noise out of the estimate.

Each has the gain 1 − n / P, where P is the mean square of what it filters and n that of the noise.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.fft
import scipy.ndimage

_NEIGHBOURHOOD = 2.0
"""A mode's mean square at a node is taken over a Gaussian of so many nodes."""


def denoised_modes(modes: np.ndarray, noise: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Damp each mode where it is no larger than its noise, as in a calm stream.

    Args:
        modes: (mode, node × variable).
        noise: the variance (mode, variable) that the snapshots' noise leaves in each.
        shape: that of the grid.
    """
    grid = modes.reshape(len(modes), *shape, -1)
    power = scipy.ndimage.gaussian_filter(grid**2, _NEIGHBOURHOOD, axes=_space(grid), truncate=2)
    noise = noise.reshape(len(modes), *[1] * len(shape), -1)
    return (grid * _gain(power, noise)).reshape(modes.shape)


def spectral_share(fields: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the gain at each wavenumber, for fields (field, *space, variable) with some noise."""
    return _gain(
        np.square(scipy.fft.dctn(fields, axes=_space(fields), norm="ortho")).mean(0), noise
    )


def cosine_filtered(fields: Any, gain: Any) -> Any:
    """Multiply the cosine transform of NumPy or JAX fields (field, *space, variable) by a gain."""
    fft: Any = scipy.fft if isinstance(fields, np.ndarray) else jax.scipy.fft
    for axis in _space(fields):
        fields = fft.dct(fields, axis=axis, norm="ortho")
    fields = fields * gain
    for axis in _space(fields):
        fields = fft.idct(fields, axis=axis, norm="ortho")
    return fields


def _gain(power: np.ndarray, noise: np.ndarray) -> np.ndarray:
    return np.maximum(1 - noise / (power + 1e-30), 0).astype(np.float32)


def _space(fields: Any) -> range:
    return range(1, fields.ndim - 1)
