"""Frozen dataclasses that JAX can trace and that a model file can hold."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterable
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
        if full_name(holder) != full_name(cls):  # A notebook may define one class again.
            raise InputError(f"the tag {tag!r} belongs to {full_name(holder)}. Choose another.")
        _CLASSES[tag], _TAGS[cls] = cls, tag
        return cls

    return register


def tag_of(cls: type) -> str | None:
    """What a model file calls a class, or None if it cannot hold it."""
    return _TAGS.get(cls)


def tagged(tag: str) -> type:
    """Return the class that a model file means.

    A class with no tag of its own may move within its package, or from a script into a module.
    """
    if tag in _CLASSES:
        return _CLASSES[tag]
    package, name = tag.partition(".")[0], tag.rpartition(".")[2]
    found = [
        cls
        for cls in _CLASSES.values()
        if cls.__name__ == name
        and (
            cls.__module__.partition(".")[0] == package
            or (package == "__main__" and not is_ours(cls))
        )
    ]
    if len(found) > 1:
        raise InputError(
            f"the model's class {tag!r} could be {' or '.join(map(full_name, found))}. "
            f"Define the right one with jaxfusion.pytree(tag={tag!r})."
        )
    if not found:
        raise InputError(
            f"the model uses the class {tag!r}, which is not defined here. "
            "Import the module that defines it first, or give a command --import MODULE."
        )
    return found[0]


def full_name(cls: type) -> str:
    return f"{cls.__module__}.{cls.__qualname__}"


def is_ours(cls: type) -> bool:
    return cls.__module__.startswith("jaxfusion.")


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

    A field may hold arrays, containers of them, or another library's pytree such as an equinox
    module. Functions among those, such as a network's activations, are static too.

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
    cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
    if not is_ours(cls):
        return storable(tag or full_name(cls))(_register_with_static_functions(cls))
    jax.tree_util.register_dataclass(cls)
    # Our own classes are stored only under explicit tags, so that their names stay free to change.
    return storable(tag)(cls) if tag else cls


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _StaticFunction:
    """A function as a pytree with no leaves."""

    function: Callable[..., Any]


def _register_with_static_functions(cls: type[T]) -> type[T]:
    """Register a dataclass as JAX would, but keep any function in its fields out of its leaves.

    An equinox module holds its activations as leaves, which `jit`, `grad` and optax would refuse.
    """
    fields = [field for field in dataclasses.fields(cls) if field.init]  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]

    def flatten(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        children = [
            (jax.tree_util.GetAttrKey(name), _functions_hidden(getattr(node, name)))
            for name in traced
        ]
        return children, tuple(getattr(node, name) for name in fixed)

    def unflatten(metadata: tuple[Any, ...], children: Iterable[Any]) -> T:
        values = (*metadata, *map(_functions_shown, children))
        return cls(**dict(zip((*fixed, *traced), values, strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


def _functions_hidden(tree: Any) -> Any:
    return _replaced(tree, is_function, _StaticFunction)


def _functions_shown(tree: Any) -> Any:
    return _replaced(tree, lambda node: isinstance(node, _StaticFunction), lambda x: x.function)


def _replaced(tree: Any, chosen: Callable[[Any], bool], change: Callable[[Any], Any]) -> Any:
    """Change the chosen nodes of a tree, outside the classes that look after their own."""
    leaves, structure = jax.tree.flatten(tree, lambda node: chosen(node) or type(node) in _TAGS)
    if not any(map(chosen, leaves)):
        return tree
    return jax.tree.unflatten(structure, [change(x) if chosen(x) else x for x in leaves])


def is_function(node: Any) -> bool:
    """Whether a node is a function, plain or wrapped, and not a pytree that can be called."""
    named = hasattr(node, "__name__") or isinstance(node, functools.partial)
    return callable(node) and named and jax.tree_util.all_leaves([node])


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
