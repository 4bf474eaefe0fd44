"""The `jaxfusion` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import importlib
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from jaxfusion._support.errors import FusionWarning, InputError
from jaxfusion.cli.caching import compilation_cached

_COMMANDS = {
    "demo": "demo",
    "import": "importing",
    "subsample": "subsample",
    "fit": "fit",
    "fuse": "fuse",
    "score": "score",
    "validate": "validate",
    "plot": "plot",
    "info": "info",
    "check": "check",
}
"""The module of each subcommand."""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for bad input, and 1 for any other failure."""
    options = _parser().parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("default", FusionWarning)
        warnings.showwarning = _show_warning
        try:
            with compilation_cached():
                return options.run(options) or 0
        except InputError as error:
            print(f"jaxfusion: {error}", file=sys.stderr)
            return 2
        except OSError as error:
            print(f"jaxfusion: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            print("jaxfusion: interrupted", file=sys.stderr)
            return 130


def _parser() -> argparse.ArgumentParser:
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
        command.set_defaults(run=module.run)
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"jaxfusion: warning: {message}", file=sys.stderr)
