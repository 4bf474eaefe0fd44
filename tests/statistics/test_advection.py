import numpy as np
import pytest
import scipy.ndimage

from jaxfusion.statistics.advection import LaggedCorrelation, optical_flow

SHAPE = (12, 64)
EVERYWHERE = np.ones(SHAPE, bool)


def pairs(shift, correlation=1.0, seed=0):
    """Two views (pair, 1, *SHAPE) of smooth noise, which has moved and changed between them."""
    noise = np.random.default_rng(seed).normal(size=(2, 16, 1, 32, 160))
    old, new = scipy.ndimage.gaussian_filter(noise, 2, axes=(3, 4), mode="wrap")
    moved = np.fft.ifft2(scipy.ndimage.fourier_shift(np.fft.fft2(old), (0, 0, *shift))).real
    later = correlation * moved + np.sqrt(1 - correlation**2) * new
    return [x[..., : SHAPE[0], : SHAPE[1]] / old.std() for x in (old, later)]


@pytest.mark.parametrize("seed", range(4))
def test_a_shift_of_up_to_half_the_field_is_found(seed):
    shift = np.random.default_rng(seed).integers([-2, -32], [3, 33])
    correlation = LaggedCorrelation(*pairs(shift, 0.8, seed), EVERYWHERE, (False, False))
    found, peak = correlation.peak(EVERYWHERE, 30)
    assert found.tolist() == shift.tolist()
    assert peak == pytest.approx(0.8, abs=0.06)


def test_a_broad_peak_is_not_pulled_towards_no_shift():
    """With few independent values the allowance for chance is large, and grows with the shift."""
    fields = scipy.ndimage.gaussian_filter(pairs((0, 6), 0.8), 7, axes=(4,))
    correlation = LaggedCorrelation(*fields, EVERYWHERE, (False, False))
    assert correlation.peak(EVERYWHERE, 4)[0][1] == pytest.approx(6, abs=1)


def test_independent_fields_have_no_peak():
    correlation = LaggedCorrelation(*pairs((0, 0), 0.0), EVERYWHERE, (False, False))
    assert correlation.peak(EVERYWHERE, 30) is None


def test_a_rough_shift_tells_one_wave_from_the_next():
    phases = np.arange(16.0).reshape(-1, 1, 1, 1) + np.zeros(SHAPE)
    earlier, later = (np.sin(phases + np.pi / 8 * (np.arange(64) - x)) for x in (0, 19))
    correlation = LaggedCorrelation(earlier, later, EVERYWHERE, (False, True))
    assert correlation.peak(EVERYWHERE, 30, near=np.array([0, 17]))[0][1] == 19
    assert correlation.peak(EVERYWHERE, 30, near=np.array([0, 2]))[0][1] == 3


def test_optical_flow_finds_a_fraction_of_a_node():
    shift = optical_flow(*pairs((-0.2, 0.5)))
    np.testing.assert_allclose(np.median(shift, (1, 2)), [-0.2, 0.5], atol=0.04)
