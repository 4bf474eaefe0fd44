"""Time the regression's fit on the wake, as it is, longer and faster. It needs Linux.

python -m experiments.benchmark_regression DATA [--prototype FILE]
"""

import argparse
import dataclasses
import runpy
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxfusion as jf
from experiments import wake
from experiments.benchmark_methods import alone, command, heading, row

PATCH = 6
"""The prototype blends its experts in patches of so many nodes a side."""


def longer(measured: jf.Measurements, repeats: int = 10) -> jf.Measurements:
    """The record over again with fresh noise, which serves for cost only."""
    random, duration = np.random.default_rng(0), np.ptp(measured.snapshot_times)

    def times(once: np.ndarray) -> np.ndarray:
        return (once[:-1] + duration * np.arange(repeats)[:, None]).ravel()

    def values(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        tiled = {name: np.concatenate([x[:-1]] * repeats) for name, x in arrays.items()}
        for x in tiled.values():
            x += 0.02 * x.std() * random.standard_normal(x.shape, np.float32)
        return tiled

    return dataclasses.replace(
        measured,
        snapshots=values(measured.snapshots),
        snapshot_times=times(measured.snapshot_times),
        probes=values(measured.probes),
        probe_times=times(measured.probe_times),
        signals=values(measured.signals),
        signal_times=times(measured.signal_times),
    )


RECORDS = {
    "wires and taps": lambda measured: measured,
    "ten times the snapshots": longer,
    "taps alone": wake.taps,
    "taps at 40 times the rate": wake.fast_taps,
}


def write(label: str, source: Path, path: Path) -> None:
    jf.save(RECORDS[label](jf.load(source)), path, overwrite=True)


def fit_seconds(path: Path) -> float:
    measured, fit, start = jf.load(path), jf.fit, time.perf_counter()
    fit(measured, "regression", times=measured.snapshot_times)
    return time.perf_counter() - start


def prototype_seconds(script: Path, source: Path) -> float:
    sys.path.insert(0, str(script.parent))
    blend, measured = runpy.run_path(str(script))["Blend"], jf.load(source)
    snapshots = np.stack(list(measured.snapshots.values()), 1)
    sensors = np.hstack([measured.probes["u"], measured.signals["p"]])
    at = np.searchsorted(measured.probe_times, measured.snapshot_times - 1e-6)
    _, y, x = np.indices(snapshots.shape[1:]) // PATCH
    start = time.perf_counter()
    blend(snapshots.reshape(len(at), -1), sensors, at, (y * (x.max() + 1) + x).ravel())
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="the folder that holds wake.h5")
    parser.add_argument("--prototype", type=Path, metavar="FILE", help="history_regression.py")
    options = parser.parse_args()
    source = options.data / "wake.h5"
    if options.prototype:
        seconds = alone(prototype_seconds, options.prototype, source)
        print(f"The prototype's fit takes {seconds:.1f} s.")
    with tempfile.TemporaryDirectory() as folder:
        path, model, out = (Path(folder, f"{name}.h5") for name in ("record", "model", "fused"))
        used = command("fuse", source, out, "--window", "600:960", "--save-model", model)
        print(
            f"`jaxfusion fuse --window 600:960` takes {used.seconds:.1f} s and "
            f"{used.gigabytes:.2f} GB, and its model {model.stat().st_size / 1e6:.0f} MB."
        )
        heading("record", "`jf.fit`, s", "`jaxfusion fit`, s", "its memory, GB")
        for label in RECORDS:
            alone(write, label, source, path)
            used = command("fit", model, path, "--method", "regression")
            row(
                label,
                f"{alone(fit_seconds, path):.1f}",
                f"{used.seconds:.1f}",
                f"{used.gigabytes:.2f}",
            )


if __name__ == "__main__":
    main()
