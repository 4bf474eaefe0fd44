"""Running a function of many instants a few at a time, so that its temporaries stay small."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion.data.blocks import cut, same_length

T = TypeVar("T")

_CHUNK_BYTES = 2**20
"""Of one float32 field over a chunk. A few such fields fit in a core's cache."""


def in_chunks(function: Callable[[Any], T], by_instant: Any, size: int) -> T:
    """Return `function(by_instant)`, for a function that treats each instant on its own.

    Unlike `jax.lax.map`, this compiles the function once: the last chunk overlaps the one before.

    Args:
        function: maps a pytree of arrays (instant, ...) to another.
        by_instant: its argument.
        size: how many values a field has at one instant.
    """
    count = len(jax.tree.leaves(by_instant)[0])
    runs = same_length(cut(count, 4 * size, _CHUNK_BYTES), count)
    if len(runs) == 1:
        return function(by_instant)
    length, traced_once = runs[0].stop, jax.jit(function)

    def chunk(start: Any) -> T:
        return traced_once(
            jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, start, length), by_instant)
        )

    def write(results: T, start: Any) -> tuple[T, None]:
        def into(whole: jax.Array, part: jax.Array) -> jax.Array:
            return jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0)

        return jax.tree.map(into, results, chunk(start)), None

    # Zeros that are made like a result vary over the same devices as it does, as `scan` requires.
    blank = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(count, *x.shape[1:])), chunk(0))
    return jax.lax.scan(write, blank, np.array([run.start for run in runs], np.int32))[0]
