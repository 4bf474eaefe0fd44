import dataclasses

import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import jaxfusion as jf
from jaxfusion.cli import main
from jaxfusion.data.blocks import LazyRecord
from jaxfusion.pipeline import job


def test_blocks_equal_the_record_in_one_piece(measured, expected):
    assert_allclose(jf.fuse(measured, "diagonal").mean["u"], expected, atol=1e-6)


def test_the_file_opens_in_xarray_and_nothing_else_is_left(measured, expected, out):
    jf.fuse_to_file(measured, out, "diagonal")
    with xarray.open_dataset(out) as dataset:
        assert dataset.u.dims == ("t", "y", "z")
        assert_array_equal(dataset.t, measured.probe_times)
        assert_allclose(dataset.u, expected, atol=1e-6)
    assert list(out.parent.iterdir()) == [out]


def test_each_of_several_variables_lands_in_its_own_dataset(measured, out, x64):
    def doubled(records):
        return {"u": np.float64(records["u"]), "a": -2 * np.float64(records["u"])}

    both = dataclasses.replace(
        measured, snapshots=doubled(measured.snapshots), probes=doubled(measured.probes)
    )
    jf.fuse_to_file(both, out, "time")
    written = jf.load(out).mean
    assert_allclose(written["u"][::5], measured.snapshots["u"], rtol=1e-12)
    assert_allclose(written["a"], -2 * written["u"], rtol=1e-12)


@pytest.mark.parametrize("run", [np.s_[200:331:7], np.s_[37:38], np.s_[0:601:150]])
def test_a_window_is_a_slice_of_the_whole(measured, expected, run, monkeypatch):
    monkeypatch.setattr(job, "_WORTH_SKIPPING", 0)
    times = measured.probe_times
    window = times[run.start], times[run.stop - 1]
    result = jf.fuse(measured, "diagonal", window=window, every=run.step or 1)
    assert_array_equal(result.times, times[run])
    assert_allclose(result.mean["u"], expected[run], atol=1e-6)


def test_either_end_of_a_window_may_be_open(measured):
    times = measured.probe_times
    assert_array_equal(jf.fuse(measured, "time", window=(times[590], None)).times, times[590:])
    assert_array_equal(jf.fuse(measured, "time", window=(None, times[10])).times, times[:11])


@pytest.mark.parametrize("choice", [{"window": (-9, -8)}, {"window": 3}, {"every": 0}])
def test_a_bad_choice_of_instants(measured, choice):
    with pytest.raises(jf.InputError, match=next(iter(choice))):
        jf.fuse(measured, "diagonal", **choice)


def repeated(measured, repeats, touched):
    """A long lazy record, which notes the snapshot periods that are read of it."""

    def lazy(record, ratio):
        values = record[:-1]
        count = repeats * len(values)

        def read(run):
            instants = np.arange(count)[run]
            touched.update((instants // ratio).tolist())
            return values[instants % len(values)]

        return LazyRecord(read, (count, *values.shape[1:]), values.dtype)

    times = np.arange(600.0 * repeats) * np.ptp(measured.probe_times) / 600
    return dataclasses.replace(
        measured,
        snapshots={"u": lazy(measured.snapshots["u"], 1)},
        snapshot_times=times[::5],
        probes={"u": lazy(measured.probes["u"], 5)},
        probe_times=times,
    )


@pytest.mark.parametrize("clean", [False, True])
@pytest.mark.parametrize("repeat", [0, 50, 99])
def test_a_fitted_model_reads_only_around_a_window(measured, expected, clean, repeat):
    touched = set()
    long = repeated(measured, 100, touched)
    window = long.probe_times[600 * repeat + np.array([200, 400])]
    result = jf.fuse(long, jf.fit(measured, "diagonal"), window=window, clean=clean)
    assert_allclose(result.mean["u"], expected[200:401], atol=1e-6)
    assert len(touched) <= 401 < len(long.snapshot_times) / 20


def test_instants_far_apart_skip_the_snapshots_between_them(measured, expected, monkeypatch):
    monkeypatch.setattr(job, "_WORTH_SKIPPING", 0)
    monkeypatch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", 2**26)
    touched = set()
    long = dataclasses.replace(repeated(measured, 20, touched), probes={})
    model = jf.fit(dataclasses.replace(measured, probes={}), "time")
    result = jf.fuse(long, model, window=(long.probe_times[300], np.inf), every=1200)
    assert_allclose(result.mean["u"], np.repeat(measured.snapshots["u"][60:61], 10, 0), atol=1e-6)
    assert len(touched) < len(long.snapshot_times) / 5


def test_a_model_refuses_another_rake(measured):
    moved = {"y": measured.positions["y"], "z": measured.positions["z"][::-1]}
    with pytest.raises(jf.InputError, match="probe positions"):
        jf.fuse(dataclasses.replace(measured, positions=moved), jf.fit(measured, "diagonal"))


def fuse_command(*arguments):
    return main(["fuse", *map(str, arguments)])


def test_the_command_saves_a_model_and_uses_it(measured, source, expected, out, monkeypatch):
    model = source.with_name("model.h5")
    flags = "--method", "diagonal", "--save-model", model, "--every", 100
    assert fuse_command(source, source.with_name("first.h5"), *flags) == 0
    monkeypatch.setattr("jaxfusion.pipeline.request.fit_unprepared", None)
    window = f"{measured.probe_times[500]}:"
    assert fuse_command(source, out, "--model", model, "--window", window, "--every", 2) == 0
    assert_allclose(jf.load(out).mean["u"], expected[500::2], atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--model {model} --method lse", "a model of 'time'"),
        ("--model {model} --homogeneous z", "has its options already"),
        ("--model {source}", "not a model"),
        ("--method time --save-model {model}", "the file exists"),
        ("--method time --save-model {out}", "the output and the model"),
        ("--method time --window 1e6:", "no instant lies in the window"),
        ("--method time --homogeneous x", "no space axis"),
    ],
)
def test_the_command_refuses_and_leaves_nothing(measured, source, out, capsys, flags, cause):
    model = source.with_name("model.h5")
    jf.save(jf.fit(measured, "time"), model)
    flags = [flag.format(model=model, source=source, out=out) for flag in flags.split()]
    assert fuse_command(source, out, *flags) == 2
    assert cause in capsys.readouterr().err
    assert not list(out.parent.iterdir())
