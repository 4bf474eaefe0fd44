import jax
import numpy as np
import pytest
from scipy.interpolate import BSpline, CubicSpline, make_lsq_spline

import jaxfusion as jf
from jaxfusion.operators import (
    Identity,
    LinearOperator,
    dot_test,
    sampling,
    spline_filter,
    spline_interpolation,
)
from jaxfusion.operators.sampling import resampling

TOLERANCE = {np.float32: 1e-5, np.float64: 1e-10}


def uneven(count, seed=0):
    return np.cumsum(np.random.default_rng(seed).uniform(0.5, 1.5, count))


def check(operator, values, expected, dtype):
    result = operator(values.astype(dtype))
    assert result.dtype == dtype
    assert abs(result - expected).max() <= TOLERANCE[dtype] * abs(expected).max()
    assert dot_test(operator, dtype=dtype) < TOLERANCE[dtype]


@pytest.mark.parametrize("count", [2, 3, 4, 5, 40])
def test_interpolation_equals_scipy(count, dtype):
    knots, axis = uneven(count, count), count % 3
    points = np.linspace(knots[0] - 0.3, knots[-1] + 0.3, 57)
    values = np.moveaxis(np.random.default_rng(1).normal(size=(count, 3, 2)), 0, axis)
    operator = spline_interpolation(values.shape, axis, knots, points)
    check(operator, values, CubicSpline(knots, values, axis)(points), dtype)


@pytest.mark.parametrize("count", [2, 3, 11])
def test_periodic_interpolation_equals_scipy(count, dtype):
    knots = uneven(count)
    period = np.ptp(knots) + 0.4
    points = np.linspace(-3, 20, 50)
    values = np.random.default_rng(2).normal(size=(2, count))
    closed = np.append(knots, knots[0] + period), np.hstack([values, values[:, :1]])
    expected = CubicSpline(*closed, axis=1, bc_type="periodic")(points)
    check(
        spline_interpolation((2, count), 1, knots, points, period=period), values, expected, dtype
    )


def test_falling_knots_and_held_ends():
    knots, values = uneven(6)[::-1], np.arange(6.0) ** 2
    points = [-50, knots[2] + 0.1, 50]
    held = spline_interpolation((6,), 0, knots, points, extrapolate=False)(values)
    inside = CubicSpline(knots[::-1], values[::-1])(points[1])
    np.testing.assert_allclose(held, [25, inside, 0], rtol=1e-5)


@pytest.mark.parametrize("degree", [1, 3, 4, 5])
def test_filter_equals_scipy(degree, dtype):
    x = uneven(61)
    values = np.random.default_rng(3).normal(size=(61, 4))
    knots = np.r_[[x[0]] * (degree + 1), x[6:-1:6], [x[-1]] * (degree + 1)]
    expected = make_lsq_spline(x, values, knots, degree)(x)
    check(spline_filter((61, 4), 0, x, x[::6], degree=degree), values, expected, dtype)


def test_periodic_filter_equals_dense_least_squares(dtype):
    x, knots = np.arange(34.0), np.arange(0.0, 34, 5)
    tiled = np.concatenate([knots + 34 * turn for turn in range(3)])
    splines = [BSpline.basis_element(tiled[k : k + 6], extrapolate=False) for k in range(7)]
    basis = np.stack([np.nan_to_num(b(x)) + np.nan_to_num(b(x + 34)) for b in splines], 1)
    values = np.random.default_rng(4).normal(size=34)
    expected = basis @ np.linalg.lstsq(basis, values)[0]
    check(spline_filter((34,), 0, x, knots, degree=4, period=34), values, expected, dtype)


def test_sampling_equals_indexing(dtype):
    values = np.random.default_rng(5).normal(size=(9, 7, 4))
    operator = sampling((3, 7, 4), 1, [1, 5]) @ sampling(values.shape, 0, slice(None, None, 3))
    check(operator, values, values[::3, [1, 5]], dtype)


def test_algebra_equals_that_of_matrices():
    x = uneven(12)
    keep = sampling((12, 2), 0, slice(None, None, 3))
    fill = spline_interpolation((4, 2), 0, x[::3], x)
    lost = Identity((12, 2)) - fill @ keep
    expected = np.eye(24) - np.asarray(fill.as_matrix()) @ np.asarray(keep.as_matrix())
    np.testing.assert_allclose(lost.as_matrix(), expected, atol=1e-5)
    np.testing.assert_allclose((lost + lost.T).as_matrix(), expected + expected.T, atol=1e-5)


@pytest.mark.parametrize("make", [spline_interpolation, spline_filter])
def test_cost_is_linear_in_length(make):
    def size(count):
        x = np.arange(float(count))
        operator = make((count,), 0, x, x[::5])
        return sum(leaf.size for leaf in jax.tree.leaves(operator))

    assert size(5000) < 10.1 * size(500)


def test_dot_test_catches_a_map_that_is_not_linear():
    @jf.pytree
    class Bent(LinearOperator):
        input_shape: tuple = jf.static()

        def apply(self, x):
            return x + x**3

    assert dot_test(Bent((5,))) > 0.01


def test_resampling_is_exact_for_cubics():
    times, wanted = uneven(20), np.array([3.3, 7.77, 12.1])
    np.testing.assert_allclose(
        resampling(times, wanted)(jax.numpy.asarray(times**3)), wanted**3, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sampling((4,), 0, [7]), "cannot sample"),
        (lambda: sampling((4,), 1, [0]), "no axis 1"),
        (lambda: sampling((4,), 0, [0])(np.ones(5)), "takes shape"),
        (lambda: Identity((3,)) @ Identity((4,)), "cannot compose"),
        (lambda: spline_interpolation((3,), 0, [0, 1, 1], [0.5]), "repeats"),
        (lambda: spline_interpolation((4,), 0, [0, 1, 2], [0.5]), "3 entries"),
        (lambda: spline_filter((6,), 0, range(6), range(6)), "fewer knots"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(jf.InputError, match=message):
        build()
