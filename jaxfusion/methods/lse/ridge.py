"""Ridge regression with an intercept, B = (YᵀY + λI)⁻¹ YᵀX, on samples that are read in blocks.

The fit runs on the host in float64, because YᵀY squares the condition number of the wires.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import HIGHEST, Array, pytree
from jaxfusion.data.blocks import LazyRecord, Record, aligned_empty, cut, instant_bytes

FOLDS = 10
_PART_BYTES = 8 * 2**20

_RELATIVE_PENALTIES = np.logspace(-8, 1, 37)
"""The values of λ to try, over the trace of YᵀY, so that the choice does not depend on units."""


@pytree(tag="jaxfusion.Ridge")
class Ridge:
    """x = output_mean + (y − input_mean) B, where B is the product of the `factors`."""

    input_mean: Array
    factors: tuple[Array, ...]
    output_mean: Array
    penalty: float

    def __call__(self, inputs: jax.Array) -> jax.Array:
        values = inputs - jnp.asarray(self.input_mean, inputs.dtype)
        for factor in self.factors:
            values = jnp.matmul(values, jnp.asarray(factor, inputs.dtype), precision=HIGHEST)
        return values + jnp.asarray(self.output_mean, inputs.dtype)


@dataclasses.dataclass(frozen=True)
class Products:
    """YᵀY and YᵀX, of centred samples."""

    gram: np.ndarray
    cross: np.ndarray


@dataclasses.dataclass(frozen=True)
class Sums:
    """[1 Y]ᵀ[1 Y] and [1 Y]ᵀX. The column of ones keeps the count and the means."""

    gram: np.ndarray
    cross: np.ndarray

    @classmethod
    def over(cls, inputs: Record, outputs: Record, samples: range) -> "Sums":
        size = 1 + inputs.shape[1]
        gram, cross = np.zeros((size, size)), np.zeros((size, outputs.shape[1]))
        for run in cut(len(samples), 4 * instant_bytes([inputs, outputs])):
            block = slice(samples.start + run.start, samples.start + run.stop)
            design = np.insert(inputs[block], 0, 1, axis=1)
            gram += design.T @ design
            fields = outputs[block]
            for nodes in _node_runs(cross):
                cross[:, nodes] += design.T @ fields[:, nodes]
        return cls(gram, cross)

    def at(self, nodes: slice) -> "Sums":
        return Sums(self.gram, self.cross[:, nodes])

    def __sub__(self, part: "Sums") -> "Sums":
        return Sums(self.gram - part.gram, self.cross - part.cross)

    @property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        return self.gram[0, 1:] / self.gram[0, 0], self.cross[0] / self.gram[0, 0]

    def about(self, input_mean: np.ndarray, output_mean: np.ndarray) -> Products:
        rows = self.gram[1:] - np.outer(input_mean, self.gram[0])
        excess = rows[:, 0]  # Σ (y − input_mean)
        shift = np.stack([input_mean, excess], 1) @ np.stack([self.cross[0], output_mean])
        return Products(rows[:, 1:] - np.outer(excess, input_mean), self.cross[1:] - shift)


def _node_runs(cross: np.ndarray) -> list[slice]:
    """Nodes are regressed independently, so a few at a time spares copies of the whole of B."""
    return cut(
        cross.shape[1], cross[:, 0].nbytes, max(_PART_BYTES, 4 * len(cross) * cross[:, 0].nbytes)
    )


def fit_ridge(
    inputs: Record, outputs: Record, penalties: np.ndarray | None, dtype: np.dtype
) -> Ridge:
    """Regress float64 outputs (Q, N) on inputs (Q, M), with the λ that cross-validation prefers.

    B is M × N, and its rank is under Q. It is kept as two factors if they are smaller, and only
    then are the samples held whole. So memory is bounded by a few copies of B, whatever Q is.
    """
    (count, wires), nodes = inputs.shape, outputs.shape[1]
    solve = _from_few_samples if count * (wires + nodes) < wires * nodes else _from_sums
    return solve(inputs, outputs, penalties, dtype)


def _from_sums(
    inputs: Record, outputs: Record, penalties: np.ndarray | None, dtype: np.dtype
) -> Ridge:
    origin = inputs[0]  # Sums about a sample lose no digits to a large mean.
    shifted = LazyRecord(lambda run: inputs[run] - origin, inputs.shape, np.float64)
    total = Sums.over(shifted, outputs, range(len(shifted)))
    penalty = _cross_validated(shifted, outputs, total, penalties)
    input_mean, output_mean = total.means
    weights = aligned_empty((inputs.shape[1], outputs.shape[1]), dtype)
    for nodes in _node_runs(total.cross):
        products = total.at(nodes).about(input_mean, output_mean[nodes])
        weights[:, nodes] = _damped_solve(products.gram, penalty, products.cross)
    return Ridge(origin + input_mean, (weights,), output_mean, penalty)


def _from_few_samples(
    inputs: Record, outputs: Record, penalties: np.ndarray | None, dtype: np.dtype
) -> Ridge:
    """B = Yᵀ (YYᵀ + λI)⁻¹ X. Errors do not change under rotation, so Q columns stand for each."""
    (input_mean, wires), (output_mean, fields) = _centred(inputs), _centred(outputs)
    kernel = wires @ wires.T
    narrow = _root(kernel), _root(fields @ fields.T)
    penalty = _cross_validated(*narrow, Sums.over(*narrow, range(len(kernel))), penalties)
    factors = _damped_solve(kernel, penalty, wires).T.astype(dtype), fields.astype(dtype)
    return Ridge(input_mean, factors, output_mean, penalty)


def _cross_validated(
    inputs: Record, outputs: Record, total: Sums, penalties: np.ndarray | None
) -> float:
    """Successive samples are correlated, so each fold is a run of time."""
    count = inputs.shape[0]
    folds = min(FOLDS, count)
    edges = [fold * (count // folds) + min(fold, count % folds) for fold in range(folds + 1)]

    def parts(held: Sums, size: int) -> Iterator[tuple[Products, Products, int]]:
        for nodes in _node_runs(total.cross):
            kept = total.at(nodes) - held.at(nodes)
            yield kept.about(*kept.means), held.at(nodes).about(*kept.means), size

    def splits() -> Iterator[tuple[Products, Products, int]]:
        for start, stop in itertools.pairwise(edges):
            yield from parts(Sums.over(inputs, outputs, range(start, stop)), stop - start)

    one_node = total.at(slice(1))
    return best_penalty(splits(), one_node.about(*one_node.means).gram, penalties)


def best_penalty(
    splits: Iterable[tuple[Products, Products, int]],
    gram: np.ndarray,
    penalties: np.ndarray | None,
) -> float:
    """The λ with the least mean squared error, over splits into (kept, held out, how many held)."""
    if penalties is None:
        penalties = (np.trace(gram) or 1.0) * _RELATIVE_PENALTIES
    if len(penalties) == 1:
        return float(penalties[0])
    errors = sum(_held_out_errors(kept, held, penalties) / size for kept, held, size in splits)
    return float(penalties[np.argmin(errors)])


def _held_out_errors(kept: Products, held: Products, penalties: np.ndarray) -> np.ndarray:
    """‖YB − X‖² − ‖X‖² on the held samples. One decomposition serves every λ."""
    energies, modes = _eigen(kept.gram)
    gains = 1 / (energies + penalties[:, None])
    cross = modes.T @ kept.cross
    quadratic = (modes.T @ held.gram @ modes) * (cross @ cross.T)
    linear = np.einsum("mk,km->m", cross @ held.cross.T, modes)
    return np.einsum("pm,pm->p", gains @ quadratic - 2 * linear, gains)


def _damped_solve(gram: np.ndarray, penalty: float, right: np.ndarray) -> np.ndarray:
    energies, modes = _eigen(gram)
    return (modes / (energies + penalty)) @ (modes.T @ right)


def _root(gram: np.ndarray) -> np.ndarray:
    energies, modes = _eigen(gram)
    return modes * np.sqrt(energies)


def _eigen(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    energies, modes = np.linalg.eigh(gram)
    return np.maximum(energies, 0), modes


def _centred(record: Record) -> tuple[np.ndarray, np.ndarray]:
    values = record[:]
    mean = values.mean(0)
    return mean, values - mean
