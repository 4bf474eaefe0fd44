"""The mean and the rms, which turn velocities into fluctuations of unit variance.

Taken node by node, both carry sampling noise, which does not move with the flow. So they are
smoothed along each axis, as far as the differences between parts of the record allow.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.data.axes import Axis
from jaxfusion.data.blocks import Record, selected
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.contract import Setup, refuse_nan
from jaxfusion.operators.readings import node_stencil, weighted
from jaxfusion.statistics.moments import moments

A = TypeVar("A", np.ndarray, jax.Array)

_CONTRASTS = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]]) / 4
"""Combinations of a record's four quarters that are as noisy as their mean, and hold no signal."""


@pytree(tag="jaxfusion.Scaling")
class Scaling:
    """The mean is NaN under a permanent mask. The rms is zero there, and where nothing varies."""

    mean: Array
    rms: Array

    def remove(self, values: A) -> A:
        """Return the scaled fluctuations of values (..., place), and zero where there are none."""
        xp = np if isinstance(values, np.ndarray) else jnp
        dtype = xp.promote_types(values.dtype, np.float32)
        mean, rms = (xp.asarray(x, dtype) for x in (xp.nan_to_num(self.mean), self.rms))
        return (xp.where(rms > 0, values, mean) - mean) / xp.where(rms > 0, rms, 1)


def learn_scalings(measured: Measurements, setup: Setup) -> tuple[Scaling, Scaling]:
    """Return the scaling of the grid (variable, node), and that of the wires (wire,)."""
    rig = setup.rig
    columns, weights = node_stencil(rig.axes, rig.nodes) if rig.probed else (None, None)
    grid, wires = [], [np.empty((2, 0))]
    for name in sorted(rig.variables):
        mean, rms = _grid_statistics(measured.snapshots[name], setup, name)
        grid.append([mean.ravel(), rms.ravel()])
        if columns is None or weights is None or name not in rig.probed:
            continue
        live = rig.wires[name]
        read = np.stack([weighted(x.ravel()[columns], weights, 1)[live] for x in (mean, rms)])
        unseen = ~(np.isfinite(read).all(0) & (read[1] > 0))
        if unseen.any():  # Beside the field or under a mask, a wire has only its own statistics.
            means, variances, _ = _quarters(measured.probes[name])
            own = np.stack([means.mean(0), np.sqrt(variances.mean(0) + means.var(0))])[:, live]
            refuse_nan("kriging", own, f"probes of {name!r}")
            read = np.where(unseen, own, read)
        wires.append(read)
    scaling = Scaling(*np.swapaxes(grid, 0, 1))
    if not scaling.rms.any():
        raise InputError(
            "the snapshots never vary, so there is no covariance to learn. "
            "Check the data, or use the method 'time'."
        )
    return scaling, Scaling(*np.hstack(wires))


def _quarters(record: Record) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean and the variance of each quarter of a record, and where it is always NaN.

    The means are NaN wherever any sample is.
    """
    edges = np.linspace(0, record.shape[0], 5).round().astype(int)
    parts = [selected(record, slice(a, max(a + 1, b))) for a, b in itertools.pairwise(edges)]
    samples, means, variances = map(np.stack, zip(*map(moments, parts), strict=True))
    whole = samples.sum(0) == sum(part.shape[0] for part in parts)
    return np.where(whole, means, np.nan), variances, samples.sum(0) == 0


def _grid_statistics(snapshots: Record, setup: Setup, name: str) -> tuple[np.ndarray, np.ndarray]:
    means, variances, masked = _quarters(snapshots)
    refuse_nan("kriging", means, f"snapshots of {name!r}", masked)
    raw = means.mean(0)
    variance = variances.mean(0) + means.var(0)
    varies = variance > (1e-12 * raw) ** 2
    if not varies.any():
        return raw, np.zeros(raw.shape)

    def smoothed(quarters: np.ndarray, importance: np.ndarray) -> np.ndarray:
        return smooth(quarters, np.where(varies, importance, 0), setup.rig.axes, setup.homogeneous)

    with np.errstate(divide="ignore", invalid="ignore"):
        mean = smoothed(means, 1 / variance)
        energies = variances + (means - mean) ** 2
        energy = energies.mean(0)
        # The rms may span decades, so its logarithm is smoothed, with the noise linearised.
        log_energy = smoothed(np.log(energy) + energies / energy - 1, np.ones(raw.shape))
    return np.where(varies, mean, raw), np.where(varies, np.exp(log_energy / 2), 0)


def smooth(
    quarters: np.ndarray, importance: np.ndarray, axes: Sequence[Axis], homogeneous: Sequence[int]
) -> np.ndarray:
    """Smooth the mean m of four estimates by the S of least risk, |Sm − m|² + 2 ⟨noise, S noise⟩.

    That is Stein's unbiased estimate of the squared error. Nodes of no importance are not read.
    """
    nearest = scipy.ndimage.distance_transform_edt(
        importance == 0, return_distances=False, return_indices=True
    )
    known = quarters[:, *nearest]
    raw = np.concatenate([known.mean(0)[None], np.tensordot(_CONTRASTS, known, 1)])

    def along(matrix: np.ndarray, values: np.ndarray, number: int) -> np.ndarray:
        return np.moveaxis(np.tensordot(matrix, values, (1, 1 + number)), 0, 1 + number)

    def risk(values: np.ndarray) -> float:
        return (importance * ((values[0] - raw[0]) ** 2 + 2 * (values[1:] * raw[1:]).mean(0))).sum()

    for number in homogeneous:
        seen = importance > 0
        counts = seen.sum(number, keepdims=True)
        pooled = (raw * seen).sum(1 + number, keepdims=True) / np.maximum(counts, 1)
        raw = np.where(counts > 0, pooled, raw)
    current = raw
    for number in sorted(set(range(len(axes))) - set(homogeneous)):
        current = min((along(s, current, number) for s in _smoothers(axes[number])), key=risk)
    return current[0]


def _smoothers(axis: Axis) -> Iterator[np.ndarray]:
    """Whittaker's smoothers (I + λ DᵀD)⁻¹, with D the second difference, from none to a mean."""
    size = len(axis)
    unit = np.eye(size)
    yield unit
    second = np.roll(unit, 1, 0) - 2 * unit + np.roll(unit, -1, 0)
    second = second if axis.period else second[1:-1]
    roughness, modes = np.linalg.eigh(second.T @ second)
    for length in 2.0 ** np.arange(-1, np.log2(size)):
        yield (modes / (1 + length**4 * np.maximum(roughness, 0))) @ modes.T
    yield np.full((size, size), 1 / size)
