"""What Windows and file systems without locks do differently, simulated."""

import errno
import io
import os
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.cli import main
from jaxfusion.io import partial_output


@pytest.fixture
def path(tmp_path):
    field = jf.Field({"u": np.eye(3), "ω": np.eye(3)}, [0, 1, 2], {"x": [0, 1, 2]})
    jf.save(field, tmp_path / "a.h5")
    return tmp_path / "a.h5"


def test_output_in_a_code_page_escapes_the_letters_that_it_lacks(path, monkeypatch):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["info", str(path)]) == 0
    stream.seek(0)
    assert "u, \\u03c9" in stream.read()


def test_the_lock_goes_where_no_open_file_can_be_removed(tmp_path, monkeypatch):
    locks, unlink = [], Path.unlink

    def as_windows(self, missing_ok=False):
        if any(lock.name == str(self) and not lock.closed for lock in locks):
            raise PermissionError(errno.EACCES, "in use")
        unlink(self, missing_ok)

    monkeypatch.setattr(Path, "unlink", as_windows)
    monkeypatch.setattr(partial_output, "try_lock", lambda lock: not locks.append(lock))
    with partial_output.PartialOutput(tmp_path / "out.h5").claimed():
        assert [file.suffix for file in tmp_path.iterdir()] == [".lock"]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
@pytest.mark.filterwarnings("ignore:.*not understood|.*exactly zero")
def test_a_file_opens_where_there_are_no_locks(path, monkeypatch, code):
    opened = h5py.File.__init__

    def without_locks(self, name, *arguments, locking=None, **options):
        if isinstance(name, str | os.PathLike) and locking is not False:
            raise OSError(code, "unable to lock file")
        opened(self, name, *arguments, locking=locking, **options)

    monkeypatch.setattr(h5py.File, "__init__", without_locks)
    np.testing.assert_array_equal(jf.load(path).values["u"], np.eye(3))
    np.testing.assert_array_equal(jf.read_lab_files(path).snapshots["u"][:], np.eye(3))
