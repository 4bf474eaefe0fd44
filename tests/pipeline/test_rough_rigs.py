"""A saved model, and several runs, against the ordinary mishaps of a rig."""

import dataclasses
import functools
import json
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfusion as jf
from jaxfusion.cli import main
from jaxfusion.pipeline.runs import matched_runs
from tests.streets import EVERY, NAMES, Street

changed, fuse = dataclasses.replace, functools.partial(jf.fuse, every=EVERY)
ORDER = np.array([3, 0, 5, 1, 2, 4])
TAP = np.arange(6) == 2


@pytest.fixture(autouse=True)
def small_blocks():
    """Each record here is one block, so that all share one compilation."""


@pytest.fixture(scope="module")
def model():
    return jf.fit(Street(0, 3600).measured, "regression")


@pytest.fixture(scope="module")
def street():
    return Street(1, 1500)


@pytest.fixture(scope="module")
def sound(street, model):
    with warnings.catch_warnings(action="error"):
        return fuse(street.measured, model)


def reading(measured, values):
    return changed(measured, signals={"p": values.astype("f4")})


def shuffled(measured):
    taps = {"p": measured.signals["p"][:, ORDER]}
    return changed(measured, signals=taps, signal_names={"p": NAMES[ORDER]})


def faster(measured, ratio):
    return changed(
        reading(measured, measured.signals["p"] * ratio**2),
        snapshots={name: x * np.float32(ratio) for name, x in measured.snapshots.items()},
        snapshot_times=measured.snapshot_times / ratio,
        signal_times=measured.signal_times / ratio,
    )


def forecast(result):
    return float(result.attributes["choice"].split("about ")[1].split()[0])


def test_a_sound_record_gets_no_correction_no_caveat_and_its_own_forecast(street, sound):
    assert (sound.attributes["caveats"], sound.attributes["cleaning"]) == ("", "[]")
    assert street.is_honest(sound)
    assert forecast(sound) == pytest.approx(street.nrmse(sound), rel=0.3)


def test_channels_are_matched_by_name_and_renamed_ones_by_position(street, model, sound, tmp_path):
    jf.save(model, tmp_path / "model.h5")
    result = fuse(shuffled(street.measured), jf.load(tmp_path / "model.h5"))
    assert_array_equal(result.mean["u"], sound.mean["u"])
    with pytest.warns(jf.FusionWarning, match="'a', 'b'.* by position"):
        result = fuse(changed(street.measured, signal_names={"p": "abcdef"}), model)
    assert_array_equal(result.mean["u"], sound.mean["u"])


@pytest.fixture(scope="module")
def without_the_tap(street, model):
    gappy = reading(street.measured, np.where(TAP, np.nan, street.measured.signals["p"]))
    return fuse(gappy, model, clean=False)


@pytest.mark.parametrize("fault", ["dead", "reversed", "hiss", "absent"])
def test_a_bad_tap_is_named_and_left_out(street, model, without_the_tap, fault):
    measured, taps = street.measured, street.measured.signals["p"]
    hiss = taps.mean(0) + 0.1 * np.random.default_rng(0).normal(size=taps.shape)
    values = {"dead": 0, "reversed": 2 * taps.mean(0) - taps, "hiss": hiss}.get(fault, 0)
    broken = reading(measured, np.where(TAP, values, taps))
    if fault == "absent":
        broken = changed(measured, signals={"p": taps[:, ~TAP]}, signal_names={"p": NAMES[~TAP]})
    with pytest.warns(jf.FusionWarning, match="'tap2'"):
        result = fuse(broken, model)
    assert_allclose(result.mean["u"], without_the_tap.mean["u"], atol=1e-6)
    assert street.is_honest(result) and not result.attributes["caveats"]


def test_without_cleaning_a_bad_tap_is_a_caveat(street, model):
    taps = street.measured.signals["p"]
    broken = reading(street.measured, np.where(TAP, 2 * taps.mean(0) - taps, taps))
    assert "channel 'tap2'" in fuse(broken, model, clean=False).attributes["caveats"]


