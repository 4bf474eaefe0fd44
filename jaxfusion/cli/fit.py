"""Learn one model from one or more runs of a rig, for `fuse --model`."""

import argparse

from jaxfusion._support.progress import showing_progress
from jaxfusion.cli.options import add_clean, add_homogeneous, add_method, add_overwrite, add_skip
from jaxfusion.cli.physics import add_physics, with_physics

_PHASES = 10
"""With no sensor to give the output its times, the fit expects so many instants a snapshot."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="the file to write")
    parser.add_argument("runs", nargs="+", metavar="MEASUREMENTS", help="a file for each run")
    add_method(parser)
    add_physics(parser)
    add_homogeneous(parser)
    add_clean(parser)
    add_skip(parser)
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    from jaxfusion.data.axes import subdivided
    from jaxfusion.data.measurements import Measurements
    from jaxfusion.io.atomic import check_output
    from jaxfusion.io.files import load_as, save
    from jaxfusion.methods import DEFAULT_METHOD
    from jaxfusion.methods.base import caveats_of
    from jaxfusion.methods.caveats import warn_of
    from jaxfusion.pipeline.fitting import as_method, fit_unprepared, report_unused
    from jaxfusion.pipeline.records import cleaned_runs

    check_output(options.model, options.overwrite, *options.runs)
    method = with_physics(
        as_method(options.method or DEFAULT_METHOD, dict(options.option)), options
    )
    runs = [load_as(path, Measurements) for path in options.runs]
    with showing_progress():
        if method.cleans if options.clean is None else options.clean:
            runs = [run.measured for run in cleaned_runs(runs, options.skip)]
        timed = len(runs[0].probe_times) or len(runs[0].signal_times)
        times = None if timed else subdivided(runs[0].snapshot_times, _PHASES)
        model = fit_unprepared(runs, method, options.homogeneous, times)
    report_unused(model, model.setup.rig)
    warn_of(caveats_of(model))
    save(model, options.model, overwrite=options.overwrite)
    print(f"wrote {options.model}")
