"""Run the tutorials and the pages on covariances, and check what they claim."""

import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jaxfusion as jf
from jaxfusion.pipeline.job import Job
from tests.commands import stopping_after
from tests.pages import outputs, run


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tutorial(name):
    """Run one. The site shows what it prints and draws."""
    page, shown = run(f"{name}.md"), outputs(f"{name}.md")
    assert any(block["text"] for block in shown) and any(block["pictures"] for block in shown)
    return page


def test_a_users_method_gets_blocks_resuming_a_model_file_and_validate(monkeypatch):
    page = tutorial("tutorials/method")
    measured, method, whole = page["measured"], page["method"], page["result"].mean["u"]
    error = page["errors"]["Optimal interpolation"]
    assert error < 0.95 * page["errors"]["time"]
    assert page["estimated"] == pytest.approx(error, rel=0.25)
    np.testing.assert_allclose(jf.load("fused.h5").mean["u"], whole, atol=1e-6)

    monkeypatch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", whole.nbytes // 3)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Job, "compute", stopping_after(Job.compute, 2, lambda: 1 / 0))
        jf.fuse_to_file(measured, "blocks.h5", method)
    with pytest.warns(jf.FusionWarning, match="resuming"):
        jf.fuse_to_file(measured, "blocks.h5", method)
    np.testing.assert_allclose(jf.load("blocks.h5").mean["u"], whole, atol=1e-5)


def test_a_users_covariance_is_learned_beats_the_spline_and_checks():
    page = tutorial("covariances")
    truth = page["truth"][:101]
    spline = CubicSpline(np.arange(0, 101, 10), truth[::10])(np.arange(101))
    assert all(page[name].converged for name in ("robust", "learned", "solution"))
    assert page["error"] < 0.9 * np.linalg.norm(spline - truth) / np.linalg.norm(truth)
    assert [agreement.passed for agreement in page["report"].values()] == [True] * 3
    assert not page["missed"][::4].any() and page["missed"].any()
    assert page["errors"]["Matérn"] < 0.98 * page["errors"]["diagonal"]


def test_a_network_that_is_trained_as_a_kernel_nears_the_default_and_is_saved():
    page = tutorial("tutorials/network")
    errors = page["errors"]
    assert errors["default"] < errors["trained"] < 1.03 * errors["default"]
    assert errors["trained"] < 0.92 * errors["untrained"]
    again = jf.fuse(page["measured"], page["loaded"]).mean["u"]
    np.testing.assert_allclose(again, page["results"]["trained"].mean["u"], atol=1e-5)
    slopes = np.concatenate([np.ravel(x) for x in jax.tree.leaves(page["gradient"][0].kernel)])
    assert np.isfinite(slopes).all() and slopes.all()
