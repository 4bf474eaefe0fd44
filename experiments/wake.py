"""Score a method with a few sensors and independent snapshots, beside its peers.

It prints tables in Markdown. No setting changes between the rows.
"""

import argparse
import dataclasses
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import scipy.signal

import jaxfusion as jf
from experiments.peers import delayed_lse, extended_pod

Case = tuple[jf.Measurements, jf.Field]
REALISATIONS = 2
HIGHEST_FREQUENCY = 1.0


def wake(folder: Path | None) -> Case:
    paths = jf.sample_path("wake"), jf.sample_path("wake_truth")
    measured, truth = (folder / "wake.h5", folder / "wake_truth.h5") if folder else paths
    return jf.load(measured), jf.load(truth)


def wires(measured: jf.Measurements) -> jf.Measurements:
    return dataclasses.replace(measured, signals=None)


def taps(measured: jf.Measurements) -> jf.Measurements:
    return dataclasses.replace(measured, probes=None, probe_times=(), probe_names=())


def fast_taps(measured: jf.Measurements, factor: int = 40) -> jf.Measurements:
    """The taps alone at a higher rate, with white noise of a fifth of their rms."""
    times, slow = measured.signal_times, measured.signals["p"]
    count = factor * (len(times) - 1) + 1
    fast, random = np.empty((count, slow.shape[1]), np.float32), np.random.default_rng(0)
    for channel, values in enumerate(slow.T):
        smooth = scipy.signal.resample_poly(values, factor, 1, padtype="mean")[:count]
        fast[:, channel] = smooth + 0.2 * values.std() * random.standard_normal(count)
    fast_times = np.linspace(times[0], times[-1], count)
    return dataclasses.replace(taps(measured), signals={"p": fast}, signal_times=fast_times)


def few_snapshots(measured: jf.Measurements, count: int = 100) -> jf.Measurements:
    """Evenly spread snapshots, over the whole record."""
    step = len(measured.snapshot_times) // count
    kept = slice(0, count * step, step)
    snapshots = {name: values[kept] for name, values in measured.snapshots.items()}
    return dataclasses.replace(
        measured, snapshots=snapshots, snapshot_times=measured.snapshot_times[kept]
    )


def with_noise(measured: jf.Measurements) -> jf.Measurements:
    noise = np.random.default_rng(0).standard_normal((len(measured.signal_times), 10), np.float32)
    return dataclasses.replace(measured, signals={**measured.signals, "noise": noise})


WAKE_ROWS: dict[str, tuple[str, Callable[[jf.Measurements], jf.Measurements]]] = {
    "wires": ("5 wires", wires),
    "taps": ("12 taps", taps),
    "both": ("wires and taps", lambda measured: measured),
    "fast": ("taps at 40 times the rate, with noise", fast_taps),
    "few": ("wires and taps, 100 snapshots", few_snapshots),
    "noise": ("wires and taps, and 10 signals of noise", with_noise),
}
PARTS = [*WAKE_ROWS, "bar", "jet", "realisation"]


def stacked(values: dict[str, np.ndarray], names: Sequence[str]) -> np.ndarray:
    return np.stack([values[name] for name in names], dtype=np.float64)


def print_rows(label: str, case: Case, method: str, groups: Sequence[Sequence[str]]) -> None:
    """A row for each group of variables, whose NRMSE is about the mean of the truth."""
    measured, truth = case
    fused = jf.fuse(measured, method, times=truth.times)
    peers = [peer(measured, truth.times).values for peer in (extended_pod, delayed_lse)]
    for names in groups:
        true = stacked(truth.values, names)
        errors = [stacked(values, names) - true for values in (*peers, fused.mean)]
        flow = np.isfinite(true)  # A body is NaN.
        energy = true.var(1)[flow[:, 0]].mean()
        scores = " | ".join(f"{np.sqrt(np.mean(e[flow] ** 2) / energy):.3f}" for e in errors)
        inside = np.mean((abs(errors[-1]) <= 1.96 * stacked(fused.std, names))[flow])
        print(f"| {label} | {', '.join(names)} | {scores} | {inside:.1%} |", flush=True)


def print_realisations(measured: jf.Measurements, truth: jf.Field, method: str) -> None:
    """Compare the statistics of the mean, and of each of some realisations, with the truth's."""
    model = jf.fit(jf.clean(measured)[0], method, times=truth.times)
    fused = jf.fuse(measured, model, times=truth.times)
    true, mean, std = (stacked(x, "uv") for x in (truth.values, fused.mean, fused.std))

    def spectra(field: np.ndarray) -> np.ndarray:
        rate = 1 / np.diff(truth.times).mean()
        frequencies, density = scipy.signal.welch(field, rate, nperseg=128, axis=1)
        return density[:, (frequencies > 0) & (frequencies <= HIGHEST_FREQUENCY)].mean((2, 3))

    def stresses(field: np.ndarray) -> np.ndarray:
        u, v = field - field.mean(1, keepdims=True)
        return np.stack([(u * u).mean(0), (v * v).mean(0), (u * v).mean(0)]).reshape(3, -1)

    true_spectra, true_stresses = spectra(true), stresses(true)

    def print_row(label: str, field: np.ndarray) -> None:
        found, sizes = stresses(field), np.linalg.norm(true_stresses, axis=1)
        cells = [
            ", ".join(f"{x:.2f}" for x in np.linalg.norm(maps, axis=1) / sizes)
            for maps in (found, found - true_stresses)
        ]
        ratios = spectra(field) / true_spectra
        spread = np.sqrt(np.mean((field - mean) ** 2) / np.mean(std**2))
        cells += [f"{ratios.min():.2f} to {ratios.max():.2f}", f"{spread:.2f}"]
        print(f"| {label} | {' | '.join(cells)} |", flush=True)

    print("\n| over the truth's | u′u′, v′v′, u′v′ | their errors | spectra | spread |")
    print("|---|---|---|---|--:|")
    print_row("the mean", mean)
    for seed in range(REALISATIONS):
        drawn = jf.fuse(measured, model, times=truth.times, sample=seed)
        print_row(f"realisation {seed}", stacked(drawn.mean, "uv"))


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "data",
        nargs="?",
        type=Path,
        help="the folder of the wake, the bar and the jet (default: the packaged wake alone)",
    )
    parser.add_argument("--method", default="auto", help="default: auto")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS, metavar="PART")
    options = parser.parse_args(arguments)
    warnings.simplefilter("ignore", jf.FusionWarning)
    measured, truth = wake(options.data)

    if set(options.only) - {"realisation"}:
        print(
            f"| data | of | extended POD | delayed LSE | `{options.method}` | in its 95% interval |"
        )
        print("|---|---|---|---|---|---|")
    for part, (label, change) in WAKE_ROWS.items():
        if part in options.only:
            print_rows(f"wake: {label}", (change(measured), truth), options.method, ["uv"])
    if "bar" in options.only and options.data:
        bar = jf.load(options.data / "bar.h5"), jf.load(options.data / "bar_truth.h5")
        print_rows("bar: wires and taps", bar, options.method, ["uv"])
    if "jet" in options.only and options.data:
        jet = jf.load(options.data / "jet.h5")
        print_rows("jet (8, 6)", (jf.subsample(jet, 8, 6), jet), options.method, "uv")
    if "realisation" in options.only:
        print_realisations(wires(measured), truth, options.method)


if __name__ == "__main__":
    main()
