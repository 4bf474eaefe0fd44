"""A model as a tree of plain data for JSON, whose arrays are datasets with checksums.

Decoding builds only classes that have been given a tag. It imports and unpickles nothing.
"""

import dataclasses
import zlib
from typing import Any

import h5py
import jax
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import full_name, is_function, is_ours, tag_of, tagged
from jaxfusion.data.blocks import aligned_empty
from jaxfusion.io.foreign import FunctionLeaf, Place, Templates, flattened, function_name
from jaxfusion.io.hdf5 import MOST_COORDINATES


def encode(node: Any, arrays: h5py.Group) -> Any:
    """Return the tree of a node, and write its arrays into a group."""
    if isinstance(node, np.generic):
        return node.item()
    if node is None or isinstance(node, str | int | float):
        return node
    if isinstance(node, np.ndarray | jax.Array):
        return _encode_array(node, arrays)
    if isinstance(node, list):
        return {"list": [encode(item, arrays) for item in node]}
    if isinstance(node, tuple):
        named = {"named": full_name(type(node))} if hasattr(node, "_fields") else {}
        return {"tuple": [encode(item, arrays) for item in node], **named}
    if isinstance(node, dict):
        return {"dict": [[key, encode(value, arrays)] for key, value in node.items()]}
    if tag := tag_of(type(node)):
        fields = {f.name: encode(getattr(node, f.name), arrays) for f in dataclasses.fields(node)}
        return {"class": tag, "fields": fields}
    if is_function(node):
        return {"function": function_name(node)}
    if is_ours(type(node)) or jax.tree_util.all_leaves([node]):
        raise InputError(
            f"cannot save a model that holds a {type(node).__name__}. "
            "Define that class with jaxfusion.pytree."
        )
    leaves = [[path, encode(leaf, arrays)] for path, leaf in flattened(node)[0].items()]
    return {"pytree": full_name(type(node)), "leaves": leaves}


def _encode_array(array: np.ndarray | jax.Array, arrays: h5py.Group) -> Any:
    if _is_even_clock(array):
        return {"linspace": [float(array[0]), float(array[-1]), len(array)]}
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        words = _encode_array(jax.random.key_data(array), arrays)
        return {"key": words, "generator": str(jax.random.key_impl(array))}
    if array.dtype.kind not in "biufcS":
        raise InputError(f"cannot save an array of {array.dtype}. Convert it to float32 first.")
    name, values = str(len(arrays)), np.asarray(array)
    arrays[name] = values
    return {"array": name, "on_device": isinstance(array, jax.Array), "crc32": _checksum(values)}


def _is_even_clock(values: Any) -> bool:
    """Whether three numbers give the array to rounding, so that a model need not grow with it."""
    if isinstance(values, jax.Array) or values.ndim != 1 or values.dtype != np.float64:
        return False
    if len(values) < 4096:
        return False
    even = np.linspace(values[0], values[-1], len(values))
    return bool(abs(values - even).max() <= 4 * np.spacing(abs(values).max()))


def _checksum(values: np.ndarray) -> int:
    """The CRC-32 of an array's type, shape and bytes."""
    layout = f"{values.dtype.str} {values.shape}".encode()
    return zlib.crc32(np.ravel(values).view(np.uint8).data, zlib.crc32(layout))


@dataclasses.dataclass(frozen=True)
class Decoder:
    """Builds the object that a tree describes. A damaged tree or array raises `ValueError`."""

    arrays: h5py.Group
    templates: Templates

    def __call__(self, node: Any, place: Place = ()) -> Any:
        match node:
            case {"array": name, "on_device": on_device}:
                values = self._array(name, node.get("crc32"))
                return jax.device_put(values, may_alias=True) if on_device else values
            case {"linspace": [first, last, count]} if count <= MOST_COORDINATES:
                return np.linspace(first, last, count)
            case {"key": words, "generator": generator}:
                return jax.random.wrap_key_data(self(words), impl=generator)
            case {"list": items}:
                return list(self._children(enumerate(items), place).values())
            case {"tuple": items}:
                entries = self._children(enumerate(items), place).values()
                named = self.templates.instance(node["named"], place) if "named" in node else None
                return tuple(entries) if named is None else named._make(entries)
            case {"dict": items}:
                return self._children(items, place)
            case {"class": tag, "fields": fields}:
                return tagged(tag)(**self._children(fields.items(), place))
            case {"function": name}:
                return self.templates.function(name, place)
            case {"pytree": name, "leaves": items}:
                leaves = {path: self._leaf(leaf, (*place, path)) for path, leaf in items}
                return self.templates.pytree(name, leaves, place)
            case dict() | list():
                raise ValueError("its tree has an unknown entry")
        return node

    def _children(self, items: Any, place: Place) -> dict[Any, Any]:
        return {key: self(child, (*place, key)) for key, child in items}

    def _leaf(self, node: Any, place: Place) -> Any:
        is_function = isinstance(node, dict) and "function" in node
        return FunctionLeaf(node["function"]) if is_function else self(node, place)

    def _array(self, name: str, checksum: int | None) -> np.ndarray:
        dataset = self.arrays[name]
        if dataset.nbytes > dataset.id.get_storage_size():
            raise ValueError("an array is larger than the space that holds it")
        values = aligned_empty(dataset.shape, dataset.dtype)
        if values.size:
            dataset.read_direct(values)
        if checksum not in (None, _checksum(values)):
            raise ValueError(f"the values or the shape of {dataset.name} fail their checksum")
        return values
