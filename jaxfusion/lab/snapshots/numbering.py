"""Finding the snapshots' files, and the frame numbers in their names."""

import collections
import glob
import itertools
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.io.atomic import PathLike


def list_files(given: PathLike | Iterable[PathLike], others: Iterable[PathLike] = ()) -> list[Path]:
    """Expand folders and patterns, leaving out `others`, and put 9 before 10."""
    taken = {Path(other).resolve() for other in others}
    names = [given] if isinstance(given, str | os.PathLike) else given
    files = [file for name in names for file in _expanded(Path(name), taken)]
    if not files:
        raise InputError("there are no snapshots. Give their files, or their folder.")
    if not all(re.search(r"\d", str(file.with_suffix(""))) for file in files):
        return files
    return sorted(files, key=_numbers_in)


def _expanded(path: Path, taken: set[Path]) -> list[Path]:
    if path.is_file():
        return [path]
    # Path.glob takes no absolute pattern, and Windows shells expand none.
    found = path.iterdir() if path.is_dir() else map(Path, glob.glob(str(path)))  # noqa: PTH207
    files = sorted(
        file
        for file in found
        if file.is_file() and not file.name.startswith(".") and file.resolve() not in taken
    )
    if not files:
        what = "the folder holds no files" if path.is_dir() else "no such file"
        raise InputError(f"{path}: {what}. Check the path.")
    if not path.is_dir():
        return files

    def pattern(file: Path) -> str:
        return re.sub(r"\d+", "0", file.name.lower())

    usual = collections.Counter(map(pattern, files)).most_common(1)[0][0]
    if strangers := [file.name for file in files if pattern(file) != usual]:
        warn(
            f"{path}: left out {len(strangers)} files not named as frames, such as {strangers[0]}."
        )
    return [file for file in files if pattern(file) == usual]


def _numbers_in(path: Path) -> list[int]:
    return [int(digits[-18:]) for digits in re.findall(r"[0-9]+", str(path.absolute()))]


def frame_numbers(files: Sequence[Path]) -> np.ndarray:
    """Each file's number: the one in its name that changes from file to file."""
    found = [_numbers_in(file) for file in files]
    usual = collections.Counter(map(len, found)).most_common(1)[0][0]
    for file, numbers in zip(files, found, strict=True):
        if len(numbers) != usual:
            raise InputError(
                f"{file}: it is not numbered as the other frames are. Leave it out, or rename it."
            )
    table = np.array(found, np.int64).reshape(len(files), usual)
    counters = [column - column[0] for column in table.T if np.ptp(column)]
    if not counters and len(set(files)) == len(files):
        if len(files) > 1:
            warn(
                "the snapshots' names have no frame numbers, so they are taken in the order given."
            )
        return np.arange(len(files))
    counter = counters[-1] if counters else np.zeros(len(files), int)
    # An image pair gives two numbers that rise together, as in 0007_0008.
    agree = np.all([column == counter for column in counters], 0) if counters else counter == 0
    faults = ~agree | (np.diff(counter, prepend=-1) <= 0)
    for (before, file), fault in zip(itertools.pairwise(files), faults[1:], strict=True):
        if fault:
            raise InputError(
                f"{file}: its name does not tell how many frames after {before.name} it comes. "
                "Give each frame once, in a name where one number counts the frames."
            )
    if (stride := np.gcd.reduce(counter)) > 1 and len(files) > 2:
        warn(
            f"the frame numbers rise by {stride}, so the snapshots are {stride} periods of "
            "--snapshot-rate apart."
        )
    return counter
