"""Steps, time and error of each solver on one problem, with SciPy's L-BFGS-B beside them.

    python experiments/benchmark_solvers.py [--json FILE]

The problem is the paper's cost on a piece of the sample flow, with correlated covariances, in
float64. Its variances are floored, since SciPy could not descend on C(z) if they vanished. SciPy
gets the compiled gradient, and the same scaling of the variables as the other solvers.
"""

import argparse
import functools
import json
import time
from pathlib import Path

import jax
import numpy as np
import optax
import scipy.optimize

import jaxfusion as jf
from jaxfusion.covariances import Kronecker, Scaled

PIECE = np.s_[100:121, 41:57, :21]
TOLERANCE = 1e-5


def problem() -> jf.Cost:
    flow = jf.load(jf.sample_path())
    measured = jf.subsample(flow, space_ratio=5, time_ratio=10)
    truth = flow.values["u"][PIECE].astype(float)
    splines = [jf.fuse(measured, m, homogeneous="z").mean["u"][PIECE] for m in ("time", "space")]
    a, b = (spline - truth.mean() for spline in splines)
    t, y, z = np.meshgrid(*map(np.arange, truth.shape), indexing="ij")
    in_time = np.sin(np.pi * t / 10) ** 2
    in_space = (np.sin(np.pi * y / 5) ** 2 + np.sin(np.pi * z / 5) ** 2) / 2

    def covariance(profile: np.ndarray, length: float) -> Scaled:
        lags = (np.arange(size)[:, None] - np.arange(size) for size in truth.shape)
        factors = ((np.exp(-0.5 * (lag / length) ** 2) + (lag == 0)) / 2 for lag in lags)
        return Scaled(np.var(b - a) * (profile + 1e-3), Kronecker(*factors))

    return jf.fusion_cost(a, b, covariance(in_time, 2.0), covariance(in_space, 1.5))


def scipy_solver(cost: jf.Cost):
    precisions = np.array([1 / term.covariance.diagonal() for term in cost.terms])
    start = np.choose(precisions.argmax(0), [term.target for term in cost.terms])
    scale = precisions.sum(0) ** -0.5
    both = jax.jit(jax.value_and_grad(lambda v: cost(start + scale * v.reshape(cost.shape))))

    def solve():
        zeros = np.zeros(start.size)
        aim = TOLERANCE / 10 * abs(both(zeros)[1]).max()
        found = scipy.optimize.minimize(
            lambda v: jax.device_get(both(v)),
            zeros,
            jac=True,
            method="L-BFGS-B",
            options={"gtol": float(aim), "ftol": 0},
        )
        return start + scale * found.x.reshape(cost.shape), found.nit, found.success

    return solve


def our_solver(solver, *arguments, **options):
    solution = solver(*arguments, tolerance=TOLERANCE, **options)
    return np.asarray(solution.value), solution.steps, solution.converged


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the table here")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    cost = problem()
    ours = functools.partial(functools.partial, our_solver)
    solvers = {
        "closed form": ours(jf.closed_form, cost),
        "conjugate gradients": ours(jf.conjugate_gradients, cost),
        "optax L-BFGS": ours(jf.minimize, cost),
        "optax Adam": ours(jf.minimize, cost, optax.adam(0.1)),
        "optax L-BFGS on C(z)": ours(jf.minimize, cost, dual=False),
        "SciPy L-BFGS-B on C(z)": scipy_solver(cost),
    }
    print(f"{np.prod(cost.shape):,} unknowns, in float64, on {jax.devices()[0].device_kind}\n")
    print("| solver | converged | steps | first call (s) | later call (s) | difference |")
    print("|---|---|---|---|---|---|")
    rows, reference = {}, None
    for name, solve in solvers.items():
        _, first = timed(solve)
        (value, steps, converged), later = timed(solve)
        reference = value if reference is None else reference
        difference = float(np.linalg.norm(value - reference) / np.linalg.norm(reference))
        rows[name] = {
            "converged": bool(converged),
            "steps": int(steps),
            "first_seconds": first,
            "later_seconds": later,
            "difference": difference,
        }
        print(f"| {name} | {converged} | {steps} | {first:.2f} | {later:.3f} | {difference:.0e} |")
    if options.json:
        options.json.write_text(json.dumps(rows, indent=2) + "\n")


if __name__ == "__main__":
    main()
