"""Moving sums, from which filters are built at a cost linear in the size of an array."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp


def moving_sum(x: jax.Array, widths: Sequence[int], periodic: Sequence[bool]) -> jax.Array:
    """Sum x over a box around each entry. The map is its own transpose.

    XLA runs this and its transpose several times faster than a weighted sum of shifted slices.

    Args:
        x: any array.
        widths: the box's odd width along each of the last axes of x.
        periodic: whether each of those axes wraps around. Beyond the ends of any other, x is 0.

    >>> moving_sum(jnp.array([1.0, 2.0, 4.0, 8.0]), [3], [False]).tolist()
    [3.0, 7.0, 14.0, 12.0]
    """
    for axis, width, wraps in zip(range(-len(widths), 0), widths, periodic, strict=True):
        box, margins = [1] * x.ndim, [(0, 0)] * x.ndim
        box[axis], margins[axis] = width, (width // 2, width // 2)
        if wraps:
            x, margins[axis] = jnp.pad(x, margins, "wrap"), (0, 0)
        x = jax.lax.reduce_window(x, 0.0, jax.lax.add, box, (1,) * x.ndim, margins)
    return x
