"""Files of format 1, as the first release wrote them. They must never be written again."""

from pathlib import Path

import chex
import numpy as np
import pytest

import jaxfusion as jf

FOLDER = Path(__file__).parent / "format-1"


def test_the_field_and_its_measurements():
    field, measured = jf.load(FOLDER / "field.h5"), jf.load(FOLDER / "measurements.h5")
    assert field.values["u"].shape == (61, 12)
    assert (field.axes[0].period, field.units) == (6.0, {"u": "m/s", "t": "s"})
    np.testing.assert_array_equal(measured.snapshots["u"], field.values["u"][::3])
    np.testing.assert_array_equal(measured.probes["u"], field.values["u"][:, ::4])
    assert measured.probe_names == ("left", "middle", "right")


LINE = [
    "space",
    "time",
    "lse",
    "lse-swapped",
    "diagonal",
    "structured",
    "kriging",
    "kriging-filter",
]
PLANE = ["space", "time", "lse", "diagonal", "structured", "kriging"]
"""These have two space axes, and the variables w, u and v in that order. v has no probes."""


@pytest.mark.parametrize(
    ("folder", "name"), [*(("", name) for name in LINE), *(("plane", name) for name in PLANE)]
)
def test_a_model_gives_the_reconstruction_that_it_gave(folder, name):
    model, stored, measured = (
        jf.load(FOLDER / folder / f"{stem}.h5")
        for stem in (f"model-{name}", f"reconstruction-{name}", "measurements")
    )
    result = jf.fuse(measured, model, times=stored.times, clean=False)
    assert stored.attributes["method"] == model.method == name.partition("-")[0]
    chex.assert_trees_all_close(result.mean, stored.mean, atol=2e-3)
    chex.assert_trees_all_close(result.std, stored.std, atol=1e-4)