@pytest.mark.parametrize("offsets", [TAP, 3.0], ids=["one", "all"])
def test_a_zero_is_moved_to_the_models(street, model, sound, offsets):
    result = fuse(reading(street.measured, street.measured.signals["p"] + offsets), model)
    (finding,) = json.loads(result.attributes["cleaning"])
    assert_allclose(finding["details"]["offsets"], np.max(offsets), atol=0.05)
    assert street.nrmse(result) < 1.1 * street.nrmse(sound)


@pytest.mark.parametrize(
    ("mishap", "cause"),
    [
        (lambda m: reading(m, 3 * m.signals["p"]), "gain"),
        (lambda m: changed(m, signal_times=m.signal_times + 1), "clock and the snapshots'"),
        (lambda m: changed(shuffled(m), signal_names={}), "order"),
        (lambda m: faster(m, 1.06), "1.06 times the tunnel speed"),
        (lambda m: changed(m, snapshots={"u": m.snapshots["u"][:, ::-1]}), "times its error bar"),
        (lambda m: reading(m, m.signals["p"][np.minimum(np.arange(1500), 900)]), "logger"),
    ],
    ids=["gain", "clock", "unnamed order", "speed", "camera", "frozen"],
)
def test_what_cannot_be_mended_is_a_caveat(street, model, sound, mishap, cause):
    with pytest.warns(jf.FusionWarning, match=f"caveat: .*{cause}"):
        result = fuse(mishap(street.measured), model)
    assert cause in result.attributes["caveats"]
    assert forecast(result) > forecast(sound)


def test_a_newly_masked_node_is_masked_in_the_output(street, model, sound):
    mask = np.arange(16) == 5
    holed = changed(street.measured, snapshots={"u": np.where(mask, np.nan, street.frames)})
    result = fuse(holed, model)
    assert_array_equal(np.isnan(result.mean["u"]), np.broadcast_to(mask, street.truth.shape))
    assert street.nrmse(result) < 1.2 * street.nrmse(sound)


def test_an_older_model_is_still_tried_on_the_snapshots(street, model):
    older = changed(model, setup=changed(model.setup, baseline=None))
    assert jax.tree.structure(older) == jax.tree.structure(model)
    late = changed(street.measured, signal_times=street.measured.signal_times + 3)
    assert "times its error bar" in fuse(late, older).attributes["caveats"]
    with pytest.raises(jf.InputError, match="older format"):
        fuse(street.measured, older, speed="auto")


def test_runs_are_brought_to_the_order_and_the_zeros_of_the_first(street):
    second = Street(2, 1500).measured
    with warnings.catch_warnings(action="error"):
        assert matched_runs([street.measured, second])[0][1].signals["p"] is second.signals["p"]
    with pytest.warns(jf.FusionWarning, match="run 2: cleaning: moved .* zero"):
        runs, caveats = matched_runs(
            [street.measured, shuffled(reading(second, second.signals["p"] + 5))]
        )
    assert_allclose(runs[1].signals["p"], second.signals["p"], atol=0.03)
    assert not caveats


def test_a_model_keeps_the_caveat_of_a_run_that_is_wired_otherwise(street):
    second = changed(shuffled(Street(2, 1500).measured), signal_names={})
    with pytest.warns(jf.FusionWarning, match="caveat: run 2: .*order"):
        model = jf.fit([street.measured, second], "time")
    assert "run 2" in fuse(street.measured, model).attributes["caveats"]


def test_a_run_that_is_given_twice_or_shares_no_sensor_is_refused(street):
    first = street.measured
    later = changed(
        first, snapshots={"u": street.frames[9:]}, snapshot_times=first.snapshot_times[9:]
    )
    for again in (first, later, changed(first, snapshot_times=first.snapshot_times + 1)):
        with pytest.raises(jf.InputError, match="run 2: this run repeats the snapshots of run 1"):
            jf.fit([first, again])
    other = Street(2, 1500).measured
    with pytest.raises(jf.InputError, match="share no sensor: it has the signal 'lift'"):
        jf.fit([first, changed(other, signals={"lift": other.signals["p"]})])


