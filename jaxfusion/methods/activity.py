"""An error bar that follows the instant.

Turbulence is intermittent: where the measurements are rough, so is what they miss. The variance of
the Gaussian posterior is multiplied by c aᵖ bᑫ. Here a is the mean of the local energies of the
estimate's gradient and of its curvature, and b is the energy of the nearest probes' second
difference in time, each over its usual value. c, p and q maximise the likelihood of the held-out
snapshots.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import scipy.optimize
from scipy.spatial import KDTree

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.geometry import Rig
from jaxfusion.methods.calibration import HeldOutErrors
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.held_out import HeldOut
from jaxfusion.statistics.cells import Cells
from jaxfusion.statistics.moments import pooled_mean
from jaxfusion.statistics.sensors import SensorRecord

_WIDTH = 3.0
"""Of a cell, in nodes: a little more than an interrogation window of PIV, at half overlap."""
_STEPS = np.arange(-5, 6)
"""The probes are read at so many steps from an instant."""
_STEP_CHANGE = 0.1
"""A step is the shortest time in which the probes change by this share of their variance."""
_NEAREST = 4
_FLOOR = 0.02
"""Added to a and b, so that no calm spell closes the error bar."""
_PRIOR_SPREADS = np.array([0.5, 0.3, 0.3])
"""Of log c, p and q about zero. With little data, the error bar stays the Gaussian one."""


@pytree(tag="jaxfusion.Activity")
class Activity:
    """The factor on the variance. Its maps take NumPy arrays or JAX ones.

    Attributes:
        cells: where a and b are taken.
        means: the mean flow (*space) of each variable.
        gains: 1 over each variable's usual gradient energy, (*cells).
        wire_gains: (wire,), 1 over each wire's usual energy, or 0 for one that has none.
        nearest: (cell, k), wires.
        weights: (cell, k), how far each of those speaks for the cell.
        coefficients: log c, p and q, for each variable.
        step: the time between two readings of the probes, or 0 with no probes.
        mean_factors: the mean of the factor over the held-out snapshots, for each variable.
        curvature_gains: as `gains`, for the curvature. Without them, a is the gradient's alone.
    """

    cells: Cells
    means: dict[str, Array]
    gains: dict[str, Array]
    wire_gains: Array
    nearest: Array
    weights: Array
    coefficients: dict[str, Array]
    step: float = static()
    mean_factors: tuple[tuple[str, float], ...] = static(default=())
    curvature_gains: dict[str, Array] | None = None

    @classmethod
    def learn(cls, errors: HeldOutErrors, probes: SensorRecord | None, setup: Setup) -> Self:
        """Fit the factor to the errors at held-out snapshots."""
        rig, held = setup.rig, errors.held
        times = setup.clocks.regularised.snapshots[held.indices]
        cells = Cells.of(rig.axes, [_WIDTH] * len(rig.axes))
        step = _step(probes, times, setup.clocks.period) if probes else 0.0
        means = {name: pooled_mean(x, setup.homogeneous) for name, x in errors.snapshots.items()}
        blank = cls(cells, dict(means), {}, np.empty(0, "f4"), *_nearest(rig, cells), {}, step)
        roughness = _roughness(probes, times, blank.delays) if probes else None
        gains, curvature_gains = (
            {
                name: _inverse(pooled_mean(blank.energy(held.mean, name, of), setup.homogeneous))
                for name in means
            }
            for of in (_gradient, _curvature)
        )
        activity = dataclasses.replace(blank, gains={**gains}, curvature_gains={**curvature_gains})
        if roughness:
            usual = roughness[0].sum(0) / (roughness[1].sum(0) + 1e-6)
            activity = dataclasses.replace(activity, wire_gains=_inverse(usual))
        logarithms = activity.logarithms(held.mean, roughness)
        features = np.stack([np.ones(logarithms[0].size), *map(np.ravel, logarithms)], 1)
        coefficients: dict[str, Array] = {}
        mean_factors = []
        for name in means:
            scored = errors.scored(name)
            std = np.where(scored, held.std[name], np.inf)
            counts = cells.average(scored.astype("f4")).ravel()
            squares = cells.average((errors.error(name) / std) ** 2).ravel() / np.maximum(
                counts, 1e-6
            )
            # Cells overlap, so each holds about a third of an independent value along each axis.
            coefficients[name] = _most_likely(features, squares, counts / 3 ** len(rig.axes))
            # The level is that of the one calibration, so that the error bar agrees with forecasts.
            weights = cells.average(np.where(scored, std, 0).astype(float) ** 2).ravel() + 1e-300
            usual = np.average(np.exp(features @ coefficients[name]), weights=weights)
            mean_factors.append((name, errors.variance_factor(name) or 1.0))
            coefficients[name][0] += np.log(mean_factors[-1][1] / usual)
        return dataclasses.replace(
            activity, coefficients=coefficients, mean_factors=tuple(mean_factors)
        )

    def usual(self, name: str) -> float:
        """Return the mean factor on a variable's variance."""
        return dict(self.mean_factors).get(name) or float(np.exp(self.coefficients[name][0]))

    def applied_to(self, held: HeldOut, probes: SensorRecord | None, setup: Setup) -> HeldOut:
        """Return held-out estimates with the factor on their error bar."""
        if not len(held.indices):
            return held
        times = setup.clocks.regularised.snapshots[held.indices]
        factors = self(held.mean, _roughness(probes, times, self.delays) if probes else None)
        return dataclasses.replace(held, std={k: x * factors[k] for k, x in held.std.items()})

    @property
    def delays(self) -> np.ndarray:
        """When the probes are read, from an instant."""
        return self.step * _STEPS

    def __call__(self, estimate: Mapping[str, Any], roughness: Any) -> dict[str, Any]:
        """Return the factor (time, *space) on each standard deviation."""
        a, b = self.logarithms(estimate, roughness)
        xp = a.__array_namespace__()
        return {
            name: self.cells.spread(xp.exp((level + p * a + q * b) / 2))
            for name, (level, p, q) in self.coefficients.items()
        }

    def logarithms(self, estimate: Mapping[str, Any], roughness: Any) -> tuple[Any, Any]:
        """Return log a and log b, each (time, *cells)."""
        energies = [
            sum(gain * self.energy(estimate, name, of) for name, gain in gains.items())
            for of, gains in ((_gradient, self.gains), (_curvature, self.curvature_gains))
            if gains
        ]
        a: Any = sum(map(_over_its_mean, energies)) / len(energies)
        xp = a.__array_namespace__()
        a = xp.log(_FLOOR + a)
        if roughness is None:
            return a, xp.zeros_like(a)
        energy, share = (x[:, self.nearest] * self.weights for x in roughness)
        gains = self.wire_gains[self.nearest]
        b = ((energy * gains).sum(-1) + 0.1) / ((share * (gains > 0)).sum(-1) + 0.1)
        return a, xp.log(_FLOOR + b).reshape(a.shape)

    def energy(self, estimate: Mapping[str, Any], name: str, of: Callable[..., Any]) -> Any:
        """Return the local mean square (time, *cells) of a fluctuation's gradient or curvature."""
        xp = estimate[name].__array_namespace__()
        known = xp.isfinite(estimate[name]) & xp.isfinite(self.means[name])
        values = xp.where(known, estimate[name], 0) - xp.where(known, self.means[name], 0)
        axes = [axis for axis in range(1, values.ndim) if values.shape[axis] > 1]
        return self.cells.average(sum((of(values, axis) ** 2 for axis in axes), 0 * values))


