"""Finding the snapshots among the groups and structs of a binary file."""

import re
from collections.abc import Sequence

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.lab.binary.arrays import Array
from jaxfusion.lab.hints import Hints
from jaxfusion.lab.names import COMPONENTS, role_of


def candidates(listed: Sequence[Array], hints: Hints) -> tuple[list[Array], list[str]]:
    """The arrays that may hold the snapshots, and the names to know them by."""
    arrays = [
        array
        for array in listed
        if array.is_numeric or (array.dtype.kind == "M" and role_of(array.leaf) == "t")
    ]
    given = {name.strip("/") for name in hints.columns.values()}
    moving = [array for array in arrays if role_of(array.leaf) in COMPONENTS]
    chosen = {array.group for array in arrays if array.group and array.name in given}
    if not chosen:  # Probes may lie beside the snapshots, but have fewer dimensions.
        rank = max((array.rank for array in moving), default=0)
        chosen = {array.group for array in moving if array.rank == rank}
    others = {array.group for array in moving} - chosen - {""}
    arrays = [array for array in arrays if array.group not in others]
    if len(chosen) > 1 and not any("/" in name for name in given):
        arrays = _frames_stacked(arrays, sorted(chosen))
    names = [array.name if array.name in given else array.leaf for array in arrays]
    unnamed = [place for place, a in enumerate(arrays) if a.rank > 1 and not role_of(a.leaf)]
    if not moving and len(unnamed) == 1 and not hints.columns.keys() & set(COMPONENTS):
        names[unnamed[0]] = "u"
    return arrays, names


def _frames_stacked(arrays: Sequence[Array], groups: Sequence[str]) -> list[Array]:
    """Stack groups that are named as frames, such as frame_9 and frame_10."""
    numbers = {group: re.findall(r"[0-9]{1,15}", group)[-1:] for group in groups}
    is_series = len({re.sub(r"[0-9]+(?=[^0-9]*$)", "", group) for group in groups}) == 1
    if not is_series or not all(numbers.values()):
        raise InputError(
            f"the groups {groups[0]!r} and {groups[1]!r} both hold velocities. "
            "Choose with --column u=GROUP/NAME."
        )
    groups = sorted(groups, key=lambda group: int(numbers[group][0]))
    by_name = {array.name: array for array in arrays}
    stacked = [array for array in arrays if array.group not in numbers]
    for first in (array for array in arrays if array.group == groups[0]):
        names = [f"{group}/{first.leaf}" for group in groups]
        odd = [name for name in names if name not in by_name or by_name[name].shape != first.shape]
        if odd and role_of(first.leaf):
            raise InputError(f"{odd[0]!r} is missing, or on another grid. Remove its group.")
        if not odd:
            stacked.append(Array.stacked(first.leaf, [by_name[name] for name in names]))
    if "frame" not in (role_of(array.leaf) for array in stacked):
        stacked.append(Array.of("frame", np.array([int(numbers[g][0]) for g in groups]), ("t",)))
    return stacked
