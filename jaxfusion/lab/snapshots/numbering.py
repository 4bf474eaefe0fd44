"""Finding the snapshots' files, and the frame numbers in their names."""

import collections
import glob
import itertools
import os
import re
from collections.abc import Container, Iterable, Sequence
from pathlib import Path

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.data.axes import ON_TICK, typical_step
from jaxfusion.io.atomic import PathLike
from jaxfusion.lab.names import COMPONENTS, SPACE, role_of

_DECIMAL = re.compile(r"[0-9]+(?:[.,p][0-9]+)?(?:e[-+][0-9]+)?")
"""A number in a name, where a comma or a p often stands for the point."""
_WORD = re.compile(r"[^\W\d_]+")
_GRIDS = ("grid", "mesh", "xy", "xyz", "coords", "coordinates")


def list_files(given: PathLike | Iterable[PathLike], others: Iterable[PathLike] = ()) -> list[Path]:
    """Expand folders and patterns, leaving out `others`, and put 9 before 10."""
    taken = {Path(other).resolve() for other in others}
    names = [given] if isinstance(given, str | os.PathLike) else given
    files = [file for name in names for file in expanded(Path(name), taken)]
    if not files:
        raise InputError("there are no snapshots. Give their files, or their folder.")
    if not all(re.search(r"\d", _without_suffix(file)) for file in files):
        return files
    return sorted(files, key=numbers_in)


def expanded(path: Path, taken: Container[Path] = (), whole_folder: bool = False) -> list[Path]:
    """The files of a folder or a pattern, but for those that are `taken`.

    Of a folder, only the files that are named as most are, unless the `whole_folder` is wanted.
    """
    if path.is_file():
        return [path]
    # Path.glob takes no absolute pattern, and Windows shells expand none. Brackets are more often
    # part of a name, as in "run [15Hz]", than a choice of characters.
    patterns = (str(path).replace("[", "[[]"), str(path))
    matches = next(filter(None, map(glob.glob, patterns)), [])
    found = path.iterdir() if path.is_dir() else map(Path, matches)
    files = sorted(
        file
        for file in found
        if file.is_file() and not file.name.startswith(".") and file.resolve() not in taken
    )
    if not files:
        what = "the folder holds no files" if path.is_dir() else "no such file"
        raise InputError(f"{path}: {what}. Check the path.")
    if whole_folder or not path.is_dir():
        return files
    # The files of the components differ in one word, and their coordinates may stand beside them.
    kinds = [_WORD.sub(_marked_component, pattern_of(file)) for file in files]
    usual = max(collections.Counter(kinds).items(), key=lambda kind: (kind[1], "*" in kind[0]))[0]
    kept = {
        file
        for file, kind in zip(files, kinds, strict=True)
        if kind == usual or ("*" in usual and _is_coordinate(file))
    }
    if strangers := [file.name for file in files if file not in kept]:
        warn(
            f"{path}: left out {len(strangers)} files not named as frames, such as {strangers[0]}."
        )
    return [file for file in files if file in kept]


def _marked_component(word: re.Match[str]) -> str:
    is_suffix = word.string.rfind(".") in range(word.start())
    return "*" if role_of(word[0]) in COMPONENTS and not is_suffix else word[0]


def _is_coordinate(file: Path) -> bool:
    return role_in_name(file) in (*SPACE, "t") or file.stem.lower() in _GRIDS


def role_in_name(file: Path) -> str | None:
    """The component, or else the coordinate, that a file's name or its folder's spells."""
    for text in (file.stem, file.parent.name):
        roles = [role_of(text), *map(role_of, reversed(_WORD.findall(text)))]
        for wanted in (COMPONENTS, (*SPACE, "t")):
            if found := next((role for role in roles if role in wanted), None):
                return found
    return None


def pattern_of(file: Path) -> str:
    """A file's name, with one mark for every number."""
    return _DECIMAL.sub("0", file.name.lower())


def _without_suffix(file: Path) -> str:
    return str(file if file.suffix[1:].isdecimal() else file.with_suffix(""))


def numbers_in(path: Path) -> list[int]:
    return [int(digits[-18:]) for digits in re.findall(r"[0-9]+", str(path.absolute()))]


def times_in_names(files: Sequence[Path], rate: float | None) -> np.ndarray | None:
    """The times in names such as plane_0.15, unless those are better read as counters.

    The reading that leaves fewer frames missing is taken. So run1.9 comes before run1.10, and
    plane_0.15 before plane_0.2. Where both are alike, the names are times if they fit the rate.
    """
    found = [
        [re.sub("[,p]", ".", number) for number in _DECIMAL.findall(_without_suffix(file))]
        for file in map(Path.absolute, files)
    ]
    if len(set(map(len, found))) > 1:
        return None
    varying = [column for column in zip(*found, strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or all(number.isdecimal() for number in varying[0]):
        return None
    times = np.array(varying[0], float)
    if len(np.unique(times)) < len(times) or not np.isfinite(times).all():
        return None
    wholes, _, fractions = zip(*(number.partition(".") for number in varying[0]), strict=True)
    if len(set(wholes)) > 1 or not all(map(str.isdecimal, fractions)):
        return times
    counts = np.unique(np.array(fractions, float))
    if len(counts) < len(times):
        return times
    as_times, as_counts = (np.ptp(x) / np.diff(x).min() for x in (np.sort(times), counts))
    fits = rate and abs(rate * typical_step(np.sort(times)) - 1) <= ON_TICK and not int(wholes[0])
    return times if as_times < as_counts - 0.5 or (fits and as_times < as_counts + 0.5) else None


def frame_numbers(files: Sequence[Path]) -> np.ndarray:
    """Each file's number: the one in its name that changes from file to file."""
    found = [numbers_in(file) for file in files]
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
    elif counter[-1] + 1 > 2 * len(files):
        warn(
            f"the numbers in the snapshots' names span {counter[-1] + 1} frames, of which only "
            f"{len(files)} are there. The rest are taken for gaps in time. If they are not, number "
            "the files 1, 2, 3 and so on."
        )
    return counter
