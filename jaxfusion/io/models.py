"""Fitted models in HDF5: arrays as datasets, and the tree that holds them as JSON.

Loading builds only classes that have been given a tag. It imports and unpickles nothing.
"""

import dataclasses
import json
from typing import Any

import h5py
import jax
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import tag_of, tagged
from jaxfusion.data.blocks import aligned_empty
from jaxfusion.io.atomic import PathLike
from jaxfusion.io.hdf5 import MOST_COORDINATES, create_file, format_of
from jaxfusion.io.migrations import migrated
from jaxfusion.methods.base import Model, learned_part, on_clocks, without_clocks


def write_model(path: PathLike, model: Model) -> None:
    attributes = {"method": model.method, "options": model.setup.options}
    stored = dataclasses.replace(without_clocks(learned_part(model)), setup=model.setup)
    with create_file(path, "model", attributes | model.attributes()) as file:
        file["tree"] = json.dumps(_encode(stored, file.create_group("arrays")))


def read_model(file: h5py.File) -> Model:
    """Read a model that has yet to be prepared."""
    try:
        tree = migrated(json.loads(file["tree"][()]), format_of(file), file)
        model = _decode(tree, file["arrays"])
        return on_clocks(model, model.setup.clocks)
    except InputError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError, OSError, RecursionError) as error:
        raise InputError(f"the model is damaged ({error}). Fit and save it again.") from None


def _encode(node: Any, arrays: h5py.Group) -> Any:
    if isinstance(node, np.generic):
        return node.item()
    if node is None or isinstance(node, str | int | float):
        return node
    if isinstance(node, np.ndarray | jax.Array):
        if _is_even_clock(node):
            return {"linspace": [float(node[0]), float(node[-1]), len(node)]}
        name = str(len(arrays))
        arrays[name] = np.asarray(node)
        return {"array": name, "on_device": isinstance(node, jax.Array)}
    if isinstance(node, tuple | list):
        return {"list" if isinstance(node, list) else "tuple": [_encode(x, arrays) for x in node]}
    if isinstance(node, dict):
        return {"dict": [[key, _encode(value, arrays)] for key, value in node.items()]}
    if (tag := tag_of(type(node))) is None:
        raise InputError(
            f"cannot save a model that holds a {type(node).__name__}. "
            "Define that class with jaxfusion.pytree."
        )
    fields = {f.name: _encode(getattr(node, f.name), arrays) for f in dataclasses.fields(node)}
    return {"class": tag, "fields": fields}


def _is_even_clock(values: Any) -> bool:
    """Whether three numbers give the array to rounding, so that a model need not grow with it."""
    if isinstance(values, jax.Array) or values.ndim != 1 or values.dtype != np.float64:
        return False
    if len(values) < 4096:
        return False
    even = np.linspace(values[0], values[-1], len(values))
    return bool(abs(values - even).max() <= 4 * np.spacing(abs(values).max()))


def _decode(node: Any, arrays: h5py.Group) -> Any:
    match node:
        case {"array": name, "on_device": on_device}:
            if arrays[name].nbytes > arrays[name].id.get_storage_size():
                raise ValueError("an array is larger than the space that holds it")
            values = aligned_empty(arrays[name].shape, arrays[name].dtype)
            if values.size:
                arrays[name].read_direct(values)
            return jax.device_put(values, may_alias=True) if on_device else values
        case {"linspace": [first, last, count]} if count <= MOST_COORDINATES:
            return np.linspace(first, last, count)
        case {"list": items}:
            return [_decode(item, arrays) for item in items]
        case {"tuple": items}:
            return tuple(_decode(item, arrays) for item in items)
        case {"dict": items}:
            return {key: _decode(value, arrays) for key, value in items}
        case {"class": tag, "fields": fields}:
            return tagged(tag)(**{key: _decode(value, arrays) for key, value in fields.items()})
        case dict() | list():
            raise ValueError("its tree has an unknown entry")
    return node
