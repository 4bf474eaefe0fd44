"""Time LSE's cross-validated fit against scikit-learn's grid search, on the same folds and λ."""

import argparse
import json
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold

import jaxfusion as jf


def timed(step: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    wall, cpu = time.perf_counter(), time.process_time()
    result = step()
    return result, {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}


def compare(truth: jf.Field, space_ratio: int, time_ratio: int, values: int) -> dict[str, Any]:
    """Fit the first variable both ways. scikit-learn keeps the data's precision."""
    name = next(iter(truth.values))
    truth = jf.Field({name: truth.values[name]}, truth.times, truth.axes)
    measured = jf.subsample(truth, space_ratio, time_ratio)
    probes = np.asarray(measured.probes[name])
    inputs = probes[::time_ratio]
    outputs = np.asarray(measured.snapshots[name]).reshape(len(inputs), -1)
    penalties = len(inputs) * inputs.var(0).sum() * np.logspace(-5, 0, values)

    search = GridSearchCV(
        Ridge(), {"alpha": penalties}, scoring="neg_mean_squared_error", cv=KFold(10)
    )
    model, ours = timed(lambda: jf.fit(measured, "lse", penalty=penalties))
    _, theirs = timed(lambda: search.fit(inputs, outputs))

    expected = search.predict(probes)
    gap = jf.fuse(measured, model).mean[name].reshape(expected.shape) - expected
    return {
        "snapshots": len(inputs),
        "probes": measured.probe_count,
        "nodes": outputs.shape[1],
        "values": values,
        "jaxfusion": {"penalty": model.penalties[name], **ours},
        "scikit-learn": {"penalty": float(search.best_params_["alpha"]), **theirs},
        "speedup": theirs["seconds"] / ours["seconds"],
        "cpu_speedup": theirs["cpu_seconds"] / ours["cpu_seconds"],
        "relative_difference": float(np.sqrt(np.mean(gap**2) / expected.var(0).mean())),
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("field", nargs="?", default=jf.sample_path(), help="default: the sample")
    parser.add_argument("--space", type=int, default=10, help="the space ratio (default: 10)")
    parser.add_argument("--time", type=int, default=10, help="the time ratio (default: 10)")
    parser.add_argument("--values", type=int, default=16, help="how many λ to try (default: 16)")
    options = parser.parse_args(arguments)
    found = compare(jf.load(options.field), options.space, options.time, options.values)
    print(json.dumps(found, indent=2))


if __name__ == "__main__":
    main()
