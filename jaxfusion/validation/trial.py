"""What `validate` needs of the measurements, whatever the method: which snapshots it holds out."""

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from jaxfusion._support.errors import FusionWarning, InputError, naming
from jaxfusion._support.progress import stage
from jaxfusion.data.axes import axis_numbers, subdivided
from jaxfusion.data.blocks import instant_bytes
from jaxfusion.data.fields import Field
from jaxfusion.data.geometry import paused, sampled
from jaxfusion.data.measurements import Measurements, check_has_snapshots, check_is_measurements
from jaxfusion.methods import Method, Model
from jaxfusion.methods.base import fit_part
from jaxfusion.methods.held_out import FOLDS, PHASES, Fields, HeldOut, snapshots_at
from jaxfusion.metrics.error import Region, region_masks
from jaxfusion.pipeline.fitting import set_up
from jaxfusion.pipeline.records import cleaned_runs
from jaxfusion.pipeline.runs import joined_runs
from jaxfusion.statistics.moments import pooled_mean
from jaxfusion.statistics.subsets import affordable, spread

_MOST_SAMPLED, _MEGABYTES = 512, 8
"""A sample of whole fields has at most so many, in about so much memory."""


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """A record, and the snapshots of it on which methods are scored.

    Attributes:
        runs: the runs as they were given.
        measured: the record, which is the runs cleaned and joined.
        corrections: what that changed, or `None` if there was no cleaning and no change.
        caveats: why the record may not bear out an error bar, whatever the method.
        homogeneous: the names of the axes along which statistics do not vary.
        nodes: (*space), the region that is scored.
        clock: the instants to estimate, which are the sensors' if there are any.
        indices: the numbers of the held-out snapshots.
        snapshots: their values (snapshot, *space), by variable.
        variances: the flow's variance (*space), by variable.
    """

    runs: list[Measurements]
    measured: Measurements
    corrections: list[str] | None
    caveats: tuple[str, ...]
    homogeneous: list[str]
    nodes: np.ndarray
    clock: np.ndarray
    indices: np.ndarray
    snapshots: Fields
    variances: Fields

    @classmethod
    def of(
        cls,
        given: Measurements | Sequence[Measurements],
        homogeneous: str | Iterable[str],
        region: Region | None,
        clean: bool,
    ) -> Self:
        runs: list[Any] = list(given) if isinstance(given, list | tuple) and given else [given]
        for run in runs:
            check_is_measurements(run)
            check_has_snapshots(run, "validation")
        with warnings.catch_warnings(record=True, action="always", category=FusionWarning) as said:
            cleaned = [run.measured for run in cleaned_runs(runs)] if clean else runs
            measured, caveats = joined_runs(cleaned)
        for warning in said:
            warnings.warn(warning.message, stacklevel=3)
        corrections = [str(x.message) for x in said if x.category is FusionWarning]
        times, axes = measured.snapshot_times, measured.axes
        with naming(measured.source):
            pooled = axis_numbers(axes, homogeneous)
            axis_numbers(axes, region or {})
            nodes = region_masks(Field(measured.snapshots, times, axes), region or {})[1]
            clock = next(filter(len, (measured.probe_times, measured.signal_times)), None)
            if clock is None:
                clock = subdivided(times, PHASES)
                clock = clock[~paused(times, clock)]
            if not len(held := held_out(measured, clock)):
                raise InputError(
                    "too few snapshots: holding one out takes 5 while the sensors run. "
                    "Record longer."
                )
        held = held[sample(len(held), measured)]
        variances = {
            name: np.square(values - pooled_mean(values, pooled)).mean(0)
            for name, values in snapshots_at(measured, sample(len(times), measured)).items()
        }
        names = [axes[axis].name for axis in pooled]
        history = runs, measured, corrections or ([] if clean else None), caveats
        return cls(*history, names, nodes, clock, held, snapshots_at(measured, held), variances)

    @property
    def times(self) -> np.ndarray:
        """The times of the held-out snapshots."""
        return self.measured.snapshot_times[self.indices]

    def fit(self, method: Method) -> tuple[Model, HeldOut]:
        """Return a method's model of the whole record, and its held-out estimates."""
        _, setup = set_up(self.measured, method, self.homogeneous, self.clock)
        with naming(self.measured.source), stage(f"fitting the method {method.name!r}"):
            return fit_part(method, self.measured, setup, self.indices)

    def error(self, name: str, estimates: Fields) -> np.ndarray:
        """The mean square error (*space) of a variable's estimates at the held-out snapshots."""
        return np.square(estimates[name] - self.snapshots[name]).mean(0, float)


def held_out(measured: Measurements, clock: np.ndarray) -> np.ndarray:
    """Every fourth snapshot, if the sensors' clock ran then and it has a neighbour on each side."""
    times = measured.snapshot_times
    held = np.arange(2, len(times) - 2, FOLDS)
    beside_pause = paused(times, (times[held] + times[[held - 1, held + 1]]) / 2).any(0)
    return held[sampled(clock, times[held]) & ~beside_pause]


def sample(count: int, measured: Measurements) -> np.ndarray:
    """As many of `count` instants, evenly spread, as a sample of whole fields has room for."""
    values = instant_bytes(measured.snapshots.values()) // 4
    return spread(count, affordable(_MOST_SAMPLED, values, _MEGABYTES))
