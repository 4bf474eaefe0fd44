"""What faults of the sensors cost the default, and how near `validate` comes to the true score."""

import argparse
import dataclasses
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

import jaxfusion as jf

RATIO = 10
METHODS = ("time", "lse", "diagonal", "auto")


def strip(data: Path) -> jf.Field:
    """Four rows of cells from the channel's outer region, which keeps the runs short."""
    whole, rows = jf.load(data / "channel_cross.h5", lazy=True), slice(62, 103)
    across, along = whole.axes
    axes = [jf.Axis(across.name, across.coordinates[rows]), along]
    return jf.Field({"u": whole.values["u"][:801][:, rows].copy()}, whole.times[:801], axes)


def faults(truth: jf.Field) -> Iterator[tuple[str, jf.Measurements]]:
    sound, random = jf.subsample(truth, RATIO, RATIO), np.random.default_rng(0)
    flow, times, step = truth.values["u"], truth.times, truth.times[1] - truth.times[0]
    x, y = sound.snapshots["u"], sound.probes["u"]

    def snapshots(values: np.ndarray, **more: np.ndarray) -> jf.Measurements:
        return dataclasses.replace(sound, snapshots={"u": values.astype("f4")}, **more)

    def probes(values: np.ndarray, **more: dict[str, np.ndarray]) -> jf.Measurements:
        return dataclasses.replace(sound, probes={"u": values.astype("f4")}, **more)

    def taken_at(instants: np.ndarray) -> jf.Measurements:
        instants = np.clip(instants, times[0], times[-1])
        return snapshots(CubicSpline(times, flow)(instants), snapshot_times=instants)

    def late(delays: np.ndarray) -> jf.Measurements:
        pairs = zip(y.T, delays, strict=True)
        return probes(
            np.stack([CubicSpline(times, v)(np.maximum(times - d, 0)) for v, d in pairs], 1)
        )

    def spoiled(values: np.ndarray, where: object, value: object = np.nan) -> np.ndarray:
        values = values.copy()
        values[where] = value
        return values

    yield "none", sound
    yield "3% of vectors missing", snapshots(spoiled(x, random.random(x.shape) < 0.03))
    yield "a mask of 9 × 12 nodes", snapshots(spoiled(x, np.s_[:, 20:29, 10:22]))
    wild = random.uniform(x.min(), x.max(), x.shape)
    yield "0.3% of vectors spurious", snapshots(np.where(random.random(x.shape) < 0.003, wild, x))
    yield (
        "PIV noise of a tenth of the rms",
        snapshots(x + 0.1 * x.std(0) * random.normal(size=x.shape)),
    )
    yield "a lost snapshot", snapshots(spoiled(x, 20))
    broken = spoiled(spoiled(y, np.s_[100:400, 22]), np.s_[400:, 27], y[400, 27])
    yield "one wire drops out, and one sticks", probes(broken)
    twice = {name: np.append(at, at[20]) for name, at in sound.positions.items()}
    yield "two wires at one place", probes(np.column_stack([y, y[:, 20]]), positions=twice)
    gains, offsets = random.normal(0, 0.03, (2, sound.probe_count))
    yield "gains and offsets off by 3%", probes(y * (1 + gains) + offsets * y.mean())
    yield "clocks 2.6 samples apart", late(np.full(sound.probe_count, 2.6 * step))
    yield "a rake 2 samples' travel downstream", late(2 * step * y.mean() / y.mean(0))
    along = truth.axes[1]
    shift = 0.4 * along.coordinates[1]
    moved = jf.Field(
        {"u": CubicSpline(along.coordinates, flow, 2)(along.coordinates + shift)}, times, truth.axes
    )
    between = sound.positions | {along.name: sound.positions[along.name] + shift}
    yield (
        "probes between nodes",
        probes(jf.subsample(moved, RATIO, RATIO).probes["u"], positions=between),
    )
    yield "a time ratio of 10.3", taken_at(np.arange(times[0], times[-1], 10.3 * step))
    yield (
        "jitter of ± half a sample",
        taken_at(sound.snapshot_times + step * random.uniform(-0.5, 0.5, len(x))),
    )


def report_faults(data: Path) -> None:
    truth, errors = strip(data), []
    print("| fault | NRMSE | over that with none | inside the 95% interval |\n|---|---|---|---|")
    for name, measured in faults(truth):
        found = jf.score(jf.fuse(measured, homogeneous="z"), truth, homogeneous="z")["u"]
        errors.append(found.nrmse)
        ratio = found.nrmse / errors[0]
        print(f"| {name} | {found.nrmse:.4f} | {ratio:.3f} | {found.coverage:.1%} |", flush=True)


def validation_runs(data: Path) -> Iterator[tuple[str, jf.Field, jf.Measurements, tuple[str, ...]]]:
    channel, jet = strip(data), jf.load(data / "jet.h5")
    for ratios in ((5, 4), (10, 10), (20, 4), (5, 20)):
        yield f"channel {ratios}", channel, jf.subsample(channel, *ratios), ("z",)
    jet = jf.Field({"u": jet.values["u"]}, jet.times, jet.axes)
    yield "jet (8, 6)", jet, jf.subsample(jet, 8, 6), ()
    yield "wake", jf.load(data / "wake_truth.h5"), jf.load(data / "wake.h5"), ()
    yield "bar", jf.load(data / "bar_truth.h5"), jf.load(data / "bar.h5"), ()


def report_validation(data: Path) -> None:
    print(f"| estimate over true NRMSE | {' | '.join(METHODS)} |")
    print("|---|" + "--:|" * len(METHODS))
    for label, truth, measured, axes in validation_runs(data):
        rows = {name: dict.fromkeys(METHODS, "–") for name in truth.values}
        for method in METHODS:
            fused = jf.fuse(measured, method, homogeneous=axes, times=truth.times, std=False)
            found = jf.validate(measured, method, homogeneous=axes)
            for name, true in jf.score(fused, truth, homogeneous=axes).items():
                star = "" if found[name].reliable else "\\*"
                rows[name][method] = f"{found[name].nrmse / true.nrmse:.2f}{star}"
        for name, cells in rows.items():
            print(f"| {label}, {name} | {' | '.join(cells.values())} |", flush=True)


def main() -> None:
    parts = {"faults": report_faults, "validation": report_validation}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the channel, the jet and the wake")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jf.FusionWarning)
    for part in options.parts:
        parts[part](options.data)


if __name__ == "__main__":
    main()