@pytest.fixture(scope="module")
def alone(street):
    measured = street.measured
    return jf.Measurements(signals=measured.signals, signal_times=measured.signal_times)


@pytest.fixture(scope="module")
def blind(alone, model):
    return fuse(alone, model)


def test_sensors_alone_are_fused_by_a_saved_regression_only(street, alone, blind, model):
    assert street.is_honest(blind) and street.nrmse(blind) < 0.3
    assert not blind.attributes["caveats"]
    with pytest.warns(jf.FusionWarning, match="left out channel 2"):
        fuse(reading(alone, np.where(TAP, -1, 1) * alone.signals["p"]), model)
    for method in ("auto", jf.fit(street.measured, "time")):
        with pytest.raises(jf.InputError, match="needs snapshots"):
            fuse(alone, method)


def test_a_drift_of_sensors_alone_is_removed(street, alone, blind, model):
    drifting = alone.signals["p"] + np.linspace(2, 6, 1500)[:, None]
    with pytest.warns(jf.FusionWarning, match="drift"):
        result = fuse(reading(alone, drifting), model)
    assert street.nrmse(result) < 1.15 * street.nrmse(blind)


def test_another_speed_is_similar(alone, blind, model):
    record = faster(alone, ratio := 0.9)
    given, found = (fuse(record, model, speed=speed) for speed in (ratio, "auto"))
    assert_array_equal(given.times, record.signal_times[::EVERY])
    assert_allclose(given.mean["u"], ratio * blind.mean["u"], atol=2e-3)
    assert_allclose(given.std["u"], ratio * blind.std["u"], atol=2e-3)
    assert float(found.attributes["speed"]) == pytest.approx(ratio, rel=0.005)
    assert given.attributes["caveats"] == found.attributes["caveats"] == ""
    assert "--speed" in fuse(record, model).attributes["caveats"]


def test_a_speed_that_the_sensors_cannot_settle_is_a_caveat(alone, model):
    noise = np.random.default_rng(0).normal(size=alone.signals["p"].shape)
    assert "settle" in fuse(reading(alone, noise), model, speed="auto").attributes["caveats"]


@pytest.mark.parametrize("speed", [0, -1.0, np.nan, "fast", True])
def test_a_bad_speed(alone, model, speed):
    with pytest.raises(jf.InputError, match="the speed is"):
        fuse(alone, model, speed=speed)


def test_the_command_takes_sensors_alone_at_another_speed(alone, blind, model, tmp_path, capsys):
    saved, taps, out = (tmp_path / name for name in ("model.h5", "taps.h5", "out.h5"))
    jf.save(model, saved)
    jf.save(faster(alone, 1.05), taps)
    assert main(["fuse", str(taps), str(out), "--speed", "1.05"]) == 2
    assert (
        main(
            ["fuse", str(taps), str(out), "--model", str(saved), "--speed=auto", f"--every={EVERY}"]
        )
        == 0
    )
    assert "in this record" in capsys.readouterr().err
    assert_allclose(jf.load(out).mean["u"], 1.05 * blind.mean["u"], atol=0.1)


def test_wires_are_matched_by_name_and_a_dead_one_is_estimated_from_the_others(measured, expected):
    names, order = np.array(list("abcdefghijkl")), np.random.default_rng(0).permutation(12)
    model = jf.fit(changed(measured, probe_names=names), "diagonal")
    wires = measured.probes["u"][:, order]
    places = {axis: at[order] for axis, at in measured.positions.items()}
    record = changed(measured, probes={"u": wires}, positions=places, probe_names=names[order])
    assert_allclose(jf.fuse(record, model).mean["u"], expected, atol=1e-6)

    dead = changed(record, probes={"u": wires * (order != 5)})
    with pytest.warns(jf.FusionWarning, match="estimated from the other channels .* probe 'f'"):
        error = jf.fuse(dead, model, clean=True).mean["u"] - expected
    assert error[:, 3, 3].std() < 0.5 * expected[:, 3, 3].std()
