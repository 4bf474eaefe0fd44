"""Score pressure and its error bar against the truth, or time it beside a plain SciPy script.

    python -m experiments.pressure FOLDER [--rows NAME...] [--figure FILE]
    python -m experiments.pressure FOLDER --benchmark

FOLDER holds `wake.h5` and `bar.h5`, each with its `_truth.h5` and `_pressure.h5`.
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import h5py
import numpy as np
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg

import jaxfusion as jf
from experiments.benchmark_scale import cost_of, jaxfusion, start, table
from experiments.physics import draw, usual_instant

VISCOSITY = {"wake": 1 / 150, "bar": 1 / 500}
ROWS = {
    "wake-truth": "the wake's true velocity",
    "wake": "the wake, fused from wires and taps",
    "wake-physics": "the same, with `--physics`",
    "bar-truth": "the bar's true plane",
    "bar": "the bar, fused from wires and taps",
}
WITH_SCIPY = """
import sys, h5py
from experiments.pressure import plain_pressure
with h5py.File(sys.argv[1]) as source, h5py.File(sys.argv[2], "w") as out:
    out["pressure"] = plain_pressure(*(source[name][:] for name in "uvtyx"), 0.01)
"""


def plain_pressure(
    u: np.ndarray, v: np.ndarray, t: np.ndarray, y: np.ndarray, x: np.ndarray, viscosity: float
) -> np.ndarray:
    """The peer: five-point differences and unweighted least squares, on an even grid in memory."""
    dt, dy, dx = (float(line[1] - line[0]) for line in (t, y, x))

    def slope(values: np.ndarray, step: float, axis: int) -> np.ndarray:
        wide = scipy.ndimage.correlate1d(
            values, np.array([1, -8, 0, 8, -1]) / 12, axis, cval=np.nan, mode="constant"
        )
        return np.where(np.isnan(wide), np.gradient(values, axis=axis, edge_order=2), wide) / step

    def force(part: np.ndarray) -> np.ndarray:
        along_x, along_y = slope(part, dx, 2), slope(part, dy, 1)
        diffusion = np.nan_to_num(slope(along_x, dx, 2) + slope(along_y, dy, 1))
        return viscosity * diffusion - slope(part, dt, 0) - u * along_x - v * along_y

    fx, fy = force(u).reshape(len(t), -1), force(v).reshape(len(t), -1)
    known = np.isfinite(fx + fy).all(0)
    nodes = np.arange(known.size).reshape(len(y), len(x))
    starts, ends, jumps = [], [], []
    for part, step, first, second in (
        (fx, dx, nodes[:, :-1], nodes[:, 1:]),
        (fy, dy, nodes[:-1], nodes[1:]),
    ):
        both = known[first] & known[second]
        starts.append(first[both])
        ends.append(second[both])
        jumps.append(step * (part[:, first[both]] + part[:, second[both]]) / 2)
    pick = scipy.sparse.eye_array(known.size, format="csr")
    differences = (pick[np.hstack(ends)] - pick[np.hstack(starts)])[:, known]
    normal = differences.T @ differences + 1e-9 * scipy.sparse.eye_array(known.sum())
    solved = scipy.sparse.linalg.splu(normal.tocsc()).solve(differences.T @ np.hstack(jumps).T)
    result = np.full(fx.shape, np.nan, u.dtype)
    result[:, known] = (solved - solved.mean(0)).T
    return result.reshape(u.shape)


def without_level(values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    return values[:, nodes] - values[:, nodes].mean(1, keepdims=True)


def pressure_error(found: np.ndarray, exact: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The nodes scored, the error there less each instant's level, and its NRMSE."""
    nodes = np.isfinite(found + exact).all(0)
    error = without_level(found - exact, nodes)
    return (
        nodes,
        error,
        float(np.sqrt(np.mean(error**2) / without_level(exact, nodes).var(0).mean())),
    )


def coverage(error: np.ndarray, std: np.ndarray) -> str:
    return f"{np.mean(abs(error) < 1.96 * std):.1%}"


