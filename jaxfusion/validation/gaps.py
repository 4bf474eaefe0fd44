"""How much smaller the error is at the real gaps, for a method that has no error bar.

σt² and σs² are the mean square errors of a spline in time and of one in space.
"""

import functools
import warnings

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.spatial import KDTree

from jaxfusion._support.errors import FusionWarning
from jaxfusion.data.axes import typical_step
from jaxfusion.data.blocks import Record
from jaxfusion.data.geometry import paused, sampled
from jaxfusion.methods import Method, Model, SpaceSpline, TimeSpline
from jaxfusion.methods.base import estimated_at, fit_part
from jaxfusion.methods.held_out import FOLDS, PHASES, Fields, HeldOut
from jaxfusion.operators.readings import at_times
from jaxfusion.validation.trial import Trial, held_out, sample

_MOST_VALUES, _FEWEST_PERIODS = 2**20, 200
"""The sensors are read for as many periods as hold so many values, and for no fewer than this."""
_POOLED_WIRES = 6
"""A node takes σt² from so many of the nearest wires, which is steadier than from one."""
_TINY = np.finfo(float).tiny


def stand_in_error_bars(
    trial: Trial, model: Model, held: HeldOut, aliased: bool
) -> tuple[Fields, Fields]:
    """Return error bars, right up to a factor, at the real instants and at the held-out ones.

    A method that reads only the sensors errs least at a snapshot that it was fitted to. What it
    misses elsewhere is the small scales, which are rough in time, so its square grows as σt. Any
    other is taken to err by σt², or with probes by σt² σs² / (σt² + σs²) (Nguyen et al. 2015).

    Args:
        trial: the record and its held-out snapshots.
        model: the method's, fitted to the whole record.
        held: its held-out estimates.
        aliased: whether the snapshots alias the flow. They then tell nothing of σt².

    Returns:
        Arrays (phase, *space) and (snapshot, *space), by variable.
    """

    @functools.cache
    def estimates(method: type[Method]) -> Fields:
        with warnings.catch_warnings(action="ignore", category=FusionWarning):
            return fit_part(method(), trial.measured, model.setup, trial.indices)[1].mean

    needs, real, at_held = model.needs(), {}, {}
    for name, mean in held.mean.items():
        if name in needs.snapshots:
            wide = trial.error(name, estimates(TimeSpline))
            if aliased:
                narrow = _share_missed(trial) * trial.variances[name][None]
            else:
                narrow = _narrowing(trial, model, name) * wide
            if name in needs.probes:
                in_space = trial.error(name, estimates(SpaceSpline))
                narrow, wide = (x * in_space / (x + in_space + _TINY) for x in (narrow, wide))
        else:
            wide = trial.error(name, held.mean)
            least = trial.error(name, estimated_at(model, trial.measured, trial.times).mean)
            narrow = least + (wide - least) * np.sqrt(np.minimum(_narrowing(trial, model, name), 1))
        real[name], at_held[name] = np.sqrt(narrow), np.broadcast_to(np.sqrt(wide), mean.shape)
    return real, at_held


def _narrowing(trial: Trial, model: Model, name: str) -> np.ndarray:
    """σt² (phase, *space) at the real instants, over its value at the held-out ones."""
    rig = model.setup.rig
    if name in rig.probed:
        real, wide = _spline_errors(trial, trial.measured.probes[name], trial.clock)
        if len(wires := np.flatnonzero(np.isfinite(real.sum(0) + wide))):
            nodes = np.moveaxis(np.indices(rig.shape), 0, -1)
            ranks = 1 + np.arange(min(_POOLED_WIRES, len(wires)))
            near = wires[KDTree(rig.nodes[wires]).query(nodes, ranks)[1]]
            return real[:, near].sum(-1) / np.maximum(wide[near].sum(-1), _TINY)
    return np.multiply.outer(_narrowing_by_taylor(trial, name), np.ones(rig.shape))


