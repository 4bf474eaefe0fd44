import dataclasses

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jaxfusion as jf
from tests.flows import gaussian_flow, nrmse, probes_at

RATIO, SPACING = 6, 4


@pytest.fixture(scope="module")
def truth():
    return gaussian_flow((121, 21, 22), (5, 4, 4))


@pytest.fixture(scope="module")
def measured(truth):
    return jf.subsample(truth, SPACING, RATIO)


def the_paper_in_scipy(values):
    """Both splines and their fusion, for probes on the first and last rows and no pooling."""
    count, rows, columns = values.shape
    mean = values[::RATIO].mean(0)

    def in_time(series):
        return CubicSpline(np.arange(0, count, RATIO), series[::RATIO])(np.arange(count))

    def in_space(field):
        probes = field[:, ::SPACING, ::SPACING]
        closed = np.concatenate([probes, probes[..., :1]], 2)
        knots = [*range(0, columns, SPACING), columns]
        wide = CubicSpline(knots, closed, 2, "periodic")(np.arange(columns))
        return CubicSpline(np.arange(0, rows, SPACING), wide, 1)(np.arange(rows))

    a, b = in_time(values), mean + in_space(values - mean)
    in_s = np.square(values - b)[::RATIO].mean(0)
    at_probes = np.square(values - a)[:-1, ::SPACING, ::SPACING]
    in_t = at_probes.reshape(-1, RATIO, *at_probes.shape[1:]).mean(0)
    for axis, (size, period) in enumerate([(rows, None), (columns, columns)], 1):
        nodes = np.arange(size)
        in_t = np.apply_along_axis(
            lambda v, nodes=nodes, period=period: np.interp(
                nodes, nodes[::SPACING], v, period=period
            ),
            axis,
            in_t,
        )
    in_t = in_t[np.arange(count) % RATIO]
    return {"time": a, "space": b, "diagonal": a + in_t / (in_t + in_s + 1e-300) * (b - a)}


@pytest.mark.parametrize("method", ["time", "space", "diagonal"])
def test_equals_the_paper_in_scipy(method, dtype):
    truth = gaussian_flow((121, 21, 22), (5, 4, 4), dtype=dtype)
    result = jf.fuse(jf.subsample(truth, SPACING, RATIO), method)
    expected = the_paper_in_scipy(truth.values["u"].astype(float))[method]
    assert result.mean["u"].dtype == dtype
    assert result.std == {}
    np.testing.assert_allclose(
        result.mean["u"], expected, atol=2e-5 if dtype is np.float32 else 1e-10
    )


@pytest.mark.parametrize("shape", [(64, 30), (64, 15, 14), (64, 9, 8, 10)], ids=["1d", "2d", "3d"])
def test_measured_points_come_back_unchanged(shape):
    truth = gaussian_flow(shape, (5, *[3] * (len(shape) - 1)))
    measured = jf.subsample(truth, 4, 5)
    nodes = [axis.locate(measured.positions[axis.name]).astype(int) for axis in truth.axes]
    results = {method: jf.fuse(measured, method) for method in ("time", "space", "diagonal")}
    for method in ("time", "diagonal"):
        np.testing.assert_array_equal(results[method].mean["u"][::5], measured.snapshots["u"])
    for method in ("space", "diagonal"):
        np.testing.assert_array_equal(results[method].mean["u"][:, *nodes], measured.probes["u"])
    errors = {method: nrmse(result, truth) for method, result in results.items()}
    assert errors["diagonal"] < min(errors["time"], errors["space"])


def test_pooling_along_homogeneous_axes_helps_a_short_record(truth):
    short = jf.Field({"u": truth.values["u"][:25]}, truth.times[:25], truth.axes)
    measured = jf.subsample(short, SPACING, RATIO)
    model = jf.fit(measured, "diagonal", homogeneous=["y", "z"])
    variances = model.space_variances["u"]
    np.testing.assert_allclose(variances[1:4, 1:4], variances[9:12, 5:8])
    assert not np.allclose(variances[1, 1], variances[1, 21]), "the closing cell is shorter"
    longer = jf.subsample(truth, SPACING, RATIO)
    unpooled = jf.fit(measured, "diagonal")
    assert nrmse(jf.fuse(longer, model), truth) < nrmse(jf.fuse(longer, unpooled), truth)


