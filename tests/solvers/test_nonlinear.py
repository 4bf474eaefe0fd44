import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special

import jaxfusion as jf
from jaxfusion.cost import Residual
from jaxfusion.covariances import Diagonal, Scaled
from jaxfusion.operators import LinearOperator, sampling
from jaxfusion.solvers import gauss_newton

SIZE, SEEN = 12, [1, 4, 5, 9]
CORRELATION = np.exp(-abs(np.arange(SIZE)[:, None] - np.arange(SIZE)) / 3)
MEAN = np.linspace(0.2, 0.9, SIZE)
READINGS = MEAN[SEEN] + [0.05, 3.0, -0.1, 0.0]


def logistic(rate, z):
    return z[1:] - z[:-1] - rate * z[:-1] * (1 - z[:-1])


def problem(mean, variance, rate):
    """A background, an equation, and sensors of which one is an outlier."""
    return jf.Cost(
        Residual(jax.tree_util.Partial(logistic, rate), Diagonal(0.02**2)),
        jf.Term(mean, Scaled(variance, CORRELATION)),
        jf.Term(READINGS, Diagonal(0.01), sampling((SIZE,), 0, SEEN), loss="huber"),
    )


def by_hand(z, mean, variance, rate):
    prior = (z - mean) @ np.linalg.solve(variance * CORRELATION, z - mean) / 2
    sensors = scipy.special.huber(1.345, (z[SEEN] - READINGS) / 0.1).sum()
    return prior + sensors + np.square(logistic(rate, z) / 0.02).sum() / 2


def by_scipy(*parameters):
    found = scipy.optimize.minimize(by_hand, MEAN, parameters, jac="3-point", tol=1e-10)
    return found.x


@pytest.mark.parametrize("solver", [jf.minimize, gauss_newton])
def test_the_minimum_is_scipys(solver):
    for seed in range(3):
        parameters = MEAN + 0.1 * np.random.default_rng(seed).normal(size=SIZE), 0.04, 0.5
        cost, expected = problem(*parameters), by_scipy(*parameters)
        solution = solver(cost, tolerance=3e-5)
        assert solution.converged and solution.value.dtype == np.float32
        np.testing.assert_allclose(solution.value, expected, atol=1e-3)
        assert cost(expected) == pytest.approx(by_hand(expected, *parameters), rel=1e-5)
    with pytest.warns(jf.FusionWarning, match="did not converge: after 2 steps"):
        assert not solver(cost, max_steps=2).converged
    with pytest.warns(jf.FusionWarning, match="did not converge"):
        spoiled = solver(problem(parameters[0], 0.04, np.nan))
    assert not spoiled.converged and np.isfinite(spoiled.value).all()


def test_gradients_reach_targets_covariances_and_what_a_function_closes_over(x64):
    weights = np.cos(np.arange(SIZE))

    def loss(mean, variance, rate):
        equation, *rest = problem(mean, variance, rate).terms
        closure = Residual(lambda z: logistic(rate, z), equation.covariance)
        return weights @ gauss_newton(jf.Cost(closure, *rest)).value

    point, way = (MEAN, 0.04, 0.5), (np.sin(np.arange(SIZE)), 0.1, 1.0)
    gradients = jax.jit(jax.grad(loss, (0, 1, 2)))(*point)
    for k, gradient in enumerate(gradients):
        ahead, behind = (
            by_scipy(*point[:k], point[k] + step * way[k], *point[k + 1 :])
            for step in (1e-3, -1e-3)
        )
        expected = weights @ (ahead - behind) / 2e-3
        assert np.vdot(gradient, way[k]) == pytest.approx(expected, rel=2e-3)


def test_the_start_chooses_among_minima_and_a_sure_point_stays():
    background = jf.Term(jnp.array([0.1, 0.5]), Diagonal(jnp.array([100.0, 0.0])))
    cost = jf.Cost(background) + Residual(lambda z: z**2 - 1, Diagonal(0.01))
    for start, root in [(3.0, 1), (-0.2, -1)]:
        solution = gauss_newton(cost, start=[start, 0.5])
        assert solution.converged and solution.value.tolist() == [pytest.approx(root, 1e-2), 0.5]


def test_an_optimiser_with_no_line_search_finds_a_robust_mean():
    values = np.array([0.0, 0.2, 0.4, 100.0])
    repeat = sampling((1,), 0, [0] * 4)
    cost = jf.Cost(jf.Term(values, Diagonal(1.0), repeat, loss="huber"))
    solution = jf.minimize(cost, optax.adam(0.1))
    assert solution.converged and solution.value[0] == pytest.approx(0.2 + 1.345 / 3, abs=1e-3)


@jf.pytree
class Bent(LinearOperator):
    square: float
    offset: float = 0.0
    input_shape = (3,)

    def apply(self, x):
        return x + self.square * x**2 + self.offset


def test_an_operator_that_is_not_linear_is_refused():
    def cost(operator):
        return jf.Cost(jf.Term(np.ones(3), Diagonal(1.0)), jf.Term(2.0, Diagonal(1.0), operator))

    for operator in (Bent(1e-3), Bent(0.0, 1e-4), sampling((3,), 0, [0]) @ Bent(1.0)):
        with pytest.raises(jf.InputError, match=r"not linear.*jaxfusion\.Residual"):
            cost(operator)
    traced = jax.jit(lambda square: jf.conjugate_gradients(cost(Bent(square))).converged)
    assert traced(0.0) and not traced(1e-3)


def test_bad_requests_are_refused():
    prior, unit = jf.Term(MEAN, Diagonal(1.0)), Diagonal(1.0)
    cost = jf.Cost(prior, Residual(jnp.sin, unit))
    robust = jf.Cost(jf.Term(MEAN, unit, loss="huber"))
    for call, message in [
        (lambda: jf.closed_form(cost), "Use jaxfusion.minimize"),
        (lambda: jf.closed_form(robust), "Huber"),
        (lambda: jf.conjugate_gradients(cost), "Use jaxfusion.minimize"),
        (lambda: jf.minimize(cost, dual=True), "no dual"),
        (lambda: jf.minimize(cost, start=[0.0]), "start has shape"),
        (lambda: gauss_newton(cost, inner_steps=0), "inner_steps is 0"),
        (lambda: jf.Cost(Residual(jnp.sin, unit)), "Add a Term"),
        (lambda: cost + Residual(MEAN, unit), "expected a function"),
        (lambda: cost + Residual(lambda z: (z, z), unit, "pair"), "'pair'.*one array"),
        (lambda: cost + Residual(jnp.diff, np.eye(SIZE)), r"shape \(11,\)"),
        (lambda: cost + jf.Term(MEAN, unit, loss="cauchy"), "no loss 'cauchy'"),
    ]:
        with pytest.raises(jf.InputError, match=message):
            call()
