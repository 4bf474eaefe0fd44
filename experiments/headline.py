"""Print the README's table, and make its movie, from nothing but a clone.

Each row sets the default method beside the best of three peers: the paper's fusion, delayed LSE and
extended POD. The best is picked with the truth, which favours the peers. The NRMSE is that of all
variables together. The coverage is the share of unmeasured values inside the 95% interval.

    python -m experiments.headline [--simulated FOLDER] [--movie FILE.gif]
"""

import argparse
import contextlib
import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

import jaxfusion as jf
from experiments import simulate_wake
from experiments.peers import delayed_lse, extended_pod
from jaxfusion import plots

ROWS = ["channel", "wires", "taps", "both"]
MOVIE_PERIODS = 2.5
"""The length of the movie, in intervals between snapshots."""


@dataclasses.dataclass(frozen=True)
class Case:
    label: str
    measured: jf.Measurements
    truth: jf.Field
    homogeneous: tuple[str, ...] = ()

    def nrmse(self, estimate: Mapping[str, np.ndarray]) -> float:
        """The rms error over the rms of the true fluctuation."""
        pooled = [1 + k for k, axis in enumerate(self.truth.axes) if axis.name in self.homogeneous]
        error = energy = 0.0
        for name, true in self.truth.values.items():
            error += np.square(estimate[name] - true).mean(dtype=float)
            energy += true.var((0, *pooled), dtype=float).mean()
        return float(np.sqrt(error / energy))

    def coverage(self, result: jf.Reconstruction) -> float:
        """The share inside the 95% interval, away from the snapshots and the probes' nodes."""
        measured, truth = self.measured, self.truth
        between = ~np.isclose(truth.times[:, None], measured.snapshot_times, 1e-9).any(1)
        unprobed = np.ones([len(axis) for axis in truth.axes], bool)
        if measured.probes:
            offsets = (a.coordinates[:, None] - measured.positions[a.name] for a in truth.axes)
            unprobed[tuple(abs(offset).argmin(0) for offset in offsets)] = False
        inside = [
            (abs(result.mean[name] - true) <= 1.96 * result.std[name])[between][:, unprobed]
            for name, true in truth.values.items()
        ]
        return float(np.mean(inside))

    def peers(self) -> dict[str, jf.Field]:
        measured, truth = self.measured, self.truth
        found = {
            "delayed LSE": delayed_lse(measured, truth.times),
            "extended POD": extended_pod(measured, truth.times),
        }
        with contextlib.suppress(jf.InputError):  # It needs a rake inside the field.
            paper = jf.fuse(measured, "diagonal", homogeneous=self.homogeneous, times=truth.times)
            found["the paper's fusion"] = jf.Field(paper.mean, truth.times, truth.axes)
        return found


def channel() -> Case:
    truth = jf.load(jf.sample_path("channel"))
    measured = jf.subsample(truth, space_ratio=5, time_ratio=10)
    return Case(f"channel: {measured.probe_count} probes", measured, truth, ("z",))


def wake(label: str, paths: Sequence[Path], rows: Sequence[str]) -> Iterator[Case]:
    both, truth = map(jf.load, paths)
    wires, taps = f"{both.probe_count} wires", f"{both.signals['p'].shape[1]} pressure taps"
    if "wires" in rows:
        yield Case(f"{label}: {wires}", dataclasses.replace(both, signals=None), truth)
    if "taps" in rows:
        alone = dataclasses.replace(both, probes=None, probe_times=(), probe_names=())
        yield Case(f"{label}: {taps}", alone, truth)
    if "both" in rows:
        yield Case(f"{label}: wires and taps", both, truth)


def cases(rows: Sequence[str], simulated: Path | None) -> Iterator[Case]:
    if "channel" in rows:
        yield channel()
    if not simulated:
        yield from wake("wake", [jf.sample_path("wake"), jf.sample_path("wake_truth")], rows)
        return
    paths = [simulated / name for name in simulate_wake.FILES]
    if not paths[0].exists():
        simulate_wake.main([str(simulated)])
    yield from wake("simulated wake", paths, rows)


def save_movie(case: Case, flows: Mapping[str, jf.Field | jf.Reconstruction], path: Path) -> None:
    """The vorticity from the start of the truth, so that no one has picked the window."""
    first, period = case.truth.times[0], np.diff(case.measured.snapshot_times).mean()
    plots.save_movie(
        {"Truth": case.truth, **flows},
        path,
        measured=case.measured,
        window=(first, first + MOVIE_PERIODS * period),
        vorticity=True,
        fps=15,
        overwrite=True,
    )


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument(
        "--simulated",
        type=Path,
        metavar="FOLDER",
        help="take the wake from there in place of the packaged one, and simulate it if need be",
    )
    parser.add_argument("--movie", type=Path, metavar="FILE", help="a .gif or .mp4 of the last row")
    parser.add_argument("--only", nargs="+", choices=ROWS, default=ROWS, help="default: all rows")
    options = parser.parse_args(arguments)
    if options.movie and set(options.only) == {"channel"}:
        parser.error("the movie is of the wake, so keep one of its rows")

    print("| flow and sensors | best peer | its NRMSE | jaxfusion's | inside its 95% interval |")
    print("|---|---|--:|--:|--:|")
    for case in cases(options.only, options.simulated):
        with warnings.catch_warnings(action="ignore", category=jf.FusionWarning):
            peers = case.peers()
        best = min(peers, key=lambda name: case.nrmse(peers[name].values))
        ours = jf.fuse(case.measured, homogeneous=case.homogeneous, times=case.truth.times)
        errors = f"{case.nrmse(peers[best].values):.3f} | {case.nrmse(ours.mean):.3f}"
        print(f"| {case.label} | {best} | {errors} | {case.coverage(ours):.0%} |", flush=True)
    if options.movie:
        title = f"{best[0].upper()}{best[1:]}, the best peer"
        save_movie(case, {title: peers[best], "jaxfusion": ours}, options.movie)


if __name__ == "__main__":
    main()
