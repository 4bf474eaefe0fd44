"""Finite differences against NumPy's, polynomials and their order of convergence."""

import jax
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.operators import derivative, dot_test, time_derivative

STRETCHED = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 9)) / 9
BODY = np.zeros((5, 9), bool)
BODY[1:3, 3:5] = BODY[4, [1, 3]] = True
PAUSED = np.array([0, 1, 2, 3, 20, 40, 41, 42, 43.0])


@pytest.mark.parametrize(
    "operator",
    [
        derivative((5, 9), STRETCHED, axis=1),
        derivative((9, 5), STRETCHED[::-1], order=2),
        derivative((5, 9), jf.Axis("z", STRETCHED, period=1.1), axis=-1),
        derivative((2, 5, 9), STRETCHED, axis=2, mask=BODY),
        time_derivative((9, 5), PAUSED),
    ],
    ids=["stretched", "falling", "periodic", "masked", "time"],
)
def test_the_dot_test(operator):
    assert dot_test(operator) < 1e-6


@pytest.mark.parametrize("x", [STRETCHED, STRETCHED[::-1]], ids=["rising", "falling"])
def test_three_points_are_numpys_gradient(x):
    values = np.random.default_rng(1).normal(size=(5, 9))
    ours = derivative((5, 9), x, axis=1, reach=1)(values)
    np.testing.assert_allclose(ours, np.gradient(values, x, axis=1), atol=1e-4)


def test_a_parabola_is_exact_beside_a_mask_that_is_never_read():
    values = np.where(BODY, np.nan, 3 * STRETCHED**2)
    first, second = (derivative((5, 9), STRETCHED, axis=1, order=n, mask=BODY) for n in (1, 2))
    assert np.argwhere(first.defined == BODY).tolist() == [[4, 0], [4, 2]]
    np.testing.assert_allclose(first(values), 6 * STRETCHED * first.defined, atol=1e-4)
    np.testing.assert_allclose(second(values), 6 * second.defined, atol=1e-3)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_periodic_axis_converges_at_fourth_order(direction):
    def error(size):
        even = direction * np.arange(size) * 2 * np.pi / size
        z = even + 0.3 * np.sin(even)
        slope = derivative((size,), jf.Axis("z", z, period=2 * np.pi))(np.sin(z + 1))
        return abs(slope - np.cos(z + 1)).max()

    assert np.log2(error(16) / error(32)) == pytest.approx(4, abs=0.2)


def test_time_is_not_differentiated_across_a_pause():
    operator = time_derivative((9,), PAUSED)
    jumping = 2 * PAUSED + 100 * (PAUSED > 10) + 100 * (PAUSED > 30)
    np.testing.assert_allclose(operator(jumping), [2, 2, 2, 2, 0, 2, 2, 2, 2], atol=1e-5)
    steady = time_derivative((9,), np.arange(9))
    assert jax.tree.structure(operator) == jax.tree.structure(steady)


def test_a_large_mean_costs_no_precision():
    assert not derivative((9,), STRETCHED)(np.full(9, 1e6, "f4")).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axis": 0}, "does not have 9 entries"),
        ({"axis": 1, "order": 3, "reach": 1}, "no derivative of order 3"),
        ({"axis": 1, "mask": BODY.T}, "the mask has shape"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(jf.InputError, match=message):
        derivative((5, 9), STRETCHED, **options)
