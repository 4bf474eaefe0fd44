"""Measure a sample flow, fuse it, score each method and draw the result."""

import argparse
from pathlib import Path

from jaxfusion._support.errors import InputError, warn
from jaxfusion.cli.options import add_overwrite
from jaxfusion.cli.score import describe

_SPACE_RATIO, _TIME_RATIO = 5, 10
_FILES = ("truth.h5", "measurements.h5", "fused.h5", "comparison.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default="jaxfusion-demo", metavar="DIR", help="default: %(default)s"
    )
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    from jaxfusion import plots
    from jaxfusion.data.samples import sample_path
    from jaxfusion.data.subsampling import subsample
    from jaxfusion.io.atomic import check_output, write_failure
    from jaxfusion.io.files import load, save
    from jaxfusion.methods import DEFAULT_METHOD
    from jaxfusion.metrics import score
    from jaxfusion.pipeline import fuse
    from jaxfusion.plots.canvas import save_figure

    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_failure(options.out, error) from None
    truth_file, measurements_file, fused_file, picture = (
        check_output(options.out / name, options.overwrite) for name in _FILES
    )
    truth = load(sample_path())
    measured = subsample(truth, _SPACE_RATIO, _TIME_RATIO)
    print(
        f"A turbulent channel flow, seen by {measured.probe_count} probes and by a snapshot "
        f"at every {_TIME_RATIO}th of {len(truth.times)} instants."
    )
    results = {}
    for method in dict.fromkeys(("space", "time", "diagonal", DEFAULT_METHOD)):
        results[method] = fuse(measured, method, homogeneous="z", progress=True)
        print(f"  {method:9} {describe(score(results[method], truth, homogeneous='z')['u'])}")

    for value, path in (
        (truth, truth_file),
        (measured, measurements_file),
        (results[DEFAULT_METHOD], fused_file),
    ):
        save(value, path, overwrite=options.overwrite)
        print(f"wrote {path}")
    try:
        figure = plots.plot_comparison(truth, results, measured)
    except InputError as error:
        warn(str(error))
        return
    save_figure(figure, picture, options.overwrite)
    print(f"wrote {picture}")
