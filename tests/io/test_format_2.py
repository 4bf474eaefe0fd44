"""Files of format 2, as its first release wrote them. They must never be written again.

The flow has two space axes, and the variables w, u and v in that order. v has no probes.
"""

from pathlib import Path

import chex
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.lab.probes.positions import read_rake

FOLDER = Path(__file__).parent / "format-2"
MODELS = "space time lse lse-delayed diagonal structured kriging regression auto".split()


def test_the_field_and_its_cleaned_measurements():
    field, measured = jf.load(FOLDER / "field.h5"), jf.load(FOLDER / "measurements.h5")
    assert (list(field.values), field.axes[1].period) == (["w", "u", "v"], 3.0)
    np.testing.assert_array_equal(measured.snapshots["v"][10:13], field.values["v"][::4])
    assert measured.signals["p"].shape == (161, 2)
    assert tuple(measured.signal_names["p"]) == ("front", "rear")
    assert measured.imputation_variance.snapshots["u"][5, 1, 2] > 0


@pytest.mark.filterwarnings("ignore::jaxfusion.FusionWarning")
@pytest.mark.parametrize(
    ("name", "stem", "sample"),
    [*((name, f"reconstruction-{name}", None) for name in MODELS), ("auto", "realisation", 7)],
)
def test_a_model_gives_what_it_gave(name, stem, sample):
    model, stored, measured = (
        jf.load(FOLDER / f"{x}.h5") for x in (f"model-{name}", stem, "measurements")
    )
    result = jf.fuse(measured, model, times=stored.times, clean=False, sample=sample)
    assert stored.attributes["method"] == model.method == name.partition("-")[0]
    chex.assert_trees_all_close((result.mean, result.std), (stored.mean, stored.std), atol=5e-3)


def test_the_rake():
    axes = jf.load(FOLDER / "field.h5").axes
    assert [list(read_rake(FOLDER / "rake.csv").along(axis)) for axis in axes] == [[0.5, 1], [2, 1]]
