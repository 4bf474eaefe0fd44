"""`--import MODULE` and `--method MODULE:CLASS`, which bring a user's classes to a command."""

import argparse
import contextlib
import inspect
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from jaxfusion._support.errors import InputError
from jaxfusion._support.modules import imported
from jaxfusion.cli.cluster import join_cluster


def add_import(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--import",
        dest="imports",
        action="append",
        default=[],
        metavar="MODULE",
        help="import your own module first, for the classes in a saved model; may be repeated",
    )


@contextlib.contextmanager
def users_code(options: argparse.Namespace) -> Iterator[None]:
    """Import the modules that the flags name, and make a user's `options.method` an object."""
    of_method, _, attribute = (getattr(options, "method", None) or "").rpartition(":")
    if (options.imports or of_method) and "coordinator" in options:
        join_cluster(options)  # Processes cannot meet once a module has made a JAX array.
    with contextlib.ExitStack() as stack:
        for name in options.imports:
            stack.enter_context(imported(name))
        if of_method:
            module = stack.enter_context(imported(of_method))
            options.method = _method(module, attribute, dict(getattr(options, "option", ())))
        yield


def _method(module: ModuleType, attribute: str, options: dict[str, Any]) -> Any:
    """Return a module's method. A class is given the options that its constructor takes."""
    from jaxfusion.methods.base import Method

    def is_method(value: Any) -> bool:
        return issubclass(value if isinstance(value, type) else type(value), Method)

    name, found = f"{module.__name__}:{attribute}", getattr(module, attribute, None)
    if not is_method(found):
        known = [key for key, x in vars(module).items() if is_method(x) and x is not Method]
        raise InputError(
            f"{name} {'is not a jaxfusion.Method' if found else 'does not exist'}. "
            + (f"Choose from {', '.join(known)}." if known else "Subclass jaxfusion.Method there.")
        )
    if not isinstance(found, type):
        return found
    taken = inspect.signature(found).parameters
    try:
        return found(**{key: value for key, value in options.items() if key in taken})
    except TypeError as error:
        raise InputError(
            f"cannot make the method {name} ({error}). Give it a `fit`, and give each option "
            "that has no default as --option KEY=VALUE."
        ) from error
