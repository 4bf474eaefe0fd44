import os
import queue

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxfusion as jf
from jaxfusion.io import paging

pytestmark = pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="the system has no advice")


@pytest.fixture
def advice(monkeypatch):
    given = queue.Queue()
    monkeypatch.setattr(os, "posix_fadvise", lambda _, *rest: given.put(rest))
    return given


def test_a_large_file_names_its_latest_stretches(tmp_path, advice, monkeypatch):
    monkeypatch.setattr(paging, "_RECENT", 2)
    monkeypatch.setattr(paging, "_LARGE", 30)
    with (tmp_path / "large").open("wb") as file:
        file.truncate(30)
        with paging.evicting(file) as evict:
            for start in (0, 10, 20):
                evict(start, 10)
            given = [advice.get(timeout=60) for _ in range(5)]
    assert given == [(start, 10, os.POSIX_FADV_DONTNEED) for start in (0, 0, 10, 10, 20)]
    assert advice.empty()


def test_a_small_file_stays_in_the_cache(tmp_path):
    with (tmp_path / "small").open("wb") as file, paging.evicting(file) as evict:
        assert evict(0, 10) is None  # Advice would come back as a future.


@pytest.mark.parametrize("refused", [False, True])
def test_advice_leaves_the_output_as_it_is(tmp_path, monkeypatch, refused):
    def refuse(*_):
        raise OSError("this file system takes no advice")

    flow = np.random.default_rng(0).standard_normal((41, 9, 9), np.float32)
    truth = jf.Field({"u": flow}, np.arange(41), {"y": np.arange(9), "z": np.arange(9)})
    measured = jf.subsample(truth, 2, 4)
    jf.fuse_to_file(measured, tmp_path / "cached.h5", "time", clean=False)
    monkeypatch.setattr(paging, "_LARGE", 0)
    if refused:
        monkeypatch.setattr(os, "posix_fadvise", refuse)
    jf.fuse_to_file(measured, tmp_path / "evicted.h5", "time", clean=False)
    assert_array_equal(*(jf.load(tmp_path / f"{x}.h5").mean["u"] for x in ("cached", "evicted")))
