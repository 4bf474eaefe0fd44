"""XDMF (xdmf.org): an XML index of an HDF5 file, through which ParaView plays a flow in place.

It is of version 2, whose hyperslabs pick an instant out of a dataset, and whose functions join
components into a vector and unpack integers. ParaView opens a name that ends in .xmf2 with its
reader of that version. For .xdmf it prefers its readers of version 3, which know neither hyperslabs
nor functions nor references. So a `portable` index also names each instant in their syntax, and
includes the coordinates where the other refers to them.
"""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import h5py
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.progress import tracked
from jaxfusion.data.axes import Axis
from jaxfusion.data.blocks import Record, walk
from jaxfusion.data.cartesian import axis_directions
from jaxfusion.data.fields import Field
from jaxfusion.io.hdf5 import number, text
from jaxfusion.io.reading import dimensions_of
from jaxfusion.io.sources import relative_path

_UNADDRESSABLE = "Rename it, or export to Tecplot."
_NOT_IN_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")


def write_xdmf(
    path: Path,
    field: Field,
    group: h5py.Group,
    instants: range,
    velocity: Mapping[int, str],
    portable: bool,
) -> None:
    """Write the index of some instants.

    Args:
        path: the file to write.
        field: what `group` holds.
        group: the datasets. The index finds their file by a relative path.
        instants: those to list.
        velocity: the variable along each direction, which become the vector "velocity".
        portable: whether the readers of version 3 must open it too.
    """
    arrays = {name: _Array.of(field, group, name, path.parent) for name in field.values}
    shape, geometry = _geometry(field.axes)
    shared = Element("Geometry", GeometryType="VXVYVZ" if len(geometry) == 3 else "XYZ")
    shared.extend(geometry)
    vector = "velocity"
    while vector in arrays:
        vector += "_vector"

    def grid(instant: int) -> Element:
        grid = Element("Grid", Name=f"instant {instant}")
        SubElement(grid, "Time", Value=repr(float(field.times[instant])))
        mesh = "3DRectMesh" if len(geometry) == 3 else "3DSMesh"
        SubElement(grid, "Topology", TopologyType=mesh, Dimensions=_words(shape))
        if portable:
            SubElement(grid, "xi:include", xpointer="element(/1/1/1)")
        else:
            nodes = SubElement(grid, "Geometry", shared.attrib)
            for place in range(len(geometry)):
                reference = SubElement(nodes, "DataItem", Reference="XML")
                reference.text = f"/Xdmf/Domain/Geometry/DataItem[{place + 1}]"
        for name, array in arrays.items():
            attribute = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar")
            attribute.append(array.instant(instant, shape, portable))
        if velocity:
            # The reader multiplies in place, so each zero needs an item of its own.
            slots = ", ".join(f"${k}" if k in velocity else f"(0 * ${k})" for k in range(3))
            joined = _function(f"JOIN({slots})", [*shape, 3])
            stand_in = next(iter(velocity.values()))
            joined.extend(
                arrays[velocity.get(k, stand_in)].instant(instant, shape) for k in range(3)
            )
            SubElement(grid, "Attribute", Name=vector, AttributeType="Vector").append(joined)
        for attribute in grid.iter("Attribute"):
            attribute.set("Center", "Node")
        return grid

    with path.open("w", encoding="utf-8") as file:
        file.write('<?xml version="1.0" encoding="utf-8"?>\n')
        file.write('<Xdmf Version="2.0" xmlns:xi="http://www.w3.org/2001/XInclude">\n<Domain>\n')
        file.write(f"{tostring(shared, 'unicode')}\n")
        file.write('<Grid Name="flow" GridType="Collection" CollectionType="Temporal">\n')
        for instant in tracked(instants, len(instants), "exporting the flow"):
            file.write(f"{tostring(grid(instant), 'unicode')}\n")
        file.write("</Grid>\n</Domain>\n</Xdmf>\n")


def _geometry(axes: Sequence[Axis]) -> tuple[list[int], list[Element]]:
    """The mesh's shape, slowest first, and its coordinates.

    A rectilinear mesh needs three lists, but x must vary fastest and z slowest. In any other
    order, one list has the position of every node.
    """
    directions = axis_directions(axes)
    lines = [np.zeros(1)] * 3
    for direction, axis in zip(directions, axes, strict=True):
        lines[direction] = axis.coordinates
    if directions == sorted(directions, reverse=True) and all(a.direction > 0 for a in axes):
        return [len(line) for line in lines[::-1]], [_numbers(line) for line in lines]
    order = [*sorted({0, 1, 2} - set(directions)), *directions]
    nodes = np.stack(np.meshgrid(*lines, indexing="ij"), -1).transpose(*order, 3)
    return list(nodes.shape[:3]), [_numbers(nodes.reshape(-1, 3))]


