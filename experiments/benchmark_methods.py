"""Time the methods on the paper's case 6, each beside its peer in one run. It needs Linux.

python -m experiments.benchmark_methods DATA [--parts commands] [--methods kriging]
"""

import argparse
import dataclasses
import math
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import scipy.ndimage

import jaxfusion as jf

RATIO = 10
OUTER_ROWS = {"y": (0.25, 1.75)}
BASELINE = Path(__file__).with_name("scipy_baseline.py")


@dataclasses.dataclass(frozen=True)
class Bench:
    """The true field, a folder to work in, and the command line's choices."""

    field: Path
    folder: Path
    methods: list[str]
    repeats: int
    script: Path | None

    @property
    def measured(self) -> Path:
        return self.folder / "measured.h5"

    def model(self, method: str) -> jf.Model:
        """The one that its command saved, or else a new fit."""
        if (saved := self.folder / f"{method}.h5").exists():
            return jf.load(saved).prepare()
        return jf.fit(jf.load(self.measured), method, homogeneous="z")

    def best(self, step: Callable[[], Any]) -> float:
        """The least time of some calls, after one that compiles."""
        seconds = []
        for _ in range(1 + self.repeats):
            start = time.perf_counter()
            jax.block_until_ready(step())
            seconds.append(time.perf_counter() - start)
        return min(seconds[1:])


class Usage(NamedTuple):
    seconds: float
    cpu_seconds: float
    gigabytes: float


def command(*arguments: Any) -> Usage:
    """Run a whole `jaxfusion` command, with no compilation cache."""
    words = [sys.executable, "-m", "jaxfusion", *map(str, arguments), "--overwrite"]
    variables = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen(words, env=variables, stdout=log, stderr=log)
        _, process.returncode, used = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if process.returncode:
            log.seek(0)
            raise SystemExit(log.read())
    return Usage(seconds, used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e9)


def alone(task: Callable[..., Any], *arguments: Any) -> Any:
    """Work in another process. A command's peak memory starts from this one's, which stays low."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(task, *arguments).result()


def row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(first: str, *others: str) -> None:
    print()
    row(first, *others)
    row("---", *["--:"] * len(others))


def scipy_seconds(bench: Bench) -> float:
    """The time that the script prints last, which is that of its `fuse` alone."""
    words = [bench.script, bench.field, RATIO, RATIO] if bench.script else [BASELINE, bench.field]
    printed = subprocess.check_output([sys.executable, *map(str, words)], text=True)
    return float(re.findall(r"([\d.]+) s\b", printed)[-1])


def nrmse(result: Path, field: Path) -> float:
    flows = (jf.load(path, lazy=True) for path in (result, field))
    return jf.score(*flows, region=OUTER_ROWS, homogeneous="z")["u"].nrmse


def commands(bench: Bench) -> None:
    """`jaxfusion fuse` from file to file, with each method's own default for cleaning."""
    peer, out = min(scipy_seconds(bench) for _ in range(bench.repeats)), bench.folder / "fused.h5"
    print(f"\nThe SciPy script's fuse takes {peer:.2f} s.")
    heading("method", "time, s", "over SciPy's", "CPU time, s", "memory, GB", "model, MB", "NRMSE")
    for method in bench.methods:
        model = bench.folder / f"{method}.h5"
        options = "--method", method, "--homogeneous", "z", "--save-model", model
        used = min(command("fuse", bench.measured, out, *options) for _ in range(bench.repeats))
        row(
            f"`{method}`",
            *(f"{x:.1f}" for x in (used.seconds, used.seconds / peer, used.cpu_seconds)),
            *(f"{x:.2f}" for x in (used.gigabytes, model.stat().st_size / 1e6)),
            f"{alone(nrmse, out, bench.field):.4f}",
        )


def product_flops(jaxpr: Any) -> float:
    """The operations of all the matrix products in a traced function, loops included."""
    total = 0.0
    for step in jaxpr.eqns:
        if step.primitive.name == "dot_general":
            (summed, _), _ = step.params["dimension_numbers"]
            depth = math.prod(step.invars[0].aval.shape[axis] for axis in summed)
            total += 2 * depth * step.outvars[0].aval.size
        for inner in jax.extend.core.jaxprs_in_params(step.params):
            total += step.params.get("length", 1) * product_flops(inner)
    return total


