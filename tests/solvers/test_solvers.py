import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfusion as jf
from jaxfusion.covariances import Diagonal, Kronecker, Scaled
from jaxfusion.operators import sampling

SHAPE = (6, 8)
SOLVERS = [jf.closed_form, jf.conjugate_gradients, jf.minimize]


def gaussian(size, length, nugget):
    lags = np.arange(size)[:, None] - np.arange(size)
    return np.exp(-0.5 * (lags / length) ** 2) + nugget * np.eye(size)


FACTORS = gaussian(6, 1.5, 0.2), gaussian(8, 2, 0.2)


def paper(a, b, in_time, in_space):
    """One layout serves most tests here, so that each solver compiles once."""
    return jf.fusion_cost(a, b, Scaled(in_time, Kronecker(*FACTORS)), Diagonal(in_space))


def draw(seed):
    random = np.random.default_rng(seed)
    return *random.normal(size=(2, *SHAPE)), *random.uniform(0.2, 2, (2, *SHAPE))


def dense(in_time, in_space):
    root = np.sqrt(in_time.ravel())
    return root[:, None] * np.kron(*FACTORS) * root, np.diag(in_space.ravel())


def formula(a, b, in_time, in_space):
    time, space = dense(in_time, in_space)
    return a + (time @ np.linalg.pinv(time + space) @ (b - a).ravel()).reshape(SHAPE)


def distance(found, expected):
    return np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_vanishing_variances_in_any_units(solver, unit):
    a, b, in_time, in_space = draw(1)
    in_time[::3], in_space[:, ::4] = 0, 0
    expected = formula(a, b, in_time, in_space)
    expected[::3, ::4] = (a + b)[::3, ::4] / 2
    solution = solver(paper(unit * a, unit * b, unit**2 * in_time, unit**2 * in_space))
    assert solution.converged and solution.value.dtype == np.float32
    assert distance(solution.value, unit * expected) < 1e-4
    assert (np.asarray(solution.value)[1::3, ::4] == (unit * b[1::3, ::4]).astype("f4")).all()


@pytest.mark.parametrize("solver", SOLVERS)
def test_sources_that_agree_need_no_step(solver):
    a, _, *variances = draw(2)
    solution = solver(paper(a, a, *variances))
    assert solution.converged and solution.steps == 0 and distance(solution.value, a) < 1e-7


def test_optax_on_the_cost_itself_finds_our_formula_and_not_the_papers_last():
    a, b, *variances = problem = draw(3)
    solution = jf.minimize(paper(*problem), dual=False)
    time, space = dense(*variances)
    if_commuting = np.linalg.solve(time + space, time @ b.ravel() + space @ a.ravel())
    assert solution.converged and distance(solution.value, formula(*problem)) < 1e-3
    assert distance(solution.value.ravel(), if_commuting) > 0.1


def test_an_optimiser_with_no_line_search():
    problem = draw(4)
    solution = jf.minimize(paper(*problem), optax.adam(0.1))
    assert solution.converged and distance(solution.value, formula(*problem)) < 1e-3


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_a_solve_that_runs_out_of_steps_says_so(solver):
    with pytest.warns(jf.FusionWarning, match="did not converge: after 2 steps"):
        solution = solver(paper(*draw(5)), max_steps=2)
    assert not solution.converged and solution.residual > 1e-2
    assert np.isfinite(solution.value).all()


def test_an_optimiser_that_diverges_says_so_and_gives_no_nan():
    with pytest.warns(jf.FusionWarning, match="did not converge"):
        solution = jf.minimize(paper(*draw(5)), optax.sgd(1e3), max_steps=20)
    assert not solution.converged and np.isfinite(solution.value).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("spoiled", [np.nan, -50.0])
def test_values_that_escaped_the_checks_do_not_converge(solver, spoiled):
    """Under a transformation, parameters have no values for `fusion_cost` to check."""
    a, b, in_time, in_space = draw(6)
    cost = paper(a, b, in_time, in_space)
    cost = jax.tree.map(lambda leaf: leaf * spoiled if leaf is in_space else leaf, cost)
    with pytest.warns(jf.FusionWarning):
        assert not solver(cost).converged


