import numpy as np
import pytest

import jaxfusion as jf


@pytest.fixture
def truth():
    """Noise about a large, sheared mean, on a stretched axis and a periodic one."""
    a, b = np.linspace(1, 2, 23) ** 2, 0.5 * np.arange(18)
    noise = np.random.default_rng(0).normal(size=(38, len(a), len(b)))
    axes = [jf.Axis("a", a), jf.Axis("b", b, period=9)]
    return jf.Field({"u": 100 + a[:, None] ** 3 + noise}, 0.1 * np.arange(38), axes)


@pytest.fixture
def estimate(truth):
    noise = np.random.default_rng(1).normal(size=truth.values["u"].shape)
    return jf.Field({"u": truth.values["u"] + 0.3 * noise}, truth.times, truth.axes)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Make every metric cut the record into several blocks."""
    for module in ("common", "error", "cells", "scales", "spectra"):
        monkeypatch.setattr(f"jaxfusion.metrics.{module}.BLOCK_BYTES", 30_000)
    monkeypatch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", 30_000)