def apply_row(bench: Bench, method: str) -> None:
    measured, model = jf.load(bench.measured), bench.model(method)
    data = jax.device_put((measured.snapshots, measured.probes))
    seconds = bench.best(lambda: model(*data))
    output = jnp.ones((len(measured.probe_times), *map(len, measured.axes)))
    plus_one, rates = jax.jit(lambda z: z + 1), ["–", "–"]
    if method == "kriging":
        square = jnp.ones((3000, 3000))
        peak = 2 * 3000**3 / bench.best(lambda: jnp.dot(square, square, precision="highest"))
        traced = jax.make_jaxpr(lambda model, data: model(*data))(model, data)
        rate = product_flops(traced.jaxpr) / seconds
        rates = [f"{rate / 1e9:.0f}", f"{rate / peak:.0%}"]
    over_a_pass = seconds / bench.best(lambda: plus_one(output))
    row(f"`{method}`", f"{seconds:.2f}", f"{over_a_pass:.1f}", *rates)


def apply(bench: Bench) -> None:
    """A compiled model on the whole record, in one piece."""
    heading("method", "apply, s", "over z + 1", "GFLOP/s", "of a float32 matrix product's")
    for method in (name for name in bench.methods if name in ("diagonal", "kriging")):
        alone(apply_row, bench, method)


def realisation_row(bench: Bench, method: str) -> None:
    measured, model = jf.load(bench.measured), bench.model(method)
    mean = bench.best(lambda: jf.fuse(measured, model, clean=False))
    draw = bench.best(lambda: jf.fuse(measured, model, clean=False, sample=0))
    row(f"`{method}`", f"{mean:.1f}", f"{draw:.1f}", f"{draw / mean:.1f}")


def realisation(bench: Bench) -> None:
    """`jf.fuse` with a fitted and compiled model, with and without `sample`."""
    heading("method", "mean and error bar, s", "a realisation, s", "over the mean's")
    for method in (name for name in bench.methods if name in ("kriging", "auto")):
        alone(realisation_row, bench, method)


def write_synthetic(path: Path, time_ratio: int) -> None:
    noise = np.random.default_rng(0).standard_normal((60_001, 32, 32), np.float32)
    flow = scipy.ndimage.gaussian_filter(noise, (5, 3, 3), mode="wrap")
    truth = jf.Field({"u": flow}, np.arange(len(flow)), {"y": np.arange(32), "z": np.arange(32)})
    jf.save(jf.subsample(truth, 8, time_ratio), path)


def ratio(bench: Bench) -> None:
    """Kriging on a synthetic record of 60,001 × 32 × 32, at a low and a high time ratio."""
    heading("probe samples to a snapshot", "time, s", "memory, GB")
    for time_ratio in (10, 1000):
        alone(write_synthetic, path := bench.folder / f"ratio{time_ratio}.h5", time_ratio)
        used = command("fuse", path, bench.folder / "fused.h5", "--method", "kriging")
        row(time_ratio, f"{used.seconds:.0f}", f"{used.gigabytes:.2f}")


def main() -> None:
    parts = {part.__name__: part for part in (commands, apply, realisation, ratio)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="the folder that holds channel_cross.h5")
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument(
        "--methods",
        nargs="+",
        choices=jf.METHODS,
        default=["diagonal", "structured", "kriging", "auto"],
    )
    parser.add_argument("--repeats", type=int, default=2, help="each time is the least of so many")
    parser.add_argument(
        "--scipy-script",
        type=Path,
        help="a peer in place of scipy_baseline.py. It is run as SCRIPT FIELD.h5 10 10, and must "
        "print its time last, as in '2.7 s'",
    )
    options = parser.parse_args()
    field = options.data / "channel_cross.h5"
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(field, Path(folder), options.methods, options.repeats, options.scipy_script)
        command("subsample", field, bench.measured, "--space", RATIO, "--time", RATIO)
        for part in options.parts:
            parts[part](bench)


if __name__ == "__main__":
    main()
