import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jaxfusion as jf
from jaxfusion.checking.pairs import structures
from jaxfusion.covariances import Banded, Covariance, Diagonal, Kronecker, LowRank, Scaled, Spectral


@jf.pytree
class Smoothed(Covariance):
    """A user's structure, with nothing but a shape and a product."""

    weight: float
    shape: tuple = jf.static()

    def multiply(self, x):
        return x + self.weight * x.mean()


def examples(dtype):
    random = np.random.default_rng(3)
    found = structures(random, dtype)

    # Periodic along the first of two axes, with an odd length, and nested in a product.
    power = random.uniform(0.5, 2, (5, 2)).astype(dtype)
    columns = np.fft.ifft(power.astype(float), axis=0).real.T
    spectral = sum(
        np.kron(scipy.linalg.circulant(c), np.diag(e))
        for c, e in zip(columns, np.eye(2), strict=True)
    )
    bands = np.array([[2, 3, 2], [1, -1, 99]], dtype)
    nested = Kronecker(Spectral(power, axes=(0,)), Banded(bands), Smoothed(dtype(2), (2,)))
    matrix = np.kron(np.kron(spectral, [[2, 1, 0], [1, 3, -1], [0, -1, 2]]), np.eye(2) + 1)
    return found | {"nested": (nested, matrix)}


@jax.jit
def everything(covariance):
    size = np.prod(covariance.shape)
    basis = jnp.eye(size).reshape(size, *covariance.shape)
    methods = ("multiply", "solve", "colour", "whiten")
    found = {m: jax.vmap(getattr(covariance, m))(basis).reshape(size, size).T for m in methods}
    return found | {
        "diagonal": covariance.diagonal(),
        "log_density": covariance.log_density(jnp.ones(covariance.shape)),
    }


@pytest.mark.parametrize("name", examples(np.float32))
def test_each_structure_equals_its_dense_form(name, dtype):
    covariance, matrix = examples(dtype)[name]
    covariance.check()
    found = jax.device_get(everything(covariance))
    assert {value.dtype for value in found.values()} == {np.dtype(dtype)}
    root = found["colour"]
    density = scipy.stats.multivariate_normal(cov=matrix).logpdf(np.ones(len(matrix)))
    for ours, expected in [
        (found["multiply"], matrix),
        (found["solve"], np.linalg.inv(matrix)),
        (root @ root.T, matrix),
        (found["whiten"] @ root, np.eye(len(matrix))),
        (found["diagonal"], np.diag(matrix).reshape(covariance.shape)),
        (found["log_density"], density),
    ]:
        assert abs(ours - expected).max() < 200 * np.finfo(dtype).eps * abs(expected).max()


def test_samples_have_the_covariance():
    covariance = LowRank(np.array([[1.0, -2.0, 0.5]]), np.array([0.5, 1.0, 2.0]))
    draw = jax.jit(lambda key: jax.vmap(covariance.sample)(jax.random.split(key, 40_000)))
    expected = covariance.modes.T @ covariance.modes + np.diag(covariance.variances)
    np.testing.assert_allclose(np.cov(draw(jax.random.key(0)).T), expected, atol=0.1)


def test_large_structures_never_build_a_dense_matrix():
    size, ones = 10**6, np.ones(10**6, "f4")
    for covariance in (
        Banded(np.stack([3 * ones, ones])),
        LowRank(ones[None], 1.0),
        Scaled(2.0, Kronecker(np.eye(100), Spectral(np.ones((100, 100))))),
    ):

        def use(c):
            x = c.multiply(c.sample(jax.random.key(0)))
            return c.solve(x), c.log_determinant(), c.diagonal()

        steps = jax.make_jaxpr(use)(covariance).eqns
        assert max(out.aval.size for step in steps for out in step.outvars) <= 2 * size


def test_a_vanishing_variance_has_finite_values_and_gradients():
    def everything(variances):
        covariance = Scaled(variances, np.array([[1.0, 0.5], [0.5, 1.0]]))
        x = covariance.multiply(jnp.ones(2))
        return covariance.log_density(x), x

    gradient, product = jax.jit(jax.grad(everything, has_aux=True))(np.array([0.0, 4.0]))
    assert product.tolist() == [0, 4] and np.isfinite(gradient).all()
    assert Diagonal(np.array([0.0, np.e])).log_determinant() == pytest.approx(1)