def test_weight_moves_to_the_source_that_still_has_data(truth):
    rake = [(row, column) for row in (8, 12) for column in range(0, 22, 3)]
    measured = probes_at(truth, rake, RATIO)
    measured = dataclasses.replace(
        measured,
        snapshots={"u": measured.snapshots["u"][5:-5]},
        snapshot_times=measured.snapshot_times[5:-5],
    )
    a, b, fused = (
        jf.fuse(measured, m).mean["u"] - truth.values["u"] for m in ("time", "space", "diagonal")
    )
    before, beside = np.s_[:20, 8:13], np.s_[30:90, :3]
    assert fused[before].std() < 1.1 * b[before].std()
    assert fused[beside].std() < 1.1 * a[beside].std()
    assert abs(fused).max() < 8 * 0.5


def test_order_of_probes_and_direction_of_axes_do_not_matter(measured):
    order = np.random.default_rng(0).permutation(measured.probe_count)
    flipped = dataclasses.replace(
        measured,
        snapshots={"u": measured.snapshots["u"][:, ::-1, ::-1]},
        axes=[jf.Axis(a.name, a.coordinates[::-1], a.units, a.period) for a in measured.axes],
        probes={"u": measured.probes["u"][:, order]},
        positions={name: at[order] for name, at in measured.positions.items()},
    )
    expected = jf.fuse(measured, "diagonal").mean["u"][:, ::-1, ::-1]
    np.testing.assert_allclose(jf.fuse(flipped, "diagonal").mean["u"], expected, atol=1e-4)


def test_epoch_times_with_rounding_change_nothing(measured):
    noise = np.random.default_rng(0).uniform(-5e-5, 5e-5, len(measured.probe_times))
    shifted = dataclasses.replace(
        measured,
        snapshot_times=measured.snapshot_times + 1.7e9,
        probe_times=measured.probe_times + 1.7e9 + noise,
    )
    result = jf.fuse(shifted, "diagonal")
    np.testing.assert_array_equal(result.times, shifted.probe_times)
    np.testing.assert_allclose(result.mean["u"], jf.fuse(measured, "diagonal").mean["u"], atol=1e-4)


def test_snapshots_between_samples(truth, measured):
    times = np.arange(0.003, 1.2, 0.057)
    between = dataclasses.replace(
        measured,
        snapshots={"u": CubicSpline(truth.times, truth.values["u"])(times)},
        snapshot_times=times,
    )
    assert nrmse(jf.fuse(between, "diagonal"), truth) < 1.05 * nrmse(
        jf.fuse(measured, "diagonal"), truth
    )


def test_a_variable_without_probes_gets_the_time_spline(truth):
    both = jf.Field({"u": truth.values["u"], "v": truth.values["u"][::-1]}, truth.times, truth.axes)
    measured = jf.subsample(both, SPACING, RATIO, probed=["u"])
    with pytest.warns(jf.FusionWarning, match="no probe measures v"):
        result = jf.fuse(measured, "diagonal")
    np.testing.assert_allclose(result.mean["v"], jf.fuse(measured, "time").mean["v"], atol=1e-6)
    assert nrmse(result, both, "u") < nrmse(result, both, "v")


@pytest.mark.parametrize("method", ["space", "diagonal"])
@pytest.mark.parametrize("rake", [[(1, 1), (5, 7), (9, 2)], [(4, 4), (4, 8), (4, 8)], []])
def test_other_layouts_are_refused(truth, method, rake):
    with pytest.raises(jf.InputError, match="kriging"):
        jf.fit(probes_at(truth, rake, RATIO), method)


@pytest.mark.parametrize(
    ("method", "source"),
    [("time", "snapshots"), ("space", "probes"), ("diagonal", "snapshots"), ("diagonal", "probes")],
)
def test_nan_is_refused(measured, method, source):
    values = getattr(measured, source)["u"].copy()
    values[7].flat[3] = np.nan
    with pytest.raises(jf.InputError, match=f"{source} of 'u' hold NaN.*--clean"):
        jf.fuse(dataclasses.replace(measured, **{source: {"u": values}}), method)
