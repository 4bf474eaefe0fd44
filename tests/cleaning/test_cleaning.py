import dataclasses
import json

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jaxfusion as jf
from jaxfusion.cleaning.spikes import despike
from tests.flows import gaussian_flow, nrmse, with_pause

RMS = 0.5


@pytest.fixture(scope="module")
def truth():
    return gaussian_flow((481, 20, 24), (8, 5, 5))


@pytest.fixture(scope="module")
def measured(truth):
    return jf.subsample(truth, 6, 6)


def changed(measured, **values):
    return dataclasses.replace(
        measured, **{key: {"u": x.astype("f4")} for key, x in values.items()}
    )


def delayed(measured, samples):
    times, series = measured.probe_times, measured.probes["u"].T
    lags = np.broadcast_to(samples, len(series)) * 0.01
    late = [
        CubicSpline(times, y)(np.clip(times - lag, 0, times[-1]))
        for y, lag in zip(series, lags, strict=True)
    ]
    return changed(measured, probes=np.transpose(late))


def faulty(measured, seed=0):
    """A little of every fault."""
    random = np.random.default_rng(seed)
    x, y = measured.snapshots["u"].copy(), delayed(measured, 1.4).probes["u"]
    x[random.random(x.shape) < 0.03] = np.nan
    x += (random.random(x.shape) < 0.003) * 5 * RMS
    x[:, :3, :4], x[40] = np.nan, np.nan
    y = y * (1 + 0.03 * random.normal(size=y.shape[1]))
    y[100:160, 5], y[400:, 9] = np.nan, y[400, 9]
    y[250, 3] += 8 * RMS
    return changed(measured, snapshots=x, probes=y)


def test_sound_measurements_pass_unchanged(measured):
    for sound in (measured, jf.subsample(jf.load(jf.sample_path()), 5, 10)):
        cleaned, report = jf.clean(sound)
        assert not report, str(report)
        assert cleaned.snapshots["u"] is sound.snapshots["u"]
        assert cleaned.probes["u"] is sound.probes["u"]


def test_noise_is_not_taken_for_a_fault(measured):
    noise = np.random.default_rng(0).normal(size=measured.snapshots["u"].shape)
    _, report = jf.clean(changed(measured, snapshots=measured.snapshots["u"] + 0.1 * RMS * noise))
    assert not report, str(report)


@pytest.mark.parametrize("seed", range(3))
def test_missing_and_spurious_vectors_are_mended_and_no_others(measured, seed):
    random, sound = np.random.default_rng(seed), measured.snapshots["u"]
    draw = random.random(sound.shape)
    missing, spurious = draw < 0.03, draw > 0.997
    jumps = RMS * random.choice([-300, -3, 2.5, 5], sound.shape)
    cleaned, report = jf.clean(
        changed(measured, snapshots=np.where(missing, np.nan, sound + spurious * jumps))
    )
    error = cleaned.snapshots["u"] - sound
    assert not error[~missing & ~spurious].any()
    assert np.sqrt(np.square(error[missing | spurious]).mean()) < 0.15 * RMS
    counts = {finding.step: finding.details["vectors"] for finding in report.findings}
    assert counts == {"gaps": missing.sum(), "outliers": pytest.approx(spurious.sum(), abs=1)}


@pytest.mark.parametrize("blank", [np.nan, 0.0])
def test_a_blank_snapshot_is_left_out(measured, blank):
    values = measured.snapshots["u"].copy()
    values[7] = blank
    cleaned, _ = jf.clean(changed(measured, snapshots=values))
    np.testing.assert_array_equal(cleaned.snapshot_times, np.delete(measured.snapshot_times, 7))
    np.testing.assert_array_equal(cleaned.snapshots["u"], np.delete(values, 7, 0))


def test_wires_that_stick_drop_out_or_wander(measured):
    sound = measured.probes["u"]
    values = sound.copy()
    values[100:200, 5], values[300:400, 9], values[:, 2] = np.nan, values[300, 9], 1.0
    values[:, 12] = np.random.default_rng(0).normal(3, RMS, len(values))
    cleaned, report = jf.clean(changed(measured, probes=values))
    error = cleaned.probes["u"] - sound
    assert np.isnan(error[:, [2, 12]]).all()
    assert error[100:200, 5].std() < 0.4 * RMS
    assert error[300:400, 9].std() < 0.4 * RMS
    assert not np.delete(error, [2, 5, 9, 12], 1).any()
    assert [f.details["probes"] for f in report.findings if f.step == "stuck"] == [[2, 9]]


def test_a_coarse_converter_is_not_taken_for_sticking():
    slow = jf.subsample(gaussian_flow((8001, 24), (300, 5)), 6, 200)
    _, report = jf.clean(changed(slow, probes=np.round(slow.probes["u"] * 100) / 100))
    assert "stuck" not in [finding.step for finding in report.findings]


