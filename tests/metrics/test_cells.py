import dataclasses

import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.metrics import cell_errors


def nrmse_at(estimate, truth, *indices):
    z, points = truth.values["u"], np.ix_(*map(np.ravel, indices))
    miss, fluctuation = (estimate.values["u"] - z)[points], (z - z.mean((0, 2))[:, None])[points]
    used = ~np.isnan(miss)
    return np.linalg.norm(miss[used]) / np.linalg.norm(fluctuation[used])


def test_each_place_in_a_cell_has_the_error_of_its_points(truth, estimate):
    estimate.values["u"][3, 3, 2] = np.nan
    measured = jf.subsample(truth, 4, 6)
    found = cell_errors(estimate, truth, measured, homogeneous="b")["u"]
    # The gap that closes the periodic axis is two nodes wide, so it is left out.
    t, a, b = np.arange(0, 36, 6), np.arange(1, 21, 4), np.arange(0, 16, 4)

    assert found.centre == pytest.approx(nrmse_at(estimate, truth, t + 3, a + 2, b + 2))
    curve = [nrmse_at(estimate, truth, t + lag, a + 2, b + 2) for lag in range(7)]
    np.testing.assert_allclose(found.over_time, curve)
    plane = [[nrmse_at(estimate, truth, t + 3, a + i, b + j) for j in range(5)] for i in range(5)]
    np.testing.assert_allclose(found.over_space, plane)
    np.testing.assert_allclose(found.lags, 0.1 * np.arange(7))
    np.testing.assert_allclose(found.offsets[1], 0.5 * np.arange(5))
    assert [row.tolist() for row in found.centres] == [list(a + 2), list(b + 2)]


def test_a_middle_between_nodes_takes_both_and_a_cell_may_close_the_period(truth, estimate):
    a = truth.axes[0].coordinates
    near = {"a": a[7], "b": -0.6}
    found = cell_errors(estimate, truth, jf.subsample(truth, 3, 5), near=near, homogeneous="b")["u"]
    t = np.arange(0, 35, 5)[:, None] + [2, 3]
    assert found.centre == pytest.approx(nrmse_at(estimate, truth, t, [7, 8], [16, 17]))
    assert found.over_space[0, 3] == pytest.approx(nrmse_at(estimate, truth, t, [6], [0]))
    np.testing.assert_allclose(found.offsets[0], a[6:10] - a[6])
    np.testing.assert_allclose(found.offsets[1], [0, 0.5, 1, 1.5])


@pytest.mark.parametrize("shape", [(9,), (7, 9, 5)])
def test_the_splines_are_exact_on_the_edges_that_they_measure(shape):
    values = np.random.default_rng(0).normal(size=(13, *shape)).astype(np.float32)
    axes = {name: -np.arange(size) for name, size in zip("abc", shape, strict=False)}
    truth = jf.Field({"u": values}, range(13), axes)
    measured = jf.subsample(truth, 2, 4)
    in_time, in_space = (
        cell_errors(jf.fuse(measured, method), truth, measured)["u"] for method in ("time", "space")
    )
    assert (in_time.over_time < 1e-5).tolist() == [True, False, False, False, True]
    assert (in_space.over_space < 1e-5).sum() == 2 ** len(shape)
    assert in_space.offsets[0].tolist() == [0, 1, 2]


def test_measurements_with_no_cells_are_refused(truth, estimate):
    measured = jf.subsample(truth, 4, 6)
    a, b = measured.positions.values()
    changes = {
        "no probes": {"probes": None},
        "each crossing": {"positions": {"a": a, "b": b + (a > 2)}},
        "on the truth's nodes": {"positions": {"a": a, "b": b + 0.2}},
        "on the truth's instants": {"snapshot_times": measured.snapshot_times + 0.05},
    }
    for message, change in changes.items():
        with pytest.raises(jf.InputError, match=message):
            cell_errors(estimate, truth, dataclasses.replace(measured, **change))
    brief = jf.Field({"u": estimate.values["u"][:5]}, truth.times[:5], truth.axes)
    with pytest.raises(jf.InputError, match="no whole period"):
        cell_errors(brief, truth, measured)
