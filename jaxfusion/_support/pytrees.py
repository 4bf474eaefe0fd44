"""Frozen dataclasses that JAX can trace and that a model file can hold."""

import dataclasses
import functools
import hashlib
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

Array = jax.Array | np.ndarray
HIGHEST = jax.lax.Precision.HIGHEST
"""Every matrix product asks for this: a GPU would use TF32 by default, and a TPU bfloat16."""

T = TypeVar("T")

STORABLE: dict[str, type] = {}
"""The only classes that loading a model may build, by the name that the file gives them."""


def stored_name(cls: type) -> str:
    """The package and the class, so that a class can move between modules."""
    return f"{cls.__module__.partition('.')[0]}.{cls.__name__}"


def storable(cls: type[T]) -> type[T]:
    STORABLE[stored_name(cls)] = cls
    return cls


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` as hashable metadata, which JAX does not trace."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass whose fields JAX traces, except the `static` ones.

    >>> @pytree
    ... class Gain:
    ...     value: float
    ...     name: str = static(default="gain")
    >>> jax.tree.leaves(Gain(2.0))
    [2.0]
    """
    frozen = dataclasses.dataclass(frozen=True, eq=False)(cls)
    return storable(jax.tree_util.register_dataclass(frozen))


class ByValue:
    """Equality and a hash for a frozen dataclass with NumPy fields, so that it can be static."""

    @functools.cached_property
    def _key(self: Any) -> Any:
        return _hashable([getattr(self, field.name) for field in dataclasses.fields(self)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _hashable(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype.str, hashlib.sha1(value.tobytes()).digest()
    if isinstance(value, dict):
        return _hashable(sorted(value.items()))
    if isinstance(value, list | tuple):
        return tuple(map(_hashable, value))
    return value
