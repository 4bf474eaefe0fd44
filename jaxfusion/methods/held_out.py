"""A method's estimates of snapshots that it was not shown: the only test of its error in a lab."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.blocks import instant_bytes, selected
from jaxfusion.data.fields import Reconstruction
from jaxfusion.data.geometry import Clocks, sampled
from jaxfusion.data.measurements import Measurements
from jaxfusion.data.runs import select

Fields = Mapping[str, np.ndarray]

PHASES = 8
"""The error bar is looked at in so many phases between two snapshots."""
FOLDS = 4
"""A fit without the held-out snapshots leaves out at most one in so many."""
_SAMPLE_BYTES = 8 * 2**20


@dataclasses.dataclass(frozen=True, eq=False)
class HeldOut:
    """What a method estimates at some snapshots, each as if it had not been shown that one.

    Attributes:
        indices: the numbers of the snapshots, rising.
        mean: the estimates (snapshot, *space), by variable.
        std: the standard deviation of each snapshot about its estimate, which includes the
            snapshot's noise. It is `{}` for a method with no error bar.
        noise: the variance of that noise by variable, as a number or (*space), if it is known.
        resolves_time: whether the method learned from probes how its error falls towards a
            snapshot. No held-out snapshot can test that fall, so `Auto` trusts it only then.
    """

    indices: np.ndarray
    mean: Fields
    std: Fields
    noise: Fields = dataclasses.field(default_factory=dict)
    resolves_time: bool = False

    def at(self, indices: np.ndarray) -> "HeldOut":
        """Return the estimates of some of its snapshots."""
        if np.array_equal(indices, self.indices):
            return self
        places = np.searchsorted(self.indices, indices)
        mean, std = ({k: x[places] for k, x in own.items()} for own in (self.mean, self.std))
        return dataclasses.replace(self, indices=indices, mean=mean, std=std)


def snapshots_at(measured: Measurements, indices: np.ndarray) -> dict[str, np.ndarray]:
    """Read some snapshots (snapshot, *space) of each variable."""
    return {name: selected(record, indices)[:] for name, record in measured.snapshots.items()}


def estimated_by_folds(
    measured: Measurements,
    indices: np.ndarray,
    estimate: Callable[[Measurements, np.ndarray], Reconstruction],
) -> HeldOut:
    """Leave out each fold of the snapshots, and call `estimate` with the rest and their times."""
    folds = [indices[indices % FOLDS == fold] for fold in np.unique(indices % FOLDS)]
    if not folds:
        return HeldOut(indices, {}, {})
    every, times = np.arange(len(measured.snapshot_times)), measured.snapshot_times
    found = [estimate(select(measured, np.delete(every, fold)), times[fold]) for fold in folds]
    order = np.argsort(np.concatenate(folds))
    mean, std = (
        {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
        for parts in ([x.mean for x in found], [x.std for x in found])
    )
    return HeldOut(indices, mean, std)


def instants_by_phase(measured: Measurements, clocks: Clocks) -> np.ndarray:
    """Return times (interval, phase) through a few ordinary intervals, while the sensors ran."""
    starts, lengths = clocks.snapshots[:-1], np.diff(clocks.snapshots)
    times = starts[:, None] + lengths[:, None] * np.arange(PHASES) / PHASES
    ordinary = lengths < 2 * clocks.period
    for ticks in filter(len, (clocks.probes, clocks.signals)):
        ordinary &= sampled(ticks, times).all(1)
    if not ordinary.any():
        raise InputError(
            "the sensors run through no interval between two snapshots. "
            "Check that they and the snapshots are on one clock."
        )
    room = max(3, _SAMPLE_BYTES // PHASES // instant_bytes(measured.snapshots.values()))
    count = min(ordinary.sum(), room, 32)
    return times[ordinary][((np.arange(count) + 0.5) * ordinary.sum() / count).astype(int)]


def at_usual_phases(std_by_phase: Fields) -> dict[str, np.ndarray]:
    """Interpolate error bars (phase, *space) to `PHASES` phases. They become 0 under a mask."""

    def resampled(std: np.ndarray) -> np.ndarray:
        wanted, own = (np.arange(count) / count for count in (PHASES, len(std)))
        weights = np.array(
            [np.interp(wanted, own, row, period=1) for row in np.eye(len(std))], "f4"
        )
        return np.tensordot(weights, np.nan_to_num(std), (0, 0))

    return {name: resampled(std) for name, std in std_by_phase.items()}
