"""Signals, probes outside the field, and the variance that cleaning leaves on the measurements."""

import dataclasses

import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal

import jaxfusion as jf
from jaxfusion.cli import main
from tests.flows import gaussian_flow

TIMES, TAPS = np.linspace(0, 4, 41), np.arange(82.0).reshape(41, 2)


def experiment(**more):
    parts = {"signals": {"p": TAPS, "lift": TAPS[:, 0]}, "signal_times": TIMES} | more
    return jf.Measurements({"u": np.eye(5)}, range(5), {"x": np.arange(5)}, **parts)


def test_signals_pass_through_a_file_that_xarray_opens(tmp_path, capsys):
    path = tmp_path / "taps.h5"
    jf.save(experiment(units={"p": "Pa"}, signal_names={"p": ["front", "α rear"]}), path)
    for loaded in jf.load(path), jf.load(path, lazy=True):
        assert_array_equal(loaded.signals["p"][:], TAPS)
        assert_array_equal(loaded.signals["lift"][:], TAPS[:, :1])
        assert_array_equal(loaded.signal_times, TIMES)
        assert (loaded.units, loaded.signal_names) == ({"p": "Pa"}, {"p": ("front", "α rear")})
    with xarray.open_dataset(path, group="signals") as opened:
        assert opened["p"].dims == ("t", "p_channel")
    assert main(["info", str(path)]) == 0
    assert "2 of p (Pa)" in capsys.readouterr().out


def test_signals_time_the_output_and_are_not_dropped_in_silence():
    with pytest.warns(jf.FusionWarning, match="does not use the signals of lift, p"):
        result = jf.fuse(experiment(units={"p": "Pa"}), "time")
    assert_array_equal(result.times, TIMES)
    assert result.units == {}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"signal_times": TIMES[1:]}, "40 signal times"),
        ({"signal_times": TIMES + 9}, "never overlap"),
        ({"signals": TAPS}, "arrays by quantity"),
        ({"signal_names": {"p": ["one"]}}, "1 names for 2 channels"),
    ],
)
def test_bad_signals(change, message):
    with pytest.raises(jf.InputError, match=message):
        experiment(**change)


def test_a_rake_may_stand_off_the_field_by_its_size():
    rake = {"probes": {"u": TAPS}, "probe_times": TIMES}
    assert experiment(**rake, positions={"x": [7.9, 30]}).probe_count == 2
    with pytest.raises(jf.InputError, match="outside the field"):
        experiment(**rake, positions={"x": [8.1, -4.1]})


def test_cleaning_and_then_fusing_keeps_the_wider_error_bar(tmp_path):
    whole = jf.subsample(gaussian_flow((181, 24), (5, 4)), 4, 5)
    snapshots = whole.snapshots["u"].copy()
    snapshots[10, 5:11] = np.nan
    holed = dataclasses.replace(whole, snapshots={"u": snapshots})
    jf.save(jf.clean(holed)[0], tmp_path / "cleaned.h5")
    cleaned = jf.load(tmp_path / "cleaned.h5")
    assert_array_equal(cleaned.imputation_variance.snapshots["u"] > 0, np.isnan(snapshots))

    model = jf.fit(cleaned, "kriging", homogeneous="z")
    expected = jf.fuse(holed, model).std["u"]
    assert expected[50, 7] > 2 * expected[100, 7]
    for clean in (True, False):
        np.testing.assert_allclose(jf.fuse(cleaned, model, clean=clean).std["u"], expected, 1e-5)
    assert not jf.fuse(cleaned, model).attributes["caveats"]
    mirrored = dataclasses.replace(whole, snapshots={"u": whole.snapshots["u"][:, ::-1]})
    assert "times its error bar" in jf.fuse(mirrored, model, clean=False).attributes["caveats"]
    with pytest.warns(jf.FusionWarning, match="cut after cleaning"):
        dataclasses.replace(
            cleaned, probes={}, snapshots={"u": snapshots[:9]}, snapshot_times=range(9)
        )


def test_sensors_alone_need_no_grid():
    rake = {"probes": {"u": TAPS}, "probe_times": TIMES, "positions": {"x": [0, 1]}}
    alone = jf.Measurements(signals={"p": TAPS}, signal_times=TIMES, **rake)
    assert (alone.snapshots, alone.axes, alone.probe_count) == ({}, (), 2)
    assert not len(dataclasses.replace(experiment(), snapshots={}).snapshot_times)
    with pytest.raises(jf.InputError, match="no snapshots, probes or signals"):
        jf.Measurements({}, [], {"x": [0, 1]})