@dataclasses.dataclass(frozen=True)
class _Array:
    """A dataset as XDMF reaches it. `unpacking` is a function of "$0", or "" if none is needed."""

    address: str
    shape: tuple[int, ...]
    time_dimension: int
    precision: int
    unpacking: str

    @classmethod
    def of(cls, field: Field, group: h5py.Group, name: str, folder: Path) -> "_Array":
        dataset, space = group[name], [axis.name for axis in field.axes]
        dimensions = dimensions_of(group, dataset)
        is_ordered = [dimension for dimension in dimensions if dimension != "t"] == space
        if not is_ordered or _is_coded(dataset, field.values[name], dimensions.index("t")):
            raise InputError(
                f"{name!r} marks its gaps with a fill value or a valid range, is unsigned, or has "
                "its own order of axes, which XDMF cannot express. Export a plain copy: "
                "jf.save(jf.load(FILE), COPY)."
            )
        scale, offset = number(dataset, "scale_factor"), number(dataset, "add_offset")
        packed = scale is not None or offset is not None
        return cls(
            _address(dataset, folder),
            dataset.shape,
            dimensions.index("t"),
            field.values[name].dtype.itemsize,
            _linear(1.0 if scale is None else scale, offset or 0.0) if packed else "",
        )

    def instant(self, instant: int, mesh: Sequence[int], portable: bool = False) -> Element:
        start, count = [0] * len(self.shape), list(self.shape)
        start[self.time_dimension], count[self.time_dimension] = instant, 1
        slab = Element("DataItem", ItemType="HyperSlab", Dimensions=_words(mesh))
        slab.append(_numbers(np.array([start, [1] * len(start), count])))
        stored = SubElement(slab, "DataItem", Format="HDF", Dimensions=_words(self.shape))
        stored.text = self.address
        for item in (slab, stored):
            item.attrib.update(NumberType="Float", Precision=str(self.precision))
        if portable and not self.unpacking and re.fullmatch(r"[^:|]*:[^:|]*", self.address):
            # Only version 2 takes Type for ItemType, and only version 3 reads the text.
            slab.attrib.update(Type=slab.attrib.pop("ItemType"), Format="HDF")
            selection = (start, [1] * len(start), count, self.shape)
            slab.text = f"{self.address}|{':'.join(map(_words, selection))}"
        if not self.unpacking:
            return slab
        unpacked = _function(self.unpacking, mesh)
        unpacked.append(slab)
        return unpacked


def _is_coded(dataset: h5py.Dataset, values: Record, time_dimension: int) -> bool:
    """Whether any stored number stands for a gap or for an unsigned one, which XDMF cannot say."""
    limits = {"valid_range", "valid_min", "valid_max", "missing_value", "_Unsigned"}
    is_plain = not limits & dataset.attrs.keys() and np.isnan(
        dataset.attrs.get("_FillValue", np.nan)
    )
    if is_plain and "jaxfusion_kind" in dataset.file.attrs:
        return False  # Our own files mark a gap with NaN, and need not be read.
    for run, block in walk(values):
        stored = dataset[(slice(None),) * time_dimension + (run,)]
        if np.isnan(block).sum() > np.isnan(stored).sum():
            return True
        if "true" in text(dataset.attrs.get("_Unsigned", "")).lower() and (stored < 0).any():
            return True
    return False


def _address(dataset: h5py.Dataset, folder: Path) -> str:
    """FILE:DATASET. The reader splits it at colons, and trims all but ASCII from its ends."""
    file = relative_path(dataset.file.filename, folder)
    if ":" in dataset.name or _NOT_IN_XML.search(dataset.name):
        raise InputError(f"XDMF cannot name the dataset {dataset.name!r}. {_UNADDRESSABLE}")
    if _NOT_IN_XML.search(file):
        raise InputError(f"XDMF cannot name the file {file!r}. {_UNADDRESSABLE}")
    start = ("FILE:" if ":" in file else "") + ("" if "!" <= file[0] <= "~" else "./")
    return f"{start}{file}:{dataset.name}{'' if '!' <= dataset.name[-1] <= '~' else '/.'}"


def _linear(scale: float, offset: float) -> str:
    """scale · $0 + offset, for a parser that knows neither exponents nor negative numbers."""
    times, plus = (np.format_float_positional(abs(x), trim="0") for x in (scale, offset))
    product = f"($0 * {times})" if scale >= 0 else f"($0 * (0.0 - {times}))"
    return f"{product} {'-' if offset < 0 else '+'} {plus}"


def _function(expression: str, shape: Sequence[int]) -> Element:
    return Element("DataItem", ItemType="Function", Function=expression, Dimensions=_words(shape))


def _numbers(values: np.ndarray) -> Element:
    kind = "Int" if values.dtype.kind == "i" else "Float"
    item = Element("DataItem", Format="XML", NumberType=kind, Precision="8")
    item.set("Dimensions", _words(values.shape))
    item.text = _words(values.ravel().tolist())
    return item


def _words(values: Sequence[float]) -> str:
    return " ".join(map(str, values))
