"""Reconstruct the flow from a measurements file.

If a run stops early, the same command resumes it.
"""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from jaxfusion._support.errors import InputError
from jaxfusion.cli.cluster import add_cluster, join_cluster
from jaxfusion.cli.derive import add_derive
from jaxfusion.cli.options import (
    add_clean,
    add_homogeneous,
    add_instants,
    add_method,
    add_overwrite,
    add_skip,
    whole_number,
)
from jaxfusion.cli.physics import add_physics, check_saved_model, with_physics

if TYPE_CHECKING:
    import numpy as np

    from jaxfusion.data.measurements import Measurements
    from jaxfusion.methods.base import Method, Model


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("measurements", metavar="MEASUREMENTS", help="a measurements file")
    parser.add_argument("out", metavar="OUT", help="the file to write")
    add_method(parser)
    add_physics(parser, with_viscosity=False)
    add_homogeneous(parser)
    add_clean(parser)
    add_skip(parser)
    models = parser.add_mutually_exclusive_group()
    models.add_argument("--save-model", metavar="FILE", help="write the fitted model as well")
    models.add_argument("--model", metavar="FILE", help="use a saved model, and fit nothing")
    parser.add_argument(
        "--speed",
        type=_speed,
        metavar="RATIO|auto",
        help="with --model: the run's tunnel speed over the fit's, or auto to find it",
    )

    output = parser.add_argument_group("what to write")
    output.add_argument(
        "--time-ratio",
        type=whole_number,
        metavar="N",
        help="N instants a snapshot, in place of the probes' times",
    )
    add_instants(output)
    output.add_argument(
        "--sample",
        type=int,
        metavar="SEED",
        help="one draw from the posterior in place of its mean, for spectra and stresses",
    )
    add_derive(output)
    output.add_argument("--no-std", action="store_true", help="leave out the error bar")
    add_overwrite(parser)
    add_cluster(parser)


def run(options: argparse.Namespace) -> None:
    from jaxfusion.data.measurements import Measurements
    from jaxfusion.io.atomic import check_output
    from jaxfusion.io.files import load_as
    from jaxfusion.pipeline import fuse_to_file
    from jaxfusion.pipeline.processes import together

    distributed = join_cluster(options)
    with together(distributed) as team:
        check_output(options.out, options.overwrite, options.measurements, options.model or "")
        measured, method = load_as(options.measurements, Measurements), _method(options)
    fuse_to_file(
        measured,
        options.out,
        method,
        homogeneous=options.homogeneous,
        times=_times(measured, options),
        window=options.window,
        every=options.every,
        std=not options.no_std,
        clean=options.clean,
        skip=options.skip,
        sample=options.sample,
        speed=options.speed,
        derive=options.derive,
        viscosity=options.viscosity,
        density=options.density,
        zero_at=options.zero_at,
        progress=True,
        overwrite=options.overwrite,
        save_model=options.save_model,
        distributed=distributed,
    )
    if team.leads:
        for path in filter(None, (options.out, options.save_model)):
            print(f"wrote {path}")


def _speed(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a ratio or auto, got {text!r}") from None


def _method(options: argparse.Namespace) -> Method | Model:
    from jaxfusion.io.files import load_as
    from jaxfusion.methods import DEFAULT_METHOD
    from jaxfusion.methods.base import Model, nested
    from jaxfusion.pipeline.fitting import as_method

    if options.model is None:
        return with_physics(
            as_method(options.method or DEFAULT_METHOD, dict(options.option)), options
        )
    own = not isinstance(options.method, str | None)  # A user's class may need its options.
    if options.option and not own:
        raise InputError("a fitted model has its options already. Give --option to the fit.")
    model = load_as(options.model, Model, like=options.method if own else None)
    check_saved_model(options, model.method)
    name = options.method.name if own else options.method
    if name not in (None, *(part.method for part in nested(model))):
        raise InputError(
            f"{options.model}: it is a model of {model.method!r}, not of {name!r}. "
            "Leave out --method."
        )
    return model


def _times(measured: Measurements, options: argparse.Namespace) -> np.ndarray | None:
    from jaxfusion.data.axes import subdivided

    if not options.time_ratio:
        return None
    if not measured.snapshots:
        raise InputError("there are no snapshots for --time-ratio to count from. Use --every N.")
    return subdivided(measured.snapshot_times, options.time_ratio)