def _share_missed(trial: Trial) -> float:
    """σt² over the variance, for the median channel of the sensors that set the trial's clock."""
    records = (trial.measured.probes or trial.measured.signals).values()
    shares = [_spline_errors(trial, x, trial.clock, relative=True)[0].mean(0) for x in records]
    return float(np.nanmedian(np.hstack(shares)))


def _spline_errors(
    trial: Trial, record: Record, clock: np.ndarray, relative: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """σt² of sensors (time, channel): (phase, channel) between snapshots, and at held-out ones.

    It is NaN for a channel that has a gap. If `relative`, it is a share of the channel's variance.
    """
    knots = trial.measured.snapshot_times
    knots = knots[sampled(clock, knots)]
    count = int(np.clip(round(typical_step(knots) / typical_step(clock)), 1, 2 * PHASES))
    knots = knots[: max(_FEWEST_PERIODS, _MOST_VALUES // (count * record.shape[1]))]
    times = knots[:-1, None] + np.diff(knots)[:, None] * np.arange(count) / count
    times = times[~paused(clock, times).any(1)]
    known, between = (at_times(record, clock, t.ravel()) for t in (knots, times))
    scale = between.var(0) if relative else 1.0
    scale = np.where(np.isfinite(known.sum(0)) & (scale > 0), scale, np.nan)
    known = np.nan_to_num(known)
    held = np.isin(knots, trial.measured.snapshot_times[held_out(trial.measured, clock)])
    real = CubicSpline(knots, known)(times) - between.reshape(*times.shape, record.shape[1])
    held[-2:] = False
    wide = CubicSpline(knots[~held], known[~held])(knots[held]) - known[held]
    return np.square(real).mean(0) / scale, np.square(wide).mean(0) / scale


def _narrowing_by_taylor(trial: Trial, name: str) -> np.ndarray:
    """The same ratio (phase,) with no probes, from the structure function D(τ) of the flow.

    The snapshots give D at whole periods. Within one period, D is taken to grow as it does with
    distance along the smoothest axis, which is Taylor's hypothesis.
    """
    record = trial.measured.snapshots[name]
    runs = np.stack([record[k : k + 4] for k in sample(record.shape[0] - 3, trial.measured)[::4]])
    runs = runs - runs.mean((0, 1))

    def rms_changes(axis: int, most: int) -> np.ndarray:
        moved = np.moveaxis(runs if axis == 1 else runs[:, :1], axis, 0)
        squares = [np.nanmean(np.square(moved[lag:] - moved[:-lag])) for lag in range(1, most + 1)]
        return np.sqrt(np.maximum.accumulate([0, *squares]))

    in_time = rms_changes(1, 3)
    curves = [rms_changes(k, min(64, n // 2)) for k, n in enumerate(runs.shape) if k > 1 and n > 3]
    in_space = min(curves, key=lambda curve: curve[1], default=in_time)
    with_distance, with_time = (PchipInterpolator(range(len(x)), x) for x in (in_space, in_time))
    reach = np.interp(in_time[1], in_space, range(len(in_space)))

    def variance(knots: np.ndarray, times: np.ndarray) -> np.ndarray:
        """An error Σ wᵢ zᵢ, whose weights sum to 0, has the variance −½ Σ wᵢ wⱼ D(tᵢ − tⱼ)."""
        weights = np.hstack([CubicSpline(knots, np.eye(len(knots)))(times), -np.eye(len(times))])
        lags = abs(np.subtract.outer(*[np.append(knots, times)] * 2))
        within = with_distance(reach * np.minimum(lags, 1)) / max(with_distance(reach), _TINY)
        structure = np.where(lags < 1, within * in_time[1], with_time(np.minimum(lags, 3))) ** 2
        return np.maximum(-np.einsum("ti,ij,tj->t", weights, structure, weights) / 2, _TINY)

    knots = np.arange(-7.0, 8)
    wide = variance(knots[knots % FOLDS != 0], np.zeros(1))
    return variance(knots, np.arange(PHASES) / PHASES) / wide
