"""Scores with no truth.

Every fourth snapshot is held out, and the method estimates it. That measures the error in the
middle of a gap twice as long as the real one. The real error is that one, scaled by how much
smaller the error is expected to be at the real gaps and phases:

- by the method's own error bar, if it has one;
- by the paper's σt² σs² / (σt² + σs²) if it interpolates the snapshots, with σt² measured at the
  probes for both gaps;
- otherwise only as far as it has learned the snapshots by heart, as LSE does.
"""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.spatial import KDTree

from jaxfusion import cleaning
from jaxfusion.blocks import instant_bytes
from jaxfusion.cleaning.edits import selected
from jaxfusion.errors import FusionWarning, InputError, naming, warn
from jaxfusion.fields import Field
from jaxfusion.grid import axis_numbers, subdivided, typical_step
from jaxfusion.layout import Rig
from jaxfusion.measurements import Measurements, check_is_measurements
from jaxfusion.methods import DEFAULT_METHOD
from jaxfusion.methods.base import Model
from jaxfusion.metrics.error import Region, region_masks
from jaxfusion.operators import spline_interpolation
from jaxfusion.readings import at_times
from jaxfusion.reconstruct import fit, fuse, method_named

_SAMPLE_BYTES = 32 * 2**20
_MOST_PERIODS = 2000
_PHASES = 10


@dataclasses.dataclass(frozen=True)
class Validation:
    """How good a method is likely to be, for one variable.

    Attributes:
        nrmse: the estimate of what `score` would give against the true field.
        held_out_nrmse: what was measured at the held-out snapshots, where the gap is wider.
        held_out: how many snapshots that was measured on.
    """

    nrmse: float
    held_out_nrmse: float
    held_out: int


def validate(
    measured: Measurements,
    method: str = DEFAULT_METHOD,
    *,
    homogeneous: str | Iterable[str] = (),
    region: Region | None = None,
    clean: bool | None = None,
    **options: Any,
) -> dict[str, Validation]:
    """Estimate a method's NRMSE from the measurements alone.

    Args:
        measured: snapshots and probes.
        method: the name of the method, and `options` its options.
        homogeneous: the axes along which the flow's statistics do not vary.
        region: the lowest and highest coordinate to score, by the name of a space axis.
        clean: whether to mend faults of the sensors first. By default only "kriging" does.
    """
    check_is_measurements(measured)
    if method_named(method)._cleans if clean is None else clean:
        measured, report = cleaning.clean(measured)
        for finding in report.findings:
            warn(f"cleaning: {finding.message}")
    with naming(measured.source):
        pooled = axis_numbers(measured.axes, homogeneous)
        names = [measured.axes[axis].name for axis in pooled]
        axis_numbers(measured.axes, region or {})
        nodes = region_masks(
            Field(measured.snapshots, measured.snapshot_times, measured.axes), region or {}
        )[1]
        trial = _Trial.of(measured)
    model = fit(trial.thinned, method, homogeneous=names, times=trial.clock, **options)
    held = fuse(trial.thinned, model, times=trial.times, clean=False)
    real = fuse(measured, model, times=trial.typical_times(), clean=False).std if held.std else {}

    results = {}
    imaged, probed = model._inputs()
    for name, estimate in held.mean.items():
        error = trial.error(name, estimate)
        if name in real:
            expected = np.square(real[name]).mean(0), np.square(held.std[name]).mean(0)
        elif name in imaged:
            expected = trial.expected(name, name in probed, names)
        else:
            expected = trial.between(name, model, error), error
        parts = (error, *expected, _variance(measured, name, pooled))
        known = nodes & np.isfinite(sum(parts))
        wrong, narrow, wide, energy = (float(part[known].sum()) for part in parts)
        if not energy > 0:
            raise InputError(f"{name!r} does not fluctuate in the region, so it has no NRMSE.")
        scale = narrow / wide if wide else 1.0
        results[name] = Validation(
            (wrong * scale / energy) ** 0.5, (wrong / energy) ** 0.5, len(trial.scored)
        )
    return results


