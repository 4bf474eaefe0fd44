"""A short text that changes whenever anything does that decides a result."""

import dataclasses
import hashlib
import zlib
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from jaxfusion.data.blocks import LazyRecord, walk
from jaxfusion.methods.base import Method


def fingerprint(value: Any) -> str:
    """Sum up dataclasses, containers and arrays. A record in a file is known without a read."""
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
        yield from _parts((value.name, vars(value)))
    elif dataclasses.is_dataclass(value):
        yield type(value).__name__
        for field in dataclasses.fields(value):
            # The name that messages give to a file depends on the working folder.
            yield from _parts(None if field.name == "source" else getattr(value, field.name))
    elif isinstance(value, Mapping):
        yield from _parts(sorted(value.items(), key=lambda item: item[0]))
    elif isinstance(value, list | tuple):
        yield len(value)
        for item in value:
            yield from _parts(item)
    else:
        yield value
