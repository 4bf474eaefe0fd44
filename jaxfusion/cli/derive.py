"""Derive pressure, vorticity, Q or divergence from a resolved field.

It writes a field with no error bar. For one, and for a better pressure, use `fuse --derive`.
"""

import argparse

from jaxfusion.cli.options import add_instants, add_overwrite, add_velocity
from jaxfusion.cli.physics import add_viscosity

QUANTITIES = ("pressure", "vorticity", "q", "divergence")
"""Help shows these names without importing JAX. A test keeps them in step."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("field", metavar="FIELD", help="a field or a reconstruction")
    parser.add_argument("out", metavar="OUT", help="the file to write")
    parser.add_argument(
        "quantities", nargs="+", choices=QUANTITIES, metavar="QUANTITY", help=", ".join(QUANTITIES)
    )
    add_pressure(parser)
    add_velocity(parser)
    add_instants(parser)
    add_overwrite(parser)


def add_derive(parser: argparse._ActionsContainer) -> None:
    """Add the flags by which `fuse` derives quantities. --physics shares their --viscosity."""
    parser.add_argument(
        "--derive",
        nargs="+",
        action="extend",
        default=[],
        choices=QUANTITIES,
        metavar="QUANTITY",
        help=f"write these too, with error bars: {', '.join(QUANTITIES)}",
    )
    add_pressure(parser)


def add_pressure(parser: argparse._ActionsContainer) -> None:
    add_viscosity(parser)
    parser.add_argument(
        "--density",
        type=float,
        metavar="RHO",
        help="in kg/m3 if the record has units (default: write the pressure over the density)",
    )
    parser.add_argument(
        "--zero-at",
        type=point,
        metavar="AXIS=VALUE,...",
        help="where the pressure is zero (default: its mean over the field is)",
    )


def point(text: str) -> dict[str, float]:
    """Read coordinates by the names of their axes."""
    pairs = [part.rpartition("=") for part in text.split(",")]
    try:
        return {axis.strip(): float(value) for axis, _, value in pairs}
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected AXIS=VALUE,..., got {text!r}") from None


def run(options: argparse.Namespace) -> None:
    from jaxfusion._support.errors import naming
    from jaxfusion._support.progress import stage
    from jaxfusion.data.fields import Field, Reconstruction
    from jaxfusion.io.atomic import check_output
    from jaxfusion.io.files import load_as, save
    from jaxfusion.physics.deriving import derive

    check_output(options.out, options.overwrite, options.field)
    field = load_as(options.field, Field, Reconstruction)
    with naming(options.field), stage("deriving the quantities"):
        derived = derive(
            field,
            options.quantities,
            viscosity=options.viscosity,
            density=options.density,
            zero_at=options.zero_at,
            velocity=options.velocity,
            window=options.window,
            every=options.every,
        )
        save(derived, options.out, overwrite=options.overwrite)
    print(f"wrote {options.out}")
