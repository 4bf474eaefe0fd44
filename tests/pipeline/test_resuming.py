import dataclasses
import errno
import shutil
import signal
import types

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfusion as jf
from jaxfusion.pipeline.job import Job
from tests import commands


def raising(error):
    def stop():
        raise error

    return stop


def fuse_until(stop, source, out, method="diagonal", **arguments):
    """Fuse a file or measurements, and call `stop` after three blocks."""
    measured = source if isinstance(source, jf.Measurements) else jf.load(source, lazy=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Job, "compute", commands.stopping_after(Job.compute, 3, stop))
        jf.fuse_to_file(measured, out, method, **arguments)


def interrupt(*arguments, **named):
    with pytest.raises(KeyboardInterrupt):
        fuse_until(raising(KeyboardInterrupt()), *arguments, **named)


def resume(source, out, blocks_done):
    """Finish a run with no means to fit, and check that it gives what an unbroken one does."""
    assert not out.exists()
    measured = jf.load(source, lazy=True)
    unbroken = jf.fuse(measured, "diagonal").mean["u"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxfusion.pipeline.request.fit_unprepared", None)
        if blocks_done:
            with pytest.warns(jf.FusionWarning, match=f"with {9 - blocks_done} of 9 blocks"):
                jf.fuse_to_file(measured, out, "diagonal")
        else:
            jf.fuse_to_file(measured, out, "diagonal")
    assert_array_equal(jf.load(out).mean["u"], unbroken)
    assert list(out.parent.iterdir()) == [out]


@commands.needs_posix
def test_after_a_kill(source, out):
    status, _ = commands.run("fuse", source, out, "--method", "diagonal", KILL_AFTER=4)
    assert status == -signal.SIGKILL
    resume(source, out, blocks_done=4)


@commands.needs_posix
def test_after_the_system_refuses_so_large_a_file(source, out):
    status, errors = commands.run("fuse", source, out, "--method", "diagonal", FILE_LIMIT=200_000)
    assert status == 1
    assert "resume with the same command" in errors and "Traceback" not in errors
    resume(source, out, blocks_done=0)


@commands.needs_posix
def test_no_room_even_for_the_model_is_an_error_and_not_a_crash(source, out):
    status, errors = commands.run("fuse", source, out, "--method", "diagonal", FILE_LIMIT=5000)
    assert status == 1
    assert "File too large" in errors and "Traceback" not in errors
    assert not out.exists()


def test_after_the_disk_fills(source, out):
    with pytest.raises(OSError, match=r"No space left.*resume"):
        fuse_until(raising(OSError(errno.ENOSPC, "")), source, out)
    resume(source, out, blocks_done=3)


def test_a_block_that_never_reached_the_disk_is_done_again(source, out):
    interrupt(source, out)
    with h5py.File(f"{out}.partial", "r+") as file:
        file["u"][80:90] = 0
    with out.with_name("fused.h5.partial.done-0").open("a") as journal:
        journal.write("\n201 268 12")
    resume(source, out, blocks_done=2)


def test_a_mistyped_command_does_not_cost_the_work_done(source, out):
    interrupt(source, out)
    with pytest.raises(jf.InputError, match="no space axis"):
        jf.fuse_to_file(jf.load(source, lazy=True), out, "diagonal", homogeneous="x")
    resume(source, out, blocks_done=3)


@pytest.mark.parametrize("lazy", [True, False])
def test_a_changed_input_starts_afresh(source, out, lazy):
    interrupt(jf.load(source, lazy=lazy), out)
    with h5py.File(source) as file:
        place = file["snapshots/u"].id.get_offset() + 4000
    with source.open("r+b") as file:
        file.seek(place)
        file.write(np.float32(5).tobytes())
    changed = jf.load(source, lazy=lazy)
    with pytest.warns(jf.FusionWarning, match="afresh"):
        jf.fuse_to_file(changed, out, "diagonal")
    assert_array_equal(jf.load(out).mean["u"], jf.fuse(changed, "diagonal").mean["u"])


def test_other_options_start_afresh(source, out):
    interrupt(source, out)
    measured = jf.load(source, lazy=True)
    with pytest.warns(jf.FusionWarning, match="afresh"):
        jf.fuse_to_file(measured, out, "diagonal", homogeneous="z")
    fresh = jf.fuse(measured, "diagonal", homogeneous="z")
    assert_array_equal(jf.load(out).mean["u"], fresh.mean["u"])


def test_another_model_starts_afresh(measured, out):
    model = jf.fit(measured, "diagonal")
    interrupt(measured, out, model)
    other = dataclasses.replace(model, space_variances={"u": 2 * model.space_variances["u"]})
    with pytest.warns(jf.FusionWarning, match="afresh"):
        jf.fuse_to_file(measured, out, other)


def test_a_second_run_on_one_output_is_refused(measured, expected, out):
    refusals = []

    def intrude():
        with pytest.raises(jf.InputError, match="another run") as refusal:
            jf.fuse_to_file(measured, out, "time")
        refusals.append(refusal)

    fuse_until(intrude, measured, out)
    assert refusals
    assert_allclose(jf.load(out).mean["u"], expected, atol=1e-6)


def test_bad_input_in_a_late_block_leaves_nothing(measured, out):
    snapshots = measured.snapshots["u"].copy()
    snapshots[-1, 0, 0] = np.nan
    with pytest.raises(jf.InputError, match="NaN"):
        jf.fuse_to_file(dataclasses.replace(measured, snapshots={"u": snapshots}), out, "time")
    assert not list(out.parent.iterdir())


def test_the_free_disk_is_checked_before_the_fit(measured, out, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: types.SimpleNamespace(free=200_000))
    with monkeypatch.context() as patch:
        patch.setattr("jaxfusion.pipeline.request.fit_unprepared", None)
        with pytest.raises(jf.InputError, match=r"needs 0\.3 MB, and the disk has 0\.2 MB"):
            jf.fuse_to_file(measured, out, "diagonal")
    assert not list(out.parent.iterdir())
    jf.fuse_to_file(measured, out, "diagonal", every=2)
