"""The filter that turns white noise into a draw from a prior, by circulant embedding."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion.kernels import Prior
from jaxfusion.methods.kriging.lattice import TimeLattice

_FARTHEST = 96
"""The kernel is read for at most so many nodes on each side of where the flow has drifted."""


def square_root_filter(prior: Prior, box: tuple[int, ...], lattice: TimeLattice) -> jax.Array:
    """Factorise the prior's spectrum in a periodic box, and cut it to `lattice.reach` in time.

    Returns:
        (variable, variable, *box, frequency), in the order of an FFT in space and a real FFT of a
        chunk in time.
    """
    length, reach = lattice.length, lattice.reach
    axes = range(-len(box) - 1, -1)
    ticks = np.arange(2 * reach)
    later = jax.lax.map(lambda lag: _periodic(prior, lag, box), ticks * lattice.step)
    window = _flat_top(ticks / (2 * reach)) * np.where(ticks, 1, 0.5)
    spectrum = jnp.fft.rfft(jnp.moveaxis(later, 0, -1) * window.astype(later.dtype), length)
    spectrum = jnp.fft.fftn(spectrum, axes=axes)
    factor = _cholesky(spectrum + spectrum.swapaxes(0, 1).conj())  # Earlier lags are transposes.

    response = jnp.fft.irfft(jnp.fft.ifftn(factor, axes=axes), length)
    window = _flat_top(np.fft.fftfreq(length, (reach + 1) / length))
    return jnp.fft.fftn(jnp.fft.rfft(response * window.astype(response.dtype)), axes=axes)


def _periodic(prior: Prior, time: jax.Array, box: tuple[int, ...]) -> jax.Array:
    """The covariance (variable, variable, *box) at a lag in time, wrapped smoothly round the box.

    A plain cut would leave a kink, whose spectrum would swamp that of the small scales.
    """
    centre = jnp.broadcast_to(prior.drift * time, len(box))
    lines, windows = [], []
    for size, middle in zip(box, centre, strict=True):
        half = min(size, 4 * _FARTHEST / 3) / 2
        line = jnp.round(middle) * (size > 1) + np.arange(-int(1.5 * half), int(1.5 * half) + 1)
        lines.append(line)
        windows.append(_falling(abs(line - middle * (size > 1)) / half - 0.5))
    lags = jnp.stack(jnp.meshgrid(time[None], *lines, indexing="ij")).reshape(1 + len(box), -1)
    values = prior(lags)
    values = values.reshape(*values.shape[:2], *map(len, lines))
    for size, line, window in zip(box, lines, windows, strict=True):
        values = jnp.moveaxis(values, 2, -1) * window
        values = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -len(line) % size)])
        values = values.reshape(*values.shape[:-1], -1, size).sum(-2)
        values = jnp.roll(values, line[0].astype(int), -1)
    return values


def _cholesky(spectrum: jax.Array) -> jax.Array:
    """Factorise (variable, variable, ...), and clip what keeps it from being semi-definite."""
    count = len(spectrum)
    factor = [[jnp.zeros_like(spectrum[0, 0])] * count for _ in range(count)]
    for row in range(count):
        left = jnp.maximum(spectrum[row, row].real, 0)
        for column in range(row):
            known = sum(factor[row][k] * factor[column][k].conj() for k in range(column))
            entry, pivot = spectrum[row, column] - known, factor[column][column].real
            least = abs(entry) / jnp.sqrt(left + 1e-20)
            factor[row][column] = entry / (jnp.maximum(pivot, least) + 1e-10)
            left = jnp.maximum(left - abs(factor[row][column]) ** 2, 0)
        factor[row][row] = jnp.sqrt(left).astype(spectrum.dtype)
    return jnp.array(factor)


def _falling(x: jax.Array) -> jax.Array:
    """A smooth step from 1 at 0 to 0 at 1. It sums to one with its mirror image."""
    x = jnp.clip(x, 0, 1)
    return 1 - x + jnp.sin(2 * np.pi * x) / (2 * np.pi)


def _flat_top(x: np.ndarray) -> jax.Array:
    """A window that is 1 out to ±1/3, and 0 from ±1."""
    return _falling(jnp.asarray(1.5 * abs(x) - 0.5))
