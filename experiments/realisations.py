"""Compare realisations of the channel with the truth, and test the error bar where it is active.

python -m experiments.realisations DATA [--parts statistics] [--figure FOLDER]
"""

import argparse
from collections.abc import Mapping
from pathlib import Path

import matplotlib
import numpy as np
import scipy.ndimage
import scipy.signal

import jaxfusion as jf
from experiments.paper.drawing import JOURNAL, new_figure, save_figure

RATIO, INTERVAL_RATIOS = 10, (10, 8)
BANDS = np.array([0, 1 / 16, 1 / 8, 1 / 4, 1 / 2, 1]) / 2
"""Their edges, in cycles a sample."""
SEGMENT = 256


def spectrum(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies in cycles a sample and the mean density, in time (axis 0) or along z (axis 2)."""
    values = values - values.mean((0, 2), keepdims=True)
    if axis == 0:
        frequencies, density = scipy.signal.welch(values, nperseg=SEGMENT, detrend=False, axis=0)
        return frequencies[1:], density.mean((1, 2))[1:]
    frequencies, density = scipy.signal.periodogram(values, detrend=False, axis=2)
    return frequencies[1:], density.mean((0, 1))[1:]


def statistics(values: np.ndarray) -> list[np.ndarray]:
    """The energy in each band in time and along z, and the variance of each first difference."""
    bands = [
        np.bincount(np.searchsorted(BANDS, frequencies) - 1, density)
        for frequencies, density in (spectrum(values, axis) for axis in (0, 2))
    ]
    values = values - values.mean((0, 2), keepdims=True)
    return [*bands, np.array([np.diff(values, axis=axis).var(dtype=float) for axis in range(3)])]


def report_statistics(data: Path, folder: Path | None) -> None:
    print("| over the truth's | in time | along z | differences in t, y, z | spread |")
    print("|---|---|---|---|--:|")
    for label in ("cross", "stereo"):
        truth = jf.load(data / f"channel_{label}.h5")
        y, measured = truth.axes[0].coordinates, jf.subsample(truth, RATIO, RATIO)
        outer = np.s_[:, (y >= 0.25) & (y <= 1.75)]
        model = jf.fit(jf.clean(measured)[0], homogeneous="z")
        fused, drawn = (jf.fuse(measured, model, sample=seed) for seed in (None, 0))
        for name in truth.values:
            true, mean, std, draw = (
                arrays[name][outer] for arrays in (truth.values, fused.mean, fused.std, drawn.mean)
            )
            expected = statistics(true)
            for kind, values in (("mean", mean), ("realisation", draw)):
                cells = [
                    ", ".join(f"{ratio:.2f}" for ratio in ours / theirs)
                    for ours, theirs in zip(statistics(values), expected, strict=True)
                ]
                spread = np.sqrt(np.square(values - mean).mean() / np.square(std).mean())
                print(
                    f"| {label}, {name}: {kind} | {' | '.join(cells)} | {spread:.2f} |", flush=True
                )
        if folder and label == "cross":
            paper = jf.fuse(measured, "diagonal", homogeneous="z").mean["u"][outer]
            flows = {"Truth": true, "The paper's fusion": paper, "Mean": mean, "Realisation": draw}
            draw_spectra(flows, truth, folder)


def draw_spectra(flows: Mapping[str, np.ndarray], truth: jf.Field, folder: Path) -> None:
    steps = np.diff(truth.times).mean(), np.diff(truth.axes[1].coordinates).mean()
    styles = ("black", "-"), ("C1", "-"), ("C0", "-"), ("C3", "--")
    with matplotlib.rc_context(JOURNAL):
        figure = new_figure(3.1)
        titles = "Frequency", "Wavenumber along $z$, in cycles"
        for panel, axis, step, title in zip(
            figure.subplots(1, 2), (0, 2), steps, titles, strict=True
        ):
            for (label, values), (colour, line) in zip(flows.items(), styles, strict=True):
                frequencies, density = spectrum(values, axis)
                name = None if axis else label
                panel.loglog(frequencies / step, density * step, line, color=colour, label=name)
            panel.axvline(0.5 / RATIO / step, color="0.6", linestyle=":", linewidth=0.8)
            panel.set(xlabel=title, ylabel="Spectral density of $u$", xmargin=0)
        figure.legend(loc="outside lower center", ncols=len(flows))
        save_figure(figure, folder, "realisation_spectra")


def activity(values: np.ndarray) -> np.ndarray:
    """The local energy of what a box of 5 nodes and instants removes, over its mean in that row."""
    values = values - values.mean((0, 2), keepdims=True)
    modes = "nearest", "nearest", "wrap"
    small = values - scipy.ndimage.uniform_filter(values, 5, mode=modes)
    energy = scipy.ndimage.uniform_filter(small**2, 5, mode=modes)
    return energy / energy.mean((0, 2), keepdims=True)


def report_intervals(data: Path) -> None:
    truth = jf.load(data / "channel_stereo.h5")
    print("\n| ratios | of | all points | the calmest fifth | the most active | the truth's |")
    print("|--:|---|--:|--:|--:|--:|")
    for ratio in INTERVAL_RATIOS:
        fused = jf.fuse(jf.subsample(truth, ratio, ratio), homogeneous="z")
        for name, true in truth.values.items():
            inside = abs(fused.mean[name] - true) <= 1.96 * fused.std[name]
            level, true_level = activity(fused.mean[name]), activity(true)
            low, high = np.quantile(level, [0.2, 0.8])
            parts = ..., level < low, level > high, true_level > np.quantile(true_level, 0.8)
            shares = " | ".join(f"{inside[part].mean():.1%}" for part in parts)
            print(f"| {ratio} | {name} | {shares} |", flush=True)


def main() -> None:
    parts = "statistics", "intervals"
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="the folder of channel_cross.h5 and the stereo one")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--figure", type=Path, metavar="FOLDER", help="where to draw the spectra")
    options = parser.parse_args()
    if "statistics" in options.parts:
        report_statistics(options.data, options.figure)
    if "intervals" in options.parts:
        report_intervals(options.data)


if __name__ == "__main__":
    main()
