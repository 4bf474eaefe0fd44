import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxfusion as jf
from jaxfusion.methods.constrained import Constrained
from jaxfusion.methods.constrained.correlation import ShortCorrelation
from tests.methods.constrained.bases import Straight

TIMES, X = 0.1 * np.arange(13), np.arange(5.0)
TRUTH = 1 / (1 + np.exp(X / 2 - 3 * TIMES[:, None]))
MEASURED = jf.Measurements({"c": TRUTH[::4].astype("f4")}, TIMES[::4], {"x": X})


def growth(c, step):
    middle = (c[1:] + c[:-1]) / 2
    return (c[1:] - c[:-1]) / step - 3 * middle * (1 - middle)


def logistic(fields, times, axes):
    return growth(fields["c"], times[1] - times[0])


def test_a_small_problem_gives_scipys_minimum_and_its_gradient():
    std = np.array([0.05, 0.05, 0.05, 0.2, np.inf])
    model = jf.fit(MEASURED, Constrained(logistic, std, Straight(1.0)), times=TIMES)
    background = model.base(MEASURED.snapshots)
    spread = np.asarray(background.std["c"], float).ravel()
    correlation = np.asarray(ShortCorrelation(TRUTH.shape, (False,)).as_matrix(), float)
    np.testing.assert_allclose(np.diag(correlation), 1, atol=1e-5)
    whiten = np.linalg.inv(np.linalg.cholesky(spread[:, None] * correlation * spread))

    def by_scipy(snapshots):
        mean = np.stack([np.interp(TIMES, TIMES[::4], column) for column in snapshots.T], 1).ravel()

        def misfits(z):
            return np.r_[whiten @ (z - mean), (growth(z.reshape(13, 5), 0.1) / std).ravel()]

        return scipy.optimize.least_squares(misfits, mean, method="lm", ftol=1e-14, xtol=1e-14)

    expected, way = by_scipy(TRUTH[::4]), np.cos(np.arange(20.0)).reshape(4, 5)
    found, slope = jax.jvp(
        lambda c: model({"c": c}).mean["c"], (MEASURED.snapshots["c"],), (way.astype("f4"),)
    )
    assert abs(found - background.mean["c"]).max() > 0.01
    np.testing.assert_allclose(found.ravel(), expected.x, atol=1e-4)
    ahead, behind = (by_scipy(TRUTH[::4] + step * way).x for step in (1e-3, -1e-3))
    np.testing.assert_allclose(slope.ravel(), (ahead - behind) / 2e-3, atol=3e-3)
    assert model.cost(MEASURED.snapshots)["c"](found) == pytest.approx(expected.cost, rel=1e-3)
    assert "could not be tested" in model.caveats()[0]


def test_a_solve_that_diverges_keeps_the_background_and_says_so():
    def broken(fields, times, axes):
        return {"sound": fields["c"], "broken": jnp.log(fields["c"] - 0.5)}

    method = Constrained(broken, {"sound": 1.0, "broken": 0.1}, Straight(1.0))
    with pytest.warns(jf.FusionWarning):
        found = jf.fuse(MEASURED, method, times=TIMES, clean=False)
    background = jf.fuse(MEASURED, method.base, times=TIMES)
    assert "diverged" in found.attributes["caveats"]
    np.testing.assert_allclose(found.mean["c"], background.mean["c"], atol=1e-6)
    np.testing.assert_allclose(found.std["c"], background.std["c"], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"residual": 3.0}, "residual is a float"),
        ({"residual": lambda fields, times, axes: fields["u"]}, r"KeyError[\s\S]*\['c'\]"),
        ({"residual": lambda fields, times, axes: np.sin(fields["c"])}, "jax.numpy"),
        ({"residual": lambda fields, times, axes: None}, "must return an array"),
        ({"residual": lambda fields, times, axes: fields["c"].T - times}, "origin of time"),
        ({"std": np.ones(4)}, r"does not suit.*\[5\]"),
        ({"std": 0.0}, "above zero"),
        ({"base": "time"}, "no error bar"),
        ({"base": "best"}, "no base 'best'"),
        ({"step": 0.5}, "need 9 instants"),
        ({"step": -1}, "step is -1"),
        ({"max_steps": 0}, "max_steps is 0"),
    ],
)
def test_bad_input_is_refused_with_the_reason(options, message):
    with pytest.raises(jf.InputError, match=message):
        method = dataclasses.replace(Constrained(logistic, base=Straight(1.0)), **options)
        jf.fit(MEASURED, method, times=TIMES)
