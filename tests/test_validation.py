from dataclasses import replace

import numpy as np
import pytest

import jaxfusion as jf
from tests.flows import gaussian_flow, nrmse, probes_at, with_pause


@pytest.fixture(scope="module")
def truth():
    return gaussian_flow((1201, 240), (8, 8))


@pytest.mark.parametrize("method", jf.METHODS)
def test_estimate_is_within_a_fifth_of_the_true_score(truth, method):
    measured = jf.subsample(truth, 8, 8)
    found = jf.validate(measured, method, homogeneous="z")["u"]
    assert found.nrmse == pytest.approx(
        nrmse(jf.fuse(measured, method, homogeneous="z"), truth), rel=0.2
    )


def test_the_wider_gap_is_allowed_for_without_probes(truth):
    measured = probes_at(truth, [], 8)
    found = jf.validate(measured, "time", homogeneous="z")["u"]
    assert found.nrmse == pytest.approx(nrmse(jf.fuse(measured, "time"), truth), rel=0.2)
    assert found.held_out_nrmse > 1.5 * found.nrmse


def test_too_few_snapshots(truth):
    with pytest.raises(jf.InputError, match="too few snapshots"):
        jf.validate(jf.subsample(truth, 8, 400), "time")


def test_a_pause_or_a_dropout_of_the_probes_hardly_moves_the_estimate():
    measured = jf.subsample(gaussian_flow((801, 24), (6, 4)), 6, 4)
    values = measured.probes["u"].copy()
    values[30:40, 1] = np.nan
    sound = jf.validate(measured, "time")["u"].nrmse
    for faulty in with_pause(measured, 300, 500), replace(measured, probes={"u": values}):
        assert jf.validate(faulty, "time")["u"].nrmse == pytest.approx(sound, rel=0.1)
