"""Draws from a learned model, on a record of many tiles, regions and blocks."""

import jax
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.pipeline.job import Job
from tests import commands
from tests.flows import covariance, gaussian_values

RATIO, SEED = 8, 3


@pytest.fixture(scope="module")
def truth():
    """Fine eddies on one half of a line, and coarse ones on the other."""
    halves = [gaussian_values((1201, 144), (8, length)) for length in (3, 9)]
    return jf.Field({"u": np.hstack(halves).astype("f4")}, np.arange(1201), {"z": np.arange(288)})


@pytest.fixture(scope="module")
def measured(truth):
    return jf.subsample(truth, RATIO, RATIO)


@pytest.fixture(scope="module")
def model(measured):
    return jf.fit(measured, "kriging")


@pytest.fixture(scope="module")
def draw(model, measured):
    return jf.fuse(measured, model, clean=False, sample=SEED).mean["u"]


def test_kernels_vary_over_the_field(model):
    lags = jax.numpy.array([[0.0, 0.0], [0.0, 4.0]])
    for kernel, length in ((model.kernels[0], 3), (model.kernels[-1], 9)):
        learned = kernel(lags)[0, 0]
        assert learned[1] / learned[0] == pytest.approx(covariance([0, 4], (8, length)), abs=0.08)


def test_it_agrees_with_the_measurements(draw, measured):
    nodes = measured.positions["z"].astype(int)
    assert (draw[::RATIO] - measured.snapshots["u"]).std() < 0.02
    assert (draw[:, nodes] - measured.probes["u"]).std() < 0.02


def test_its_spread_is_the_error_bar_and_it_is_as_rough_as_the_truth(draw, model, measured, truth):
    result = jf.fuse(measured, model, clean=False)
    assert ((draw - result.mean["u"]) / result.std["u"]).std() == pytest.approx(1, abs=0.05)
    flows = draw, truth.values["u"], result.mean["u"]
    ours, true, smooth = (np.diff(x[:, :128], 2, axis=0).var() for x in flows)
    assert smooth < 0.8 * true and ours == pytest.approx(true, rel=0.2)
    ours, true = (np.diff(x, axis=1).std(0) for x in flows[:2])
    assert (ours / true)[np.r_[:120, 168:287]].max() < 1.2, "a seam would be rougher"


def test_it_is_the_same_in_one_piece_in_a_window_and_by_resumed_blocks(
    draw, model, measured, monkeypatch, tmp_path
):
    def same(found, expected=draw):
        np.testing.assert_allclose(found.mean["u"], expected, atol=1e-3)

    def stop():
        raise KeyboardInterrupt

    same(model.sample(jax.random.key(SEED), measured.snapshots, measured.probes))
    options = {"clean": False, "sample": SEED}
    same(jf.fuse(measured, model, window=(203, 290), every=3, **options), draw[203:291:3])
    key, data = jax.random.key(SEED, impl="rbg"), (measured.snapshots, measured.probes)
    whole, part = model.sample(key, *data).mean["u"], {"window": (203, 290), "every": 3}
    same(jf.fuse(measured, model.realisation(key), clean=False, **part), whole[203:291:3])
    other = jf.fuse(measured, model, clean=False, sample=SEED + 1).mean["u"]
    assert (other - draw).std() > 0.05

    monkeypatch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", draw.nbytes // 2)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Job, "compute", commands.stopping_after(Job.compute, 2, stop))
        jf.fuse_to_file(measured, tmp_path / "draw.h5", model, **options)
    with pytest.warns(jf.FusionWarning, match="blocks"):
        jf.fuse_to_file(measured, tmp_path / "draw.h5", model, **options)
    same(jf.load(tmp_path / "draw.h5"))
