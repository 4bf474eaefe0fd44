"""Score the default with and without the flow's equations, or time them.

It prints tables in Markdown. Nothing but the viscosity changes between the rows.
"""

import argparse
import dataclasses
import resource
import runpy
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxfusion as jf
from experiments.benchmark_scale import jaxfusion
from experiments.wake import wake, wires
from jaxfusion.methods import Physics
from jaxfusion.operators import derivative

Case = tuple[jf.Measurements, jf.Field, float]
WAKE_VISCOSITY, BAR_VISCOSITY, AIR = 1 / 150, 1 / 500, 1.5e-5
PEER_BLOCK, PEER_KEPT = 241, 200
WIDE_SHAPE, WIDE_SNAPSHOTS = (150, 200), 100


def from_wires(folder: Path | None) -> Case:
    measured, truth = wake(folder)
    return wires(measured), truth, WAKE_VISCOSITY


def bar(folder: Path) -> Case:
    return jf.load(folder / "bar.h5"), jf.load(folder / "bar_truth.h5"), BAR_VISCOSITY


def jet_lattice(folder: Path) -> Case:
    jet = jf.load(folder / "jet.h5")
    return jf.subsample(jet, 8, 6), jet, AIR


def jet_wires(folder: Path) -> Case:
    """Every second node and every twelfth instant, with four wires of u on the last column."""
    jet = jf.load(folder / "jet.h5")
    axes = [jf.Axis(axis.name, axis.coordinates[::2], axis.units) for axis in jet.axes]
    jet = jf.Field({k: x[:, ::2, ::2] for k, x in jet.values.items()}, jet.times, axes, jet.units)
    rows, (x, y) = slice(3, None, 6), (axis.coordinates for axis in axes)
    measured = dataclasses.replace(
        jf.subsample(jet, 8, 12),
        probes={"u": jet.values["u"][:, -1, rows]},
        positions={"x": np.full(4, x[-1]), "y": y[rows]},
    )
    return measured, jet, AIR


ROWS: dict[str, tuple[str, Callable[[Any], Case]]] = {
    "wires": ("wake: 5 wires", from_wires),
    "both": ("wake: wires and taps", lambda folder: (*wake(folder), WAKE_VISCOSITY)),
    "bar": ("bar: wires and taps", bar),
    "jet-wires": ("jet: 4 wires", jet_wires),
    "jet-lattice": ("jet (8, 6)", jet_lattice),
}


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values, dtype=float))))


def nrmse(estimate: np.ndarray, true: np.ndarray) -> float:
    return rms(estimate - true) / rms(true - true.mean(0))


def velocity(values: dict[str, Any]) -> np.ndarray:
    return np.stack([values["u"], values["v"]], 1)


def gradients(values: dict[str, Any], axes: Sequence[jf.Axis]) -> tuple[np.ndarray, np.ndarray]:
    """The vorticity and the divergence of a field (time, y, x), by five-point differences."""
    u, v = values["u"], values["v"]
    d_y, d_x = (derivative(u.shape, axis, axis=n) for n, axis in enumerate(axes, 1))
    return np.asarray(d_x(v) - d_y(u)), np.asarray(d_x(u) + d_y(v))


def draw(
    path: Path, rows: Mapping[str, Mapping[str, np.ndarray]], axes: Sequence[Sequence[jf.Axis]]
) -> None:
    """Draw rows of fields (y, x) by their titles. The first of a row sets its colour scale."""
    figure = Figure(figsize=(9, 1.9 * len(rows) + 0.1), layout="constrained")
    grid = figure.subplots(len(rows), 3, sharey="row", squeeze=False)
    for panels, (label, fields), (y, x) in zip(grid, rows.items(), axes, strict=True):
        limit = np.nanquantile(abs(next(iter(fields.values()))), 0.99)
        for panel, (title, values) in zip(panels, fields.items(), strict=True):
            image = panel.pcolormesh(
                x.coordinates, y.coordinates, values, cmap="RdBu_r", vmin=-limit, vmax=limit
            )
            panel.set(title=title, xlabel="x", aspect="equal", facecolor="0.6")
        panels[0].set_ylabel("y")
        figure.colorbar(image, ax=panels, label=label)
    figure.savefig(path, dpi=90, bbox_inches="tight")


