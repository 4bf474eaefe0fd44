"""Estimating snapshots that the model is not shown, which needs weights for one instant only."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion.data.blocks import cut, instant_bytes, same_length
from jaxfusion.data.geometry import Clocks
from jaxfusion.data.measurements import Measurements
from jaxfusion.gp.local.applying import Intervals, at_knots
from jaxfusion.gp.local.weights import Pattern, Weights
from jaxfusion.methods.base import on_clocks, without_clocks
from jaxfusion.methods.contract import Arrays
from jaxfusion.methods.kriging.model import KrigingModel
from jaxfusion.methods.kriging.training_set import read_wires
from jaxfusion.methods.kriging.windows import covering_masks, mask_numbers
from jaxfusion.operators.axiswise import Stencil

_AROUND = np.array([-2, -1, 1, 2])
_KNOTS_READ = (1, 2, 3, 5, 8)
"""The probes are read at the snapshot's instant, and at these knots on either side of it."""


def held_out(
    model: KrigingModel, measured: Measurements, indices: ArrayLike
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Estimate each of some snapshots from the two on either side of it, and from the probes.

    Args:
        model: it need not be prepared.
        measured: the whole record, which may be lazy.
        indices: (count,), the snapshots. Each is left out alone, so they may be neighbours.

    Returns:
        The posterior mean (count, *space) of each variable, and the standard deviation of a
        snapshot about it, which includes the snapshot's noise.
    """
    rig, times = model.setup.rig, measured.snapshot_times
    clocks = Clocks.of(times, measured.probe_times, None if rig.probed else times)
    timeline = on_clocks(model, clocks).timeline
    usual = timeline.patterns(bool(rig.probed), model.smooth_time)[0]
    later = [usual.knots[k] for k in _KNOTS_READ if k < len(usual.knots)]
    lags = (*(-lag for lag in later[::-1]), 0.0, *later) if rig.probed else ()
    pattern = Pattern((0.0,), tuple((_AROUND * usual.length).tolist()), lags)

    frames = np.flatnonzero(timeline.taken >= 0)[np.asarray(indices)]
    taken = np.pad(timeline.taken, 2, constant_values=-1)[2 + frames + _AROUND[:, None]]
    probe_times = np.add.outer(lags, timeline.frames[frames])
    missing = np.vstack([taken < 0, *([~timeline.running(probe_times)] if lags else [])]).T
    (table,) = model.solved([pattern], {pattern: covering_masks(missing)})
    masks = mask_numbers(table, missing)
    probes = read_wires(measured, rig, model.probe_scaling, timeline.probes, probe_times)

    shape = (len(frames), *rig.shape)
    results = [{name: np.empty(shape, np.float32) for name in rig.variables} for _ in range(2)]
    bare, size = without_clocks(model.learned()), 16 * instant_bytes(measured.snapshots.values())
    for run in same_length(cut(len(frames), size), len(frames)):
        read = np.maximum(taken[:, run], 0)
        snapshots = [
            np.stack([measured.snapshots[name][index] for index in read.ravel()])
            for name in sorted(rig.variables)
        ]
        values = probes[:, run].reshape(probes[:, run, :1].size, probes.shape[2])
        each = np.arange(len(values))[:, None]
        reading = Stencil(each, np.ones(each.shape)) if lags else None
        intervals = Intervals.of(table, np.arange(read.size).reshape(4, -1), reading, masks[run])
        found = _estimate(bare, table, intervals, masks[run], np.stack(snapshots, 1), values)
        for result, part in zip(results, found, strict=True):
            for name, array in result.items():
                array[run] = part[name]
    for name, noise in model.snapshot_noise().items():
        np.hypot(results[1][name], np.sqrt(noise), out=results[1][name])
    return results[0], results[1]


@jax.jit
def _estimate(
    model: KrigingModel,
    table: Weights,
    intervals: Intervals,
    masks: Any,
    snapshots: Any,
    probes: Any,
) -> tuple[Arrays, Arrays]:
    snapshots = snapshots.reshape(*snapshots.shape[:2], -1).astype(table.weights.dtype)
    snapshots, probes = model.snapshot_scaling.remove(snapshots), probes.astype(snapshots.dtype)
    mean = at_knots(table, model.tiling, intervals, snapshots, probes)
    return model.unscaled(mean, table.deviations[masks, 0])
