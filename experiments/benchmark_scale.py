"""Time long records, the paper's size, two processes and a batch, each beside its peer.

Every command runs as a process of its own, so that its time includes starting Python. Long inputs
repeat `channel_cross.h5`, and serve for cost only. It needs Linux, and 12 GB of scratch disk.
The SciPy script needs 16 GB of memory at the paper's size.
"""

import argparse
import contextlib
import dataclasses
import os
import socket
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import jax
import numpy as np

import jaxfusion as jf
from experiments import scipy_baseline

RATIO = 10
"""In space and in time, as in the paper's case 6."""
REPEATS = 10
REST = 10
"""Seconds. A virtual machine may hand idle memory back to its host, and is slow to get it again.
After a rest, no program gains from the memory that the one before has just freed."""

# A child's peak memory starts at its parent's, so a small process starts each command.
METER = """
import os, subprocess, sys, time
if sys.argv[1]:
    os.sched_setaffinity(0, [int(sys.argv[1])])
start = time.perf_counter()
child = subprocess.Popen(sys.argv[2:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss * 1024)
sys.exit(status != 0)
"""
WITH_SCIPY = """
import sys, h5py
from experiments.scipy_baseline import fuse, rake_rows
with h5py.File(sys.argv[1]) as file:
    snapshots, probes, y = file["snapshots/u"][:], file["probes/u"][:], file["snapshots/y"][:]
ratio = int(sys.argv[3])
rows = rake_rows(len(y), ratio)
mean = snapshots.mean((0, 2), keepdims=True, dtype="f8").astype("f4")
snapshots -= mean
probes = probes.reshape(len(probes), len(rows), -1) - mean[:, rows]
fused = fuse(snapshots, probes, y, ratio, ratio)
fused += mean
with h5py.File(sys.argv[2], "w") as file:
    file["u"] = fused
"""
WITH_H5PY = """
import sys, h5py, numpy as np
count, *grid = map(int, sys.argv[2:])
block = np.ones((200, *grid), "f4")
with h5py.File(sys.argv[1], "w") as file:
    u = file.create_dataset("u", (count, *grid), "f4")
    for start in range(0, count, len(block)):
        u[start : start + len(block)] = block[: count - start]
"""


@dataclasses.dataclass(frozen=True)
class Cost:
    seconds: float
    memory: float

    def cells(self) -> list[str]:
        return [f"{self.seconds:.1f} s", f"{self.memory / 1e9:.2f} GB"]


def start(*arguments: object, core: int | str = "") -> subprocess.Popen[str]:
    """Start Python with some arguments, on one core or on all."""
    command = [sys.executable, "-Sc", METER, core, sys.executable, *arguments]
    pipe = subprocess.PIPE
    return subprocess.Popen(list(map(str, command)), stdout=pipe, stderr=pipe, text=True)


def cost_of(process: subprocess.Popen[str]) -> Cost:
    figures, errors = process.communicate()
    if process.returncode:
        raise RuntimeError(f"a command failed:\n{errors[-2000:]}")
    return Cost(*map(float, figures.split()))


def jaxfusion(*arguments: object) -> Cost:
    return cost_of(start("-m", "jaxfusion", *arguments))


