import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process import kernels as sklearn

import jaxfusion as jf
from jaxfusion.kernels import GaussianSum, Kernel, Matern, Prior

LENGTHS = np.array([1.5, 0.7])
POINTS = np.random.default_rng(0).normal(size=(12, 2))

pytestmark = pytest.mark.usefixtures("x64")


def matrix_of(kernel, points=POINTS):
    """The covariance matrix of (variable, point), from one call of the kernel."""
    count = len(points)
    values = np.array(jax.jit(type(kernel).__call__)(kernel, lags_of(points)), ndmin=3)
    blocks = values.reshape(*values.shape[:2], count, count).swapaxes(1, 2)
    return blocks.reshape(len(values) * count, -1)


def lags_of(points):
    return (points[:, None] - points).reshape(-1, points.shape[1]).T


def random_sum(seed, variables=2):
    random, like = np.random.default_rng(seed), GaussianSum.initial([1, 1], variables=variables)
    return jax.tree.map(lambda x: 0.5 * random.normal(size=x.shape), like)


@pytest.mark.parametrize("smoothness", [0.5, 1.5, 2.5])
def test_matern_and_its_gradient_equal_scikit_learns(smoothness):
    kernel = Matern.initial(LENGTHS, 2.0, smoothness)
    values, slopes = (2.0 * sklearn.Matern(LENGTHS, nu=smoothness))(POINTS, eval_gradient=True)
    np.testing.assert_allclose(matrix_of(kernel), values, atol=1e-12)
    found = jax.jit(jax.jacrev(lambda kernel: kernel(lags_of(POINTS))))(kernel)
    found = np.column_stack([found.log_variance, found.log_lengths])
    np.testing.assert_allclose(found, slopes.reshape(-1, 3), atol=1e-10)


def test_sums_and_products_equal_scikit_learns():
    a, b = Matern.initial(LENGTHS), Matern.initial([3, 3], smoothness=0.5)
    c, d = sklearn.Matern(LENGTHS), sklearn.Matern(3, nu=0.5)
    expected = (2.5 * c * d + d + c)(POINTS)
    np.testing.assert_allclose(matrix_of(sum([2.5 * a * b, b, a])), expected, atol=1e-12)


def test_a_scalar_kernel_adds_to_each_variable_and_scales_every_pair():
    coupled, scalar = random_sum(0), Matern.initial(LENGTHS)
    pairs, alike = matrix_of(coupled), matrix_of(scalar)
    np.testing.assert_allclose(matrix_of(scalar + coupled), pairs + np.kron(np.eye(2), alike))
    np.testing.assert_allclose(matrix_of(coupled * scalar), pairs * np.tile(alike, (2, 2)))


@pytest.mark.parametrize("seed", range(3))
def test_a_gaussian_sum_is_positive_definite_whatever_its_leaves(seed):
    matrix = matrix_of(random_sum(seed, variables=3))
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-9)
    assert np.linalg.eigvalsh(matrix).min() > -1e-9


def test_a_prior_carries_any_kernel_with_the_flow_and_adds_its_nugget():
    prior = Prior(Matern.initial(LENGTHS), np.log([0.1]), np.zeros((2, 1)), np.array([0.8]))
    carried = POINTS - np.outer(POINTS[:, 0], [0, 0.8])
    expected = sklearn.Matern(LENGTHS)(carried) + 0.1 * np.eye(len(POINTS))
    np.testing.assert_allclose(matrix_of(prior), expected, atol=1e-12)


@pytest.mark.parametrize("kernel", [Matern.initial(LENGTHS), random_sum(1)], ids=["one", "two"])
def test_a_kernel_on_a_grid_is_its_dense_matrix(kernel):
    covariance = kernel.covariance((4, 3), (0.5, 2.0), nugget=0.1)
    expected = matrix_of(kernel, np.indices((4, 3)).reshape(2, -1).T * [0.5, 2.0])
    expected += 0.1 * np.eye(len(expected))
    x = np.random.default_rng(0).normal(size=covariance.shape)
    matrix, diagonal, product, solved = jax.jit(
        lambda c: (c.as_matrix(), c.diagonal(), c.multiply(x), c.solve(x))
    )(covariance)
    np.testing.assert_allclose(matrix, expected, atol=1e-12)
    np.testing.assert_allclose(diagonal.ravel(), expected.diagonal())
    np.testing.assert_allclose(product.ravel(), expected @ x.ravel(), atol=1e-10)
    np.testing.assert_allclose(expected @ solved.ravel(), x.ravel(), atol=1e-6)


@pytest.mark.parametrize(("smoothness", "factor"), [(1.5, 3), (2.5, 5 / 3)])
def test_materns_curvature_at_zero_lag_is_the_variance_of_the_slope(smoothness, factor):
    """That is ν / (ν − 1) times the variance over the length squared."""
    kernel = Matern.initial(LENGTHS, 2.0, smoothness)
    curvature = jax.jit(jax.hessian(lambda lag: kernel(lag[:, None])[0]))(np.zeros(2))
    np.testing.assert_allclose(curvature, np.diag(-2.0 * factor / LENGTHS**2), atol=1e-12)


def test_the_gradient_in_every_leaf_equals_finite_differences():
    kernel = 2.0 * random_sum(2) * Matern.initial(LENGTHS, smoothness=2.5) + Matern.initial([3, 1])
    prior = Prior(kernel, np.log([0.1, 0.2]), np.log([[0.1, 0.2], [0.3, 0.4]]), np.array([0.8]))
    random = np.random.default_rng(0)
    weights = random.normal(size=(2, 2, len(POINTS) ** 2))
    total = jax.jit(lambda prior: (weights * prior(lags_of(POINTS))).sum() + prior.noise.sum())
    (leaves, tree), slopes = jax.tree.flatten(prior), jax.tree.leaves(jax.grad(total)(prior))
    for number, (leaf, slope) in enumerate(zip(leaves, slopes, strict=True)):
        step = 1e-6 * random.normal(size=leaf.shape)
        after, before = (
            total(tree.unflatten([*leaves[:number], np.asarray(moved), *leaves[number + 1 :]]))
            for moved in (leaf + step, leaf - step)
        )
        assert np.vdot(slope, step) == pytest.approx(float(after - before) / 2, rel=1e-5)
        assert after != before


@jf.pytree
class Misshapen(Kernel):
    def __call__(self, lags):
        return jnp.exp(-abs(lags))


class Undecorated(Kernel):
    __call__ = Misshapen.__call__


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Misshapen().covariance((3, 3)), "Misshapen gives shape"),
        (lambda: (Matern.initial([1]) + Misshapen()).covariance([3]), "Misshapen gives shape"),
        (lambda: Undecorated().covariance([3]), "Undecorated.*pytree"),
        (lambda: Matern.initial([1, 1, 1]).covariance((3, 3)), "Matern fails on lags"),
        (lambda: Matern.initial([1], smoothness=2).covariance([3]), "no smoothness 2"),
        (lambda: Matern.initial([1]).covariance([3], (1, 1)), "one spacing"),
        (lambda: Matern(np.array([np.nan]), np.nan).covariance([3]).check(), "kernel Matern"),
        (lambda: Matern.initial([0]), "positive lengths"),
        (lambda: -1 * Matern.initial([1]), "positive factor"),
    ],
)
def test_a_bad_kernel_is_named(build, message):
    with pytest.raises(jf.InputError, match=message):
        build()
