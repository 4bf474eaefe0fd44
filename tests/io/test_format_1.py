"""Files of format 1, as the first release wrote them. They must never be written again."""

from pathlib import Path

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


@pytest.mark.parametrize(
    "name",
    ["space", "time", "lse", "lse-swapped", "diagonal", "structured", "kriging", "kriging-filter"],
)
def test_a_model_gives_the_reconstruction_that_it_gave(name):
    model, stored = (jf.load(FOLDER / f"{kind}-{name}.h5") for kind in ("model", "reconstruction"))
    result = jf.fuse(jf.load(FOLDER / "measurements.h5"), model, times=stored.times)
    assert stored.attributes["method"] == model.method == name.partition("-")[0]
    np.testing.assert_allclose(result.mean["u"], stored.mean["u"], atol=2e-3)
    for variable in result.std.keys() | stored.std.keys():
        np.testing.assert_allclose(result.std[variable], stored.std[variable], atol=1e-4)
