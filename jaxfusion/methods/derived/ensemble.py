"""Several realisations of a model, which share all the arrays that their keys do not change."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxfusion._support.pytrees import pytree, static
from jaxfusion.methods.base import Model

T = TypeVar("T")


@pytree
class Ensemble:
    """Realisations of one model.

    Attributes:
        first: the first of them. It states the needs and the plan of all.
        varying: the leaves (realisation, ...) that depend on the key.
        places: their numbers among the leaves of `first`.
    """

    first: Model
    varying: tuple[jax.Array, ...]
    places: tuple[int, ...] = static()

    @classmethod
    def of(cls, model: Model, keys: jax.Array) -> "Ensemble":
        """Draw from a model that is prepared."""
        seen: dict[str, Any] = {}

        def varying_leaves(key: jax.Array) -> dict[int, Any]:
            leaves, seen["tree"] = jax.tree.flatten(model.realisation(key))
            traced = {n: x for n, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}
            seen["shared"] = [None if n in traced else x for n, x in enumerate(leaves)]
            return traced

        varying = jax.vmap(varying_leaves)(keys)
        leaves = [varying[n][0] if n in varying else x for n, x in enumerate(seen["shared"])]
        return cls(seen["tree"].unflatten(leaves), tuple(varying.values()), tuple(varying))

    def mean(self, function: Callable[[Model], T]) -> T:
        """Average a function of a realisation, taking one at a time to keep memory low."""
        leaves, tree = jax.tree.flatten(self.first)
        count = len(self.varying[0])

        @jax.jit  # It is then traced once, for its shapes and for the loop.
        def of_one(own: tuple[jax.Array, ...]) -> T:
            replaced = dict(zip(self.places, own, strict=True))
            merged = [replaced.get(number, x) for number, x in enumerate(leaves)]
            return function(jax.tree.unflatten(tree, merged))

        def add(total: T, own: tuple[jax.Array, ...]) -> tuple[T, None]:
            return jax.tree.map(lambda x, y: x + y / count, total, of_one(own)), None

        shapes = jax.eval_shape(of_one, tuple(x[0] for x in self.varying))
        return jax.lax.scan(add, jax.tree.map(jnp.zeros_like, shapes), self.varying)[0]
