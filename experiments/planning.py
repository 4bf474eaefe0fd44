"""Test `plan`: its probes against a lattice's and pysensors', and its forecasts against the truth.

python -m experiments.planning DATA [--parts placing] [--figure PICTURE]
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np

import jaxfusion as jf

PROBES, TIME_RATIO = 12, 12
OUTER_ROWS = {"y": (0.25, 1.75)}


def measure(truth: jf.Field, positions: dict[str, np.ndarray] | None) -> jf.Measurements:
    """The jet's snapshots, with probes on the nodes at `positions` if there are any."""
    snapshots = {"u": truth.values["u"][::TIME_RATIO]}, truth.times[::TIME_RATIO], truth.axes
    if positions is None:
        return jf.Measurements(*snapshots, units=truth.units)
    nodes = [axis.locate(positions[axis.name]).round().astype(int) for axis in truth.axes]
    probes = {"u": truth.values["u"][:, *nodes]}
    return jf.Measurements(*snapshots, probes, truth.times, positions, truth.units)


def on_nodes(truth: jf.Field, nodes: tuple[np.ndarray, ...]) -> dict[str, np.ndarray]:
    return {a.name: a.coordinates[at.ravel()] for a, at in zip(truth.axes, nodes, strict=True)}


def lattice(truth: jf.Field) -> dict[str, np.ndarray]:
    """The centres of 4 × 3 equal cells."""
    pairs = zip(truth.axes, (4, 3), strict=True)
    lines = [((np.arange(count) + 0.5) * len(axis) / count).astype(int) for axis, count in pairs]
    return on_nodes(truth, tuple(np.meshgrid(*lines)))


def pivoted(truth: jf.Field) -> dict[str, np.ndarray]:
    """pysensors' QR on as many POD modes of the snapshots as there are probes."""
    import pysensors

    snapshots = truth.values["u"][::TIME_RATIO]
    rows = (snapshots - snapshots.mean(0)).reshape(len(snapshots), -1)
    model = pysensors.SSPOR(pysensors.basis.SVD(PROBES, random_state=0), n_sensors=PROBES)
    chosen = model.fit(rows, quiet=True, seed=0).get_selected_sensors()
    return on_nodes(truth, np.unravel_index(chosen, snapshots.shape[1:]))


def report_placing(data: Path, figure: Path | None) -> None:
    jet = jf.load(data / "jet.h5")
    truth = jf.Field({"u": jet.values["u"]}, jet.times, jet.axes, {"u": "m/s", "t": "s"})
    pilot, start = measure(truth, lattice(truth)), time.perf_counter()
    plan = jf.plan(pilot, PROBES)
    planning = time.perf_counter() - start
    if figure:
        plan.plot().savefig(figure, dpi=90)

    print("| 12 probes | foretold from the lattice's run | `kriging` | `auto` |\n|---|--:|--:|--:|")
    rakes = {
        "a 4 × 3 lattice": lattice(truth),
        "pysensors' QR": pivoted(truth),
        "`plan`, from snapshots alone": jf.plan(measure(truth, None), PROBES).positions,
        "`plan`, from the lattice's run": plan.positions,
    }
    for label, positions in rakes.items():
        measured = measure(truth, positions)
        errors = [jf.plan(pilot, positions=positions).nrmse["u"] or np.nan]
        for method in ("kriging", "auto"):
            start = time.perf_counter()
            model = jf.fit(measured, method)
            fitting = time.perf_counter() - start
            errors.append(jf.score(jf.fuse(measured, model), truth)["u"].nrmse)
        print(f"| {label} | {' | '.join(f'{error:.3f}' for error in errors)} |", flush=True)
    print(f"\nPlanning took {planning:.1f} s, and a fit of the default {fitting:.1f} s.")


def report_forecasts(data: Path, _: Path | None) -> None:
    truth = jf.load(data / "channel_cross.h5")
    pilot, step = jf.subsample(truth, 10, 10), np.diff(truth.times).mean()
    print("\n| case | ratios | foretold from case 6 | true |\n|---|---|--:|--:|")
    for case, ratios in {5: (5, 4), 7: (20, 20)}.items():
        measured, shared = jf.subsample(truth, *ratios), {"homogeneous": "z"}
        rig = {"positions": measured.positions, "snapshot_rate": 1 / (ratios[1] * step)}
        foretold = jf.plan(pilot, target=OUTER_ROWS, **rig, **shared).nrmse["u"]
        fused = jf.fuse(measured, "kriging", std=False, **shared)
        true = jf.score(fused, truth, region=OUTER_ROWS, **shared)["u"].nrmse
        print(f"| {case} | {ratios} | {foretold:.3f} | {true:.3f} |", flush=True)


def main() -> None:
    parts = {"placing": report_placing, "forecasts": report_forecasts}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="the folder of jet.h5 and channel_cross.h5")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--figure", type=Path, metavar="PICTURE", help="draw the jet's plan")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jf.FusionWarning)
    for part in options.parts:
        parts[part](options.data, options.figure)


if __name__ == "__main__":
    main()
