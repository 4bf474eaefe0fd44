"""Score the causal regression on the wake's taps, and time a step of its stream. It needs Linux.

python -m experiments.real_time DATA
"""

import argparse
import os
import resource
import time
from pathlib import Path

import jax
import numpy as np

import jaxfusion as jf
from experiments import wake
from jaxfusion.methods import Regression

FIRST_TIME = 1200
"""The fit sees the snapshots from this time on, which is well after the truth's window."""
STEPS = 5000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="the folder of wake.h5 and wake_truth.h5")
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    measured, truth = wake.wake(parser.parse_args().data)
    sensors = {"signals": measured.signals, "signal_times": measured.signal_times}
    later = measured.snapshot_times >= FIRST_TIME
    snapshots = {name: values[later] for name, values in measured.snapshots.items()}
    training = jf.Measurements(snapshots, measured.snapshot_times[later], measured.axes, **sensors)
    model = jf.fit(training, Regression(causal=True))

    fused = jf.fuse(jf.Measurements(**sensors), model, times=truth.times, clean=False)
    true, mean, std = (wake.stacked(x, "uv") for x in (truth.values, fused.mean, fused.std))
    nrmse = np.sqrt(np.mean((mean - true) ** 2) / true.var(1).mean())
    print(f"NRMSE {nrmse:.3f}, and {np.mean(abs(mean - true) <= 1.96 * std):.1%} in the interval")

    stream = model.stream()
    step, state = jax.jit(stream.step), stream.init()
    for lap in range(3):  # The first compiles the step, and fills the history.
        seconds = []
        for sample in measured.signals["p"][lap * STEPS :][:STEPS]:
            start = time.perf_counter()
            state, _ = jax.block_until_ready(step(state, {}, {"p": sample}))
            seconds.append(time.perf_counter() - start)
        median, tail = 1e3 * np.quantile(seconds, [0.5, 0.99])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"a step: {median:.2f} ms, 99th percentile {tail:.2f} ms; peak memory {peak:.2f} GB")


if __name__ == "__main__":
    main()