@dataclasses.dataclass(frozen=True, eq=False)
class _Trial:
    """A record, the same without the held-out snapshots, and those of them that are scored."""

    measured: Measurements
    thinned: Measurements
    scored: np.ndarray
    clock: np.ndarray

    @classmethod
    def of(cls, measured: Measurements) -> "_Trial":
        times, clock = measured.snapshot_times, measured.probe_times
        clock = clock if len(clock) else subdivided(times, _PHASES)
        held = np.arange(2, len(times) - 2, 4)
        held = held[(times[held] >= clock[0]) & (times[held] <= clock[-1])]
        if not len(held):
            raise InputError(
                "too few snapshots: holding one out takes 5 while the probes run. Record longer."
            )
        kept = np.setdiff1d(np.arange(len(times)), held)
        snapshots = {name: selected(record, kept) for name, record in measured.snapshots.items()}
        thinned = dataclasses.replace(measured, snapshots=snapshots, snapshot_times=times[kept])
        return cls(measured, thinned, held[_spread(len(held), measured)], clock)

    @property
    def times(self) -> np.ndarray:
        return self.measured.snapshot_times[self.scored]

    def typical_times(self) -> np.ndarray:
        """Instants at all phases and from the whole record, by steps of the golden ratio."""
        shares = np.arange(len(_spread(len(self.clock), self.measured))) * (5**0.5 - 1) / 2 % 1
        return self.clock[np.unique((shares * len(self.clock)).astype(int))]

    def error(self, name: str, estimate: np.ndarray) -> np.ndarray:
        """The mean square error at each node."""
        record = self.measured.snapshots[name]
        squares = (
            np.square(row - record[k], dtype=float)
            for row, k in zip(estimate, self.scored, strict=True)
        )
        return np.asarray(sum(squares)) / len(self.scored)

    def expected(
        self, name: str, fused: bool, homogeneous: list[str]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The paper's variance at each node, for the real gaps and for the held-out instants."""

        def error_of(method: str) -> np.ndarray:
            with warnings.catch_warnings(action="ignore", category=FusionWarning):
                result = fuse(self.thinned, method, homogeneous=homogeneous, times=self.times)
            return self.error(name, result.mean[name])

        wide, in_space = error_of("time"), error_of("space") if fused else None
        narrow = self._narrowing(name) * wide
        if in_space is not None:
            narrow, wide = (x * in_space / np.maximum(x + in_space, 1e-300) for x in (narrow, wide))
        return narrow.mean(0), wide

    def between(self, name: str, model: Model, wide: np.ndarray) -> np.ndarray:
        """The error at each node of a method that reads only the probes, at the real gaps.

        It grows from its value at a snapshot that the fit saw. What is missed is the small scales,
        which are rough in time, so its square grows as σt does, and not as σt².
        """
        seen = dataclasses.replace(self, scored=self.scored - 1)
        seen = dataclasses.replace(seen, scored=seen.scored[seen.times >= self.clock[0]])
        if not len(seen.scored):
            return wide
        least = seen.error(name, fuse(self.thinned, model, times=seen.times).mean[name])
        return least + (wide - least) * np.sqrt(np.minimum(self._narrowing(name), 1)).mean(0)

    def _narrowing(self, name: str) -> np.ndarray:
        """σt² (phase, *space) at the real gaps, over its value at the held-out instants."""
        measured, rig = self.measured, Rig.of(self.measured)
        knots, wires = measured.snapshot_times, rig.wires[name]
        if not len(wires):
            return np.multiply.outer(_modelled_narrowing(measured, name), np.ones(rig.shape))
        knots = knots[(knots >= self.clock[0]) & (knots <= self.clock[-1])][:_MOST_PERIODS]
        count = int(np.clip(round(typical_step(knots) / typical_step(self.clock)), 1, _PHASES))

        def missed(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
            known, wanted = (
                at_times(measured.probes[name], self.clock, t)[:, wires] for t in (knots, times)
            )
            return np.square(spline_interpolation(known.shape, 0, knots, times)(known) - wanted)

        phases = knots[:-1, None] + np.diff(knots)[:, None] * np.arange(count) / count
        narrow = np.asarray(missed(knots, phases.ravel())).reshape(-1, count, len(wires)).mean(0)
        kept = np.isin(knots, self.thinned.snapshot_times)
        held = np.asarray(missed(knots[kept], knots[~kept])).mean(0)
        # A few wires together give a steadier ratio than one.
        nodes = np.indices(rig.shape).reshape(len(rig.shape), -1).T
        near = KDTree(rig.nodes[wires]).query(nodes, np.arange(min(6, len(wires))) + 1)[1]
        ratio = narrow[:, near].sum(-1) / np.maximum(held[near].sum(-1), 1e-300)
        return ratio.reshape(count, *rig.shape)


def _modelled_narrowing(measured: Measurements, name: str) -> np.ndarray:
    """The ratio of σt² at each phase to that at a held-out instant, where there are no probes.

    The snapshots give the flow's change over whole periods. Within one, it is taken to grow as it
    does over distance, along the smoothest axis, which is Taylor's hypothesis.
    """
    record = measured.snapshots[name]
    runs = np.stack([record[k : k + 4] for k in _spread(record.shape[0] - 3, measured)[::4]])
    runs = runs - runs.mean((0, 1))

    def changes(axis: int, most: int) -> np.ndarray:
        moved = np.moveaxis(runs if axis == 1 else runs[:, :1], axis, 0)
        squares = [np.square(moved[lag:] - moved[:-lag]).mean() for lag in range(1, most + 1)]
        return np.maximum.accumulate([0, *squares])

    in_time = changes(1, 3)
    axes = [axis for axis in range(2, runs.ndim) if runs.shape[axis] > 3]
    curves = [changes(axis, min(64, runs.shape[axis] // 2)) for axis in axes]
    in_space = min(curves, key=lambda curve: curve[1], default=in_time)
    nodes = np.arange(len(in_space))
    reach = np.interp(in_time[1], in_space, nodes)

    def change(lags: np.ndarray) -> np.ndarray:
        rise = PchipInterpolator(nodes, np.sqrt(in_space))
        early = rise(reach * np.minimum(lags, 1)) / max(rise(reach), 1e-30) * np.sqrt(in_time[1])
        late = PchipInterpolator(np.arange(4), np.sqrt(in_time))(np.minimum(lags, 3))
        return np.where(lags < 1, early, late) ** 2

    def variance(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
        spline = np.asarray(spline_interpolation(knots.shape, 0, knots, times).as_matrix(), float)
        errors, every = np.hstack([spline, -np.eye(len(times))]), np.append(knots, times)
        structure = change(abs(every[:, None] - every))
        return np.maximum(-np.einsum("ti,ij,tj->t", errors, structure, errors), 0)

    knots = np.arange(-7.0, 8)
    return variance(knots, np.arange(_PHASES) / _PHASES) / variance(
        knots[knots % 4 != 0], np.zeros(1)
    )


def _spread(count: int, measured: Measurements) -> np.ndarray:
    """As many of `count` instants, evenly spread, as a sample of whole fields has room for."""
    room = max(24, _SAMPLE_BYTES // instant_bytes(measured.snapshots.values()))
    return np.linspace(0, count - 1, min(count, room)).round().astype(int)


def _variance(measured: Measurements, name: str, homogeneous: tuple[int, ...]) -> np.ndarray:
    """Each node's mean square about the mean, over time and the homogeneous axes."""
    record = measured.snapshots[name]
    sample = np.stack([record[k] for k in _spread(record.shape[0], measured)]).astype(float)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # A mask is NaN.
        mean = np.nanmean(sample, (0, *(1 + axis for axis in homogeneous)), keepdims=True)
    return np.square(sample - mean).mean(0)
