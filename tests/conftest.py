import gc
import os

import jax
import numpy as np
import pytest

# The tests are small, so nearly all their time would go on optimising what they compile.
jax.config.update("jax_disable_most_optimizations", True)
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # The commands that they start round alike.
# Only a profiler reads the Python frames that JAX would attach to each compiled operation.
jax.config.update("jax_traceback_in_locations_limit", 0)
# XLA's older code generator compiles a third sooner, and a quarter sooner again if it does not
# split a program among threads. A release that lacks a flag aborts on it.
if jax.__version_info__ <= (0, 10, 2):
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    )
# Workers inherit this. Each has one core, on which BLAS's idle threads would spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_make_scheduler(config, log):
    """Give each worker one long run of tests, since neighbours share fits and compiled programs."""
    from xdist.scheduler import WorkStealingScheduling

    return WorkStealingScheduling(config, log) if config.getoption("dist") == "load" else None


def pytest_collection_finish():
    """Tracing makes many objects, and each collection need not visit the libraries' own."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session", autouse=True)
def cache_home(tmp_path_factory):
    """Keep the commands' compilation cache out of the real home."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    """Run a test in both precisions."""
    with jax.enable_x64(request.param is np.float64):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield
