"""Cutting a part out of a record, and joining the runs of one rig into one record."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NoReturn

import numpy as np

from jaxfusion._support.errors import InputError, naming
from jaxfusion.data.axes import ON_NODE, Axis, typical_step
from jaxfusion.data.blocks import Record, joined, selected
from jaxfusion.data.geometry import Rig
from jaxfusion.data.measurements import ImputationVariance, Measurements
from jaxfusion.data.units import factor

_ALL = slice(None)


def select(
    measured: Measurements,
    snapshots: np.ndarray | slice,
    probes: slice = _ALL,
    signals: slice = _ALL,
) -> Measurements:
    """Keep some instants of each instrument."""

    def cut(records: Mapping[str, Record], kept: np.ndarray | slice) -> dict[str, Record]:
        return {name: selected(record, kept) for name, record in records.items()}

    imputed = measured.imputation_variance
    return dataclasses.replace(
        measured,
        snapshots=cut(measured.snapshots, snapshots),
        snapshot_times=measured.snapshot_times[snapshots],
        probes=cut(measured.probes, probes),
        probe_times=measured.probe_times[probes],
        signals=cut(measured.signals, signals),
        signal_times=measured.signal_times[signals],
        imputation_variance=ImputationVariance(
            cut(imputed.snapshots, snapshots), cut(imputed.probes, probes)
        ),
    )


def join(runs: Sequence[Measurements]) -> Measurements:
    """One record to fit on. The first run keeps its times, and each other follows a long pause."""
    first, period = runs[0], _period(runs[0])
    shifts, end = [0.0], _ends(first)[1]
    for number, run in enumerate(runs[1:], 2):
        with naming(run.source or f"run {number}"):
            check_alike(first, run)
        # No method reads across a pause as long as a run. Whole periods keep the snapshots even.
        start, stop = _ends(run)
        least = end + max(stop - start, 8 * period) + run.snapshot_times[0] - start
        periods = np.ceil((least - first.snapshot_times[0]) / period)
        shifts.append(first.snapshot_times[0] + periods * period - run.snapshot_times[0])
        end = stop + shifts[-1]

    parts = {}
    for kind in ("snapshot", "probe", "signal"):
        records = [getattr(run, f"{kind}s") for run in runs]
        names = [name for name in records[0] if all(name in own for own in records)]
        parts[f"{kind}s"] = {name: joined([own[name] for own in records]) for name in names}
        parts[f"{kind}_times"] = np.concatenate(  # type: ignore[assignment]
            [getattr(run, f"{kind}_times") + shift for run, shift in zip(runs, shifts, strict=True)]
        )
    return dataclasses.replace(first, **parts, imputation_variance=None, source="")  # type: ignore[arg-type]


def check_same_sensors(first: Measurements, run: Measurements) -> None:
    """Refuse a run whose sensors are not the first's. Its field of view may be another."""
    ours, theirs = sensor_names(first), sensor_names(run)
    if {*ours} != {*theirs}:
        fault = "differ in their sensors" if {*ours} & {*theirs} else "share no sensor"
        raise InputError(
            f"this run and the first {fault}: it has {', '.join(theirs) or 'none'}, and the first "
            f"has {', '.join(ours) or 'none'}. Give runs of one rig, or fit each on its own."
        )
    if run.positions.keys() != first.positions.keys():
        refuse_run("grid")
    if ours:
        alone = (dataclasses.replace(x, snapshots={}, axes=first.axes) for x in (first, run))
        rigs = [dataclasses.replace(Rig.of(own), wires={}) for own in alone]
        if what := difference(*rigs) or difference(*rigs[::-1]):
            refuse_run(what)


def check_alike(first: Measurements, run: Measurements) -> None:
    """Refuse a run of another rig than the first's. Its wires need not all work."""
    rig, found = (_without_wires(Rig.of(own)) for own in (first, run))
    if what := difference(rig, found) or difference(found, rig):
        refuse_run(what)


def refuse_run(what: str) -> NoReturn:
    raise InputError(
        f"this run and the first differ in their {what}. "
        "Give runs of one rig, or fit each on its own."
    )


def sensor_names(measured: Measurements) -> list[str]:
    """What messages call each variable's probes and each signal."""
    probes = [f"probes of {name!r}" for name in measured.probes]
    return probes + [f"the signal {name!r}" for name in measured.signals]


def _without_wires(rig: Rig) -> Rig:
    return dataclasses.replace(rig, wires=dict.fromkeys(rig.wires, np.empty(0, int)))


def _period(run: Measurements) -> float:
    if len(run.snapshot_times) < 2:
        raise InputError("the first run has one snapshot. Put a longer one first.")
    return typical_step(run.snapshot_times)


def _ends(run: Measurements) -> tuple[float, float]:
    clocks = [t for t in (run.snapshot_times, run.probe_times, run.signal_times) if len(t)]
    return min(times[0] for times in clocks), max(times[-1] for times in clocks)


def same_grid(expected: Sequence[Axis], found: Sequence[Axis]) -> bool:
    return len(expected) == len(found) and all(
        (ours.name, ours.period is None) == (theirs.name, theirs.period is None)
        and _close(np.arange(len(ours)), ours.locate(theirs.coordinates))
        for ours, theirs in zip(expected, found, strict=True)
    )


def _close(ours: np.ndarray, theirs: np.ndarray) -> bool:
    return ours.shape == theirs.shape and np.allclose(ours, theirs, 0, ON_NODE)


def difference(expected: Rig, found: Rig) -> str:
    """What keeps a model of one rig from serving another, or "" if nothing does."""
    agreements = {
        "grid": same_grid(expected.axes, found.axes),
        "probe positions": _close(expected.nodes, found.nodes),
        "variables": set(expected.variables) == set(found.variables),
        "working probes": all(
            set(wires) <= set(found.wires.get(name, ())) for name, wires in expected.wires.items()
        ),
        "signals": expected.signals.items() <= found.signals.items(),
        "units": all(
            factor(unit, found.units.get(key, "")) == 1 for key, unit in expected.units.items()
        ),
    }
    return next((what for what, agree in agreements.items() if not agree), "")