def scores(folder: Path, rows: Sequence[str], figure: Path | None) -> Iterator[list[str]]:
    shown, axes = {}, []
    for row in rows:
        flow, _, kind = row.partition("-")
        truth, viscosity = jf.load(folder / f"{flow}_truth.h5"), VISCOSITY[flow]
        exact = jf.load(folder / f"{flow}_pressure.h5").values["pressure"]
        grid = truth.times, *(axis.coordinates for axis in truth.axes)
        if kind == "truth":
            velocity, intervals = truth.values, ["", ""]
            found = jf.derive(truth, "pressure", viscosity=viscosity).values["pressure"]
        else:
            result = jf.fuse(
                jf.load(folder / f"{flow}.h5"),
                jf.methods.Physics() if kind == "physics" else "auto",
                window=truth.times[[0, -1]],
                derive=["pressure", "vorticity"],
                viscosity=viscosity,
            )
            velocity, found = result.mean, result.mean["pressure"]
            nodes, error, _ = pressure_error(found, exact)
            missed = velocity["vorticity"] - jf.derive(truth, "vorticity").values["vorticity"]
            intervals = [
                coverage(error, result.std["pressure"][:, nodes]),
                coverage(missed[:, nodes], result.std["vorticity"][:, nodes]),
            ]
            if not kind:
                at = usual_instant(error)
                level = (exact - found)[at, nodes].mean()
                fields = exact[at] - level, found[at], 1.96 * result.std["pressure"][at]
                titles = f"the {flow}: truth", "fused", "half of the 95% interval"
                shown[f"p / ρ, {flow}"] = dict(zip(titles, fields, strict=True))
                axes.append(truth.axes)
        plain = plain_pressure(velocity["u"], velocity["v"], *grid, viscosity)
        errors = (f"{pressure_error(values, exact)[2]:.3f}" for values in (plain, found))
        yield [ROWS[row], *errors, *intervals]
    if figure and shown:
        draw(figure, shown, axes)


def write_cells(path: Path, count: int) -> None:
    """Write a stream of cellular eddies on 200 × 150 nodes. It serves for cost only."""
    t, y, x = (0.05 * np.arange(size) for size in (count, 150, 200))
    with h5py.File(path, "w") as file:
        file["t"], file["y"], file["x"] = t, y, x
        u, v = (file.create_dataset(name, (count, len(y), len(x)), "f4") for name in "uv")
        for number, name in enumerate("tyx"):
            file[name].make_scale(name)
            for part in (u, v):
                part.dims[number].attach_scale(file[name])
        for instant, time in enumerate(t):
            u[instant] = 1 + np.outer(np.cos(y), np.sin(x - time))
            v[instant] = -np.outer(np.sin(y), np.cos(x - time))


def costs(folder: Path) -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as scratch:
        field, out = Path(scratch, "field.h5"), Path(scratch, "out.h5")
        for count in (1000, 3000):
            write_cells(field, count)
            cost = jaxfusion("derive", field, out, "pressure", "--viscosity", 0.01, "--overwrite")
            yield [f"`derive pressure`, {count:,} instants of 200 × 150", *cost.cells()]
            if count == 1000:
                peer = cost_of(start("-c", WITH_SCIPY, field, out))
                yield ["the SciPy script, on the same", *peer.cells()]
        fuse = "fuse", folder / "wake.h5", out, "--window", "600:960", "--overwrite"
        yield ["`fuse` on the wake's window, with the fit", *jaxfusion(*fuse).cells()]
        more = "--derive", "pressure", "--viscosity", VISCOSITY["wake"]
        yield ["the same with `--derive pressure`", *jaxfusion(*fuse, *more).cells()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--figure", type=Path, help="a picture of the pressure to write")
    parser.add_argument("--benchmark", action="store_true")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jf.FusionWarning)
    if options.benchmark:
        table("Time and memory", ["run", "time", "memory"], costs(options.folder))
    else:
        header = [
            "pressure from",
            "SciPy script",
            "jaxfusion",
            "pressure inside",
            "vorticity inside",
        ]
        table("Error", header, scores(options.folder, options.rows, options.figure))


if __name__ == "__main__":
    main()
