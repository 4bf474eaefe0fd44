"""Fuse two packaged experiments, score each method and draw the results."""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfusion._support.errors import FusionWarning, InputError, warn
from jaxfusion.cli.options import DEFAULT_METHOD, add_overwrite
from jaxfusion.cli.score import describe

if TYPE_CHECKING:
    from jaxfusion.data.fields import Field
    from jaxfusion.data.measurements import Measurements

_SPACE_RATIO, _TIME_RATIO = 5, 10
_FILES = ("truth.h5", "measurements.h5", "fused.h5", "comparison.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default="jaxfusion-demo", metavar="DIR", help="default: %(default)s"
    )
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    from jaxfusion.data.samples import sample_path
    from jaxfusion.data.subsampling import subsample
    from jaxfusion.io.atomic import check_output, write_failure
    from jaxfusion.io.files import load

    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_failure(options.out, error) from None
    channel_files, wake_files = (
        [
            check_output(
                options.out / f"{prefix}{name}",
                options.overwrite,
                writes_measurements=name == "measurements.h5",
            )
            for name in _FILES
        ]
        for prefix in ("", "wake-")
    )
    truth = load(sample_path())
    measured = subsample(truth, _SPACE_RATIO, _TIME_RATIO)
    print(
        f"A turbulent channel flow, seen by {measured.probe_count} probes and by a snapshot "
        f"at every {_TIME_RATIO}th of {len(truth.times)} instants."
    )
    _show(truth, measured, ["space", "time", "diagonal"], ["z"], channel_files, options.overwrite)

    truth, measured = load(sample_path("wake_truth")), load(sample_path("wake"))
    print(
        f"\nThe wake of three cylinders, seen by {measured.probe_count} wires, "
        f"{measured.signals['p'].shape[1]} pressure taps and {len(measured.snapshot_times)} "
        "snapshots that are far apart."
    )
    _show(truth, measured, ["lse", "diagonal"], [], wake_files, options.overwrite)


def _show(
    truth: "Field",
    measured: "Measurements",
    peers: list[str],
    homogeneous: list[str],
    files: list[Path],
    overwrite: bool,
) -> None:
    """Score the peers and the default method, and write the data, the result and a picture."""
    from jaxfusion import plots
    from jaxfusion.io.files import save
    from jaxfusion.metrics import score
    from jaxfusion.pipeline import fuse
    from jaxfusion.plots.canvas import save_figure

    results = {}
    for method in (*peers, DEFAULT_METHOD):
        with warnings.catch_warnings():
            if method in peers:  # Each would say which sensors it cannot use.
                warnings.simplefilter("ignore", FusionWarning)
            results[method] = fuse(
                measured,
                method,
                homogeneous=homogeneous,
                times=truth.times,
                progress=method == DEFAULT_METHOD,
            )
        found = score(results[method], truth, homogeneous=homogeneous)["u"]
        print(f"  {method:9} {describe(found)}")

    for value, path in zip((truth, measured, results[DEFAULT_METHOD]), files, strict=False):
        save(value, path, overwrite=overwrite)  # type: ignore[arg-type]
        print(f"wrote {path}")
    # Half way between two snapshots is where the methods differ most.
    middles = (measured.snapshot_times[1:] + measured.snapshot_times[:-1]) / 2
    time = float(middles[abs(middles - truth.times.mean()).argmin()])
    try:
        figure = plots.plot_comparison(truth, results, measured, time=time)
    except InputError as error:
        warn(str(error))
        return
    save_figure(figure, files[-1], overwrite)
    print(f"wrote {files[-1]}")
