"""Snapshots from DaVis's own files, through LaVision's lvpyio."""

import contextlib
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import Axis
from jaxfusion.data.units import factor
from jaxfusion.lab.hints import Hints
from jaxfusion.lab.opening import check_declared, check_nodes, damage_reported
from jaxfusion.lab.screening import Screen
from jaxfusion.lab.snapshots.frames import Frames

_SIZES = struct.Struct("<8x4i")
"""The nodes along x, y and z and the frames, as the header of a .vc7 file declares them."""


def read_davis_frames(path: Path, hints: Hints, screen: Screen) -> Iterator[Frames]:
    """Yield each vector field of a .vc7 file, or of a .set and its folder."""
    for frame in _fields(path):
        if not hasattr(frame, "grid") or len(frame) != 1:
            raise InputError(
                "it holds images or a volume, and not a plane of vectors. "
                "Give the set of vectors, or export a volume as Tecplot (.dat)."
            )
        rows, columns = frame.shape
        check_nodes(rows * columns)
        with damage_reported():
            vectors = frame.as_masked_array()
        axes, rising = [], []
        for name, count in (("x", columns), ("y", rows)):
            scale, pixels = getattr(frame.scales, name), getattr(frame.grid, name)
            rising.append(slice(None, None, -1 if scale.slope < 0 else 1))
            centres = scale.offset + scale.slope * pixels * (np.arange(count) + 0.5)
            axes.append(Axis(name, np.sort(centres), hints.units.get(name, scale.unit)))
        values = {
            name: np.ma.filled(vectors[name], np.nan).T[*rising][None].astype(np.float32)
            for name in vectors.dtype.names
        }
        screen.apply(values, [], False)
        units = {name: hints.units.get(name, frame.scales.i.unit) for name in values}
        yield Frames(values, units, tuple(axes), (), _time(frame))


def _fields(path: Path) -> Iterator[Any]:
    try:
        import lvpyio
    except ImportError:
        raise InputError(
            "DaVis's own files need LaVision's lvpyio. Install it, or jaxfusion with its `davis` "
            "extra. Or export the vectors from DaVis as text (.txt) or as Tecplot (.dat)."
        ) from None
    if path.suffix.lower() != ".set":
        with path.open("rb") as file:
            sizes = _SIZES.unpack(file.read(_SIZES.size).ljust(_SIZES.size, b"\0"))
        if min(sizes[:2]) < 1:
            raise InputError("its header declares no vectors. In DaVis, export them again.")
        check_declared("vectors", [max(size, 1) for size in sizes], path, whole=True)
        with damage_reported():
            yield from lvpyio.read_buffer(str(path)).frames
        return
    if not path.with_suffix("").is_dir():
        raise InputError(f"its vectors are in the folder {path.stem}. Copy that beside it.")
    with damage_reported():
        if lvpyio.is_multiset(str(path)):
            raise InputError(f"it holds several sets. Give one of those in the folder {path.stem}.")
        with contextlib.closing(lvpyio.read_set(str(path))) as buffers:
            if not len(buffers):
                raise InputError("the set is empty. Give one that holds vectors.")
            for number in range(len(buffers)):
                yield from buffers[number].frames


def _time(frame: Any) -> np.ndarray | None:
    """The time from the start of the recording, which is in microseconds unless it says."""
    stated = re.fullmatch(r"(\d+\.?\d*) *(\w*)", str(frame.attributes.get("AcqTimeSeries", "")))
    gain = factor(stated[2] or "us", "s") if stated else None
    return np.array([gain * float(stated[1])]) if stated and gain else None
