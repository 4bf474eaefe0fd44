"""Time `jaxfusion import` on text frames against a loop of numpy.loadtxt, and weigh its memory.

The command's time covers parsing, checking, writing the file and its summary. The loop only parses.
Neither includes starting Python.
"""

import argparse
import contextlib
import io
import json
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import jaxfusion as jf
from jaxfusion.cli import main as jaxfusion

DISTINCT = 8
"""How many different frames are written, in turn. Formatting one takes longer than reading it."""


def write_frames(folder: Path, count: int, columns: int, rows: int, form: str) -> list[str]:
    x, y = np.meshgrid(0.62105 * np.arange(columns) - 14.9635, 32.4113 - 0.62105 * np.arange(rows))
    random, texts = np.random.default_rng(0), []
    for _ in range(DISTINCT):
        table = np.c_[x.ravel(), y.ravel(), random.normal(size=(x.size, 2))]
        np.savetxt(text := io.StringIO(), table, form, "\t", header="x\ty\tu\tv")
        texts.append(text.getvalue())
    files = [folder / f"B{number:05}.txt" for number in range(count)]
    for number, file in enumerate(files):
        file.write_text(texts[number % DISTINCT])
    return list(map(str, files))


def timed(step: Callable[[], Any]) -> dict[str, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    step()
    return {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}


def compare(files: Sequence[str], out: Path, repeats: int) -> dict[str, Any]:
    def run_import() -> None:
        options = ["--snapshot-rate", "10", "--overwrite", "--snapshots", *files]
        with contextlib.redirect_stdout(io.StringIO()):
            if jaxfusion(["import", str(out), *options]):
                raise SystemExit("the import failed")

    def run_loadtxt() -> None:
        for file in files:
            np.loadtxt(file)

    runs = [(timed(run_import), timed(run_loadtxt)) for _ in range(repeats)]
    ours, theirs = (
        min(side, key=lambda run: run["cpu_seconds"]) for side in zip(*runs, strict=True)
    )
    tracemalloc.start()
    run_import()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    x, y, u, _ = np.loadtxt(files[-1]).T
    imported = jf.load(out, lazy=True).snapshots["u"][-1].ravel()
    return {
        "frames": len(files),
        "vectors": len(u),
        "jaxfusion": ours,
        "loadtxt": theirs,
        "speedup": theirs["seconds"] / ours["seconds"],
        "cpu_speedup": theirs["cpu_seconds"] / ours["cpu_seconds"],
        "largest_difference": float(abs(imported - u[np.lexsort((y, x))]).max()),
        "peak_allocated_bytes": peak,
        "frame_text_bytes": Path(files[0]).stat().st_size,
        "output_bytes": out.stat().st_size,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=2000)
    parser.add_argument("--grid", type=int, nargs=2, default=(100, 70), metavar=("NX", "NY"))
    parser.add_argument("--format", default="%.6g", help="how the numbers are written")
    parser.add_argument("--repeats", type=int, default=3, help="the best of these is reported")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        files = write_frames(folder, options.frames, *options.grid, options.format)
        print(json.dumps(compare(files, folder / "measured.h5", options.repeats), indent=2))


if __name__ == "__main__":
    main()
