"""What a model file names but cannot hold: functions, and other libraries' pytrees.

Their code comes from an object that the caller gives as `like`. A function may also come from a
module of the user's that is already imported. Nothing here imports a module.
"""

import dataclasses
import functools
import site
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.modules import requested
from jaxfusion._support.pytrees import full_name, is_function, tag_of
from jaxfusion.methods.base import Method

Place = tuple[Any, ...]
"""The fields, keys and indices that lead from the root of a tree to a node."""


def function_name(function: Any) -> str:
    """Name a function as MODULE:NAME."""
    if isinstance(function, functools.partial):
        return f"{function_name(function.func)}(...)"
    name = getattr(function, "__qualname__", function.__name__)
    return f"{getattr(function, '__module__', '')}:{name}"


def flattened(tree: Any) -> tuple[dict[str, Any], Any]:
    """Return the leaves of another library's pytree by their paths, and its structure."""
    leaves, structure = jax.tree.flatten_with_path(tree, lambda node: bool(tag_of(type(node))))
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}, structure


class Templates:
    """All the objects that `like` holds, to lend their code to a model that is being read."""

    def __init__(self, like: Any) -> None:
        self._given = like is not None
        self._objects = list(_walk(like, ()))

    def function(self, name: str, place: Place) -> Callable[..., Any]:
        """Return the function that a file names."""
        found = self._nearest(
            place, lambda x: is_function(x) and _short(function_name(x)) == _short(name)
        )
        if found := found or _users_function(name):
            return found
        module, _, attribute = name.partition(":")
        module = "SCRIPT" if module == "__main__" else module
        remedy = f"Import its module, as a command does with --import {module}, or load"
        raise self._missing(f"the function {name}", remedy if attribute.isidentifier() else "Load")

    def pytree(self, name: str, leaves: Mapping[str, Any], place: Place) -> Any:
        """Return a pytree of the class that a file names, with the file's leaves."""
        template = self.instance(name, place)
        if template is None:
            raise self._missing(f"an instance of {name}, and a file keeps only its arrays", "Load")
        theirs, structure = flattened(template)
        for path in {**leaves, **theirs}:
            stored, given = (_outline(x, path) for x in (leaves, theirs))
            if stored != given:
                raise InputError(
                    f"the model's {name} has {stored} at {path}, where that of `like` has {given}. "
                    "Build `like` as the saved model was built."
                )
        return structure.unflatten(x if is_function(x) else leaves[k] for k, x in theirs.items())

    def instance(self, name: str, place: Place) -> Any:
        """Return an object of the class that a file names, or None."""
        return self._nearest(place, lambda x: _short(full_name(type(x))) == _short(name))

    def _nearest(self, place: Place, suits: Callable[[Any], bool]) -> Any:
        """Of the objects that suit, return the one whose place ends most as `place` does."""

        def shared(other: Place) -> int:
            pairs = list(zip(place[::-1], other[::-1], strict=False))
            return next((n for n, (ours, theirs) in enumerate(pairs) if ours != theirs), len(pairs))

        suited = [(at, node) for at, node in self._objects if suits(node)]
        return max(suited, key=lambda pair: shared(pair[0]))[1] if suited else None

    def _missing(self, what: str, remedy: str) -> InputError:
        lack = ", and `like` holds none" if self._given else ""
        return InputError(
            f"the model holds {what}{lack}. {remedy} it with jaxfusion.load(path, like=model), "
            "where that model, or its method, is built the same way. A command takes the method "
            "from --method MODULE:CLASS."
        )


@dataclasses.dataclass(frozen=True)
class FunctionLeaf:
    """What a file keeps of a function among a pytree's leaves."""

    name: str


def _outline(leaves: Mapping[str, Any], path: str) -> str:
    """What must agree between a stored leaf and its template, in words."""
    if path not in leaves:
        return "nothing"
    leaf = leaves[path]
    if is_function(leaf) or isinstance(leaf, FunctionLeaf):
        return f"the function {_short(function_name(leaf) if is_function(leaf) else leaf.name)}"
    if tag_of(type(leaf)):
        return f"a {type(leaf).__name__}"
    return f"shape {np.shape(leaf)}"


def _short(name: str) -> str:
    """A name without its module, which a library may change from one release to the next."""
    return name.removesuffix("(...)").replace(":", ".").rpartition(".")[2]


def _walk(node: Any, place: Place) -> Iterator[tuple[Place, Any]]:
    """Yield every object in a tree, those in static fields and in a method's options too."""
    yield place, node
    children: Any = ()
    if isinstance(node, tuple | list):
        children = enumerate(node)
    elif isinstance(node, dict):
        children = node.items()
    elif dataclasses.is_dataclass(node) and not isinstance(node, type):
        children = ((x.name, getattr(node, x.name, None)) for x in dataclasses.fields(node))
    elif isinstance(node, Method):
        children = vars(node).items()
    elif node is not None and not jax.tree_util.all_leaves([node]):
        children = flattened(node)[0].items()
    for key, child in children:
        yield from _walk(child, (*place, key))


def _users_function(name: str) -> Callable[..., Any] | None:
    """Look a function up in an imported module, if the module is the user's own.

    A model calls its functions, so a file that could name any library's could run what it liked.
    A script is `__main__` when it saves a model, and has its own name when a command imports it.
    """
    module_name, _, attribute = name.partition(":")
    modules = [x for x in requested() if module_name in (x.__name__, "__main__")]
    if (module := sys.modules.get(module_name)) and _is_users(module):
        modules.append(module)
    for module in modules:
        found = vars(module).get(attribute)
        # A function that the module has merely imported carries another module's name.
        if is_function(found) and function_name(found) == f"{module.__name__}:{attribute}":
            return found
    return None


def _is_users(module: Any) -> bool:
    """Whether a module is the running script, or a file outside Python and its packages."""
    if not (file := getattr(module, "__file__", None)):
        return bool(module.__name__ == "__main__")  # A notebook.
    libraries = (
        *(sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
        str(Path(__file__).parents[1]),
    )
    return not any(Path(file).resolve().is_relative_to(Path(x).resolve()) for x in libraries)
