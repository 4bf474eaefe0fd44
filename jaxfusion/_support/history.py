"""The command that is running, which each file that it writes records."""

import contextlib
import contextvars
import shlex
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

_ARGUMENTS = contextvars.ContextVar[Sequence[str] | None]("arguments", default=None)


@contextlib.contextmanager
def running_command(arguments: Sequence[str] | None) -> Iterator[None]:
    """Note the words after `jaxfusion`, which are those of `sys.argv` by default."""
    token = _ARGUMENTS.set(sys.argv[1:] if arguments is None else arguments)
    try:
        yield
    finally:
        _ARGUMENTS.reset(token)


def is_command() -> bool:
    """Whether the caller is the `jaxfusion` command, and not a user's program."""
    return _ARGUMENTS.get() is not None


def command() -> str:
    """The command as a shell would take it. Another program's arguments may be private."""
    if (arguments := _ARGUMENTS.get()) is None:
        return storable_text(shlex.join(["python", *filter(None, [Path(sys.argv[0]).name])]))
    return storable_text(shlex.join(["jaxfusion", *arguments]))


def storable_text(text: str) -> str:
    """Spell out the bytes of a file's name that are not UTF-8, which HDF5 would refuse."""
    return text.encode(errors="backslashreplace").decode()