def test_gradients_are_implicit_and_right(x64):
    problem, direction, weights = draw(7), draw(8), draw(9)[0]

    def loss(problem):
        return (weights * jf.conjugate_gradients(paper(*problem)).value).sum()

    compiled = jax.jit(jax.grad(loss)).lower(problem).compile()
    slope = sum(np.vdot(g, d) for g, d in zip(compiled(problem), direction, strict=True))
    ahead, behind = (
        formula(*(np.array(problem) + step * np.array(direction))) for step in (1e-6, -1e-6)
    )
    assert slope == pytest.approx((weights * (ahead - behind)).sum() / 2e-6, rel=1e-6)
    # Up to 10,000 steps are allowed, and this would not hold a hundred of them.
    assert compiled.memory_analysis().temp_size_in_bytes < 100 * weights.nbytes


def test_a_batch_of_costs():
    problems = np.array([draw(10), draw(11)])
    solutions = jax.jit(jax.vmap(lambda p: jf.conjugate_gradients(paper(*p))))(problems)
    assert solutions.converged.all()
    assert distance(solutions.value, np.array([formula(*p) for p in problems])) < 1e-4


def test_a_smooth_prior_with_nearly_exact_sensors_is_kriging():
    kernel = np.kron(gaussian(6, 2, 0), gaussian(8, 3, 0)) + 1e-4 * np.eye(48)
    truth = np.linalg.cholesky(kernel) @ np.random.default_rng(0).normal(size=48)
    index = np.arange(48).reshape(SHAPE)
    cost = jf.Cost(
        jf.Term(truth[index[::5]], Diagonal(1e-4), sampling(SHAPE, 0, [0, 5])),
        jf.Term(0.0, kernel),
        jf.Term(truth[index[:, ::3]], Diagonal(1e-4), sampling(SHAPE, 1, [0, 3, 6])),
    )
    seen = np.r_[index[::5].ravel(), index[:, ::3].ravel()]
    gram = kernel[np.ix_(seen, seen)] + 1e-4 * np.eye(len(seen))
    solution = jf.minimize(cost)
    assert solution.converged
    assert (
        distance(solution.value.ravel(), kernel[:, seen] @ np.linalg.solve(gram, truth[seen]))
        < 1e-3
    )


def test_a_cost_with_no_term_about_the_whole_field():
    """Two sensors and a penalty on differences give a straight line."""
    ends = sampling((9,), 0, [0, 8])
    differences = sampling((9,), 0, slice(1, None)) - sampling((9,), 0, slice(-1))
    cost = jf.Cost(
        jf.Term(np.array([0.0, 8.0]), Diagonal(0.0), ends), jf.Term(0.0, Diagonal(1.0), differences)
    )
    solution = jf.conjugate_gradients(cost)
    assert solution.converged and distance(solution.value, np.arange(9.0)) < 1e-3
    with pytest.raises(jf.InputError, match="term with no operator"):
        jf.conjugate_gradients(cost, dual=True)


def test_the_closed_form_takes_any_number_of_diagonal_terms_at_any_size():
    ones = np.ones(10**5)
    cost = jf.Cost(*(jf.Term(k * ones, Diagonal(1 / k)) for k in (1.0, 2.0, 3.0)))
    solution = jf.closed_form(cost)
    assert solution.converged and distance(solution.value, 14 / 6 * ones) < 1e-6


def test_bad_requests_are_refused():
    large = jnp.zeros((200, 200))
    cost = jf.fusion_cost(large, large, Kronecker(np.eye(200), np.eye(200)), Diagonal(1.0))
    with pytest.raises(jf.InputError, match="Use conjugate_gradients"):
        jf.closed_form(cost)
    with pytest.raises(jf.InputError, match="expected an optax optimiser"):
        jf.minimize(cost, optax.lbfgs)
    with pytest.raises(jf.InputError, match="tolerance is nan"):
        jf.conjugate_gradients(cost, tolerance=np.nan)
    with pytest.raises(jf.InputError, match="max_steps is None"):
        jf.minimize(cost, max_steps=None)
    with pytest.raises(jf.InputError, match="expected a Cost"):
        jf.minimize(lambda z: z)
