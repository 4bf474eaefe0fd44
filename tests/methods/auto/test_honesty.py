"""The default's error bar, where the snapshots are unlike the instants to estimate."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import jaxfusion as jf

TIMES, X, PERIOD = np.arange(5000.0), np.linspace(0, 1, 16), 20


def street(taken, eddies=0.0):
    """A forced wave with a harmonic, four taps that feel it, and eddies that they do not."""
    random, phase = np.random.default_rng(0), 2 * np.pi / PERIOD * TIMES[:, None]
    truth = 2 + np.sin(phase - 8 * X) + 0.4 * np.cos(2 * phase - 16 * X)
    unseen = gaussian_filter1d(gaussian_filter1d(random.normal(size=truth.shape), 4, 0), 2, 1)
    truth += eddies * unseen / unseen.std()
    taps = np.cos(phase + np.array([0, 1, 2.5, 4]))
    snapshots, taps = (x + 0.02 * random.normal(size=x.shape) for x in (truth[taken], taps))
    measured = jf.Measurements(
        {"u": snapshots.astype("f4")},
        TIMES[taken],
        {"x": X},
        signals={"p": taps.astype("f4")},
        signal_times=TIMES,
    )
    result = jf.fuse(measured, times=TIMES[200:800])
    error, std = result.mean["u"] - truth[200:800], result.std["u"]
    ratio = np.sqrt(np.mean(error**2) / np.mean(std**2))
    return result.attributes["caveats"], np.mean(abs(error) < 1.96 * std), ratio


@pytest.mark.parametrize("step", [3 * PERIOD, 3 * PERIOD + PERIOD // 2], ids=["one", "two"])
def test_a_laser_locked_to_a_few_phases_gets_a_caveat_and_a_wide_error_bar(step):
    with pytest.warns(jf.FusionWarning, match="no snapshot has caught"):
        caveats, coverage, ratio = street(slice(0, None, step))
    assert "locked" in caveats
    assert coverage > 0.9
    assert 0.1 < ratio < 1.3  # The error bar is a guess, on the safe side.


def test_a_free_laser_gets_none_and_eddies_do_not_last_as_the_wave_does():
    caveats, coverage, ratio = street(slice(0, None, 41), eddies=0.1)
    assert not caveats
    assert coverage > 0.92
    assert 0.7 < ratio < 1.15


def test_a_dozen_snapshots_get_a_caveat_and_an_error_bar_that_holds():
    with pytest.warns(jf.FusionWarning, match="only 12 snapshots"):
        _, coverage, ratio = street(slice(0, 12 * 87, 87), eddies=0.1)
    assert coverage > 0.9
    assert ratio < 1.3
