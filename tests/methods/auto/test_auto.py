"""The default method, on flows where it is known which part must win."""

import dataclasses

import chex
import jax
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

import jaxfusion as jf
from jaxfusion.kernels import Matern
from jaxfusion.methods import Kriging
from tests.flows import gaussian_flow, nrmse

NODES = 20


def waves(instants, smoothness, carrier=0.0, seed=0):
    """Three standing waves with random amplitudes (time, 3), and the flow that they make."""
    random = np.random.default_rng(seed)
    noise = random.normal(size=(instants, 3, 2)) @ [1, 1j]
    turning = np.exp(1j * carrier * np.arange(instants))[:, None]
    amplitudes = (gaussian_filter1d(noise, smoothness, axis=0) * turning).real
    amplitudes /= amplitudes.std(0)
    return amplitudes, amplitudes @ np.sin(np.outer([1, 2, 3], np.linspace(0.3, 3, NODES)))


def tapped(values, taps, ratio):
    """A field, and its snapshots with signals that have no position."""
    times, axes = 0.01 * np.arange(len(values)), [jf.Axis("z", 0.5 * np.arange(NODES))]
    values, signals = values.astype("f4"), {"p": taps.astype("f4")}
    measured = jf.Measurements(
        {"u": values[::ratio]}, times[::ratio], axes, signals=signals, signal_times=times
    )
    return jf.Field({"u": values}, times, axes), measured


@pytest.fixture(scope="module")
def shedding():
    """The flow turns once from one snapshot to the next, so that they all look alike."""
    amplitudes, values = waves(2401, 30, 2 * np.pi / 20)
    random = np.random.default_rng(1)
    values += 0.4 * (gaussian_flow(values.shape, (4, 3), periodic=False).values["u"] - 3)
    return tapped(values, amplitudes + 0.1 * random.normal(size=amplitudes.shape), 21)


@pytest.fixture(scope="module")
def mixed():
    """Fast waves that the signals see, on slow eddies that only the snapshots see."""
    amplitudes, values = waves(801, 3)
    eddies = gaussian_flow((801, NODES), (14, 4), periodic=False).values["u"]
    truth, measured = tapped(values + 2 * eddies, amplitudes, 6)
    return truth, measured, jf.fit(measured)


def coverage(result, truth, measured):
    between = ~np.isin(truth.times, measured.snapshot_times)
    error = abs(result.mean["u"] - truth.values["u"])
    return np.mean((error < 1.96 * result.std["u"])[between])


def test_aliased_snapshots_are_left_to_the_regression(shedding, monkeypatch, capsys):
    truth, measured = shedding
    monkeypatch.setattr(Kriging, "fit_held_out", lambda *_: pytest.fail("kriging was paid for"))
    result = jf.fuse(measured, progress=True)
    error = nrmse(result, truth)
    assert error < 0.25
    assert 0.92 < coverage(result, truth, measured) < 0.975
    assert f"chose {result.attributes['choice']}" in capsys.readouterr().err
    chosen, _, expected = result.attributes["choice"].partition("; expect an NRMSE of about ")
    assert chosen == "regression"
    assert float(expected.split()[0]) == pytest.approx(error, rel=0.2)


def test_sensors_that_tell_nothing_are_named_and_the_error_bar_shows_it(shedding):
    truth, measured = shedding
    other = waves(2401, 30, 2 * np.pi / 20, seed=5)[0].astype("f4")
    with pytest.warns(jf.FusionWarning) as caught:
        result = jf.fuse(dataclasses.replace(measured, signals={"p": other}))
    said = " ".join(str(warning.message) for warning in caught)
    assert "tell nothing" in said
    assert "near 1" in said
    assert coverage(result, truth, measured) > 0.9


def test_a_blend_is_no_worse_than_either_part(mixed):
    truth, measured, model = mixed
    assert set(model.parts) == {"kriging", "regression"}
    result = jf.fuse(measured, model)
    alone = [part(measured.snapshots, signals=measured.signals) for part in model.parts.values()]
    assert nrmse(result, truth) < 1.01 * min(nrmse(x, truth) for x in alone)
    assert 0.92 < coverage(result, truth, measured) < 0.99
    with pytest.raises(jf.InputError, match="states no cost"):
        model.cost(measured.snapshots)


def test_a_snapshot_comes_back_with_no_jump_beside_it(mixed):
    truth, measured, model = mixed
    at = measured.snapshot_times[40]
    values = jf.fuse(measured, model, times=at + 0.01 * np.array([-0.02, 0, 0.02])).mean["u"]
    assert abs(values - measured.snapshots["u"][40]).max() < 0.05 * truth.values["u"].std()


def test_a_saved_blend_gives_the_same_in_blocks(mixed, tmp_path, monkeypatch):
    _, measured, model = mixed
    whole = model(measured.snapshots, signals=measured.signals)
    jf.save(model, tmp_path / "model.h5")
    monkeypatch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", 60_000)
    blocks = jf.fuse(measured, jf.load(tmp_path / "model.h5"), clean=False)
    chex.assert_trees_all_close((blocks.mean, blocks.std), (whole.mean, whole.std), atol=1e-3)


def test_a_realisation_spreads_as_the_error_bar_says_in_any_window(mixed):
    _, measured, model = mixed
    result, drawn = (jf.fuse(measured, model, clean=False, sample=seed) for seed in (None, 3))
    spread = np.sqrt(np.mean((drawn.mean["u"] - result.mean["u"]) ** 2))
    assert spread == pytest.approx(np.sqrt(np.mean(result.std["u"] ** 2)), rel=0.15)
    part = jf.fuse(measured, model, clean=False, sample=3, window=(2.995, 4.005))
    np.testing.assert_allclose(part.mean["u"], drawn.mean["u"][300:401], atol=2e-3)
    pure = model.sample(jax.random.key(3), measured.snapshots, signals=measured.signals)
    np.testing.assert_allclose(pure.mean["u"], drawn.mean["u"], atol=2e-3)


def test_with_no_sensors_it_is_kriging_with_the_kernel_given():
    truth = gaussian_flow((121, NODES), (6, 3))
    measured, kernel = jf.subsample(truth, 1, 4, probed=[]), Matern.initial([4.0, 2.0])
    ours, theirs = (
        jf.fit(measured, x, times=truth.times, kernel=kernel) for x in ("auto", "kriging")
    )
    chex.assert_trees_all_equal(ours.kernels, theirs.kernels)
    assert "or more: with no sensors" in ours.attributes()["choice"]
    ours, theirs = (model(measured.snapshots) for model in (ours, theirs))
    chex.assert_trees_all_close((ours.mean, ours.std), (theirs.mean, theirs.std), atol=1e-6)


def test_the_error_bar_follows_an_intermittent_flow():
    flow = gaussian_flow((601, 48), (4, 3))
    strength = np.exp(1.2 * (gaussian_flow((601, 48), (25, 20), seed=3).values["u"] - 3))
    truth = dataclasses.replace(flow, values={"u": strength * (flow.values["u"] - 3)})
    result = jf.fuse(jf.subsample(truth, 6, 6), homogeneous="z")
    inside = abs(result.mean["u"] - truth.values["u"]) <= 1.96 * result.std["u"]
    calm, active = strength < np.quantile(strength, 0.2), strength > np.quantile(strength, 0.8)
    assert result.std["u"][active].mean() > 2 * result.std["u"][calm].mean()
    assert inside[active].mean() > 0.88