def table(title: str, header: Sequence[str], rows: Iterator[list[str]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


@contextlib.contextmanager
def removed(path: Path) -> Iterator[Path]:
    """Remove an output once it is timed, before the disk gets to slow the next command."""
    yield path
    path.unlink()


@dataclasses.dataclass(frozen=True)
class Bench:
    channel: Path
    folder: Path
    methods: Sequence[str]

    def truth(self, repeats: int) -> Path:
        """The channel, some times over, packed as the original is."""
        path = self.folder / f"truth{repeats}.h5"
        if path.exists():
            return path
        with h5py.File(self.channel) as original, h5py.File(path, "w") as file:
            values, times = original["u"][:-1], original["t"][:]
            file["t"] = np.linspace(0, repeats * np.ptp(times), repeats * len(values) + 1)
            file["y"], file["z"] = original["y"][:], original["z"][:]
            file["z"].attrs["period"] = original["z"].attrs["period"]
            u = file.create_dataset("u", (len(file["t"]), *values.shape[1:]), values.dtype)
            u.attrs.update(
                {key: original["u"].attrs[key] for key in ("scale_factor", "add_offset")}
            )
            for first in range(0, len(u), len(values)):
                u[first : first + len(values)] = values[: len(u) - first]
        return path

    def measurements(self, repeats: int) -> Path:
        path = self.folder / f"measured{repeats}.h5"
        if not path.exists():
            jf.save(jf.subsample(jf.load(self.truth(repeats), lazy=True), RATIO, RATIO), path)
        return path

    def kriging_model(self) -> Path:
        path = self.folder / "kriging.h5"
        if not path.exists():
            with removed(self.folder / "out.h5") as out:
                flags = "--method=kriging", "--homogeneous=z", "--save-model", path, "--window=:0"
                jaxfusion("fuse", self.measurements(1), out, *flags)
        return path

    def length(self) -> None:
        """Each command at the usual size and at ten times that."""

        def costs(repeats: int) -> dict[str, Cost]:
            truth, measured, z = self.truth(repeats), self.measurements(repeats), "--homogeneous=z"
            model, found = self.folder / "kriging.h5", {}
            with removed(self.folder / "out.h5") as out:
                ratios = "--space", RATIO, "--time", RATIO
                found["subsample"] = jaxfusion("subsample", truth, out, *ratios)
            for method in self.methods:
                saving = ["--save-model", model] * (method == "kriging" and not model.exists())
                with removed(out):
                    flags = "--method", method, z, *saving
                    found[f"fuse --method {method}"] = jaxfusion("fuse", measured, out, *flags)
                    if method == self.methods[-1]:
                        found["score"] = jaxfusion("score", out, truth, z)
                        with removed(self.folder / "out.png") as picture:
                            found["plot"] = jaxfusion("plot", out, picture)
            for method in sorted({"diagonal", "kriging"} & set(self.methods)):
                flags = "--method", method, z
                found[f"validate --method {method}"] = jaxfusion("validate", measured, *flags)
            return found

        def rows() -> Iterator[list[str]]:
            usual, long = costs(1), costs(REPEATS)
            for name, one in usual.items():
                growth = long[name].seconds / one.seconds, long[name].memory / one.memory
                yield [
                    f"`{name}`",
                    *one.cells(),
                    *long[name].cells(),
                    *map("{:.2f}".format, growth),
                ]

        sizes = [f"{what}, {n}×" for n in (1, REPEATS) for what in ("time", "memory")]
        table("Length", ["command", *sizes, "growth of time", "growth of memory"], rows())

    def paper(self) -> None:
        """File to file, at 10,000 × 257 × 288."""
        source, shape = self.folder / "paper.h5", (10_000, 257, 288)
        jf.save(papers_size(jf.load(self.channel), shape), source)

        def rows() -> Iterator[list[str]]:
            out = self.folder / "out.h5"
            fuse = ["-m", "jaxfusion", "fuse", source, out, "--method=diagonal", "--homogeneous=z"]
            write = ["-c", WITH_H5PY, out, *shape]
            commands = {
                "`fuse`, compiling": (REST, fuse),
                "`fuse`": (REST, fuse),
                "h5py, writing as many bytes": (REST, write),
                "h5py again, with no rest": (0, write),
                "the SciPy script": (REST, ["-c", WITH_SCIPY, source, out, RATIO]),
            }
            found = {}
            for name, (rest, command) in commands.items():
                time.sleep(rest)
                with removed(out):
                    found[name] = cost_of(start(*command))
            ours = found["`fuse`"]
            for name, cost in found.items():
                ratios = cost.seconds / ours.seconds, cost.memory / ours.memory
                yield [name, *cost.cells(), *map("{:.2f}".format, ratios)]

        header = ["program", "time", "memory", "time over `fuse`'s", "memory over `fuse`'s"]
        with removed(source):
            table("The paper's size, method `diagonal`", header, rows())

    def processes(self) -> None:
        """Kriging with a saved model: one process on one core, and two on a core each, in turn."""
        cores, out = sorted(os.sched_getaffinity(0)), self.folder / "out.h5"
        fuse = "-m", "jaxfusion", "fuse", self.measurements(REPEATS), out
        fuse += "--model", self.kriging_model()

        def seconds(count: int) -> float:
            with socket.create_server(("127.0.0.1", 0)) as listener:
                address = f"127.0.0.1:{listener.getsockname()[1]}"
            team = [f"--coordinator={address}", f"--processes={count}"]
            places = [[*team, f"--process={k}"] for k in range(count)] if count > 1 else [[]]
            time.sleep(REST)
            with removed(out):
                started = [start(*fuse, *x, core=cores[k]) for k, x in enumerate(places)]
                return max(cost_of(process).seconds for process in started)

        def rows() -> Iterator[list[str]]:
            one, two = seconds(1), seconds(2)
            yield [f"{one:.1f} s", f"{two:.1f} s", f"{one / two:.2f}"]

        header = ["one process", "two processes", "speed-up"]
        table("Processes, method `kriging` with a saved model", header, rows())

    def batch(self) -> None:
        """64 records of 101 × 32 × 40, cut from the channel."""
        channel, ratio = jf.load(self.channel), 4
        y, z = channel.axes
        axes = (
            jf.Axis("y", y.coordinates[100:132]),
            jf.Axis("z", z.coordinates[:40], period=z.period * 40 / len(z)),
        )
        flows = np.stack([channel.values["u"][20 * k :][:101, 100:132, :40] for k in range(64)])
        flows -= flows.mean((0, 1, 3), keepdims=True)
        records = [
            jf.subsample(jf.Field({"u": flow}, channel.times[:101], axes), ratio, ratio)
            for flow in flows
        ]
        snapshots = np.stack([record.snapshots["u"] for record in records])
        probes = np.stack([record.probes["u"] for record in records])
        model = jf.fit(records[0], "diagonal", homogeneous="z")
        batched = jax.jit(jax.vmap(model))

        def ours() -> None:
            jax.block_until_ready(batched({"u": snapshots}, {"u": probes}))

        def with_fit() -> None:
            jf.fit(records[0], "diagonal", homogeneous="z")
            ours()

        times = {
            "`jit(vmap(model))`, compiling": fastest(ours, 1),
            "`jit(vmap(model))`": fastest(ours, 5),
            "the same, and one fit": fastest(with_fit, 5),
        }
        lattices = probes.reshape(*probes.shape[:2], 32 // ratio, -1)

        def theirs() -> None:
            for pair in zip(snapshots, lattices, strict=True):
                scipy_baseline.fuse(*pair, axes[0].coordinates, ratio, ratio)

        times["a loop of the SciPy script, which fits each record"] = fastest(theirs, 5)
        least = times["`jit(vmap(model))`"]
        cells = ([name, f"{1e3 * t:.0f} ms", f"{t / least:.1f}"] for name, t in times.items())
        table("A batch of 64 records", ["program", "time", "over the batch's"], cells)


def papers_size(channel: jf.Field, shape: tuple[int, int, int]) -> jf.Measurements:
    """Measurements of the channel, repeated in time and span, and with its last row doubled."""
    (y, z), values = channel.axes, channel.values["u"][:-1]
    rows = np.minimum(np.arange(shape[1]), len(y) - 1)
    heights = np.append(y.coordinates, 2 * y.coordinates[-1] - y.coordinates[-2])
    span = np.arange(shape[2]) * z.period / len(z)
    axes = jf.Axis("y", heights), jf.Axis("z", span, period=shape[2] * z.period / len(z))
    wide = jf.Field({"u": np.tile(values[:, rows], 2)}, channel.times[:-1], axes)
    once = jf.subsample(wide, RATIO, RATIO)
    times = np.arange(shape[0]) * np.diff(channel.times).mean()
    return dataclasses.replace(
        once,
        snapshots={"u": np.resize(once.snapshots["u"], (shape[0] // RATIO, *shape[1:]))},
        snapshot_times=times[::RATIO],
        probes={"u": np.resize(once.probes["u"], (shape[0], once.probe_count))},
        probe_times=times,
    )


def fastest(step: Callable[[], Any], tries: int) -> float:
    return min(timeit.repeat(step, repeat=tries, number=1))


def main(arguments: Sequence[str] | None = None) -> None:
    parts = ["batch", "paper", "length", "processes"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds channel_cross.h5")
    parser.add_argument("--scratch", type=Path, metavar="DIR", help="default: the system's")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="default: all")
    parser.add_argument(
        "--methods", nargs="+", choices=jf.METHODS, default=jf.METHODS, help="those of `length`"
    )
    options = parser.parse_args(arguments)
    print(f"jax {jax.__version__} on {len(os.sched_getaffinity(0))} cores")
    with tempfile.TemporaryDirectory(dir=options.scratch) as folder:
        os.environ["XDG_CACHE_HOME"] = str(Path(folder).resolve())
        channel = options.data / "channel_cross.h5"
        bench = Bench(channel, Path(folder), options.methods)
        for part in options.only:
            getattr(bench, part)()


if __name__ == "__main__":
    main()
