"""The wake from its taps alone: with no snapshot, at other speeds, and from two views."""

import argparse
import dataclasses
from pathlib import Path

import numpy as np

import jaxfusion as jf

FIT_FROM = 1200.0


def training(wake: jf.Measurements) -> jf.Measurements:
    """The snapshots and the taps from well after the truth's window."""
    frames, samples = wake.snapshot_times >= FIT_FROM, wake.signal_times >= FIT_FROM
    return jf.Measurements(
        {name: values[frames] for name, values in wake.snapshots.items()},
        wake.snapshot_times[frames],
        wake.axes,
        signals={"p": wake.signals["p"][samples]},
        signal_times=wake.signal_times[samples],
    )


def taps_alone(wake: jf.Measurements, speed: float = 1.0) -> jf.Measurements:
    """The taps before that, as they would read at so many times the speed."""
    samples = wake.signal_times < FIT_FROM
    pressures, times = wake.signals["p"][samples], wake.signal_times[samples]
    return jf.Measurements(signals={"p": pressures * speed**2}, signal_times=times / speed)


def views(whole: jf.Measurements) -> list[tuple[slice, jf.Measurements]]:
    """Two overlapping halves of the field, each with one half of the record."""
    (y, x), halves = whole.axes, []
    frames = np.array_split(np.arange(len(whole.snapshot_times)), 2)
    for columns, kept in zip((np.s_[:35], np.s_[25:]), frames, strict=True):
        times = whole.snapshot_times[kept]
        samples = (whole.signal_times >= times[0]) & (whole.signal_times <= times[-1])
        half = jf.Measurements(
            {name: values[kept, :, columns] for name, values in whole.snapshots.items()},
            times,
            [y, jf.Axis(x.name, x.coordinates[columns])],
            signals={"p": whole.signals["p"][samples]},
            signal_times=whole.signal_times[samples],
        )
        halves.append((columns, half))
    return halves


def fitted_apart(
    halves: list[tuple[slice, jf.Measurements]], taps: jf.Measurements, like: jf.Reconstruction
) -> jf.Reconstruction:
    """Each half from a model of its own. They meet in the middle of their overlap."""
    left, right = (jf.fuse(taps, jf.fit(half), times=like.times) for _, half in halves)
    first, second = (columns for columns, _ in halves)
    middle = (first.stop + second.start) // 2
    mean, std = (
        {k: np.dstack([a[k][..., :middle], b[k][..., middle - second.start :]]) for k in a}
        for a, b in ((left.mean, right.mean), (left.std, right.std))
    )
    return dataclasses.replace(like, mean=mean, std=std)


def row(case: str, result: jf.Reconstruction, truth: jf.Field, speed: float = 1.0) -> str:
    mean, std, true = (
        np.stack([fields[name] for name in truth.values])
        for fields in (result.mean, result.std, truth.values)
    )
    error = mean - speed * true
    nrmse = np.sqrt(np.square(error).mean() / true.var(1).mean()) / speed
    inside, caveats = np.mean(abs(error) <= 1.96 * std), result.attributes["caveats"]
    return f"| {case} | {nrmse:.3f} | {inside:.1%} | {'yes' if caveats else 'no'} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of wake.h5 and wake_truth.h5")
    data = parser.parse_args().data
    wake, truth = jf.load(data / "wake.h5"), jf.load(data / "wake_truth.h5")
    model = jf.fit(training(wake))

    print("| case | NRMSE | inside the 95% interval | caveat |\n|---|--:|--:|---|")
    print(row("taps alone", jf.fuse(taps_alone(wake), model, times=truth.times), truth))
    for speed in (1.05, 0.95):
        for how, given in (("not given", None), ("given", speed), ("`auto`", "auto")):
            result = jf.fuse(taps_alone(wake, speed), model, times=truth.times / speed, speed=given)
            print(row(f"{speed} times the speed, {how}", result, truth, speed), flush=True)
    halves = views(training(wake))
    joined = jf.fuse(taps_alone(wake), jf.fit([half for _, half in halves]), times=truth.times)
    print(row("two views, joined", joined, truth))
    print(row("two views, fitted apart", fitted_apart(halves, taps_alone(wake), joined), truth))


if __name__ == "__main__":
    main()
