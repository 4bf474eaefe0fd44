import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.metrics import spectrum


def test_a_travelling_wave_peaks_at_its_frequency_and_wavenumber():
    t, x = 0.01 * np.arange(1024), 0.25 * np.arange(64)
    wave = 5 + 3 * np.sin(2 * np.pi * (12.5 * t[:, None] - 0.5 * x))
    for along, peak in {"t": 12.5, "x": 0.5}.items():
        found = spectrum(jf.Field({"u": wave}, t, {"x": -x}), along)["u"]
        assert found.frequencies[np.argmax(found.density)] == pytest.approx(peak)
        assert found.density.sum() * found.frequencies[1] == pytest.approx(3**2 / 2)


def test_a_periodic_axis_keeps_the_variance_exactly(truth):
    z = truth.values["u"] - truth.values["u"].mean((0, 2), keepdims=True)
    low, high = truth.axes[0].coordinates[[3, 9]]
    found = spectrum(truth, "b", region={"a": (low, high)}, homogeneous="b")["u"]
    np.testing.assert_allclose(found.frequencies, np.arange(10) / 9)
    assert found.density.sum() / 9 == pytest.approx(np.mean(z[:, 3:10] ** 2), rel=1e-10)


def test_a_time_spectrum_averages_half_overlapping_hann_windows(truth):
    z = (truth.values["u"] - truth.values["u"].mean(0))[5:]
    window = np.hanning(9)[:-1, None, None]
    segments = np.stack([window * z[start : start + 8] for start in range(0, len(z) - 7, 4)])
    power = np.mean(abs(np.fft.rfft(segments, axis=1)) ** 2, (0, 2, 3))
    found = spectrum(truth, region={"t": (0.5, np.inf)}, segment=8)["u"]
    np.testing.assert_allclose(found.density, power * [1, 2, 2, 2, 1] * 0.1 / np.sum(window**2))


def test_bad_input_is_refused(truth):
    with pytest.raises(jf.InputError, match="evenly spaced"):
        spectrum(truth, "a")
    with pytest.raises(jf.InputError, match="from 2 to 38"):
        spectrum(truth, segment=39)
    truth.values["u"][0, 0, 0] = np.nan
    with pytest.raises(jf.InputError, match="holds NaN"):
        spectrum(truth)