def usual_instant(errors: np.ndarray) -> int:
    """The instant whose rms error is the median one."""
    return int(np.argsort([rms(values) for values in errors])[len(errors) // 2])


def print_rows(label: str, case: Case, with_gradients: bool, figure: Path | None = None) -> None:
    measured, truth, viscosity = case
    measured = jf.clean(measured)[0]
    model = jf.fit(measured, Physics(viscosity), times=truth.times)
    both = [jf.fuse(measured, x, times=truth.times, clean=False) for x in (model.base, model)]
    true = velocity(truth.values)
    errors = " | ".join(f"{nrmse(velocity(fused.mean), true):.3f}" for fused in both)
    misses = abs(velocity(both[1].mean) - true) - 1.96 * velocity(both[1].std)
    inside = np.mean(misses[np.isfinite(misses)] <= 0)
    print(f"| {label} | {errors} | {inside:.1%} | {both[1].attributes['equations']} |", flush=True)
    if with_gradients:
        vorticity, divergence = gradients(truth.values, truth.axes)
        found = [gradients(fused.mean, truth.axes) for fused in both]
        errors = " | ".join(f"{nrmse(own, vorticity):.3f}" for own, _ in found)
        print(f"| its vorticity | {errors} | | |")
        sizes = " | ".join(f"{rms(own):.3f}" for _, own in found)
        print(f"| its rms divergence, where the truth's is {rms(divergence):.3f} | {sizes} | | |")
        if figure:
            instant = usual_instant(found[0][0] - vorticity)
            shown = {"truth": vorticity, "default": found[0][0], "with --physics": found[1][0]}
            draw(figure, {"vorticity": {k: x[instant] for k, x in shown.items()}}, [truth.axes])


def timed(work: Callable[[], object]) -> str:
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return f"{time.perf_counter() - wall:.1f} | {time.process_time() - cpu:.1f} | {peak / 1e9:.2f}"


def tiled(measured: jf.Measurements, shape: tuple[int, int]) -> jf.Measurements:
    """A larger grid, filled with copies of the flow. It serves for timing alone."""
    sizes = zip(measured.axes, shape, strict=True)
    axes = {
        a.name: a.coordinates[0] + np.diff(a.coordinates).mean() * np.arange(n) for a, n in sizes
    }
    more = [(0, 0), *((0, n - len(axis)) for axis, n in zip(measured.axes, shape, strict=True))]
    snapshots = {
        name: np.pad(x[:WIDE_SNAPSHOTS], more, "wrap") for name, x in measured.snapshots.items()
    }
    times = measured.snapshot_times[:WIDE_SNAPSHOTS]
    return dataclasses.replace(measured, snapshots=snapshots, snapshot_times=times, axes=axes)


def run_peer(peer: Path, case: Case, background: jf.Reconstruction) -> None:
    """Call the `refine` of a script on overlapping blocks of the background."""
    measured, truth, viscosity = case
    refine, snapshots = runpy.run_path(str(peer))["refine"], velocity(measured.snapshots)
    mean, std = velocity(background.mean), velocity(background.std)
    y, x = (axis.coordinates for axis in truth.axes)
    for start in range(0, len(mean) - PEER_BLOCK + PEER_KEPT, PEER_KEPT):
        block = slice(min(start, len(mean) - PEER_BLOCK), start + PEER_BLOCK)
        refine(mean[block], std[block], snapshots, truth.times[block], y, x, viscosity)


def benchmark(case: Case, peer: Path | None, parts: Sequence[str], folder: Path) -> None:
    """Each fit is a process of its own, so that the peak memory here is that of applying it.

    Each time includes that of the background, and of compiling unless the row says "again".
    """
    measured, truth, viscosity = case
    first, step, count = truth.times[0], np.diff(truth.times).mean(), len(truth.times)
    source, saved, out = (folder / f"{name}.h5" for name in ("measured", "model", "fused"))

    def fitted(label: str, record: jf.Measurements) -> jf.Model:
        jf.save(record, source, overwrite=True)
        cost = jaxfusion("fit", saved, source, "--physics", "--viscosity", viscosity, "--overwrite")
        print(f"| {label} | | {cost.seconds:.1f} | | {cost.memory / 1e9:.2f} |", flush=True)
        if "left out" in (model := jf.load(saved)).attributes()["equations"]:
            raise RuntimeError("the equations were left out, so there is nothing to time.")
        return model

    def row(label: str, size: int, std: bool = False) -> None:
        record, times = jf.load(source, lazy=True), first + step * np.arange(size)
        options = {"times": times, "std": std, "clean": False, "overwrite": True}
        seconds = timed(lambda: jf.fuse_to_file(record, out, model, **options))
        print(f"| {label} | {size:,} | {seconds} |", flush=True)

    print("| run | instants | seconds | CPU seconds | peak GB so far |\n|---|--:|--:|--:|--:|")
    if {"window", "long"} & {*parts}:
        model = fitted("the fit", measured)
        row("physics", count)
        row("physics, again", count)
    if "long" in parts:
        row("on ten times the instants", 10 * count)
    if "window" in parts:
        row("with the error bar", count, std=True)
        if peer:
            background = jf.fuse(measured, model.base, times=truth.times, clean=False)
            seconds = timed(lambda: run_peer(peer, case, background))
            print(f"| the peer, given its background | {count:,} | {seconds} |", flush=True)
    if "wide" in parts:
        model = fitted("the fit, on 200 × 150 vectors", tiled(measured, WIDE_SHAPE))
        row("on 200 × 150 vectors, with the error bar", count // 2, std=True)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data", nargs="?", type=Path, help="the folder of the flows (default: the packaged wake)"
    )
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS), metavar="ROW")
    parser.add_argument("--benchmark", nargs="+", choices=["window", "long", "wide"])
    parser.add_argument("--peer", type=Path, help="a script with a `refine`, to time as well")
    parser.add_argument("--figure", type=Path, help="a picture of the vorticity to write")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", jf.FusionWarning)
    if options.benchmark:
        with tempfile.TemporaryDirectory() as folder:
            benchmark(from_wires(options.data), options.peer, options.benchmark, Path(folder))
        return
    print("| data | default | with `--physics` | in its 95% interval | what it says |")
    print("|---|--:|--:|--:|---|")
    for name, (label, case) in ROWS.items():
        if name in options.only and (options.data or name in ("wires", "both")):
            print_rows(label, case(options.data), name == "wires", options.figure)


if __name__ == "__main__":
    main()