def test_gains_and_offsets_are_undone(measured):
    gains, offsets = np.random.default_rng(0).normal(0, 0.04, (2, measured.probe_count))
    cleaned, _ = jf.clean(changed(measured, probes=measured.probes["u"] * (1 + gains) + offsets))
    assert (cleaned.probes["u"] - measured.probes["u"]).std() < 0.01 * RMS


@pytest.mark.parametrize(
    "samples", [0.4, -7.3, np.linspace(1, 3, 16)], ids=["small", "early", "downstream"]
)
def test_delays_are_found(measured, samples):
    cleaned, report = jf.clean(delayed(measured, samples))
    np.testing.assert_allclose(report.findings[0].details["delays"], 0.01 * samples, atol=5e-4)
    assert abs(cleaned.probes["u"] - measured.probes["u"])[12:-12].max() < 0.03 * RMS


def test_a_large_offset_moves_the_clock_and_loses_no_sample(measured):
    cleaned, _ = jf.clean(dataclasses.replace(measured, probe_times=measured.probe_times + 0.5))
    np.testing.assert_allclose(cleaned.probe_times, measured.probe_times, atol=1e-9)
    np.testing.assert_array_equal(cleaned.probes["u"], measured.probes["u"])


def test_steps_can_be_skipped(measured):
    broken = faulty(measured)
    assert {f.step for f in jf.clean(broken)[1].findings} == set(jf.cleaning.STEPS)
    for step in ("outliers", "stuck", "spikes", "delay", "calibration"):
        assert step not in {f.step for f in jf.clean(broken, skip=step)[1].findings}
    assert not jf.clean(broken, skip=jf.cleaning.STEPS)[1]
    with pytest.raises(jf.InputError, match="no step"):
        jf.clean(broken, skip="noise")


def test_a_file_in_blocks_gives_what_memory_does(measured, tmp_path, monkeypatch):
    jf.save(faulty(measured), tmp_path / "faulty.h5")
    expected, _ = jf.clean(faulty(measured))
    monkeypatch.setattr("jaxfusion.cleaning.vectors._BLOCK_BYTES", 20_000)
    monkeypatch.setattr("jaxfusion.cleaning.dropouts._BLOCK_BYTES", 5_000)
    cleaned, _ = jf.clean(jf.load(tmp_path / "faulty.h5", lazy=True))
    np.testing.assert_array_equal(cleaned.snapshots["u"][33:61:2], expected.snapshots["u"][33:61:2])
    pieces = [cleaned.probes["u"][start : start + 37] for start in range(0, 481, 37)]
    np.testing.assert_allclose(np.concatenate(pieces), expected.probes["u"], atol=0.02)


def test_kriging_hardly_suffers_and_says_what_was_done(truth, measured):
    options = {"homogeneous": ["y", "z"]}
    with pytest.warns(jf.FusionWarning, match="cleaning"):
        result = jf.fuse(faulty(measured), **options)
    sound = jf.fuse(measured, **options)
    for values in (result.mean["u"], result.std["u"]):
        assert np.isnan(values[:, :3, :4]).all()
        assert np.isnan(values).sum() == 481 * 12
    away = {"region": {"y": (2, 99)}, **options}
    assert (
        jf.score(result, truth, **away)["u"].nrmse < 1.1 * jf.score(sound, truth, **away)["u"].nrmse
    )
    assert result.std["u"][100:160, 6, 6].mean() > 0.1 * RMS > sound.std["u"][:, 6, 6].max()
    assert {entry["step"] for entry in json.loads(result.attributes["cleaning"])} >= {
        "delay",
        "stuck",
    }
    assert json.loads(sound.attributes["cleaning"]) == []

    noise = 0.1 * RMS * np.random.default_rng(0).normal(size=measured.snapshots["u"].shape)
    noisy = jf.fuse(changed(measured, snapshots=measured.snapshots["u"] + noise), **options)
    assert nrmse(noisy, truth) < 1.15 * nrmse(sound, truth)
    inside = abs(noisy.mean["u"] - truth.values["u"]) < 1.96 * noisy.std["u"]
    assert inside[::6].mean() > 0.9


@pytest.fixture(scope="module")
def line():
    return jf.subsample(gaussian_flow((801, 24), (6, 4)), 6, 4)


def test_a_wire_that_jumps_to_its_rail_leaves_no_spike(line):
    values = line.probes["u"].copy()
    values[30:70, 1] = 1e4
    cleaned, _ = jf.clean(changed(line, probes=values))
    assert abs(cleaned.probes["u"] - line.probes["u"]).max() < 3 * RMS


