import subprocess
import sys

from numpy.testing import assert_allclose

import jaxfusion as jf
from jaxfusion.methods import Data
from jaxfusion.pipeline.devices import estimates
from tests.commands import BLOCK_BYTES

ON_THREE_DEVICES = f"""
import sys
import jax
jax.config.update("jax_num_cpu_devices", 3)
import jaxfusion as jf
from unittest.mock import patch
from jaxfusion.data import blocks
from jaxfusion.pipeline import job

used = set()
def widened(std, *rest):
    used.update(device.id for values in std.values() for device in values.devices())
    return std
patch.object(job, "widened", widened).start()
patch.object(blocks, "BLOCK_BYTES", {BLOCK_BYTES}).start()

source, *models = sys.argv[1:]
for model in models:
    jf.fuse_to_file(jf.load(source), model + ".fused", jf.load(model), clean=False)
assert used == {{0, 1, 2}}, used
"""


def test_three_devices_equal_one(measured, source):
    models = {
        source.with_name(method): jf.fit(measured, method) for method in ("diagonal", "kriging")
    }
    for path, model in models.items():
        jf.save(model, path)
    subprocess.run([sys.executable, "-c", ON_THREE_DEVICES, source, *models], check=True)
    for path, model in models.items():
        whole, sharded = model(measured.snapshots, measured.probes), jf.load(f"{path}.fused")
        assert_allclose(sharded.mean["u"], whole.mean["u"], atol=2e-6)
    assert_allclose(sharded.std["u"], whole.std["u"], atol=1e-6)


def test_one_device_computes_every_block_into_two_buffers(measured):
    model = jf.fit(measured, "time")
    plan = model.plan(model.setup.clocks.whole)
    blocks = [
        (gain, (Data({"u": gain * measured.snapshots["u"]}, {}, {}), plan)) for gain in range(1, 6)
    ]
    expected, places, means = model(measured.snapshots).mean["u"], set(), []
    for gain, (mean, _) in estimates(model, blocks, std=False):
        assert_allclose(mean["u"], gain * expected, atol=2e-5)
        places.add(mean["u"].unsafe_buffer_pointer())
        means.append(mean["u"])
    assert len(places) == 2
    assert [mean.is_deleted() for mean in means] == [True, True, True, False, False]
