"""Fuse two packaged experiments, score each method, and write a report and pictures."""

from __future__ import annotations

import argparse
import importlib.util
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from jaxfusion._support.errors import FusionWarning, warn
from jaxfusion._support.progress import showing_progress, stage
from jaxfusion.cli.options import DEFAULT_METHOD, add_overwrite
from jaxfusion.cli.score import describe

if TYPE_CHECKING:
    from jaxfusion.data.fields import Field, Reconstruction
    from jaxfusion.data.measurements import Measurements

_SPACE_RATIO, _TIME_RATIO = 5, 10
_WAKE_VISCOSITY = 1 / 150
"""The wake's Reynolds number is 150, in units of a cylinder's diameter and the stream's speed."""

_OF_EACH = ("truth.h5", "measurements.h5", "fused.h5", "comparison.png")
_PRESSURE, _REPORT = "wake-pressure.png", "wake-report.html"
_FILES = (*_OF_EACH, *(f"wake-{name}" for name in _OF_EACH), _PRESSURE, _REPORT)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out", type=Path, default="jaxfusion-demo", metavar="DIR", help="default: %(default)s"
    )
    add_overwrite(parser)


def run(options: argparse.Namespace) -> None:
    from jaxfusion.io.atomic import check_output, write_failure

    folder, overwrite = options.out, options.overwrite
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_failure(folder, error) from None
    for name in _FILES:
        check_output(folder / name, overwrite, writes_measurements="measurements" in name)
    if not _can_draw():
        warn("the pictures and the report need matplotlib. Install jaxfusion[plot] to get them.")

    print("The NRMSE is the rms error of u over the rms of its fluctuations: 0 is exact.\n")
    _channel(folder, overwrite)
    _wake(folder, overwrite)
    print(f"\nThe measurements, the true and the fused fields are in {folder}.")
    if _can_draw():
        print(
            "Look at these first:\n"
            f"  {folder / _REPORT}   the evidence for the wake's error, found with no truth\n"
            f"  {folder / _PRESSURE}  its vorticity and pressure, far from any snapshot"
        )


def _channel(folder: Path, overwrite: bool) -> None:
    from jaxfusion.data.samples import sample_path
    from jaxfusion.data.subsampling import subsample
    from jaxfusion.io.files import load

    truth = load(sample_path())
    measured = subsample(truth, _SPACE_RATIO, _TIME_RATIO)
    print(
        f"A turbulent channel flow, seen by {measured.probe_count} probes and by a snapshot "
        f"at every {_TIME_RATIO}th of {len(truth.times)} instants."
    )
    results = _compare(truth, measured, ["space", "time", "diagonal"], homogeneous=["z"])
    _write([folder / name for name in _OF_EACH], overwrite, truth, measured, results)


def _wake(folder: Path, overwrite: bool) -> None:
    from jaxfusion.data.samples import sample_path
    from jaxfusion.io.files import load
    from jaxfusion.physics.deriving import derive
    from jaxfusion.plots import plot_flow
    from jaxfusion.plots.canvas import save_figure
    from jaxfusion.validation import validate

    truth, measured = load(sample_path("wake_truth")), load(sample_path("wake"))
    print(
        f"\nThe wake of three cylinders, seen by {measured.probe_count} wires, "
        f"{measured.signals['p'].shape[1]} pressure taps and {len(measured.snapshot_times)} "
        "snapshots that are far apart."
    )
    results = _compare(truth, measured, ["lse", "diagonal"], homogeneous=[])
    _write([folder / f"wake-{name}" for name in _OF_EACH], overwrite, truth, measured, results)
    if not _can_draw():
        return
    # `fuse(derive=...)` would add error bars, but compiling those would take a third of the demo.
    with stage("deriving the pressure", announced=False):
        derived = derive(
            results[DEFAULT_METHOD], ["vorticity", "pressure"], viscosity=_WAKE_VISCOSITY
        )
    figure = plot_flow(derived, time=_between_snapshots(truth, measured), measured=measured)
    save_figure(figure, folder / _PRESSURE, overwrite)
    with stage("validating on held-out snapshots", announced=False), showing_progress(False):
        found = validate(measured, report=folder / _REPORT, overwrite=overwrite)["u"]
    print(f"  With no truth, `validate` estimates the last NRMSE as {found.nrmse:.2f}.")


def _compare(
    truth: Field, measured: Measurements, peers: list[str], homogeneous: list[str]
) -> dict[str, Reconstruction]:
    """Fuse with each peer and then with the default, and print each score."""
    from jaxfusion.metrics import score
    from jaxfusion.pipeline import fuse

    results = {}
    for method in (*peers, DEFAULT_METHOD):
        with warnings.catch_warnings(), stage(f"fusing with {method}", announced=False):
            if method in peers:  # Each would say which sensors it cannot use.
                warnings.simplefilter("ignore", FusionWarning)
            results[method] = fuse(measured, method, homogeneous=homogeneous, times=truth.times)
            found = score(results[method], truth, homogeneous=homogeneous)["u"]
        print(f"  {method:9} {describe(found)}", flush=True)
    return results


def _write(
    files: list[Path],
    overwrite: bool,
    truth: Field,
    measured: Measurements,
    results: dict[str, Reconstruction],
) -> None:
    """Write the files of `_OF_EACH`."""
    from jaxfusion.io.files import save
    from jaxfusion.plots import plot_comparison
    from jaxfusion.plots.canvas import save_figure

    save(truth, files[0], overwrite=overwrite)
    save(measured, files[1], overwrite=overwrite)
    save(results[DEFAULT_METHOD], files[2], overwrite=overwrite)
    if _can_draw():
        time = _between_snapshots(truth, measured)
        save_figure(plot_comparison(truth, results, measured, time=time), files[3], overwrite)


def _between_snapshots(truth: Field, measured: Measurements) -> float:
    """A time in mid-record that is half way between two snapshots, where methods differ most."""
    middles = (measured.snapshot_times[1:] + measured.snapshot_times[:-1]) / 2
    return float(middles[abs(middles - truth.times.mean()).argmin()])


def _can_draw() -> bool:
    return importlib.util.find_spec("matplotlib") is not None
