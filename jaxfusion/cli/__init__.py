"""The `jaxfusion` command. Each subcommand is a module with `add_arguments` and `run`.

Help must not wait for JAX, so such a module imports the rest of the package inside its functions.
"""

import argparse
import contextlib
import importlib
import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from jaxfusion._support import history, interrupts
from jaxfusion._support.errors import FusionWarning, InputError
from jaxfusion.cli.users_code import add_import, users_code

_COMMANDS = {
    "demo": "demo",
    "import": "importing",
    "subsample": "subsample",
    "fit": "fit",
    "fuse": "fuse",
    "derive": "derive",
    "score": "score",
    "validate": "validate",
    "plan": "plan",
    "plot": "plot",
    "export": "export",
    "info": "info",
    "check": "check",
}
"""The module of each subcommand."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command.

    Args:
        arguments: the words after `jaxfusion`. With none, they are read from `sys.argv`, and the
            command is taken to be the whole program: Ctrl-C then ends the process at once.

    Returns:
        The exit status: 0, or 2 for bad input, 130 after Ctrl-C, and 1 for any other failure.
    """
    _escape_what_cannot_be_encoded()
    with interrupts.exiting_on_interrupt() if arguments is None else contextlib.nullcontext():
        try:
            with history.running_command(arguments):
                return _run(_parser().parse_args(arguments))
        except (InputError, OSError) as error:
            print(f"jaxfusion: {error}", file=sys.stderr)
            return 2 if isinstance(error, InputError) else 1
        except KeyboardInterrupt:
            print("jaxfusion: interrupted", file=sys.stderr)
            return interrupts.STATUS


def _escape_what_cannot_be_encoded() -> None:
    """Windows redirects output in a code page such as cp1252, which lacks most letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def _run(options: argparse.Namespace) -> int:
    from jaxfusion._support.progress import say, showing_progress

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        say(f"warning: {message}", always=True)

    with warnings.catch_warnings(), showing_progress(label=""):
        with showing_progress(label="loading JAX"):
            from jaxfusion.cli.caching import compilation_cached

        warnings.simplefilter("default", FusionWarning)
        warnings.showwarning = show_warning
        with compilation_cached(), users_code(options):
            return options.run(options) or 0


def _parser() -> argparse.ArgumentParser:
    from importlib.metadata import version

    parser = argparse.ArgumentParser(
        "jaxfusion",
        description="Fuse snapshots and probes into a flow resolved in space and time.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"jaxfusion {version('jaxfusion')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module_name in _COMMANDS.items():
        module = importlib.import_module(f"jaxfusion.cli.{module_name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        # An abbreviated flag would stop working as soon as another flag began the same way.
        command = commands.add_parser(
            name, help=summary, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        add_import(command)
        command.set_defaults(run=module.run)
    return parser
