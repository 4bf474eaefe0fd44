"""The models that wrap a model, through resuming and on several devices."""

import subprocess
import sys
from pathlib import Path

import chex
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.methods import Constrained
from jaxfusion.pipeline.job import Job
from tests.commands import stopping_after
from tests.methods.constrained.bases import Straight

TIMES, LINE = 0.1 * np.arange(121), np.arange(5.0)
SOUND = np.exp(LINE / 4 + LINE[:, None] / 8 - TIMES[::4, None, None] / 4).astype("f4")
SPOILED = np.concatenate([-SOUND[:1], SOUND[1:]])
SMALL_BLOCKS = {
    "jaxfusion.data.blocks.BLOCK_BYTES": 60_000,
    "jaxfusion.methods.constrained.pieces.LONGEST": 33,
    "jaxfusion.methods.constrained.model._BLOCK_PIECES": 1,
}
OPTIONS = {"constrained": {}, "derived": {"derive": ["pressure", "vorticity"], "viscosity": 0}}
ON_TWO_DEVICES = """
import sys
from unittest.mock import patch
import jax
jax.config.update("jax_num_cpu_devices", 2)
from tests.pipeline.test_wrappers import OPTIONS, SMALL_BLOCKS, fuse_to_file, jf

for name, value in SMALL_BLOCKS.items():
    patch(name, value).start()
for kind in OPTIONS:
    fuse_to_file(f"{sys.argv[1]}.{kind}", jf.load(sys.argv[1]), kind)
"""
pytestmark = pytest.mark.filterwarnings("ignore::jaxfusion.FusionWarning")


def record(u):
    return jf.Measurements({"u": u, "v": SOUND}, TIMES[::4], {"y": LINE, "x": LINE})


def decay(fields, times, axes):
    """It has no value for a negative u, such as the first snapshot of the spoiled record."""
    return jnp.diff(jnp.log(fields["u"]), axis=0) / (times[1] - times[0]) + 0.25


def fuse_to_file(path, model, kind):
    model = model if kind == "constrained" else model.base
    jf.fuse_to_file(record(SPOILED), path, model, times=TIMES, clean=False, **OPTIONS[kind])


@pytest.fixture(autouse=True, scope="module")
def small_blocks():
    with pytest.MonkeyPatch.context() as patch:
        for name, value in SMALL_BLOCKS.items():
            patch.setattr(name, value)
        yield


@pytest.fixture(scope="module")
def model():
    return jf.fit(record(SOUND), Constrained(decay, 0.01, Straight(0.1)), times=TIMES)


@pytest.fixture(scope="module")
def unbroken(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    for kind in OPTIONS:
        fuse_to_file(folder / kind, model, kind)
    return {kind: jf.load(folder / kind) for kind in OPTIONS}


def assert_same(found, expected):
    ours, theirs = ((x.mean, x.std) for x in (found, expected))
    chex.assert_trees_all_close(ours, theirs, rtol=1e-3, atol=1e-3)
    assert found.attributes["caveats"] == expected.attributes["caveats"]


def test_a_solve_that_diverges_only_after_the_fit_keeps_the_background_and_says_so(model, unbroken):
    assert jf.fuse(record(SOUND), model, times=TIMES, clean=False).attributes["caveats"] == ""
    with pytest.warns(jf.FusionWarning, match="caveat: a solve of the equations diverged"):
        found = jf.fuse(record(SPOILED), model, times=TIMES, clean=False)
    assert "diverged" in found.attributes["caveats"]
    assert_same(found, unbroken["constrained"])
    background = unbroken["derived"]
    np.testing.assert_allclose(found.mean["u"][:20], background.mean["u"][:20], atol=1e-6)
    np.testing.assert_allclose(found.std["u"][:20], background.std["u"][:20], atol=1e-6)
    assert abs(found.mean["u"][40:] - background.mean["u"][40:]).max() > 1e-4


@pytest.mark.parametrize("kind", OPTIONS)
def test_a_resumed_run_equals_an_unbroken_one_with_the_caveats_of_the_blocks_that_it_skips(
    model, unbroken, out, kind
):
    def interrupt():
        raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Job, "compute", stopping_after(Job.compute, 2, interrupt))
        fuse_to_file(out, model, kind)
    with pytest.warns(jf.FusionWarning, match="resuming"):
        fuse_to_file(out, model, kind)
    assert_same(jf.load(out), unbroken[kind])
    assert list(out.parent.iterdir()) == [out]


def test_two_devices_equal_one(model, unbroken, tmp_path):
    jf.save(model, path := tmp_path / "model.h5")
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES, path], check=True, cwd=root)
    for kind, expected in unbroken.items():
        assert_same(jf.load(f"{path}.{kind}"), expected)
