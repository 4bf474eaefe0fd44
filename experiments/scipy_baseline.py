"""The paper's diagonal fusion in plain NumPy and SciPy, all in memory: the benchmarks' peer.

It shares no code with jaxfusion. Arrays are (t, y, z), where z is periodic, evenly spaced and
homogeneous, as in the paper's channel (Nguyen, Laval and Chainais, arXiv 1506.02511).

    python -m experiments.scipy_baseline [FIELD.h5] [--space N] [--time N]
"""

import argparse
import time
from pathlib import Path

import h5py
import numpy as np
from scipy.interpolate import CubicSpline

SAMPLE = Path(__file__).parents[1] / "jaxfusion" / "data" / "channel_sample.h5"


def read_fluctuation(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return u less its mean profile, in float32, and y."""
    with h5py.File(path) as file:
        stored, y = file["u"], file["y"][:]
        u = stored[:].astype(np.float32) * np.float32(stored.attrs.get("scale_factor", 1))
    u -= u.mean((0, 2), np.float64, keepdims=True).astype(np.float32)
    return u, y


def rake_rows(count: int, ratio: int) -> np.ndarray:
    """The rows of y that hold probes, as `jaxfusion subsample` chooses them."""
    spare = (count - 1) % ratio
    return np.arange(spare // 2, count, ratio)


def measure(u: np.ndarray, space_ratio: int, time_ratio: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the snapshots (snapshot, y, z) and the probes (t, row, column) of a field."""
    rows = rake_rows(u.shape[1], space_ratio)
    return u[::time_ratio].copy(), u[:, rows, ::space_ratio]


def fuse(
    snapshots: np.ndarray, probes: np.ndarray, y: np.ndarray, space_ratio: int, time_ratio: int
) -> np.ndarray:
    """Return the weighted mean (t, y, z) of a spline in time and a spline in space."""
    instants, width = np.arange(len(probes)), snapshots.shape[2]
    heights = y[rake_rows(len(y), space_ratio)]

    def time_spline(frames: np.ndarray) -> np.ndarray:
        return CubicSpline(instants[::time_ratio], frames)(instants).astype(np.float32)

    knots = [*range(0, width, space_ratio), width]
    wrapped = np.take(probes, range(len(knots)), axis=2, mode="wrap")
    rows = CubicSpline(knots, wrapped, axis=2, bc_type="periodic")(range(width))
    b = CubicSpline(heights, rows, axis=1)(y).astype(np.float32)
    a = time_spline(snapshots)

    # The snapshots show the error of b, which is alike at like places between two columns.
    space_variance = np.mean((b[::time_ratio] - snapshots) ** 2, axis=0)
    for first in range(space_ratio):
        alike = space_variance[:, first::space_ratio]
        alike[:] = alike.mean(axis=1, keepdims=True)

    # The probes show the error of a, which is alike at like phases between two snapshots.
    last = (len(snapshots) - 1) * time_ratio
    squares = (time_spline(probes[::time_ratio]) - probes)[:last] ** 2
    for phase in range(time_ratio):
        at_rows = squares[phase::time_ratio].mean(axis=(0, 2))
        time_variance = np.interp(y, heights, at_rows)[:, None]
        weight = (time_variance / (time_variance + space_variance + 1e-30)).astype(np.float32)
        a[phase::time_ratio] += weight * (b[phase::time_ratio] - a[phase::time_ratio])
    return a


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("field", nargs="?", type=Path, default=SAMPLE, help="default: the sample")
    parser.add_argument("--space", type=int, default=10, metavar="N", help="nodes to a probe")
    parser.add_argument("--time", type=int, default=10, metavar="N", help="instants to a snapshot")
    options = parser.parse_args()
    u, y = read_fluctuation(options.field)
    data = measure(u, options.space, options.time)
    start = time.perf_counter()
    fused = fuse(*data, y, options.space, options.time)
    seconds = time.perf_counter() - start
    # A cubic is of no use past its last knot.
    rows = rake_rows(len(y), options.space)
    inside = np.s_[: (len(data[0]) - 1) * options.time + 1, rows[0] : rows[-1] + 1]
    squares = [np.sum(part[inside] ** 2, dtype=np.float64) for part in (fused - u, u)]
    print(f"NRMSE {np.sqrt(np.divide(*squares)):.4f} within the rake, in {seconds:.2f} s")


if __name__ == "__main__":
    main()
