"""A short text that changes whenever anything does that decides a result."""

import dataclasses
import functools
import hashlib
import types
import zlib
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from jaxfusion.data.blocks import LazyRecord, walk
from jaxfusion.methods.base import Method


def fingerprint(value: Any) -> str:
    """Sum up pytrees, dataclasses and functions. A record in a file is known without a read."""
    digest = hashlib.sha256()
    for part in _parts((version("jaxfusion"), jax.config.read("jax_enable_x64"), value)):
        digest.update(f"{part!r};".encode())
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, LazyRecord) and value.origin:
        yield value.origin
    elif isinstance(value, LazyRecord):
        for _, block in walk(value):
            yield from _parts(block)
    elif isinstance(value, np.ndarray | jax.Array):
        yield value.shape, value.dtype.str, zlib.crc32(np.ascontiguousarray(value).data)
    elif isinstance(value, Method):
        yield from _definition(type(value))
        yield from _parts((value.name, vars(value)))
    elif isinstance(value, type):
        yield from _definition(value)
    elif dataclasses.is_dataclass(value):
        yield from _definition(type(value))
        for field in dataclasses.fields(value):
            # The name that messages give to a file depends on the working folder.
            if field.name != "source" or not _is_ours(type(value)):
                yield from _parts(getattr(value, field.name))
    elif isinstance(value, Mapping):
        yield from _parts(sorted(value.items(), key=lambda item: item[0]))
    elif isinstance(value, list | tuple):
        yield len(value)
        yield from _definition(type(value)) if hasattr(value, "_fields") else ()
        for item in value:
            yield from _parts(item)
    elif isinstance(value, types.FunctionType):
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        held += [value.__globals__.get(name) for name in value.__code__.co_names]
        # A function may hold itself, so those that it holds are known by their code alone.
        yield from _parts([getattr(part, "__code__", part) for part in (value, *held)])
        yield from _parts((value.__defaults__, value.__kwdefaults__))
    elif isinstance(value, types.CodeType):
        yield from _parts((value.co_code, value.co_names, value.co_consts))
    elif isinstance(value, functools.partial):
        yield from _parts((value.func, value.args, value.keywords))
    elif isinstance(value, set | frozenset):
        yield sorted(map(repr, value))
    elif value is not None and not jax.tree_util.all_leaves([value]):
        leaves, tree = jax.tree.flatten(value)
        yield from _definition(type(value))
        yield from _parts((str(tree), leaves))
    else:
        yield value


def _definition(kind: type) -> Iterator[Any]:
    """A class's name, and the code of a user's class, which may be edited between two runs."""
    yield kind.__name__
    for owner in kind.__mro__:
        for member in () if _is_ours(owner) else vars(owner).values():
            if code := getattr(getattr(member, "fget", member), "__code__", None):
                yield from _parts(code)


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("jaxfusion.")
