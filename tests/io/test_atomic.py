"""What an output may replace, and what a killed run leaves."""

import errno
import os
import subprocess
import sys
import tempfile

import h5py
import pytest

import jaxfusion as jf
from jaxfusion.io.atomic import check_output, whole_file
from tests.commands import needs_posix


@pytest.mark.parametrize("group", ["snapshots", "probes", "signals"])
def test_measurements_of_anyones_making_are_replaced_only_by_measurements(tmp_path, group):
    path = tmp_path / "run.nc"
    with h5py.File(path, "w") as file:
        file.create_group(group)
        with pytest.raises(jf.InputError, match="holds measurements"):  # Even while it is open.
            check_output(path, overwrite=True)
    assert check_output(path, overwrite=True, writes_measurements=True) == path


def test_a_folder_that_takes_no_file_and_a_name_that_is_too_long(tmp_path, monkeypatch):
    def read_only(**_):
        raise OSError(errno.EROFS, "")

    with pytest.raises(jf.InputError, match="cannot write it"):
        check_output(tmp_path / ("n" * 250), overwrite=False)
    monkeypatch.setattr(tempfile, "TemporaryFile", read_only)
    with pytest.raises(jf.InputError, match="Read-only"):
        check_output(tmp_path / "out.h5", overwrite=False)


@needs_posix
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(jf.InputError, match="pipe"):
        check_output(tmp_path / "pipe", overwrite=True)


def test_the_next_run_clears_what_a_killed_one_left_and_spares_a_live_one(tmp_path):
    path = tmp_path / "flow [1].dat"
    program = (
        "import os, sys; from jaxfusion.io.atomic import whole_file\n"
        "with whole_file(sys.argv[1]) as growing: growing.write_text('half'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", program, path], check=False).returncode == 9
    abandoned = set(tmp_path.iterdir())
    assert abandoned
    with whole_file(path, overwrite=True) as first:
        first.write_text("first")
        assert not abandoned & set(tmp_path.iterdir())
        with whole_file(path) as second:
            second.write_text("second")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "first")


def test_a_file_that_appears_during_the_work_is_kept(tmp_path):
    path = tmp_path / "out.dat"
    with pytest.raises(jf.InputError, match="exists"), whole_file(path) as growing:
        growing.write_text("ours")
        path.write_text("theirs")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "theirs")
