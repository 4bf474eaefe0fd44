"""The weights are solved on the host, so JAX must not take them for constants of the priors."""

from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from jaxfusion._support.errors import InputError

_REMEDY = "To differentiate in the priors, minimise `model.cost(snapshots, probes)` instead."


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def cannot_solve() -> InputError:
    return InputError(
        "kriging solves for its weights on the host, which it cannot do while JAX traces its "
        f"priors. Call `model.prepare()` or `model.schedule` first, and trace the result. {_REMEDY}"
    )


@jax.custom_jvp
def solved_from(priors: Any, value: jax.Array) -> jax.Array:
    """Return `value`, and refuse to differentiate it in `priors`."""
    return value


def _tangent(primals: tuple[Any, jax.Array], tangents: tuple[Any, Any]) -> tuple[jax.Array, Any]:
    leaves = jax.tree.leaves(tangents[0], lambda leaf: isinstance(leaf, SymbolicZero))
    if not all(isinstance(leaf, SymbolicZero) for leaf in leaves):
        raise InputError(
            "a call of a kriging model has no gradient in its priors, as its weights are solved on "
            f"the host. {_REMEDY}"
        )
    return solved_from(*primals), tangents[1]


solved_from.defjvp(_tangent, symbolic_zeros=True)
