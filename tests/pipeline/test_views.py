"""Runs with different fields of view."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfusion as jf
from jaxfusion.pipeline.runs import joined_runs
from jaxfusion.pipeline.views import by_view
from tests.streets import EVERY, Street


@pytest.fixture(autouse=True)
def small_blocks():
    """Each record here is one block."""


def view(seed, nodes, length=400):
    whole = Street(seed, length).measured
    axes = {"x": whole.axes[0].coordinates[nodes]}
    return dataclasses.replace(whole, snapshots={"u": whole.snapshots["u"][:, nodes]}, axes=axes)


def test_two_views_give_one_model_with_no_step(tmp_path):
    left, right = view(0, np.s_[:10], 1800), view(2, np.s_[6:], 1800)
    right = dataclasses.replace(right, snapshots={"u": right.snapshots["u"] + 1})
    jf.save(jf.fit([left, right]), tmp_path / "model.h5")
    model, street = jf.load(tmp_path / "model.h5"), Street(1, 1500)
    alone = dataclasses.replace(street.measured, snapshots={})
    result = jf.fuse(alone, model, every=EVERY)
    assert_array_equal(result.axes[0].coordinates, street.measured.axes[0].coordinates)
    error = result.mean["u"] - street.truth - np.clip((np.arange(16) - 5) / 5, 0, 1)
    assert abs(error.mean(0)).max() < 0.1 and error.std() < 0.25 * street.truth.std()
    assert np.mean(abs(error) < 1.96 * result.std["u"]) > 0.9

    with pytest.warns(jf.FusionWarning, match="reads the sensors alone"):
        drawn = jf.fuse(view(1, np.s_[:10], 1500), model, every=EVERY, sample=0).mean["u"]
    assert_allclose(((drawn - result.mean["u"]) / result.std["u"]).std(0), 1, atol=0.3)


@pytest.mark.parametrize("direction", [1, -1])
def test_a_grid_that_does_not_line_up_is_interpolated(direction):
    first, x = view(0, np.s_[:10]), np.arange(6.4, 20, 1.3)[::direction] / 15
    cubic = {"u": np.tile(x**3, (len(first.snapshot_times), 1))}
    with pytest.warns(jf.FusionWarning, match="interpolated"):
        (axis,), views = by_view(
            [first, dataclasses.replace(first, snapshots=cubic, axes={"x": x})]
        )
    assert_allclose(axis.coordinates, np.arange(20) / 15)
    assert list(views) == [(range(10),), (range(7, 20),)]
    assert_allclose(views[range(7, 20),][0].snapshots["u"][3], axis.coordinates[7:] ** 3, 1e-6)


def test_views_that_cannot_be_joined_are_refused():
    left, right = view(0, np.s_[:10]), view(2, np.s_[6:])
    with pytest.raises(jf.InputError, match="only the method 'regression'"):
        jf.fit([left, right], "kriging")
    with pytest.raises(jf.InputError, match="far apart"):
        jf.fit([left, dataclasses.replace(right, axes={"x": 1000 * right.axes[0].coordinates})])


def test_a_node_that_one_run_masks_is_masked_in_all():
    one, two = view(0, np.s_[:]), view(2, np.s_[:])
    two.snapshots["u"][:, 3] = np.nan
    with pytest.warns(jf.FusionWarning, match="masked in some of the runs"):
        frames = joined_runs([one, two])[0].snapshots["u"][:]
    assert_array_equal(np.isnan(frames), np.broadcast_to(np.arange(16) == 3, frames.shape))
