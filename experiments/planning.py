"""Test `plan`: its probes against pivoted QR's, and its forecasts against the truth.

python -m experiments.planning DATA [--parts sweep] [--cases u:6:12 ...] [--figure PICTURE]
"""

import argparse
import itertools
import warnings
from pathlib import Path

import numpy as np

import jaxfusion as jf

PROBES, TIME_RATIO = 12, 12
CASES = [
    f"{name}:{n}:{ratio}" for name, n, ratio in itertools.product("uv", (6, 11, 16), (6, 9, 12))
]
OUTER_ROWS = {"y": (0.25, 1.75)}

Positions = dict[str, np.ndarray]


def component(data: Path, name: str) -> jf.Field:
    """One component of the jet."""
    jet = jf.load(data / "jet.h5")
    return jf.Field({name: jet.values[name]}, jet.times, jet.axes, {name: "m/s", "t": "s"})


def measure(truth: jf.Field, ratio: int, positions: Positions | None = None) -> jf.Measurements:
    """Every so many of a flow's instants, with probes on the nodes at `positions`."""
    ((name, values),) = truth.values.items()
    snapshots = {name: values[::ratio]}, truth.times[::ratio], truth.axes
    if positions is None:
        return jf.Measurements(*snapshots, units=truth.units)
    nodes = [axis.locate(positions[axis.name]).round().astype(int) for axis in truth.axes]
    probes = {name: values[:, *nodes]}
    return jf.Measurements(*snapshots, probes, truth.times, positions, truth.units)


def true_error(truth: jf.Field, ratio: int, positions: Positions, method: str) -> float:
    fused = jf.fuse(measure(truth, ratio, positions), method, std=False)
    (score,) = jf.score(fused, truth).values()
    return score.nrmse


def on_nodes(truth: jf.Field, nodes: tuple[np.ndarray, ...]) -> Positions:
    return {a.name: a.coordinates[at.ravel()] for a, at in zip(truth.axes, nodes, strict=True)}


def lattice(truth: jf.Field) -> Positions:
    """The centres of 4 × 3 equal cells."""
    pairs = zip(truth.axes, (4, 3), strict=True)
    lines = [((np.arange(count) + 0.5) * len(axis) / count).astype(int) for axis, count in pairs]
    return on_nodes(truth, tuple(np.meshgrid(*lines)))


def pivoted(truth: jf.Field, ratio: int, probes: int) -> Positions:
    """pysensors' QR on as many POD modes of the snapshots as there are probes."""
    import pysensors

    (snapshots,) = measure(truth, ratio).snapshots.values()
    rows = (snapshots - snapshots.mean(0)).reshape(len(snapshots), -1)
    model = pysensors.SSPOR(pysensors.basis.SVD(probes, random_state=0), n_sensors=probes)
    chosen = model.fit(rows, quiet=True, seed=0).get_selected_sensors()
    return on_nodes(truth, np.unravel_index(chosen, snapshots.shape[1:]))


def report_sweep(options: argparse.Namespace) -> None:
    print("| variable | probes | time ratio | pivoted QR | `plan` | ratio |\n|---|" + "--:|" * 5)
    for name, *numbers in (case.split(":") for case in options.cases):
        truth, (probes, ratio) = component(options.data, name), map(int, numbers)
        rakes = pivoted(truth, ratio, probes), jf.plan(measure(truth, ratio), probes).positions
        theirs, ours = (true_error(truth, ratio, rake, options.method) for rake in rakes)
        figures = f"{theirs:.3f} | {ours:.3f} | {ours / theirs:.3f}"
        print(f"| {name} | {probes} | {ratio} | {figures} |", flush=True)


def report_pilot(options: argparse.Namespace) -> None:
    truth = component(options.data, "u")
    pilot = measure(truth, TIME_RATIO, lattice(truth))
    plan = jf.plan(pilot, PROBES)
    if options.figure:
        plan.plot().savefig(options.figure, dpi=90)
    print("\n| 12 probes | forecast from the lattice's run | true |\n|---|--:|--:|")
    rated = {"a 4 × 3 lattice": jf.plan(pilot, positions=pilot.positions), "`plan`'s": plan}
    for label, rig in rated.items():
        true = true_error(truth, TIME_RATIO, rig.positions, "kriging")
        print(f"| {label} | {rig.nrmse['u']:.3f} | {true:.3f} |", flush=True)


def report_forecasts(options: argparse.Namespace) -> None:
    truth = jf.load(options.data / "channel_cross.h5")
    pilot, step = jf.subsample(truth, 10, 10), np.diff(truth.times).mean()
    print("\n| case | ratios | forecast from case 6 | true |\n|---|---|--:|--:|")
    for case, ratios in {5: (5, 4), 7: (20, 20)}.items():
        measured, shared = jf.subsample(truth, *ratios), {"homogeneous": "z"}
        rig = {"positions": measured.positions, "snapshot_rate": 1 / (ratios[1] * step)}
        forecast = jf.plan(pilot, target=OUTER_ROWS, **rig, **shared).nrmse["u"]
        fused = jf.fuse(measured, "kriging", std=False, **shared)
        true = jf.score(fused, truth, region=OUTER_ROWS, **shared)["u"].nrmse
        print(f"| {case} | {ratios} | {forecast:.3f} | {true:.3f} |", flush=True)


def main() -> None:
    parts = {"sweep": report_sweep, "pilot": report_pilot, "forecasts": report_forecasts}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("data", type=Path, help="the folder of jet.h5 and channel_cross.h5")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--cases", nargs="+", default=CASES, metavar="VARIABLE:PROBES:TIME_RATIO")
    parser.add_argument("--method", default="kriging", help="the method that the sweep fuses by")
    parser.add_argument("--figure", type=Path, metavar="PICTURE", help="draw the jet's plan")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jf.FusionWarning)
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
