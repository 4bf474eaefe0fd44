"""Listing the arrays in MATLAB files, with MATLAB's own order of dimensions."""

import dataclasses
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.io.hdf5 import text
from jaxfusion.lab.binary.arrays import Array
from jaxfusion.lab.names import COMPONENTS, SPACE, folded, role_of
from jaxfusion.lab.opening import check_declared

_DEEPEST = 8
"""How far structs and cells are followed into one another."""
_SESSION = "resultslist"
"""The cells of a PIVlab session. They are not read, but `programs` knows the file by them."""


def arrays_in_matlab(path: Path) -> Iterator[Array]:
    """Versions 5 to 7, which are read whole."""
    from scipy.io.matlab import MatlabOpaque, MatReadWarning, loadmat, varmats_from_mat, whosmat

    contents = {}
    with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=MatReadWarning):
        for _, variable in varmats_from_mat(file):
            try:
                declared = whosmat(variable)
            except TypeError:  # An object, such as a string or a table, declares no shape.
                declared = []
            for name, shape, _ in declared:
                check_declared(name, shape, path, whole=True)
            for name, value in loadmat(variable, simplify_cells=True).items():
                if isinstance(value, MatlabOpaque):
                    # An older SciPy names every object "None", and keeps its name in its value.
                    _mention_object(text(np.ravel(value)[0][0]) if name == "None" else name)
                elif not name.startswith("__"):
                    contents[name] = value
    return _as_meant(list(_in_value("", contents, 0)))


def _mention_object(name: str) -> None:
    if role_of(name.rpartition("/")[2]):
        warn(f"{name!r} is an object that only MATLAB can read. Save it as a numeric array.")


def _in_value(name: str, value: Any, depth: int) -> Iterator[Array]:
    if depth > _DEEPEST:
        return
    if name == _SESSION:
        yield Array.of(name, np.zeros(2))
    elif isinstance(value, dict):
        for field, inner in value.items():
            yield from _in_value(f"{name}/{field}".lstrip("/"), inner, depth + 1)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        cells = value if isinstance(value, list) else value.ravel()
        yield from _stacked([list(_in_value(name, cell, depth + 1)) for cell in cells])
    elif np.asarray(value).dtype.kind in "fiubU":
        yield Array.of(name, np.asarray(value))


def arrays_in_hdf5_matlab(file: h5py.File, path: Path) -> Iterator[Array]:
    """Version 7.3, which is HDF5 with every array's dimensions reversed."""
    return _as_meant(list(_in_node("", file, path, 0)))


def _in_node(name: str, node: Any, path: Path, depth: int) -> Iterator[Array]:
    if depth > _DEEPEST or node.attrs.get("MATLAB_empty"):
        return
    if "MATLAB_object_decode" in node.attrs:
        _mention_object(name)
        return
    if name == _SESSION:
        yield Array.of(name, np.zeros(2))
        return
    if isinstance(node, h5py.Group):
        for field in node:
            if not field.startswith("#") and isinstance(
                node.get(field, getlink=True), h5py.HardLink
            ):
                yield from _in_node(f"{name}/{field}".lstrip("/"), node[field], path, depth + 1)
        return
    check_declared(name, node.shape, path, whole=False)
    if h5py.check_ref_dtype(node.dtype):
        cells = [node.file[reference] for reference in node[()].ravel()]
        yield from _stacked([list(_in_node(name, cell, path, depth + 1)) for cell in cells])
    elif text(node.attrs.get("MATLAB_class", "")) == "char":
        rows = ["".join(map(chr, row)) for row in np.atleast_2d(node[()].T)]
        yield Array.of(name, np.array(rows).squeeze())
    elif node.dtype.kind in "fiub" and not (node.external or node.is_virtual):
        # Dimensions of length one are dropped, as they are in the older versions.
        shape = tuple(length for length in node.shape[::-1] if length != 1)

        def fetch(key: tuple[slice, ...]) -> np.ndarray:
            runs = reversed(key)
            return node[tuple(0 if length == 1 else next(runs) for length in node.shape)].T

        yield Array(name, shape, node.dtype, fetch)


def _stacked(cells: Sequence[Sequence[Array]]) -> Iterator[Array]:
    """Stack the cells of a cell array, or each field of a struct array, along time."""
    for name in dict.fromkeys(array.name for cell in cells for array in cell):
        parts = [array for cell in cells for array in cell if array.name == name and array.size]
        if len(parts) == len(cells) and len({part.shape for part in parts}) == 1:
            yield Array.stacked(name, parts)
        elif parts and name.endswith("_filtered"):  # PIVlab leaves unvalidated frames empty.
            absent = Array.of(name, np.broadcast_to(np.nan, parts[0].shape))
            yield Array.stacked(name, [next((a for a in cell if a.size), absent) for cell in cells])
        elif parts and role_of(parts[0].leaf) in COMPONENTS:
            raise InputError(
                f"the cells of {name!r} are not all of one size. Remove the frames that are empty "
                "or on another grid."
            )


def _as_meant(arrays: list[Array]) -> Iterator[Array]:
    """Attach the units that stand in text beside the arrays, and take PIVlab's accepted vectors."""
    if not any(array.is_numeric and array.rank for array in arrays):
        raise InputError(
            "it holds no numeric array. Only MATLAB can read a table or another object, so save "
            "the data as plain arrays, as table2array gives them."
        )
    by_name = {array.name: array for array in arrays if array.size}
    notes = {
        (array.group, folded(array.leaf)): array.strings()[0]
        for array in by_name.values()
        if array.dtype.kind == "U" and "unit" in array.leaf.lower()
    }
    sentence = re.findall(r"\[(.*?)\]", notes.get(("", "units"), ""))  # [m] respectively [m/s]
    for array in arrays:
        role, leaf = role_of(array.leaf), folded(array.leaf)
        if array.name.endswith("_component") and "u_original" in by_name:
            continue
        if array.name.endswith(("_original", "typevector_filtered")):
            array = _validated(array, by_name)
        labels = (f"unit{leaf}", f"units{leaf}", f"{leaf}unit", f"{leaf}units")
        stated = [notes[array.group, label] for label in labels if (array.group, label) in notes]
        if len(sentence) == 2 and role in (*SPACE, *COMPONENTS):
            stated.append(sentence[role in COMPONENTS])
        yield (
            dataclasses.replace(array, attrs={"units": stated[0].strip("[]")}) if stated else array
        )


def _validated(array: Array, by_name: Mapping[str, Array]) -> Array:
    """One of PIVlab's arrays. Under type 3 the first peak was rejected, and the second accepted."""
    stem = array.name.rpartition("_")[0]
    types = by_name.get(f"{array.group}/typevector_filtered".lstrip("/"))
    accepted = by_name.get(f"{stem}_filtered")
    if types is None or any(a.shape != array.shape for a in (types, accepted or array)):
        return array

    def fetch(key: tuple[slice, ...]) -> np.ndarray:
        codes = types.fetch(key)
        if array is types:
            return np.nan_to_num(codes, nan=1)
        return np.where(codes == 3, accepted.fetch(key) if accepted else np.nan, array.fetch(key))

    return dataclasses.replace(array, fetch=fetch)
