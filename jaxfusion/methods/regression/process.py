"""The Gaussian processes from the inputs to the modes' coefficients: their kernel and posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array, pytree, static

_SAME_HISTORY = 3e-3
"""Histories are the same if their squared distance is within this share of their mean square."""
NEIGHBOURS = 3
"""A history's distance from the training set is taken from so many of the nearest. That from the
nearest alone has a kink wherever another takes its place, which realisations show as fast noise."""


@pytree(tag="jaxfusion.regression.Kernel")
class HistoryKernel:
    """k(a, b) = 1 + linear aᵀWb + 1 / (1 + (a − b)ᵀW(a − b)), with W = diag(relevance).

    The last term is the rational quadratic kernel, with automatic relevance determination
    (Rasmussen and Williams 2006, sections 4.2 and 5.1). Leading axes of the fields, as for several
    regions, lead the results too.
    """

    relevance: Array
    linear: Array

    def __call__(self, left: Any, right: Any) -> tuple[Any, Any]:
        """Return the kernel and the squared distance (left, right) of NumPy or JAX rows."""
        inner = (left * self.relevance[..., None, :]) @ right.T
        own, other = (self.relevance @ (rows**2).T for rows in (left, right))
        squares = own[..., None] + other[..., None, :] - 2 * inner
        squares = squares.__array_namespace__().maximum(squares, 0)
        return 1 + self.linear[..., None, None] * inner + 1 / (1 + squares), squares


def squared_distance(squares: np.ndarray) -> np.ndarray:
    """Return the harmonic mean of the least few squared distances along the last axis."""
    return NEIGHBOURS / (1 / (np.sort(squares)[..., :NEIGHBOURS] + 1e-12)).sum(-1)


class Nearest(NamedTuple):
    """The training histories nearest to each instant's, nearest first: (instant, region, rank).

    There are two more than `Processes.neighbours`, so that any two can be left out.
    """

    squared_distances: jax.Array
    snapshots: jax.Array

    def apart_from(self, skipped: Array) -> jax.Array:
        """Return the `squared_distance` (instant, region), without some snapshots (instant, 2)."""
        counted = (self.snapshots[..., None] != skipped[:, None, None]).all(-1)
        neighbours = counted.shape[-1] - 2
        counted &= counted.cumsum(-1) <= neighbours
        return neighbours / (counted / (self.squared_distances + 1e-12)).sum(-1)


@pytree(tag="jaxfusion.regression.Processes")
class Processes:
    """The posterior means of one process for each region, which add up to the coefficients.

    Attributes:
        inputs: those of the training snapshots, or of a subset, (snapshot, input).
        kernels: the regions' kernels, stacked along a first axis.
        weights: (region, snapshot, mode).
        neighbours: from how many of the nearest histories a distance is taken.
    """

    inputs: Array
    kernels: HistoryKernel
    weights: Array
    neighbours: int = static(default=1)

    def __call__(self, inputs: jax.Array, trust: jax.Array) -> tuple[jax.Array, Nearest]:
        """Return the coefficients (instant, mode), and the nearest training histories.

        Args:
            inputs: (instant, input).
            trust: a factor (instant, region) on each region's part.
        """
        covariance, squares = self.kernels(inputs, self.inputs)
        coefficients = jnp.einsum("rts,rsm->tm", covariance * trust.T[..., None], self.weights)
        # One row for each instant and region lets XLA use its fast selection on a CPU.
        rows = squares.swapaxes(0, 1).reshape(-1, len(self.inputs))
        lacking = max(0, self.neighbours + 2 - len(self.inputs))
        rows = jnp.pad(-rows, [(0, 0), (0, lacking)], constant_values=-jnp.inf)
        least, numbers = jax.lax.top_k(rows, self.neighbours + 2)
        shape = len(inputs), len(squares), -1
        return coefficients, Nearest(-least.reshape(shape), numbers.reshape(shape))

    def recognise(self, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the training snapshot nearest to each input, and 1 if it is that one, else 0."""
        norms = (self.inputs**2).sum(1)
        nearest = (norms - 2 * inputs @ self.inputs.T).argmin(1)
        distance = ((inputs - self.inputs[nearest]) ** 2).sum(1) / (norms.mean() + 1e-12)
        return nearest, jnp.exp(-((distance / _SAME_HISTORY) ** 2))
