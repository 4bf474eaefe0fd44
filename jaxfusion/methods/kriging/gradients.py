"""The weights are solved on the host, so JAX must not take them for constants of the priors."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxfusion._support.errors import InputError
from jaxfusion._support.gradients import without_gradient
from jaxfusion._support.pytrees import Array

_REMEDY = (
    "To differentiate in the priors, use `Kriging.objective`, or minimise "
    "`model.cost(snapshots, probes)`."
)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def cannot_solve() -> InputError:
    return InputError(
        "kriging solves for its weights on the host, which it cannot do while JAX traces its "
        f"priors. Call `model.prepare()` or `model.schedule` first, and trace the result. {_REMEDY}"
    )


def guarded(priors: Any, solved_for: Array | None, value: jax.Array) -> jax.Array:
    """Return `value`, or NaN if the weights were solved for other priors than these.

    This is the last guard, for priors that were changed leaf by leaf, as by `jax.tree.map`, in a
    model that is then traced. A compiled program cannot raise an error without a call to the host,
    and could then not be exported. Outside `jit`, such a model solves again.
    """
    if solved_for is not None:
        current = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(priors)])
        same = current.shape == solved_for.shape and jnp.allclose(current, solved_for, 1e-6, 1e-12)
        value = jnp.where(same, value, jnp.nan)
    refusal = "a call of a kriging model has no gradient in its priors, as its weights are solved"
    return without_gradient(f"{refusal} on the host. {_REMEDY}", priors, value)
