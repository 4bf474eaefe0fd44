"""Telling measurements from other files, by their layout alone."""

import contextlib
from pathlib import Path

import h5py

_INSTRUMENTS = ("snapshots", "probes", "signals")


def is_measurements(file: h5py.File) -> bool:
    """Whether an open file has a group for any instrument."""
    return any(isinstance(file.get(name), h5py.Group) for name in _INSTRUMENTS)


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
