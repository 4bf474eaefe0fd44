"""White noise that is tied to labels, so that every window of a record draws the same values."""

import jax
from jax.typing import DTypeLike

from jaxfusion._support.pytrees import Array


def portable_key(key: jax.Array) -> jax.Array:
    """Return a key of JAX's default kind. Keys of the kind `rbg` do not vary under `vmap`."""
    if not jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.wrap_key_data(key)
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), "uint32"), impl="threefry2x32")


def labelled_noise(
    key: jax.Array, labels: Array, shape: tuple[int, ...], dtype: DTypeLike = "float32"
) -> jax.Array:
    """Return standard normal values (label, *shape). Each row depends on its label and the key.

    Args:
        key: a JAX random key of any kind.
        labels: uint32, (label,), or (label, word) for labels of several words.
        shape: that of a row.
        dtype: that of the result. The values are drawn in float32, so they do not depend on it.
    """
    key = portable_key(key)

    def row(words: Array) -> jax.Array:
        own = key
        for word in words:
            own = jax.random.fold_in(own, word)
        return jax.random.normal(own, shape, "float32").astype(dtype)

    return jax.vmap(row)(labels[:, None] if labels.ndim == 1 else labels)