def _gradient(values: Any, axis: int) -> Any:
    return values.__array_namespace__().gradient(values, axis=axis)


def _curvature(values: Any, axis: int) -> Any:
    """Return the second difference along an axis, and zero at its two ends."""
    xp, ends = values.__array_namespace__(), [(int(k == axis),) * 2 for k in range(values.ndim)]
    return xp.pad(xp.diff(values, 2, axis=axis), ends)


def _over_its_mean(energy: Any) -> Any:
    """The estimate is rougher near a snapshot, so each instant is compared with itself."""
    return (energy + 1e-12) / (energy.mean(tuple(range(1, energy.ndim)), keepdims=True) + 1e-12)


def probe_roughness(wires: Any, embed: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Return the wires' mean square second difference (time, wire), and the share measured."""
    xp = wires.__array_namespace__()
    known = xp.isfinite(wires)
    values, whole = (
        embed(xp.where(known, wires, 0)),
        abs(embed(known.astype(wires.dtype)) - 1) < 1e-4,
    )
    usable = whole[:, :-2] & whole[:, 1:-1] & whole[:, 2:]
    return (usable * xp.diff(values, 2, axis=1) ** 2).mean(1), usable.astype(wires.dtype).mean(1)


def _most_likely(features: np.ndarray, squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    def negative_log_posterior(coefficients: np.ndarray) -> tuple[float, np.ndarray]:
        log_variance = np.einsum("cf,f->c", features, coefficients)
        ratio, pull = squares * np.exp(-log_variance), coefficients / _PRIOR_SPREADS**2
        value = (counts * (log_variance + ratio)).sum() + coefficients @ pull
        gradient = np.einsum("c,cf->f", counts * (1 - ratio), features) + 2 * pull
        return value / (1 + counts.sum()), gradient / (1 + counts.sum())

    bounds = [(-3, 3), (0, 1), (0, 1)]
    found = scipy.optimize.minimize(negative_log_posterior, np.zeros(3), jac=True, bounds=bounds)
    return found.x.astype("f4")


def _step(probes: SensorRecord, times: np.ndarray, period: float) -> float:
    lags = probes.tick * 2.0 ** np.arange(max(1, int(np.log2(period / probes.tick)) - 1))
    values = np.nan_to_num(probes.read(times, np.r_[0, lags]))
    changes = np.square(values[:, 1:] - values[:, :1]).mean(0) / (values[:, 0].var(0) + 1e-30)
    return float(lags[min(len(lags) - 1, (np.median(changes, 1) < _STEP_CHANGE).sum())])


def _roughness(
    probes: SensorRecord, times: np.ndarray, delays: np.ndarray
) -> tuple[np.ndarray, ...]:
    groups = probes.around(times, delays)
    parts = [probe_roughness(probes.record[run], read.on_host) for run, read in groups]
    return tuple(np.vstack(arrays) for arrays in zip(*parts, strict=True))


def _nearest(rig: Rig, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    if not rig.probed:
        return np.empty((0, 0), int), np.empty((0, 0), "f4")
    places = rig.nodes[np.concatenate(list(rig.columns.values()))]
    tree = KDTree(places, boxsize=[len(axis) if axis.period else 0 for axis in rig.axes])
    count = min(len(places), _NEAREST * len(rig.probed))
    distances, nearest = tree.query(cells.centres, np.arange(count) + 1)
    return nearest, np.exp(-0.5 * (distances / (1.25 * _WIDTH)) ** 2).round(6).astype("f4")


def _inverse(energy: np.ndarray) -> np.ndarray:
    some = energy > 1e-12 * energy.max()
    return (some / np.where(some, energy, 1)).astype("f4")
