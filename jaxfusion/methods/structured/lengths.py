"""The correlation lengths of the splines' errors, from the measurements alone.

Neither error is seen along every axis. But a spline misses the small scales, and those carry
nearly all of a turbulent flow's gradient. So an error of variance σ² has the microscale
ℓ² = σ² / ⟨(Δz)²⟩, where Δz is the flow's own increment: in time at the probes, and in space in
the snapshots.

Σt and Σs share the lengths of the smaller error. If each had its own, a misjudged one would shift
the weight between the two sources, and that loses more than correlation gains.
"""

import numpy as np

from jaxfusion.data.axes import typical_step
from jaxfusion.data.blocks import Record, cut, instant_bytes, walk
from jaxfusion.data.geometry import Clocks, Rig
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.diagonal import DiagonalModel
from jaxfusion.methods.variances import OUTSIDE_LAGS, Phases, unbroken


def microscales(measured: Measurements, name: str, variance: float, mask: np.ndarray) -> np.ndarray:
    """ℓ along time in samples, then along each axis in nodes.

    Args:
        measured: the record.
        name: the variable.
        variance: σ².
        mask: the nodes that do not count, (*space).
    """
    energies = [_in_time(measured.probes[name], measured.probe_times)]
    for axis, energy in enumerate(_in_space(measured.snapshots[name])):
        energies.append(energy[~(np.delete(mask, 0, axis) | np.delete(mask, -1, axis))])
    increments = map(_typical, energies)
    return np.sqrt([variance / energy if energy else 0.0 for energy in increments])


def typical_variances(model: DiagonalModel, name: str) -> np.ndarray:
    """One σt² and one σs² for the whole field of a variable."""
    in_time = _over_a_period(np.asarray(model.time_variances[name]))
    in_space = np.asarray(model.space_variances[name])[~mask_of(model.setup.rig, name)]
    return np.array([_typical(in_time), _typical(in_space)])


def mask_of(rig: Rig, name: str) -> np.ndarray:
    """The nodes (*space) of a variable that no snapshot measures."""
    return rig.masks.get(name, np.zeros(rig.shape, bool))


def _over_a_period(table: np.ndarray) -> np.ndarray:
    """The mean of σt² from one snapshot to the next, at each node."""
    count = len(table) - len(OUTSIDE_LAGS)
    instants = np.arange(count + 1) / (count + 1)
    phases = Phases.of(Clocks(np.array([0.0, 1.0]), instants, instants), 1.0, count)
    return np.tensordot(phases.gain, table[phases.row], 1) / len(instants)


def _typical(energies: np.ndarray) -> float:
    """The median where anything moves. A mean would speak only for the wall, or the shear layer."""
    moving = energies[energies > 0]
    return float(np.median(moving)) if moving.size else 0.0


def _in_time(probes: Record, times: np.ndarray) -> np.ndarray:
    kept, energy = unbroken(times, 1, typical_step(times)), np.zeros(probes.shape[1])
    for run in cut(len(kept), instant_bytes([probes])):
        steps = np.diff(np.asarray(probes[run.start : run.stop + 1]), axis=0)
        energy += np.square(steps[kept[run]]).sum(0, np.float64)
    return energy / kept.sum()


def _in_space(snapshots: Record) -> list[np.ndarray]:
    """The variance in time of the increment along each axis, which leaves out the mean flow's."""
    count, *shape = snapshots.shape
    origin, total = np.asarray(snapshots[0]), np.zeros(shape)
    energies = [np.diff(total, axis=axis) for axis in range(len(shape))]
    for _, block in walk(snapshots):
        block = block - origin
        total += block.sum(0, np.float64)
        for axis, energy in enumerate(energies):
            energy += np.square(np.diff(block, axis=1 + axis)).sum(0, np.float64)
    return [
        (energy - np.square(np.diff(total, axis=axis)) / count) / (count - 1)
        for axis, energy in enumerate(energies)
    ]
