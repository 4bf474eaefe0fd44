"""Time the methods on the paper's case 6, in memory, each beside its peer in one run.

Each method runs in a process of its own, whose peak memory is read from /proc, so it needs Linux.
"""

import argparse
import math
import multiprocessing
import os
import re
import runpy
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import scipy.ndimage

import jaxfusion as jf

RATIO = 10


def timed(step: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(step())
    return result, time.perf_counter() - start


def best(step: Callable[[], Any], repeats: int) -> float:
    return min(timed(step)[1] for _ in range(repeats))


def peak_gigabytes() -> float:
    return int(re.findall(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9


def alone(task: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(task, *arguments).result()


def scipy_seconds(script_path: Path, field: Path) -> float:
    script = runpy.run_path(str(script_path))
    truth, y = script["load"](field)
    rows, columns = script["probe_indices"](*truth.shape[1:], RATIO)
    data = truth[::RATIO].copy(), truth[:, rows][:, :, columns]
    return best(lambda: script["fuse"](*data, y, rows, columns, RATIO, RATIO), 3)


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


def block_figures(path: Path, method: str) -> tuple[float, float]:
    """The time and the peak memory of a first `fuse`, which compiles, and goes block by block."""
    measured = jf.load(path)
    seconds = timed(lambda: jf.fuse(measured, method, homogeneous="z", clean=False))[1]
    return seconds, peak_gigabytes()


def method_figures(path: Path, method: str) -> dict[str, float]:
    """Fit, and apply in one piece. The first calls compile, so a quick fit is timed again."""
    measured = jf.load(path)
    data = jax.device_put((measured.snapshots, measured.probes))
    model, first_fit = timed(lambda: jf.fit(measured, method, homogeneous="z"))
    first_apply = timed(lambda: model(*data))[1]
    found = {"first": first_fit + first_apply, "peak": peak_gigabytes(), "fit": first_fit}
    if first_fit < 5:
        found["fit"] = best(lambda: jf.fit(measured, method, homogeneous="z"), 5)
    found["apply"] = best(lambda: model(*data), 9 if first_apply < 2 else 2)

    output = jnp.ones((len(measured.probe_times), *map(len, measured.axes)))
    plus_one = jax.jit(lambda z: z + 1)
    found["z + 1"] = best(lambda: plus_one(output), 9)
    if method == "kriging":
        square = jnp.ones((3000, 3000))
        product = jax.jit(lambda a: jnp.dot(a, a, precision="highest"))
        found["peak rate"] = 2 * 3000**3 / best(lambda: product(square), 6)
        traced = jax.make_jaxpr(lambda model, data: model(*data))(model, data)
        found["rate"] = product_flops(traced.jaxpr) / found["apply"]
    return found


def ratio_figures(folder: Path, ratio: int) -> tuple[float, float]:
    """The model's size and the peak memory, for kriging from file to file."""
    model = folder / f"model{ratio}.h5"
    measured = jf.load(folder / f"ratio{ratio}.h5", lazy=True)
    jf.fuse_to_file(measured, folder / "fused.h5", save_model=model, overwrite=True)
    return model.stat().st_size / 1e6, peak_gigabytes()


def high_ratio(folder: Path) -> None:
    noise = np.random.default_rng(0).standard_normal((60_001, 32, 32), np.float32)
    flow = scipy.ndimage.gaussian_filter(noise, (5, 3, 3), mode="wrap")
    truth = jf.Field({"u": flow}, np.arange(len(flow)), {"y": np.arange(32), "z": np.arange(32)})
    print("\n| time ratio | kriging model, MB | peak, GB |\n|---|---|---|")
    for ratio in (10, 1000):
        jf.save(jf.subsample(truth, 8, ratio), folder / f"ratio{ratio}.h5")
        print(
            "| {} | {:.0f} | {:.2f} |".format(ratio, *alone(ratio_figures, folder, ratio)),
            flush=True,
        )


def command_seconds(folder: Path, *arguments: Any) -> list[float]:
    """With an empty compilation cache, and then with a full one."""
    command = [sys.executable, "-m", "jaxfusion", *map(str, arguments), "--overwrite"]
    variables = os.environ | {"XDG_CACHE_HOME": tempfile.mkdtemp(dir=folder)}
    return [
        timed(lambda: subprocess.run(command, env=variables, check=True, capture_output=True))[1]
        for _ in range(2)
    ]


def compare(field: Path, script: Path | None, methods: list[str], folder: Path) -> None:
    path = folder / "measured.h5"
    jf.save(jf.subsample(jf.load(field, lazy=True), RATIO, RATIO), path)
    peer = alone(scipy_seconds, script, field) if script else math.nan
    print(f"The SciPy script's fuse: {peer:.2f} s\n")
    print("| method | by blocks, s | over SciPy | peak, GB |\n|---|---|---|---|")
    for method in methods:
        seconds, peak = alone(block_figures, path, method)
        print(f"| {method} | {seconds:.1f} | {seconds / peer:.3g} | {peak:.2f} |", flush=True)
    print(
        "\n| method | first run, s | fit, s | apply, s | over SciPy | apply over z + 1 | peak, GB |"
    )
    print("|---|---|---|---|---|---|---|")
    notes = []
    for method in methods:
        found = alone(method_figures, path, method)
        print(
            f"| {method} | {found['first']:.2f} | {found['fit']:.2f} | {found['apply']:.2f} "
            f"| {(found['fit'] + found['apply']) / peer:.3g} "
            f"| {found['apply'] / found['z + 1']:.2f} | {found['peak']:.2f} |",
            flush=True,
        )
        if "rate" in found:
            notes.append(
                f"kriging's apply: {found['rate'] / 1e9:.0f} GFLOP/s, which is "
                f"{found['rate'] / found['peak rate']:.0%} of {found['peak rate'] / 1e9:.0f}"
            )
    print("", *notes, sep="\n")
    print("\n| command | first run, s | second run, s |\n|---|---|---|")
    fuse = ["fuse", path, folder / "out.h5", "--method", "diagonal", "--homogeneous", "z"]
    for label, arguments in (("fuse --method diagonal", fuse), ("demo", ["demo", "--out", folder])):
        print(
            "| {} | {:.1f} | {:.1f} |".format(label, *command_seconds(folder, *arguments)),
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds channel_cross.h5")
    parser.add_argument("--scipy-script", type=Path, help="scipy_fusion.py, the peer")
    parser.add_argument(
        "--methods", nargs="+", choices=jf.METHODS, default=["diagonal", "structured", "kriging"]
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        compare(
            options.data / "channel_cross.h5", options.scipy_script, options.methods, Path(folder)
        )
        if "kriging" in options.methods:
            high_ratio(Path(folder))


if __name__ == "__main__":
    main()
