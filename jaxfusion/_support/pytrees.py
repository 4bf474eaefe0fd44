"""Frozen dataclasses that JAX can trace and that a model file can hold."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform, overload

import jax
import numpy as np

from jaxfusion._support.errors import InputError

Array = jax.Array | np.ndarray
HIGHEST = jax.lax.Precision.HIGHEST
"""Every matrix product asks for this: a GPU would use TF32 by default, and a TPU bfloat16."""

T = TypeVar("T")

_CLASSES: dict[str, type] = {}
"""The only classes that loading a model may build, by their tags."""
_TAGS: dict[type, str] = {}


def storable(tag: str) -> Callable[[type[T]], type[T]]:
    """Let a model file hold a dataclass, under a tag that no other class has."""

    def register(cls: type[T]) -> type[T]:
        holder = _CLASSES.get(tag, cls)
        if _path(holder) != _path(cls):  # A notebook may define one class again.
            raise InputError(f"the tag {tag!r} belongs to {_path(holder)}. Choose another.")
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def tag_of(cls: type) -> str | None:
    """What a model file calls a class, or None if it cannot hold it."""
    return _TAGS.get(cls)


def tagged(tag: str) -> type:
    """The class that a model file means. One with no tag of its own may move within its package."""
    if tag in _CLASSES:
        return _CLASSES[tag]
    found = [cls for cls in _CLASSES.values() if _outline(_path(cls)) == _outline(tag)]
    if len(found) > 1:
        raise InputError(
            f"the model's class {tag!r} could be {' or '.join(map(_path, found))}. "
            f"Define the right one with jaxfusion.pytree(tag={tag!r})."
        )
    if not found:
        raise InputError(
            f"the model uses the class {tag!r}, which is not defined here. "
            "Import the module that defines it, then load the model in Python."
        )
    return found[0]


def _path(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def _outline(path: str) -> tuple[str, str]:
    """The package and the class."""
    return path.partition(".")[0], path.rpartition(".")[2]


def static(**options: Any) -> Any:
    """Mark a field of a `pytree` as hashable metadata, which JAX does not trace.

    Args:
        **options: those of `dataclasses.field`, such as `default`.

    Returns:
        The field.
    """
    return dataclasses.field(metadata={"static": True}, **options)


@overload
def pytree(cls: type[T]) -> type[T]: ...
@overload
def pytree(*, tag: str) -> Callable[[type[T]], type[T]]: ...
@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
def pytree(cls: type[T] | None = None, *, tag: str | None = None) -> Any:
    """Make a class a frozen dataclass whose fields JAX traces, except the `static` ones.

    Args:
        cls: the class, when this is used as a bare decorator.
        tag: what model files call the class, so that it can be renamed later. No two classes may
            share one. The default is its module and name.

    Returns:
        The class, or with only a `tag`, a decorator.

    >>> @pytree(tag="my_lab.Gain")
    ... class Gain:
    ...     value: float
    ...     name: str = static(default="gain")
    >>> jax.tree.leaves(Gain(2.0))
    [2.0]
    """
    if cls is None:
        return functools.partial(pytree, tag=tag)
    cls = jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
    # Our own classes are stored only under explicit tags, so that their names stay free to change.
    if tag is None and cls.__module__.startswith("jaxfusion."):
        return cls
    return storable(tag or _path(cls))(cls)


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
