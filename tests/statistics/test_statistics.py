"""What a record shows, against NumPy and flows whose answer is known."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import jaxfusion as jf
from jaxfusion.data.geometry import Clocks, Rig
from jaxfusion.methods.regression.denoising import cosine_filtered, denoised_modes, spectral_share
from jaxfusion.statistics.moments import moments
from jaxfusion.statistics.noise import white_noise
from jaxfusion.statistics.spacing import Spacing
from tests.flows import gaussian_values


@pytest.mark.parametrize("seed", range(3))
def test_moments_are_numpys_in_any_blocks_and_about_any_mean(seed, monkeypatch):
    monkeypatch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", 2000)
    random = np.random.default_rng(seed)
    values = 10.0 ** (4 * seed) + random.normal(size=(90, 3, 4))
    values[random.random(values.shape) < 0.3] = values[:40, 0, 0] = np.nan
    samples, mean, variance = moments(values)
    np.testing.assert_array_equal(samples, np.isfinite(values).sum(0))
    np.testing.assert_allclose((mean, variance), (np.nanmean(values, 0), np.nanvar(values, 0)))


def test_white_noise_is_found_on_a_smooth_flow_and_filtered_off():
    flow = gaussian_values((60, 24, 24), (1, 6, 6))
    noisy = flow + 0.1 * np.random.default_rng(1).normal(size=flow.shape)
    noise = white_noise(noisy)
    assert noise == pytest.approx(0.01, rel=0.2)
    gain = spectral_share(noisy[..., None], np.array([noise]))
    assert (cosine_filtered(noisy[..., None], gain)[..., 0] - flow).std() < 0.055


def test_a_mode_loses_its_noise_where_the_flow_is_calm():
    x = np.arange(200)
    mode = np.sin(x / 3) * (x < 100)
    noisy = mode + 0.05 * np.random.default_rng(0).normal(size=200)
    error = denoised_modes(noisy[None], np.array([[0.05**2]]), (200,))[0] - mode
    assert error[110:].std() < 0.025
    assert error[:90].std() < 0.06


@pytest.mark.parametrize(("oscillation", "drift"), [(0, 0), (0, 30), (1, 0), (1, 30)])
def test_an_oscillation_between_snapshots_is_aliasing_even_under_a_drift(oscillation, drift):
    random, times = np.random.default_rng(0), np.arange(4000.0)
    slow = gaussian_filter1d(random.normal(size=(4000, 3)), 30, axis=0)
    taps = slow / slow.std() + (oscillation * np.sin(times / 3) + drift * times / 4000)[:, None]
    snapshots = {"u": random.normal(size=(100, 8))}
    measured = jf.Measurements(
        snapshots, times[::40], {"x": np.arange(8)}, signals={"p": taps}, signal_times=times
    )
    spacing = Spacing(measured, Rig.of(measured), Clocks.of_record(measured))
    assert spacing.aliased == bool(oscillation)
    assert spacing.far_apart
