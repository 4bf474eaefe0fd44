"""A small problem for every pair of structures, with its answer from NumPy in float64."""

import itertools
import math
from collections.abc import Callable, Iterator

import jax
import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.cost import Cost, fusion_cost
from jaxfusion.covariances import (
    Banded,
    Covariance,
    Dense,
    Diagonal,
    Kronecker,
    LowRank,
    Scaled,
    Spectral,
)
from jaxfusion.operators.base import Shape

ROWS, COLUMNS = 8, 12
SIZE = ROWS * COLUMNS


def structures(
    random: np.random.Generator, dtype: DTypeLike
) -> dict[str, tuple[Covariance, np.ndarray]]:
    """A random covariance of each structure, and its dense matrix, made without JAX."""

    def correlated(size: int) -> np.ndarray:
        factor = random.normal(size=(size, size))
        return factor @ factor.T / size + 0.3 * np.eye(size)

    def stationary(size: int) -> np.ndarray:
        return 2 / (1 + (random.uniform(4, 10) * np.fft.fftfreq(size)) ** 2)

    noise, spread = random.uniform(0.1, 2, (2, ROWS, COLUMNS))
    whole, in_rows, in_columns = correlated(SIZE), correlated(ROWS), correlated(COLUMNS)
    product, root = np.kron(in_rows, in_columns), np.sqrt(spread.ravel())
    powers = stationary(ROWS), stationary(COLUMNS)
    circulants = (scipy.linalg.circulant(np.fft.ifft(power).real) for power in powers)
    lower = np.eye(SIZE) + np.tril(np.triu(random.uniform(-0.3, 0.6, (SIZE, SIZE)), -2), -1)
    banded = lower @ lower.T
    bands = np.stack([np.pad(np.diag(banded, -k), (0, k)) for k in range(3)])
    modes = random.normal(size=(3, SIZE)) / 2
    by_name = {
        "diagonal": (Diagonal(noise), np.diag(noise.ravel())),
        "dense": (Dense(whole), whole),
        "kronecker": (Kronecker(in_rows, in_columns), product),
        "spectral": (Spectral(np.outer(*powers)), np.kron(*circulants)),
        "banded": (Banded(bands), banded),
        "low rank": (LowRank(modes, noise.ravel()), modes.T @ modes + np.diag(noise.ravel())),
        "scaled": (Scaled(spread, Kronecker(in_rows, in_columns)), root[:, None] * product * root),
    }
    return {
        name: (jax.tree.map(lambda leaf: leaf.astype(dtype), covariance), matrix)
        for name, (covariance, matrix) in by_name.items()
    }


def pair_problems(dtype: DTypeLike, seed: int = 0) -> Iterator[tuple[str, Cost, np.ndarray]]:
    """Yield a name, the paper's cost and its analytic minimum, for each ordered pair."""
    random = np.random.default_rng(seed)
    in_time, in_space = structures(random, dtype), structures(random, dtype)
    for first, second in itertools.product(in_time, in_space):
        a, b = random.normal(size=(2, SIZE)).astype(dtype)
        time_matrix, space_matrix = in_time[first][1], in_space[second][1]
        answer = a + time_matrix @ np.linalg.solve(time_matrix + space_matrix, b - a)
        cost = fusion_cost(a, b, _OneOf.named(first, in_time), _OneOf.named(second, in_space))
        yield f"{first} and {second}", cost, answer


@pytree
class _OneOf(Covariance):
    """A structure that is chosen at run time, so that one compilation serves every pair."""

    choice: Array
    options: tuple[Covariance, ...]

    @classmethod
    def named(cls, name: str, by_name: dict[str, tuple[Covariance, np.ndarray]]) -> "_OneOf":
        choice = np.array(list(by_name).index(name), np.int8)
        return cls(choice, tuple(covariance for covariance, _ in by_name.values()))

    @property
    def shape(self) -> Shape:
        return (math.prod(self.options[0].shape),)

    def multiply(self, x: jax.Array) -> jax.Array:
        return self._chosen(lambda option: option.multiply(x.reshape(option.shape)))

    def diagonal(self) -> jax.Array:
        return self._chosen(lambda option: option.diagonal())

    def check(self) -> None:
        self.options[int(self.choice)].check()

    def _chosen(self, compute: Callable[[Covariance], jax.Array]) -> jax.Array:
        branches = [lambda option=option: compute(option).ravel() for option in self.options]
        return jax.lax.switch(self.choice, branches)
