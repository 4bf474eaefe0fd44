"""Learning a user's correlation from what the two splines miss.

The error of the spline in time is seen at the probes, and that of the spline in space in the
snapshots. R is fitted to both by pairwise likelihood (Varin, Reid and Firth 2011, "An overview of
composite likelihood methods"): the sum, over pairs of nearby points, of the log-density of their
two errors. It needs only a few columns of R, and so only its `multiply`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp

from jaxfusion._support.progress import tracked
from jaxfusion.learning import descend
from jaxfusion.methods.structured.custom import Correlation, covariance_of
from jaxfusion.methods.structured.pairs import ARM, ENDS, Pairs

PULL = 1e-4
"""The precision of a prior at the given leaves. It holds those of which the pairs say nothing."""
ROUNDS, STEPS_A_ROUND = 5, 10


def learn_correlation(start: Correlation, pairs: Pairs) -> Correlation:
    """Return a correlation with its real leaves fitted to some pairs."""
    leaves = {n: jnp.asarray(x, float) for n, x in enumerate(jax.tree.leaves(start)) if _is_real(x)}
    if not leaves:
        return start
    for _ in tracked(range(ROUNDS), ROUNDS, "learning the correlation"):
        found = descend(_negative_log_likelihood, leaves, (start, pairs), max_steps=STEPS_A_ROUND)
        leaves = found.params
        if found.converged:
            break
    return _with_leaves(start, leaves)


def _is_real(leaf: Any) -> bool:
    """Arrays of integers are indices, and stay as they are."""
    return type(leaf) is int or jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _with_leaves(correlation: Correlation, changed: dict[int, jax.Array]) -> Correlation:
    leaves, tree = jax.tree.flatten(correlation)
    return jax.tree.unflatten(tree, [changed.get(n, leaf) for n, leaf in enumerate(leaves)])


def _negative_log_likelihood(leaves: dict[int, jax.Array], data: tuple[Any, Pairs]) -> jax.Array:
    """The mean over pairs of ½ (log det K + tr K⁻¹ S), with K from R and S as observed."""
    start, pairs = data
    covariance = covariance_of(_with_leaves(start, leaves), pairs.shape)

    def among(points: jax.Array) -> jax.Array:
        units = jax.nn.one_hot(points, math.prod(pairs.shape)).reshape(len(points), *pairs.shape)
        return jax.vmap(covariance.multiply)(units).reshape(len(points), -1)[:, points]

    arms = jax.lax.map(jax.checkpoint(among), pairs.points.reshape(-1, len(ARM)))
    matrices = arms.reshape(*pairs.points.shape, len(ARM))
    i, j = ENDS.T
    first, second = (jnp.where(pairs.seen, matrices[..., k, k], 1) for k in (i, j))
    cross = jnp.where(pairs.seen, matrices[..., i, j], 0)
    determinant = first * second - cross**2
    each = jnp.log(determinant) + (first + second - 2 * cross * pairs.observed) / determinant
    given = jax.tree.leaves(start)
    moved = sum(jnp.square(leaf - given[n]).sum() for n, leaf in leaves.items())
    return ((pairs.seen * each).sum() / jnp.maximum(pairs.seen.sum(), 1) + PULL * moved) / 2
