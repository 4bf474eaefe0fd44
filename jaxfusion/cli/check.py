"""Compare the solvers with the analytic solution, on the device that JAX finds.

It works in float32, or in float64 if JAX_ENABLE_X64=1. It exits 1 if a check fails.
"""

from __future__ import annotations

import argparse
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxfusion.checking import Agreement


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(options: argparse.Namespace) -> int:
    import jax

    from jaxfusion.checking import compare_solvers
    from jaxfusion.checking.channel import channel_problem
    from jaxfusion.checking.compare import ALLOWED
    from jaxfusion.checking.pairs import pair_problems

    device, dtype = jax.devices()[0], jax.dtypes.canonicalize_dtype(float)
    print(f"jax {jax.__version__} on {device.platform} ({device.device_kind}), in {dtype}.")
    print(f"Relative differences from the analytic solution may reach {ALLOWED[dtype.name]:g}.")

    pairs = {
        name: compare_solvers(cost, reference=answer) for name, cost, answer in pair_problems(dtype)
    }
    failures = _report(f"The worst of {len(pairs)} pairs of covariance structures", pairs)

    cost, answer = channel_problem(dtype)
    title = f"The sample channel: {answer.size:,} unknowns, with variances that vanish"
    failures += _report(title, {"the sample channel": compare_solvers(cost, reference=answer)})

    print("", *failures, "Some checks failed." if failures else "All checks passed.", sep="\n")
    return 1 if failures else 0


def _report(title: str, problems: Mapping[str, Mapping[str, Agreement]]) -> list[str]:
    """Print a row for each solver, and return a line for each failure."""
    print(f"\n{title}")
    for solver in next(iter(problems.values())):
        print(f"  {solver:20} {_row([found[solver] for found in problems.values()])}", flush=True)
    return [
        f"{solver} on {name}: {_row([agreement])}"
        for name, found in problems.items()
        for solver, agreement in found.items()
        if not agreement.passed
    ]


def _row(agreements: Sequence[Agreement]) -> str:
    import numpy as np

    difference = np.max([agreement.difference for agreement in agreements])
    steps = max(agreement.steps for agreement in agreements)
    verdict = "ok" if all(agreement.passed for agreement in agreements) else "FAILED"
    return f"difference {difference:7.1e}   steps {steps:3}   {verdict}"
