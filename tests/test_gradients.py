"""Every leaf of the operators, the covariances and the cost has a true gradient, or refuses one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion import operators
from jaxfusion.covariances import Banded, Dense, Diagonal, Kronecker, LowRank, Scaled, Spectral

X, RANDOM = np.array([0.0, 1.0, 2.5, 3.0, 4.2, 5.0]), np.random.default_rng(0)
Z, POSITIVE = RANDOM.normal(size=6), RANDOM.uniform(1, 2, 6)
MATRIX = np.exp(-abs(X[:, None] - X))
COVARIANCES = [
    Diagonal(POSITIVE),
    Dense(MATRIX),
    Kronecker(MATRIX),
    Spectral(POSITIVE),
    Banded(np.stack([POSITIVE, 0.2 * POSITIVE])),
    LowRank(RANDOM.normal(size=(2, 6)), POSITIVE),
    Scaled(POSITIVE, MATRIX),
]
BUILDERS = {
    "knots": lambda x: operators.spline_interpolation((6,), 0, x, [0.5, 3.3]),
    "points": lambda x: operators.spline_interpolation((6,), 0, X, x + 0.1),
    "filter": lambda x: operators.spline_filter((6,), 0, x, [2.0], degree=2),
    "derivative": lambda x: operators.derivative((6,), x),
    "times": lambda x: operators.observation(x, {"y": [0.0]}, [1.5]),
    "read_at": lambda x: operators.observation(X, {"y": [0.0]}, 0.9 * x),
    "delays": lambda x: operators.delay_embedding((6,), X, [2.5], 0.1 * x),
}


def assert_true_gradients(function, tree):
    """Move one leaf of real numbers at a time, and compare with a central difference."""
    compiled = jax.jit(jax.value_and_grad(function, allow_int=True))
    leaves, structure = jax.tree.flatten(tree)
    leaves = list(map(np.asarray, leaves))
    gradients = jax.tree.leaves(compiled(structure.unflatten(leaves))[1])
    real = [k for k, leaf in enumerate(leaves) if leaf.dtype.kind == "f"]
    assert real
    for k in real:
        way = np.random.default_rng(k).normal(size=leaves[k].shape)
        ahead, behind = (
            compiled(structure.unflatten([*leaves[:k], leaves[k] + step * way, *leaves[k + 1 :]]))[
                0
            ]
            for step in (1e-6, -1e-6)
        )
        expected = pytest.approx(float(ahead - behind) / 2e-6, rel=1e-5, abs=1e-6)
        assert np.vdot(gradients[k], way) == expected, k


def test_the_leaves_of_every_covariance(x64):
    def uses(covariances):
        return sum(
            c.log_density(Z) + Z @ (c.multiply(Z) + c.colour(Z) + c.diagonal()) for c in covariances
        )

    assert_true_gradients(uses, COVARIANCES)


def test_the_leaves_of_every_operator(x64):
    def uses(built):
        return sum(jnp.sin(a(Z.reshape(a.input_shape))).sum() for a in built)

    built = [build(X) for build in BUILDERS.values()]
    assert_true_gradients(uses, [*built, built[2].T @ built[3] - built[1]])


def test_the_leaves_of_a_cost(x64):
    wave = jax.tree_util.Partial(lambda k, z: jnp.sin(k * z), 0.7)
    cost = jf.Cost(
        jf.Term(POSITIVE, MATRIX),
        jf.Term(POSITIVE, Diagonal(POSITIVE), BUILDERS["derivative"](X), loss="huber"),
        jf.Residual(wave, Diagonal(0.3)),
    )
    assert_true_gradients(lambda cost: cost(Z), cost)


@pytest.mark.parametrize("build", BUILDERS.values(), ids=list(BUILDERS))
def test_geometry_that_is_worked_out_on_the_host_refuses_a_gradient(build):
    with pytest.raises((jf.InputError, jax.errors.TracerArrayConversionError)):
        jax.grad(lambda x: (a := build(x))(Z.reshape(a.input_shape)).sum())(X)
