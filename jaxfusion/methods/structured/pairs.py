"""How the splines' errors are correlated between nearby points, for learning a correlation.

The pairs of points lie on stars. A star is a node with a short arm along time and along each axis.
It stands for the nodes that are nearer to it than to any other, so R may vary over the field.

One error is seen along time and the other along space, but R serves both. So each is rescaled to
the fused estimate's error, whose variance is σ² = σt² σs² / (σt² + σs²). All three hold the flow's
smallest scales, and so share its increments, ⟨(Δe)²⟩ ≈ −2 σ² log ρ. A correlation ρ that is
measured in the error of variance σt² therefore becomes ρ^(σt² / σ²), and likewise for σs².
"""

import itertools

import jax
import numpy as np

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.axes import typical_step
from jaxfusion.data.blocks import walk
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.diagonal import DiagonalModel
from jaxfusion.methods.splines import ProbeSpline
from jaxfusion.methods.structured.lengths import mask_of, typical_variances
from jaxfusion.methods.variances import missed_in_time, unbroken
from jaxfusion.operators.base import Shape

ARM = np.array([0, 1, 2, 4])
"""The points of an arm, in instants or nodes from its start."""
ENDS = np.array(list(itertools.combinations(range(len(ARM)), 2)))
"""The two points of each pair on an arm."""
STARS = 4

_LAGS = np.arange(1, ARM[-1] + 1)
_MOST_CORRELATED = 0.99


@pytree
class Pairs:
    """Pairs of points in a block, and the correlation that was measured in each.

    Attributes:
        points: the flat index of each point, (star, arm, point).
        observed: the rescaled correlation of the errors, (star, arm, pair).
        seen: whether the pair fits in the block and had any error to measure, likewise.
        shape: that of the block, time first.
    """

    points: Array
    observed: Array
    seen: Array
    shape: Shape = static()

    @classmethod
    def of(cls, measured: Measurements, name: str, model: DiagonalModel, shape: Shape) -> "Pairs":
        """Measure them for one variable."""
        spline, setup = model.splines[name], model.setup
        # Each axis takes the stars in another order, which spreads them over a plane.
        turns = np.arange(STARS)[:, None] * (1 + 2 * np.arange(len(shape))) + np.arange(len(shape))
        room = np.maximum(np.array(shape) - ARM[-1], 1)
        starts = ((turns % STARS + 0.5) / STARS * room).astype(int)
        arms = starts[:, None, None] + ARM[:, None] * np.eye(len(shape), dtype=int)[:, None]
        inside = (arms < shape).all(-1)[..., ENDS].all(-1)
        points = np.ravel_multi_index(tuple(np.moveaxis(arms, -1, 0)), shape, "clip")

        centres, rig = starts[:, 1:] + ARM[-1] / 2, setup.rig
        probes = _regions(rig.nodes[np.ravel(spline.lattice.order)], centres, setup)
        nodes = _regions(np.indices(rig.shape).reshape(len(rig.shape), -1).T, centres, setup)
        variances = typical_variances(model, name)
        with np.errstate(divide="ignore", invalid="ignore"):  # A steady flow has no errors.
            of_time, of_space = 1 + variances / variances[::-1]
            by_lag = [_pooled(_in_time(measured, name, spline, setup), probes) ** of_time]
            for sums in _in_space(measured, name, spline, setup):
                by_lag.append(_pooled(sums, nodes) ** of_space)
        observed = np.stack(by_lag, 1)[..., np.diff(ARM[ENDS]).ravel() - 1]
        seen = inside & np.isfinite(observed)
        return cls(points, np.where(seen, np.minimum(observed, _MOST_CORRELATED), 0), seen, shape)


def _regions(places: np.ndarray, centres: np.ndarray, setup: Setup) -> np.ndarray:
    """Which places (place, axis) each star stands for, (star, place). One with none takes all."""
    distances = np.square(np.delete(places - centres[:, None], setup.homogeneous, -1)).sum(-1)
    nearest = distances == distances.min(0)
    return nearest | ~nearest.any(1, keepdims=True)


def _pooled(sums: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """From sums of e e', e² and e'², (3, lag, *place), to correlations (star, lag) from 0 up."""
    cross, first, second = sums.reshape(3, len(_LAGS), -1) @ regions.T
    return np.clip(cross / np.sqrt(first * second), 0, 1).T


def _sums(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    factors = (first, second), (first, first), (second, second)
    return np.stack([np.einsum("t...,t...->...", x, y, dtype=float) for x, y in factors])


def _in_time(measured: Measurements, name: str, spline: ProbeSpline, setup: Setup) -> np.ndarray:
    """The sums at each probe, of what the spline in time misses."""
    clocks = setup.clocks.regularised
    sums, step = np.zeros((3, len(_LAGS), spline.lattice.order.size)), typical_step(clocks.probes)
    blocks = missed_in_time(measured.probes[name], spline.lattice, clocks, setup.method, name)
    for part, _, missed, between in blocks:
        for lag in _LAGS:
            kept = between[:-lag] & between[lag:] & unbroken(part.probes, lag, step)
            sums[:, lag - 1] += _sums(missed[:-lag][kept], missed[lag:][kept])
    return sums


def _in_space(measured: Measurements, name: str, spline: ProbeSpline, setup: Setup) -> np.ndarray:
    """The sums along each axis at each node, of what the spline in space misses."""
    shape = setup.rig.shape
    sums = np.zeros((len(shape), 3, len(_LAGS), *shape))
    measurable = ~mask_of(setup.rig, name)
    for _, block in walk(measured.snapshots[name]):
        missed = np.asarray(_missed(spline, block))
        for axis, lag in itertools.product(range(len(shape)), _LAGS):
            near, far = ((*[slice(None)] * axis, run) for run in (slice(-lag), slice(lag, None)))
            kept = measurable[near] & measurable[far]
            sums[axis, :, lag - 1][:, *near] += kept * _sums(missed[:, *near], missed[:, *far])
    return sums


_missed = jax.jit(ProbeSpline.missed)
