import numpy as np
import pytest
from scipy.interpolate import BSpline, make_lsq_spline

import jaxfusion as jf
from jaxfusion.metrics import energy_loss, split_scales


def fitted(values, axis, x, knots, degree):
    inner = knots[(knots > x[0]) & (knots < x[-1])]
    padded = np.r_[[x[0]] * (degree + 1), inner, [x[-1]] * (degree + 1)]
    return make_lsq_spline(x, values, padded, degree, axis=axis)(x)


def large_scales(values, truth, degree):
    """SciPy's fit with knots every third node, then a projection on wrapped B-splines."""
    a, nodes = truth.axes[0].coordinates, np.arange(18)
    bump = BSpline.basis_element(3 * np.arange(degree + 2), extrapolate=False)
    basis = np.nan_to_num(bump((nodes[:, None] - nodes[::3]) % 18))
    return fitted(values, 1, a, a[::3], degree) @ basis @ np.linalg.pinv(basis)


@pytest.mark.parametrize("degree", [4, 5])
def test_the_large_scales_are_a_least_squares_spline(truth, degree, x64):
    large, small = split_scales(truth, jf.subsample(truth, 3, 5), degree=degree)
    expected = large_scales(truth.values["u"], truth, degree)
    np.testing.assert_allclose(large.values["u"], expected, 0, 1e-8)
    np.testing.assert_allclose(small.values["u"], truth.values["u"] - expected, 0, 1e-8)


def test_a_lazy_flow_splits_lazily_into_the_same_parts(truth, tmp_path, x64):
    jf.save(truth, tmp_path / "truth.h5")
    lazy, measured = jf.load(tmp_path / "truth.h5", lazy=True), jf.subsample(truth, 3, 5)
    for part, whole in zip(
        split_scales(lazy, measured), split_scales(truth, measured), strict=True
    ):
        assert not isinstance(part.values["u"], np.ndarray)
        np.testing.assert_allclose(part.values["u"][3:30:2], whole.values["u"][3:30:2], 0, 1e-10)


@pytest.mark.parametrize("over", ["space", "time"])
def test_the_energy_loss_follows_its_formula(truth, over, dtype):
    z = truth.values["u"] - truth.values["u"].mean((0, 2), keepdims=True)
    times, a = truth.times, truth.axes[0].coordinates
    smooth = large_scales(z, truth, 5) if over == "space" else fitted(z, 0, times, times[::5], 5)
    expected = 1 - np.linalg.norm(smooth[12:, 4:16]) / np.linalg.norm(z[12:, 4:16])

    field = jf.Field({"u": truth.values["u"].astype(dtype)}, times, truth.axes)
    region = {"t": (times[12], np.inf), "a": (a[4], a[15])}
    found = energy_loss(field, jf.subsample(field, 3, 5), over, region=region, homogeneous="b")
    assert found["u"] == pytest.approx(expected, abs=1e-5)


def test_bad_input_is_refused(truth):
    measured = jf.subsample(truth, 3, 5)
    with pytest.raises(jf.InputError, match="'space' or 'time'"):
        energy_loss(truth, measured, "a")
    with pytest.raises(jf.InputError, match="does not fluctuate"):
        energy_loss(
            jf.Field({"u": np.ones((38, 23, 18))}, truth.times, truth.axes), measured, "space"
        )
    truth.values["u"][20, 3, 3] = np.nan
    with pytest.raises(jf.InputError, match="holds NaN"):
        split_scales(truth, measured)
    with pytest.raises(jf.InputError, match="holds NaN"):
        energy_loss(truth, measured, "time")
