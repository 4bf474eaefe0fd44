"""A filter that takes the noise out of an estimated pressure, learned with no truth.

An estimate does not obey the momentum equation, and what no pressure explains of its gradient is
error. Turned by a right angle and integrated, that gives a sample n of the noise in the pressure p.
The filter is p + Σⱼ cⱼ Bⱼ p. Each Bⱼ smooths in time, or mixes a slope in time with one in space,
which smooths along the path of a moving pattern. By Stein's unbiased estimate of the risk, the
error is least where Σⱼ ⟨Bᵢ p, Bⱼ p⟩ cⱼ = −⟨Bᵢ n, n⟩. A faultless velocity is not filtered.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxfusion._support.pytrees import HIGHEST, Array, pytree
from jaxfusion.operators.derivatives import Derivative, offsets
from jaxfusion.physics.grid import Vector
from jaxfusion.physics.pressure import Pressure

REACH = 8
"""The instants on each side that the filter reads."""
POOLING_REACH = 4
"""Likewise for the average in time of a variance."""
_WIDTHS = np.array([1.0, 2.0, 3.0])
"""The standard deviations, in instants, of the Gaussians that the filter is made of."""
_MOST_NOISE = 8.0
"""The noise may have so many times the sample's variance: a harmonic error leaves no residual."""
_ALL_NOISE = 0.4
"""Many combinations of the filters pass only noise. The sample's variance is scaled until it is the
whole output of this share of them, and in none is it taken as more than the whole."""
_MOST_POINTS = 2**18
_RIDGE = 1e-4
"""Without it, large coefficients that cancel on one wave would fail to at the ends of a run."""


@pytree
class TimeFilters:
    """The weights of `Derivative`s along time, for the instants of one window.

    Attributes:
        basis: (2, width, offset, instant), for each Gaussian less the identity, and for its slope.
        pooling: (offset, instant), for an average that has no negative weight.
    """

    basis: Array
    pooling: Array

    @classmethod
    def of(cls, pauses: np.ndarray) -> "TimeFilters":
        """Work them out from whether a pause follows each instant but the last."""
        runs = np.r_[0, np.cumsum(pauses)]
        own = np.arange(len(runs))
        first, last = np.searchsorted(runs, runs), np.searchsorted(runs, runs, "right") - 1
        lags = np.arange(-REACH, REACH + 1)
        # Beyond the end e of a run, p(e + τ) is taken as 2 p(e) − p(e − τ), which keeps a trend.
        wanted = own + lags[:, None]
        ends = np.clip(wanted, first, last)
        mirrored = np.clip(2 * ends - wanted, first, last)
        reads = 2.0 * (ends - own == lags[:, None, None]) - (mirrored - own == lags[:, None, None])
        gaussians = np.exp(-0.5 * (lags / _WIDTHS[:, None]) ** 2)
        gaussians /= gaussians.sum(1, keepdims=True)
        basis = np.einsum("kwl,oli->kwoi", np.stack([gaussians, lags * gaussians]), reads)

        near = offsets(POOLING_REACH)[:, None]
        pooling = np.exp(-0.5 * (2 * near / POOLING_REACH) ** 2)
        pooling = pooling * ((first <= own + near) & (own + near <= last))
        return cls(np.delete(basis, REACH, 2), pooling / (1 + pooling.sum(0)))

    def pooled(self, values: jax.Array) -> jax.Array:
        """Average (time, ...) over nearby instants."""
        return values + _along_time(self.pooling, values)


def _along_time(weights: Array, values: jax.Array) -> jax.Array:
    shaped = weights.reshape(*weights.shape, *[1] * (values.ndim - 1))
    return Derivative(shaped, None, np.array(True), -values.ndim, False, values.shape).apply(values)


def smoothed(
    pressure: Pressure, values: jax.Array, coefficients: Array, filters: TimeFilters
) -> jax.Array:
    """Filter a pressure (time, *space), given c (1 + direction, width)."""
    return pressure.integrator.levelled(values + _change(pressure, values, coefficients, filters))


def _change(
    pressure: Pressure, values: jax.Array, coefficients: Array, filters: TimeFilters
) -> jax.Array:
    """Σⱼ cⱼ Bⱼ p."""

    def filtered(row: Array, basis: Array) -> jax.Array:
        return _along_time(jnp.tensordot(row, basis, 1, precision=HIGHEST), values)

    slopes = zip(pressure.grid.slopes, coefficients[1:], strict=True)
    moving = sum(slope.apply(filtered(row, filters.basis[1])) for slope, row in slopes)
    return filtered(coefficients[0], filters.basis[0]) + moving


def learn_smoothing(pressure: Pressure, velocity: Vector, rate: Derivative) -> np.ndarray:
    """Return c (1 + direction, width), from an estimate (time, *space) at even instants."""
    shape, count = (1 + len(velocity), len(_WIDTHS)), len(velocity[0])
    if count < 4 * REACH:
        return np.zeros(shape)
    valid = np.flatnonzero(pressure.grid.valid)
    nodes = np.random.default_rng(0).permutation(valid)[: _MOST_POINTS // count]
    filters = TimeFilters.of(np.zeros(count - 1, bool))
    found = np.array(_responses(pressure, velocity, rate, filters, nodes), np.float64)
    found = found[:, :, REACH:-REACH]
    found -= found.mean(2, keepdims=True)
    found -= found.mean(3, keepdims=True)
    (_, *whole), (noise, *of_noise) = found.reshape(*found.shape[:2], -1)
    sizes = np.linalg.norm(whole, axis=1, keepdims=True)
    if not sizes.any():
        return np.zeros(shape)
    sizes = np.where(sizes > 0, sizes, np.inf)
    whole, of_noise = whole / sizes, of_noise / sizes
    gram = whole @ whole.T + _RIDGE * np.eye(len(sizes))
    # In these combinations of the filters, the outputs of p are uncorrelated, as are those of n.
    shares, combinations = scipy.linalg.eigh(of_noise @ of_noise.T, gram)
    ceilings = 1 / np.maximum(shares, 1 / _MOST_NOISE)
    scales = np.minimum(ceilings, np.quantile(ceilings, _ALL_NOISE))
    found = -combinations @ (scales * (combinations.T @ (of_noise @ noise)))
    return (found / sizes[:, 0]).reshape(shape)


@jax.jit
def _responses(
    pressure: Pressure, velocity: Vector, rate: Derivative, filters: TimeFilters, nodes: jax.Array
) -> jax.Array:
    """p and each Bⱼ p, then the same of n, at some nodes: (2, 1 + j, time, node)."""
    gradient = pressure.gradient(velocity, [rate.apply(part) for part in velocity])
    values = pressure.integrator(gradient)
    (first, second, *others), _ = pressure.integrator.unexplained(gradient, values)
    noise = pressure.integrator([-second, first, *map(jnp.zeros_like, others)])
    terms = (1 + len(velocity)) * len(_WIDTHS)
    units = jnp.eye(terms, dtype=values.dtype).reshape(terms, -1, len(_WIDTHS))

    def at_nodes(field: jax.Array) -> jax.Array:
        return field.reshape(len(field), -1)[:, nodes]

    def responses(field: jax.Array) -> jax.Array:
        each = jax.lax.map(lambda unit: at_nodes(_change(pressure, field, unit, filters)), units)
        return jnp.concatenate([at_nodes(field)[None], each])

    return jax.lax.map(responses, jnp.stack([values, noise]))
