"""The flag --physics, which several commands share."""

import argparse
from typing import TYPE_CHECKING

from jaxfusion._support.errors import InputError

if TYPE_CHECKING:
    from jaxfusion.methods.base import Method


def add_physics(parser: argparse.ArgumentParser, with_viscosity: bool = True) -> None:
    """Add --physics, and --viscosity unless the command has that already."""
    parser.add_argument(
        "--physics",
        action="store_true",
        help="hold the method's estimate to the equations of an incompressible flow",
    )
    if with_viscosity:
        add_viscosity(parser)


def add_viscosity(parser: argparse._ActionsContainer) -> None:
    parser.add_argument(
        "--viscosity",
        type=float,
        metavar="NU",
        help="kinematic, in m2/s if the record has units (default: leave its term out)",
    )


def with_physics(method: "Method", options: argparse.Namespace) -> "Method":
    """The method that the flags ask for, given the one that --method and --option name."""
    from jaxfusion.methods.constrained import Physics

    if options.physics:
        return Physics(options.viscosity, base=method)
    if options.viscosity is not None and not hasattr(options, "derive"):
        raise InputError("--viscosity is for --physics. Give both, or neither.")
    return method


def check_saved_model(options: argparse.Namespace, method_name: str) -> None:
    """Refuse --physics with a saved model that was fitted without it."""
    if options.physics and method_name != "physics":
        raise InputError(
            f"{options.model}: it was fitted without --physics, which learns from snapshots that "
            "the fit has not seen. Fit it again with --physics."
        )
