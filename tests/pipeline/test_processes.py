"""Two real processes, on loopback."""

import dataclasses
import signal

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfusion as jf
from tests import commands

pytestmark = commands.needs_posix


def run_two(arguments, flags=lambda k: (), environment=lambda k: {}):
    with (
        commands.started("fuse", *arguments, *flags(0), **environment(0)) as first,
        commands.started("fuse", *arguments, *flags(1), **environment(1)) as second,
    ):
        return zip(commands.finished(first), commands.finished(second), strict=True)


def explicit_flags():
    address = commands.loopback_address()
    return lambda k: ("--coordinator", address, "--processes", 2, "--process", k)


def slurm_variables(**more):
    address = commands.loopback_address()
    host, port = address.split(":")
    shared = {"SLURM_JOB_ID": 1, "SLURM_STEP_NODELIST": host, "SLURM_NTASKS": 2, **more}
    shared |= {"JAX_COORDINATOR_PORT": port, "JAX_COORDINATOR_BIND_ADDRESS": address}
    return lambda k: shared | {"SLURM_PROCID": k, "SLURM_LOCALID": k}


def test_two_processes_equal_one(source, expected, out):
    statuses, errors = run_two([source, out, "--method", "diagonal"], explicit_flags())
    assert statuses == (0, 0), errors
    assert_allclose(jf.load(out).mean["u"], expected, atol=1e-6)
    assert list(out.parent.iterdir()) == [out]


def test_a_death_stops_the_other_and_slurm_resumes_the_run(source, expected, out):
    arguments = [source, out, "--method", "diagonal"]
    statuses, _ = run_two(arguments, explicit_flags(), lambda k: {"KILL_AFTER": 2} if k else {})
    assert statuses[0] != 0 and statuses[1] == -signal.SIGKILL
    assert not out.exists()

    statuses, errors = run_two([*arguments, "--distributed"], environment=slurm_variables(NO_FIT=1))
    assert statuses == (0, 0), errors
    assert "with 2 of 9 blocks to do" in errors[0]
    assert_allclose(jf.load(out).mean["u"], expected, atol=1e-6)


def test_bad_input_in_one_share_stops_both_and_leaves_nothing(measured, tmp_path, out):
    snapshots = measured.snapshots["u"].copy()
    snapshots[-1, 0, 0] = np.nan
    jf.save(dataclasses.replace(measured, snapshots={"u": snapshots}), tmp_path / "bad.h5")
    jf.save(jf.fit(measured, "diagonal"), tmp_path / "model.h5")
    arguments = [tmp_path / "bad.h5", out, "--model", tmp_path / "model.h5"]
    statuses, errors = run_two(arguments, explicit_flags())
    assert statuses == (2, 2), errors
    assert "process 1 stopped" in errors[0] and "NaN" in errors[0]
    assert not list(out.parent.iterdir())


def test_python_must_start_the_processes_first(measured, out):
    with pytest.raises(jf.InputError, match=r"jax\.distributed\.initialize"):
        jf.fuse_to_file(measured, out, "diagonal", distributed=True)