def test_snapshots_in_a_pause_of_the_probes_correct_nothing(line):
    _, report = jf.clean(with_pause(line, 300, 500))
    assert not report, str(report)


def test_many_frames_of_zeros_are_left_out(line):
    values = line.snapshots["u"].copy()
    values[50:170] = 0
    cleaned, _ = jf.clean(changed(line, snapshots=values))
    np.testing.assert_array_equal(cleaned.snapshots["u"], np.delete(values, np.s_[50:170], 0))


def test_a_patch_of_fill_values_is_replaced(line):
    values = line.snapshots["u"].copy()
    values[::5, 4:8] = -9999
    cleaned, _ = jf.clean(changed(line, snapshots=values))
    assert abs(cleaned.snapshots["u"] - line.snapshots["u"]).max() < 3 * RMS


def test_losing_every_snapshot_is_explained(line):
    values = line.snapshots["u"].copy()
    values[np.indices(values.shape).sum(0) % 3 > 0] = np.nan
    with pytest.raises(jf.InputError, match="more than half"):
        jf.clean(changed(line, snapshots=values))


@pytest.mark.parametrize(
    "shape", [[6], [-5, -5, -5], [8, 4, 2, 1, 0.5], [7, -7], [300] * 12], ids=str
)
def test_a_spike_is_mended_even_where_it_meets_a_snapshot(line, shape):
    values = line.probes["u"].copy()
    values[200 : 200 + len(shape), 1] += RMS * np.array(shape)
    cleaned, report = jf.clean(changed(line, probes=values))
    error = cleaned.probes["u"] - line.probes["u"]
    assert abs(error).max() < 0.8 * RMS
    assert not error[:195].any() and not error[215:].any()
    assert report.findings[0].details == {"probes": [1], "spikes": [1]}


def test_a_wire_far_from_the_field_is_named():
    line = jf.subsample(gaussian_flow((801, 24), (6, 4), periodic=False), 6, 4)
    _, report = jf.clean(
        dataclasses.replace(line, positions={"z": [*line.positions["z"][:3], 1e3]})
    )
    assert [finding.details for finding in report.findings] == [{"probes": [3]}]
    assert "further from the field" in report.findings[0].message


def test_the_bursts_of_real_turbulence_are_no_spikes():
    channel = jf.subsample(jf.load(jf.sample_path()), 1, 600)
    assert not despike(channel, "u")[1]


@pytest.mark.parametrize("seed", range(4))
def test_noisy_wires_that_are_sampled_very_fast_are_not_moved(seed):
    random = np.random.default_rng(seed)
    omega, phases = random.uniform(20, 300, (30, 1, 1)), random.uniform(0, 7, (30, 1, 4))

    def flow(times):
        return 10 + np.cos(omega * times[:, None] + phases).sum(0) / 4

    def noisy(values):
        return {"u": values + random.normal(0, 0.03, values.shape)}

    ticks, times, x = np.arange(30_000) / 20e3, np.arange(5, 145) / 100, {"x": np.arange(4.0)}
    sound = jf.Measurements(noisy(flow(times)), times, x, noisy(flow(ticks)), ticks, x)
    assert not jf.clean(sound, skip="outliers")[1]
    early = dataclasses.replace(sound, probes=noisy(flow(ticks + 2e-3)))
    (finding,) = jf.clean(early, skip=["outliers", "gaps"])[1].findings[:1]
    np.testing.assert_allclose(finding.details["delays"], -2e-3, atol=1e-4)
    assert " later by 0.00" in finding.message


@pytest.mark.parametrize("together", [True, False])
def test_signals_move_with_the_probes_if_they_share_their_clock(line, together):
    ticks = line.probe_times + 0.5
    own = ticks[::2] if together else ticks[100:]
    late = dataclasses.replace(line, probe_times=ticks, signals={"p": own}, signal_times=own)
    cleaned, _ = jf.clean(late)
    np.testing.assert_allclose(cleaned.probe_times, line.probe_times, atol=1e-9)
    np.testing.assert_allclose(cleaned.signal_times, own - 0.5 * together, atol=1e-9)


@pytest.mark.parametrize("rake", ["at the edge", "behind", "none"])
def test_the_wake_passes_unchanged(rake):
    wake = jf.load(jf.sample_path("wake"))
    behind = wake.positions | {"x": wake.positions["x"] + 1}
    change = {"behind": {"positions": behind}, "none": {"probes": {}, "probe_names": ()}}
    wake = dataclasses.replace(wake, **change.get(rake, {}))
    cleaned, report = jf.clean(wake)
    assert not report, str(report)
    assert all(cleaned.probes[name] is values for name, values in wake.probes.items())
    assert cleaned.signals["p"] is wake.signals["p"]
