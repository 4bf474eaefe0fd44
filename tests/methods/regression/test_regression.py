"""The method, on a frozen pattern that crosses the field and then passes a rake."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
from scipy.interpolate import CubicSpline
from sklearn.linear_model import Ridge

import jaxfusion as jf
from jaxfusion.methods.regression import Regression, regions

AXES = {"y": np.arange(3.0), "x": np.arange(8.0)}
TICKS = np.arange(3000.0)
TAKEN = TICKS[10::25]
SHOWN = TICKS[1000:1400]
"""Output times, which hold 16 snapshots."""


@functools.cache
def pattern(seed):
    """Three rows of a smooth pattern of unit variance. The middle one has a part of its own."""
    noise = np.random.default_rng(seed).normal(size=(3200, 3))
    a, b, c = scipy.ndimage.gaussian_filter1d(noise, 4, 0, mode="wrap").T * 3.77
    return CubicSpline(np.arange(3200) - 100, np.c_[a, 0.64 * (a + b) + 0.42 * c, b])


def flow(times, x=AXES["x"], seed=0):
    """u (time, y, x), which takes two ticks to cross a node."""
    return 5 + pattern(seed)(np.subtract.outer(times, 2 * x)).swapaxes(1, 2).astype(np.float32)


def rake(times, x=9.0, seed=0):
    """Wires on the two outer rows, (time, 2), by default behind the field."""
    return flow(times, np.array([x]), seed)[:, ::2, 0]


def experiment(taken=TAKEN, ticks=TICKS, x=9.0, seed=0):
    snapshots, probes = {"u": flow(taken, seed=seed)}, {"u": rake(ticks, x, seed)}
    return jf.Measurements(snapshots, taken, AXES, probes, ticks, {"y": [0, 2], "x": [x, x]})


def with_signals(values, times=TICKS):
    return jf.Measurements(
        {"u": flow(TAKEN)}, TAKEN, AXES, signals={"p": values}, signal_times=times
    )


def fuse(measured, method="regression", times=SHOWN, **options):
    return jf.fuse(measured, method, times=times, clean=False, **options)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def judge(result, run=slice(None), seed=0):
    """The error on the rows that the wires see, and the share of points in the 95% interval."""
    error = (result.mean["u"] - flow(result.times, seed=seed))[run]
    return rms(error[:, ::2]), np.mean(abs(error) < 1.96 * result.std["u"][run])


@pytest.fixture(scope="module")
def measured():
    return experiment()


@pytest.fixture(scope="module")
def model(measured):
    return jf.fit(measured, "regression", times=SHOWN)


@pytest.fixture(scope="module")
def result(measured, model):
    return fuse(measured, model)


def test_a_rake_behind_the_field_gives_what_passes_it_and_an_honest_error_bar(model, result):
    error, coverage = judge(result)
    assert error < 0.1
    assert 0.9 < coverage < 0.99
    assert rms(result.std["u"][:, 1]) > 3 * rms(result.std["u"][:, ::2])
    actual = rms(result.mean["u"] - flow(SHOWN))
    # No two snapshots share any of the pattern, so nothing shows that the middle row's own part is
    # frozen. The forecast must then err on the safe side.
    assert actual < model.expected_nrmse["u"] < 1.5 * actual
    assert model.delays["probes"].min() <= 4
    assert model.delays["probes"].max() >= 18


def test_a_snapshot_comes_back_and_is_carried_downstream(result):
    error = (result.mean["u"] - flow(SHOWN))[:, 1].reshape(16, 25, 8)
    assert abs(error[:, 10]).max() < 0.01
    assert rms(error[:, [9, 11]]) < 0.4 * rms(error[:, 22])
    assert rms(error[:, 15, 4:]) < 0.7 * rms(error[:, 15, :2])


def test_left_out_estimates_are_as_wrong_as_their_error_bar_says(measured, model):
    _, left_out = Regression().fit_held_out(measured, model.setup, np.arange(len(TAKEN)))
    error = left_out.mean["u"] - measured.snapshots["u"][left_out.indices]
    assert rms(error / left_out.std["u"]) == pytest.approx(1, abs=0.15)
    assert rms(error[:, 1]) > 0.35  # The wires cannot know the middle row's own part.


@pytest.mark.parametrize("sample", [None, 3])
def test_blocks_and_a_saved_model_agree_with_one_piece(
    measured, model, sample, tmp_path, monkeypatch
):
    whole = fuse(measured, model, sample=sample)
    monkeypatch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", 200_000)
    jf.save(model, tmp_path / "model.h5")
    loaded, path = jf.load(tmp_path / "model.h5"), tmp_path / "fused.h5"
    jf.fuse_to_file(measured, path, loaded, times=SHOWN, clean=False, sample=sample)
    blocks = jf.load(path)
    np.testing.assert_allclose(blocks.mean["u"], whole.mean["u"], atol=2e-3)
    if sample is None:
        np.testing.assert_allclose(blocks.std["u"], whole.std["u"], atol=2e-3)


def test_it_is_a_pure_function_of_the_data(measured, model, result):
    def estimate(probes):
        return model(measured.snapshots, {"u": probes}).mean["u"]

    probes, step = measured.probes["u"], 0.05 * (rake(TICKS, seed=1) - 5)
    batch = jax.jit(jax.vmap(estimate))(jnp.stack([probes, probes + step, probes - step]))
    np.testing.assert_allclose(batch[0], result.mean["u"], atol=2e-3)
    gradient = jax.jit(jax.grad(lambda probes: estimate(probes)[22].sum()))
    difference = float((batch[1, 22] - batch[2, 22]).sum() / 2)
    assert jnp.vdot(gradient(probes), step) == pytest.approx(difference, rel=0.03)
    assert np.isfinite(gradient(np.where(TICKS[:, None] == 1030, np.nan, probes))).all()


def test_realisations_spread_as_the_error_bar_and_keep_to_the_snapshots(measured, model, result):
    def draw(key):
        return model.sample(key, measured.snapshots, measured.probes).mean["u"]

    drawn = np.asarray(jax.vmap(draw)(jax.random.split(jax.random.key(0), 16))) - result.mean["u"]
    assert rms(drawn) / rms(result.std["u"]) == pytest.approx(1, abs=0.1)
    assert abs(drawn[:, 10::25]).max() < 0.02
    roughness = rms(np.diff(drawn, axis=1)) / rms(np.diff(result.mean["u"] - flow(SHOWN), axis=0))
    assert 0.6 < roughness < 2.5


def test_snapshots_that_show_how_long_the_residual_lasts_give_its_size_and_roughness():
    measured = experiment(TICKS[10:1210:8], TICKS[:1210])
    times = TICKS[400:1200]
    model = jf.fit(measured, "regression", times=times)
    mean, drawn = (fuse(measured, model, times, sample=seed).mean["u"] for seed in (None, 1))
    error = mean - flow(times)
    assert model.expected_nrmse["u"] == pytest.approx(rms(error), rel=0.2)
    assert 0.6 < rms(np.diff(drawn - mean, axis=0)) / rms(np.diff(error, axis=0)) < 1.6


def test_gaps_and_a_pause_are_survived_and_shown(result):
    ticks = np.r_[TICKS[:1100], TICKS[1200:]]
    measured = experiment(ticks=ticks)
    measured.probes["u"][np.random.default_rng(0).random((len(ticks), 2)) < 0.02] = np.nan
    measured.probes["u"][1200:1260, 0] = np.nan
    found = fuse(measured)
    error, coverage = judge(found, slice(0, 60))
    assert error < 0.15
    pause, gap = slice(110, 170), slice(300, 330)
    assert min(coverage, judge(found, pause)[1], judge(found, gap)[1]) > 0.85
    assert rms(found.std["u"][pause, 0]) > 5 * rms(result.std["u"][pause, 0])


def test_the_error_bar_widens_where_the_record_ends(measured, model):
    found = fuse(measured, model, times=TICKS[-400:])
    assert judge(found, slice(-12, None))[1] > 0.85
    assert found.std["u"][-1, 0, 0] > 4 * found.std["u"][-50, 0, 0]


def test_noisy_signals_alone_serve_on_a_clock_of_any_rate():
    times = np.arange(-3.3, 3000, 1 / 7.31)
    noise = np.random.default_rng(0).normal(size=(len(times), 2))
    error, coverage = judge(fuse(with_signals(1e5 + 300 * (rake(times) + 0.2 * noise), times)))
    assert error < 0.15
    assert coverage > 0.9


def test_wires_in_the_field_come_back_and_a_mask_spreads_nowhere():
    measured = experiment(x=7.0)
    measured.snapshots["u"][:, 1, 2] = np.nan
    found = fuse(measured)
    assert np.array_equal(np.isnan(found.mean["u"]).any(0), np.isnan(measured.snapshots["u"][0]))
    assert rms(found.mean["u"][:, ::2, 7] - rake(SHOWN, 7.0)) < 0.01
    assert judge(found)[0] < 0.1


def test_faulty_channels_are_named_and_change_nothing():
    sound = rake(TICKS)
    faulty = np.c_[sound, np.full(3000, 7), np.full(3000, np.nan), sound[:, 1]].astype(np.float32)
    named = "channel 2 .* is constant; channel 3 .* is dead; channel 4 .* duplicates channel 1"
    with pytest.warns(jf.FusionWarning, match=named):
        found = fuse(with_signals(faulty))
    np.testing.assert_allclose(found.mean["u"], fuse(with_signals(sound)).mean["u"], atol=0.02)


@pytest.mark.filterwarnings("ignore:the regression leaves out")
@pytest.mark.parametrize("values", [rake(TICKS, seed=1), np.ones((3000, 2))], ids=["alien", "flat"])
def test_useless_sensors_give_a_warning_and_an_error_bar_that_shows_it(values):
    with pytest.warns(jf.FusionWarning, match="tell nothing"):
        found = fuse(with_signals(values))
    assert rms(found.std["u"][22::25]) > 0.85
    assert judge(found)[1] > 0.9


def test_several_runs_teach_more_than_one():
    runs = [experiment(TAKEN[:30], TICKS[:750], seed=seed) for seed in range(1, 5)]
    one, all_four = (fuse(experiment(), jf.fit(x, "regression")) for x in (runs[0], runs))
    assert judge(all_four)[0] < min(0.12, 0.7 * judge(one)[0])
    assert min(judge(one)[1], judge(all_four)[1]) > 0.88


def test_more_snapshots_than_it_keeps_still_all_count(measured, monkeypatch):
    monkeypatch.setattr(regions, "MOST_INDUCING", 60)
    model = jf.fit(measured, "regression", times=SHOWN)
    error, coverage = judge(fuse(measured, model))
    assert len(model.processes.inputs) == 60
    assert error < 0.15
    assert coverage > 0.9


def test_it_says_which_sensors_it_lacks(measured, model):
    with pytest.raises(jf.InputError, match="needs probes or signals"):
        fuse(dataclasses.replace(measured, probes=None))
    with pytest.raises(jf.InputError, match="fitted with probes"):
        model.schedule(TAKEN, times=SHOWN)


def test_lse_with_delays_is_ridge_on_the_standardised_history(measured, tmp_path):
    delays, taps = np.array([-2, 0, 5, 9]), 1e3 * rake(TICKS, 3.0)[:, :1] ** 2
    measured = dataclasses.replace(measured, signals={"p": taps}, signal_times=TICKS)
    channels = np.c_[measured.probes["u"], taps].astype(np.float64)
    channels = np.pad((channels - channels.mean(0)) / channels.std(0), [(0, 9), (0, 0)])

    def history(times):
        return channels[times.astype(int)[:, None] + delays].reshape(len(times), -1)

    ridge = Ridge(0.5).fit(history(TAKEN), flow(TAKEN).reshape(len(TAKEN), -1))
    jf.save(jf.fit(measured, "lse", delays=delays, penalty=0.5), tmp_path / "model.h5")
    model, times = jf.load(tmp_path / "model.h5"), TICKS[-100:]
    jf.fuse_to_file(measured, tmp_path / "fused.h5", model, times=times)
    found = jf.load(tmp_path / "fused.h5").mean["u"].reshape(100, -1)
    np.testing.assert_allclose(found, ridge.predict(history(times)), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"delays": "soon"}, "list of times"),
        ({"delays": [np.nan]}, "list of times"),
        ({"delays": [1e6]}, "beyond the sensors' record"),
        ({"delays": [0], "swapped": True}, "takes no delays"),
    ],
)
def test_lse_refuses_bad_delays(measured, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.fit(measured, "lse", **options)


def test_the_gradient_in_each_leaf_is_that_of_finite_differences(measured, model, x64):
    leaves, structure = jax.tree.flatten(model)
    random, schedule = np.random.default_rng(0), model.schedule(TAKEN, TICKS, SHOWN[:25])
    real = [k for k, leaf in enumerate(leaves) if np.asarray(leaf).dtype.kind == "f"]
    steps = {k: leaves[k] * random.normal(size=np.shape(leaves[k])) for k in real}
    data = jax.tree.map(np.float64, (measured.snapshots, measured.probes))

    def total(shares):
        moved = {k: leaves[k] + share * steps[k] for k, share in zip(real, shares, strict=True)}
        changed = jax.tree.unflatten(structure, [moved.get(k, x) for k, x in enumerate(leaves)])
        result = changed(*data, schedule)
        return (result.mean["u"] ** 2 + result.std["u"]).sum()

    evaluate, nudges = jax.jit(jax.value_and_grad(total)), 1e-7 * np.eye(len(real))
    differences = [(evaluate(nudge)[0] - evaluate(-nudge)[0]) / 2e-7 for nudge in nudges]
    np.testing.assert_allclose(evaluate(0 * nudges[0])[1], differences, rtol=0.01, atol=1e-2)
