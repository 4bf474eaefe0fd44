"""Telling measurements from other files, by their layout alone."""

import contextlib
from pathlib import Path

import h5py


def is_measurements(file: h5py.File) -> bool:
    """Whether an open file has a group of snapshots, or one of sensors and no field beside it."""
    groups = ["snapshots"] if "t" in file else ["snapshots", "probes", "signals"]
    return any(isinstance(file.get(name), h5py.Group) for name in groups)


def holds_measurements(path: Path) -> bool:
    """Whether a file of any kind is a measurements file, of any format, sound or not."""
    # HDF5 wants the usual locking if this process has the file open, and none if another writes it.
    for locking in (None, False):
        with (
            contextlib.suppress(OSError, KeyError, RuntimeError),
            h5py.File(path, "r", locking=locking) as file,
        ):
            return is_measurements(file)
    return False
