"""The minimum of a cost as a linear system, in two forms. Both are scaled to a unit diagonal.

The primal form is C(z) itself, with Hessian Σ_k A_kᵀ Σ_k⁻¹ A_k. It is infinitely stiff where a
variance vanishes. The dual form takes one term about the whole field, with target m and
covariance P, and stacks the others into A, d and R:

    (A P Aᵀ + R) λ = d − A m,        z = m + P Aᵀ λ.

It inverts no covariance, so variances may vanish, and its residual is a mismatch of the data.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import chex
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxfusion._support.errors import InputError
from jaxfusion.cost import Cost, Misfit, misfits
from jaxfusion.covariances import Diagonal
from jaxfusion.operators.base import Identity, LinearOperator

Map = Callable[[jax.Array], jax.Array]

PROBINGS = 4
"""So many vectors of scattered phases estimate the diagonal of a term that has an operator."""
GOLDEN = 2654435769
"""2³² over the golden ratio."""


@dataclasses.dataclass(frozen=True)
class System:
    """H v = b for a vector v, with H symmetric and positive definite, and the z that v means."""

    multiply: Map
    right_side: jax.Array
    field: Map


def linear_system(cost: Cost, dual: bool | None) -> System:
    """Take the dual form where it exists, unless `dual` decides."""
    terms = misfits(cost)
    direct = [term for term in terms if term.is_direct]
    if dual and not direct:
        raise InputError(
            "the dual form needs a term with no operator. Add a prior, or give dual=False."
        )
    exact, reading = _exact_readings(direct, jnp.zeros(cost.shape, cost.dtype))
    terms = [_agreeing(term, reading) if term.is_direct else term for term in terms]
    if direct and len(terms) > 1 and dual is not False:
        prior = terms.pop([term.is_direct for term in terms].index(True))
        system = _dual(prior, terms)
    else:
        system = _primal(terms)
    return dataclasses.replace(system, field=lambda v: jnp.where(exact, reading, system.field(v)))


def _dual(prior: Misfit, others: Sequence[Misfit]) -> System:
    mean = prior.target
    mismatch, unravel = ravel_pytree([term.target - term.operator.apply(mean) for term in others])

    def correction(multipliers: jax.Array) -> jax.Array:
        parts = zip(others, unravel(multipliers), strict=True)
        pulled = _total([term.operator.T.apply(part) for term, part in parts])
        return prior.covariance.multiply(pulled).astype(mean.dtype)

    def multiply(multipliers: jax.Array) -> jax.Array:
        change = correction(multipliers)
        parts = zip(others, unravel(multipliers), strict=True)
        images = [term.operator.apply(change) + term.covariance.multiply(x) for term, x in parts]
        return ravel_pytree(images)[0].astype(mean.dtype)

    variances = prior.covariance.diagonal()
    diagonal = [_carried(term.operator, variances) + term.covariance.diagonal() for term in others]
    system = System(multiply, mismatch, lambda multipliers: mean + correction(multipliers))
    return _equilibrated(system, ravel_pytree(diagonal)[0])


def _primal(terms: Sequence[Misfit]) -> System:
    shape, dtype = terms[0].operator.input_shape, terms[0].target.dtype
    precisions = [
        Diagonal(term.covariance.diagonal()).solve(jnp.ones_like(term.target)) for term in terms
    ]
    pairs = list(zip(terms, precisions, strict=True))
    diagonal = _total([_carried(_transposed(term), precision) for term, precision in pairs])

    # Start at the surest estimate of each point, so that no stiff term begins far from its target.
    start, surest = jnp.zeros((2, *shape), dtype)
    for term, precision in pairs:
        if term.is_direct:
            start = jnp.where(precision > surest, term.target, start)
            surest = jnp.maximum(precision, surest)

    def cost(flat: jax.Array) -> jax.Array:
        return _total([term(flat.reshape(shape)) for term in terms])

    # Linearising factors each covariance once, outside the solver's loop.
    slope, hessian = jax.linearize(jax.grad(cost), start.ravel())
    system = System(hessian, -slope, lambda change: start + change.reshape(shape))
    return _equilibrated(system, diagonal.ravel())


def _equilibrated(system: System, diagonal: jax.Array) -> System:
    """Jacobi's preconditioner, as a change of variables. An empty row becomes v = 0."""
    chex.assert_equal_shape([diagonal, system.right_side])
    diagonal = jax.lax.stop_gradient(diagonal).astype(system.right_side.dtype)
    scale = jnp.where(diagonal == 0, 0, jax.lax.rsqrt(diagonal))
    return System(
        lambda v: jnp.where(scale == 0, v, scale * system.multiply(scale * v)),
        scale * system.right_side,
        lambda v: system.field(scale * v),
    )


def _carried(operator: LinearOperator, variances: jax.Array) -> jax.Array:
    """The diagonal of A diag(variances) Aᵀ: exact if A only samples, and otherwise an estimate."""
    if isinstance(operator, Identity):
        return variances
    spread = jnp.sqrt(jax.lax.stop_gradient(variances))
    # A chirp's phases are as good as random here, and compile in far less time than jax.random.
    counter = jnp.arange(PROBINGS * spread.size, dtype=jnp.uint32).reshape(PROBINGS, *spread.shape)
    phases = (counter**2 * jnp.uint32(GOLDEN)).astype(spread.dtype) * (2 * jnp.pi / 2**32)
    waves = jax.lax.optimization_barrier(
        spread * jnp.concatenate([jnp.cos(phases), jnp.sin(phases)])
    )
    return jnp.square(jax.vmap(operator.apply)(waves)).sum(0) / PROBINGS


def _exact_readings(direct: Sequence[Misfit], zeros: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Where some term has no variance, and the mean there of the terms that have none."""
    count = total = zeros
    for term in direct:
        exact = term.covariance.diagonal() == 0
        count, total = count + exact, total + jnp.where(exact, term.target, 0)
    return count > 0, total / jnp.maximum(count, 1)


def _agreeing(term: Misfit, reading: jax.Array) -> Misfit:
    target = jnp.where(term.covariance.diagonal() == 0, reading, term.target)
    return dataclasses.replace(term, target=target)


def _transposed(term: Misfit) -> LinearOperator:
    return term.operator if term.is_direct else term.operator.T


def _total(arrays: Sequence[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.add, arrays)
