import pytest

import jaxfusion as jf
from tests.commands import BLOCK_BYTES


@pytest.fixture(scope="session")
def measured():
    """121 snapshots of 9 × 12 nodes, and 12 probes of 601 samples."""
    flow = jf.load(jf.sample_path())
    y, z = (axis.coordinates for axis in flow.axes)
    patch = jf.Field(
        {"u": flow.values["u"][:, 40:49, :12]}, flow.times, {"y": y[40:49], "z": z[:12]}
    )
    return jf.subsample(patch, 3, 5)


@pytest.fixture(scope="session")
def expected(measured):
    """The record in one piece, with no loop over blocks."""
    return jf.fit(measured, "diagonal")(measured.snapshots, measured.probes).mean["u"]


@pytest.fixture
def source(measured, tmp_path):
    jf.save(measured, tmp_path / "measured.h5")
    return tmp_path / "measured.h5"


@pytest.fixture
def out(tmp_path):
    """An output in a folder of its own, so that leftovers show."""
    (tmp_path / "output").mkdir()
    return tmp_path / "output" / "fused.h5"


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", BLOCK_BYTES)
