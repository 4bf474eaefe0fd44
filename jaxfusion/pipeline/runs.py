"""Making one record of several runs: the same channels, in one order, with the same zeros."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion.cleaning.baseline import checked, sensor_statistics
from jaxfusion.cleaning.edits import hidden, with_record
from jaxfusion.cleaning.report import Finding, channels_listed
from jaxfusion.data.geometry import Rig, working_wires
from jaxfusion.data.measurements import Measurements
from jaxfusion.data.naming import in_order
from jaxfusion.data.runs import check_same_sensors, join

_FIRST = "the first run"


def joined_runs(runs: Sequence[Measurements]) -> tuple[Measurements, tuple[str, ...]]:
    """Return one record to fit on, and the caveats of runs that do not agree with the first."""
    runs, caveats = matched_runs(runs)
    return as_one(runs), caveats


def as_one(runs: Sequence[Measurements]) -> Measurements:
    """Join matched runs of one grid. A node that one of them masks is masked in all."""
    if len(runs) == 1:
        return runs[0]
    record, masks = join(runs), [Rig.of(run).masks for run in runs]
    for name in record.snapshots:
        own = [mask.get(name, np.zeros(record.snapshots[name].shape[1:], bool)) for mask in masks]
        if (anywhere := np.any(own, 0)).all():
            raise InputError(
                f"every node of {name!r} is masked in some run. If the runs have different fields "
                "of view, crop each to its own."
            )
        if count := np.count_nonzero(anywhere & ~np.all(own, 0)):
            warn(f"{count} nodes of {name} are masked in some of the runs, and so in the model")
            record = with_record(
                record, "snapshots", name, hidden(record.snapshots[name], anywhere)
            )
    return record


def matched_runs(runs: Sequence[Measurements]) -> tuple[list[Measurements], tuple[str, ...]]:
    """Return the runs with their sensors matched to the first's, and the caveats."""
    if len(runs) == 1:
        return list(runs), ()
    runs, caveats = named(runs), []
    _refuse_repeats(runs)
    first, matched = runs[0], [runs[0]]
    statistics = sensor_statistics(first)
    for run in runs[1:]:
        run = in_order(run, first.probe_names, first.positions, first.signal_names, _FIRST)
        with naming(run.source):
            check_same_sensors(first, run)
        for usual in statistics:
            run, findings, doubts = checked(run, usual, _FIRST, mend=True, zeros=False)
            announce(findings, run.source)
            caveats += [f"{run.source}: {caveat}" for caveat in doubts]
        matched.append(run)
    return _with_common_wires(matched), tuple(caveats)


def named(runs: Sequence[Measurements]) -> list[Measurements]:
    """Give each of several runs that has no file a name for messages."""
    return [
        run if run.source or len(runs) == 1 else dataclasses.replace(run, source=f"run {number}")
        for number, run in enumerate(runs, 1)
    ]


def announce(findings: Sequence[Finding], source: str) -> None:
    """Warn of each correction, with the name of its run."""
    for finding in findings:
        warn(f"{source}: " * bool(source) + f"cleaning: {finding.message}")


def _refuse_repeats(runs: Sequence[Measurements]) -> None:
    """A snapshot that is there twice would vouch for itself when it is held out."""
    for one, other in itertools.combinations(runs, 2):
        _, *shared = np.intersect1d(one.snapshot_times, other.snapshot_times, return_indices=True)
        both = np.arange(min(len(one.snapshot_times), len(other.snapshot_times)))
        if _are_same(one, other, both, both) or _are_same(one, other, *shared):
            raise InputError(
                f"{other.source}: this run repeats the snapshots of {one.source}, which would make "
                "the error bar too narrow. Give each run once."
            )


def _are_same(one: Measurements, other: Measurements, ours: np.ndarray, theirs: np.ndarray) -> bool:
    """Whether two runs are equal at the first, the middle and the last of some snapshots."""
    if len(ours) < 2 or one.snapshots.keys() != other.snapshots.keys():
        return False
    return all(
        np.array_equal(record[int(ours[k])], other.snapshots[name][int(theirs[k])], equal_nan=True)
        for k in (0, len(ours) // 2, -1)
        for name, record in one.snapshots.items()
    )


def _with_common_wires(runs: list[Measurements]) -> list[Measurements]:
    """Leave out of all runs a wire that fails in one, since not every method takes gaps."""
    working = [working_wires(run) for run in runs]
    for name in runs[0].probes:
        counts = np.bincount(
            np.concatenate([own.get(name, np.empty(0, int)) for own in working]),
            minlength=runs[0].probe_count,
        )
        if len(partial := np.flatnonzero((counts > 0) & (counts < len(runs)))):
            wires = channels_listed(runs[0], "probes", name, partial)
            warn(f"left out {wires}, which did not work in every run")
            lost = counts < len(runs)
            runs = [with_record(x, "probes", name, hidden(x.probes[name], lost)) for x in runs]
    return runs
