"""How much smaller the error is at the real gaps, for methods that have no error bar."""

import dataclasses
import warnings

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.spatial import KDTree

from jaxfusion._support.errors import FusionWarning
from jaxfusion.data.geometry import Rig, sampled
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods import Method, Model, SpaceSpline, TimeSpline
from jaxfusion.operators import spline_interpolation
from jaxfusion.pipeline import fuse
from jaxfusion.validation.sensors import SplineErrors
from jaxfusion.validation.trial import PHASES, Trial, spread


def of_splines(
    trial: Trial, name: str, fused: bool, homogeneous: list[str], far_apart: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's variance at each node, for the real gaps and for the held-out instants.

    Snapshots that are far apart may alias a periodic flow, so the held-out ones tell nothing of
    σt² between them. It is then given, as `far_apart`.
    """

    def error_of(method: Method) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=FusionWarning):
            result = fuse(trial.thinned, method, homogeneous=homogeneous, times=trial.times)
        return trial.error(name, result.mean[name])

    wide, in_space = error_of(TimeSpline()), error_of(SpaceSpline()) if fused else None
    narrow = _narrowing(trial, name) * wide if far_apart is None else far_apart[None]
    if in_space is not None:
        narrow, wide = (x * in_space / np.maximum(x + in_space, 1e-300) for x in (narrow, wide))
    return narrow.mean(0), wide


def of_regression(trial: Trial, name: str, model: Model, wide: np.ndarray) -> np.ndarray:
    """The error at each node of a method that reads only the sensors, at the real gaps.

    It grows from its value at a snapshot that the fit saw. What is missed is the small scales,
    which are rough in time, so its square grows as σt does, and not as σt².
    """
    seen = dataclasses.replace(trial, scored=trial.scored - 1)
    seen = dataclasses.replace(seen, scored=seen.scored[sampled(trial.clock, seen.times)])
    if not len(seen.scored):
        return wide
    least = seen.error(name, fuse(trial.thinned, model, times=seen.times, clean=False).mean[name])
    return least + (wide - least) * np.sqrt(np.minimum(_narrowing(trial, name), 1)).mean(0)


def _narrowing(trial: Trial, name: str) -> np.ndarray:
    """σt² (phase, *space) at the real gaps, over its value at the held-out instants."""
    measured, rig = trial.measured, Rig.of(trial.measured)
    errors = (
        SplineErrors.of(trial, measured.probes[name], trial.clock) if name in rig.probed else None
    )
    if errors is None or not len(errors.channels):
        return np.multiply.outer(_modelled_narrowing(measured, name), np.ones(rig.shape))
    # A few wires together give a steadier ratio than one.
    nodes, wires = np.indices(rig.shape).reshape(len(rig.shape), -1).T, errors.channels
    near = KDTree(rig.nodes[wires]).query(nodes, np.arange(min(6, len(wires))) + 1)[1]
    ratio = errors.real[:, near].sum(-1) / np.maximum(errors.held_out[near].sum(-1), 1e-300)
    return ratio.reshape(-1, *rig.shape)


def _modelled_narrowing(measured: Measurements, name: str) -> np.ndarray:
    """The ratio of σt² at each phase to that at a held-out instant, where there are no probes.

    The snapshots give the flow's change over whole periods. Within one, it is taken to grow as it
    does over distance, along the smoothest axis, which is Taylor's hypothesis.
    """
    record = measured.snapshots[name]
    runs = np.stack([record[k : k + 4] for k in spread(record.shape[0] - 3, measured)[::4]])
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
    held = variance(knots[knots % 4 != 0], np.zeros(1))
    return variance(knots, np.arange(PHASES) / PHASES) / np.maximum(held, 1e-300)
