import jax
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.covariances import (
    Banded,
    Covariance,
    Diagonal,
    Kronecker,
    LowRank,
    Scaled,
    Spectral,
)
from jaxfusion.operators import sampling

FIELD = np.zeros((2, 3))
INDEFINITE = np.array([[1.0, 2.0], [2.0, 1.0]])


def test_value_and_gradients_equal_the_formula(x64):
    random = np.random.default_rng(0)
    a, b, z = random.normal(size=(3, 2, 3))
    rows, columns = np.eye(2) + 0.5, np.eye(3) + 0.2
    variances, reading = random.uniform(1, 2, 3), random.normal(size=(2, 1))

    def cost(z, variances):
        paper = jf.fusion_cost(a, b, Kronecker(rows, columns), Diagonal(variances))
        return (paper + jf.Term(reading, Diagonal(0.5), sampling((2, 3), 1, [2])))(z)

    value, (in_z, in_variances) = jax.jit(jax.value_and_grad(cost, (0, 1)))(z, variances)
    pull = np.linalg.solve(np.kron(rows, columns), (z - a).ravel()).reshape(2, 3)
    missed = z[:, 2:] - reading
    assert value == pytest.approx(
        (pull * (z - a) + (z - b) ** 2 / variances).sum() / 2 + (missed**2).sum()
    )
    np.testing.assert_allclose(in_z, pull + (z - b) / variances + 2 * missed * [0, 0, 1])
    np.testing.assert_allclose(in_variances, -((z - b) ** 2).sum(0) / variances**2 / 2)


def test_a_cost_is_a_pytree_whose_gradient_need_not_be_a_valid_cost():
    cost = jf.fusion_cost(FIELD, FIELD + 1, np.eye(6), Diagonal(2.0))
    gradient = jax.grad(lambda cost: cost(FIELD))(cost)
    assert gradient.terms[1].covariance.variances == pytest.approx(-6 / 8)


class Bare(Covariance):
    shape = (2, 3)

    def multiply(self, x):
        return x


@jf.pytree
class Negative(Bare):
    def multiply(self, x):
        return -x


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        (Kronecker(np.eye(3), np.eye(2)), r"Kronecker.*shape \(3, 2\).*shape \(2, 3\)"),
        (Kronecker(INDEFINITE, np.eye(3)), "Kronecker.*factor 0.*not positive definite"),
        (Kronecker(np.eye(2), np.ones((3, 2))), "factor 1.*not square"),
        (Kronecker(), "no factors"),
        (np.eye(5), r"Dense.*shape \(5,\)"),
        (np.tril(np.ones((6, 6))), "Dense.*not symmetric"),
        (np.full((6, 6), np.nan), "Dense.*NaN"),
        (Diagonal(np.ones(2)), "Diagonal.*does not broadcast"),
        (Diagonal(np.array([1, -2, 1])), r"Diagonal.*not positive definite.*-2.*\(1,\)"),
        (Diagonal(np.ma.masked_all(3)), "Diagonal.*NaN"),
        (Scaled(-1.0, np.eye(6)), "Scaled.*not positive definite"),
        (Scaled(np.ones(6), np.eye(6)), "Scaled.*does not broadcast"),
        (Spectral(np.zeros((2, 3))), "Spectral.*not positive definite"),
        (Spectral(np.ones((2, 3)), axes=(2,)), "Spectral.*periodic axes"),
        (Banded(np.array([[1.0] * 6, [2.0] * 6])), "Banded.*not positive definite"),
        (Banded(np.ones(6)), "Banded.*bands have shape"),
        (LowRank(np.ones((1, 2, 3)), 0.0), "LowRank.*not positive definite"),
        (LowRank(np.ones((2, 3, 1)), 1.0), r"LowRank.*shape \(3, 1\)"),
        (Negative(), "Negative.*not positive definite"),
        (Bare(), "Bare.*jaxfusion.pytree"),
        (2.0, r"Diagonal\(variance\)"),
    ],
)
def test_a_bad_covariance_is_named(covariance, message):
    with pytest.raises(jf.InputError, match=f"term 'from_space': .*{message}"):
        jf.fusion_cost(FIELD, FIELD, Diagonal(1.0), covariance)


def test_other_bad_input_is_refused():
    unit = Diagonal(1.0)
    cost = jf.Cost(jf.Term(FIELD, unit))
    for call, message in [
        (lambda: jf.Cost(), "at least one term"),
        (lambda: jf.Cost([jf.Term(FIELD, unit)]), "expected a Term"),
        (lambda: cost(FIELD.T), r"takes a field of shape \(2, 3\)"),
        (lambda: cost + jf.Term(FIELD.T, unit), r"term 1: .*field of shape \(3, 2\)"),
        (lambda: cost + jf.Term(FIELD + np.nan, unit), "NaN or infinity in the target"),
        (lambda: cost + jf.Term(FIELD, unit, sampling((2, 3), 0, [0])), "operator gives shape"),
        (lambda: cost + jf.Term(FIELD, unit, np.eye(6)), "expected an operator"),
        (lambda: jax.jit(lambda v: cost + jf.Term(FIELD, Diagonal(v)))(np.ones(2)), "broadcast"),
    ]:
        with pytest.raises(jf.InputError, match=message):
            call()
