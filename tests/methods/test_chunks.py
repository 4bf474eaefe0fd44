import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion.methods.chunks import in_chunks


def wasteful(rows):
    return {"sum": jnp.sort(rows["a"][:, :, None] * rows["a"][:, None]).sum(1) + rows["b"]}


def test_chunks_give_the_whole_result_and_its_gradient_in_little_room():
    random = np.random.default_rng(0)
    rows = {"a": random.normal(size=(1003, 32)).astype("f4"), "b": np.ones((1003, 1), "f4")}
    compiled = jax.jit(lambda rows: in_chunks(wasteful, rows, 2**14)).lower(rows).compile()
    products = np.sort(rows["a"][:, :, None] * rows["a"][:, None])
    np.testing.assert_allclose(compiled(rows)["sum"], products.sum(1) + 1, atol=1e-3)
    assert compiled.memory_analysis().temp_size_in_bytes < products.nbytes / 10

    slope = jax.jit(jax.grad(lambda x: in_chunks(jnp.square, x, 2**14).sum()))(rows["a"])
    np.testing.assert_allclose(slope, 2 * rows["a"])
