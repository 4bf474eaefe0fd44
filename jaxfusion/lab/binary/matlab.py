"""Listing the arrays in MATLAB files, with MATLAB's own order of dimensions."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.io.hdf5 import text
from jaxfusion.lab.binary.arrays import Array
from jaxfusion.lab.names import COMPONENTS, SPACE, role_of
from jaxfusion.lab.opening import check_declared

_DEEPEST = 8
"""How far structs and cells are followed into one another."""


def arrays_in_matlab(path: Path) -> Iterator[Array]:
    """Versions 5 to 7, which are read whole."""
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        for name, shape, _ in whosmat(file):
            check_declared(name, shape, path, whole=True)
        contents = loadmat(file, simplify_cells=True)
    variables = {name: value for name, value in contents.items() if not name.startswith("__")}
    return _as_pivlab_means(list(_in_value("", variables, 0)))


def _in_value(name: str, value: Any, depth: int) -> Iterator[Array]:
    if depth > _DEEPEST:
        return
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _in_value(f"{name}/{field}".lstrip("/"), inner, depth + 1)
    elif isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        cells = value if isinstance(value, list) else value.ravel()
        yield from _stacked([list(_in_value(name, cell, depth + 1)) for cell in cells])
    elif np.asarray(value).dtype.kind in "fiubU":
        yield Array.of(name, np.asarray(value))


def arrays_in_hdf5_matlab(file: h5py.File, path: Path) -> Iterator[Array]:
    """Version 7.3, which is HDF5 with every array's dimensions reversed."""
    return _as_pivlab_means(list(_in_node("", file, path, 0)))


def _in_node(name: str, node: Any, path: Path, depth: int) -> Iterator[Array]:
    if depth > _DEEPEST or node.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in node.attrs:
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
        elif parts and role_of(parts[0].leaf) in COMPONENTS:
            raise InputError(
                f"the cells of {name!r} are not all of one size. Remove the frames that are empty "
                "or on another grid."
            )


def _as_pivlab_means(arrays: list[Array]) -> Iterator[Array]:
    """PIVlab states all its units in one sentence, and saves derived copies of u and v."""
    notes = [array for array in arrays if array.name == "units" and array.dtype.kind == "U"]
    stated = re.findall(r"\[(.*?)\]", notes[0].strings()[0]) if notes and notes[0].size else []
    has_original = any(array.name == "u_original" for array in arrays)
    for array in arrays:
        role = role_of(array.leaf)
        if has_original and array.name.endswith("_component"):
            continue
        if len(stated) == 2 and role in (*SPACE, *COMPONENTS):
            array = dataclasses.replace(array, attrs={"units": stated[role in COMPONENTS]})
        yield array
