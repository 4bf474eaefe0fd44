"""Files of format 3, as its first release wrote them. They must never be written again."""

from pathlib import Path

import chex
import numpy as np
import pytest

import jaxfusion as jf

FOLDER = Path(__file__).parent / "format-3"


def test_sensors_alone():
    sensors, measured = jf.load(FOLDER / "sensors.h5"), jf.load(FOLDER / "measurements.h5")
    assert not sensors.snapshots
    np.testing.assert_equal(
        (sensors.probes, sensors.positions, sensors.signals),
        (measured.probes, measured.positions, measured.signals),
    )


@pytest.mark.filterwarnings("ignore::jaxfusion.FusionWarning")
@pytest.mark.parametrize("name", ["diagonal", "kriging", "regression", "auto"])
def test_a_model_gives_what_it_gave(name):
    model, stored, measured = (
        jf.load(FOLDER / f"{x}.h5")
        for x in (f"model-{name}", f"reconstruction-{name}", "measurements")
    )
    result = jf.fuse(measured, model, times=stored.times, clean=False)
    chex.assert_trees_all_close((result.mean, result.std), (stored.mean, stored.std), atol=5e-3)
