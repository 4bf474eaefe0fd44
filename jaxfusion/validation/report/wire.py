"""A wire that the method is not shown: the only test of the estimate between the snapshots."""

import dataclasses
import warnings
from typing import Self

import numpy as np
import scipy

from jaxfusion._support.errors import FusionWarning, InputError
from jaxfusion._support.progress import showing_progress
from jaxfusion.cleaning.edits import hidden
from jaxfusion.data.axes import typical_step
from jaxfusion.data.blocks import cut, instant_bytes, same_length
from jaxfusion.data.geometry import Clocks, Rig, paused
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods import Method
from jaxfusion.methods.base import estimated_at, retimed
from jaxfusion.operators.readings import node_stencil, weighted
from jaxfusion.pipeline.fitting import fit_unprepared
from jaxfusion.validation.trial import Trial

_MOST_SAMPLES, _FEWEST_SAMPLES, _VALUES = 2048, 256, 2**24
"""The trace has as many samples as whole fields of so many values, if that lies in this range."""
_FEWEST_PERIODS = 16
"""A fast wire is thinned until the trace spans so many intervals between snapshots."""
_WINDOWS = 8
"""A window of the spectra is so many times shorter than the trace."""


@dataclasses.dataclass(frozen=True, eq=False)
class HeldOutWire:
    """A stretch of one wire's record, beside its estimate by a fit without that probe.

    Attributes:
        variable: what the wire measures.
        probe: its probe's number.
        times: (sample,), evenly spaced.
        measured: (sample,), the wire's readings.
        mean: (sample,), their estimates.
        std: (sample,), the error bar, or `None` if the method has none.
    """

    variable: str
    probe: int
    times: np.ndarray
    measured: np.ndarray
    mean: np.ndarray
    std: np.ndarray | None

    @classmethod
    def of(cls, trial: Trial, method: Method) -> Self:
        """Hold out the wire in the region at which the flow fluctuates most.

        Raises:
            InputError: if there is no such wire, or the method cannot do without it.
        """
        measured, rig = trial.measured, Rig.of(trial.measured)
        name, probe = _liveliest_wire(trial, rig)
        run = _stretch(measured)
        times, readings = measured.probe_times[run], measured.probes[name][run][:, probe]
        own = np.arange(measured.probe_count) == probe
        probes = {variable: hidden(record, own) for variable, record in measured.probes.items()}
        rest = dataclasses.replace(measured, probes=probes)
        quiet = warnings.catch_warnings(action="ignore", category=FusionWarning)
        with quiet, showing_progress(False):  # This fit's forecast is not the record's.
            model = fit_unprepared(rest, method, trial.homogeneous, times)
            model = retimed(model, Clocks.of_record(rest, times))
        if name not in model.needs().outputs:
            raise InputError(f"{method.name!r} gives no {name} without this wire.")
        (columns,), (weights,) = node_stencil(rig.axes, rig.nodes[[probe]])
        traces = np.zeros((2, len(times)))
        size = 2 * instant_bytes(measured.snapshots.values())
        for part in same_length(cut(len(times), size), len(times)):
            found = estimated_at(model, rest, times[part])
            for trace, fields in zip(traces, (found.mean, found.std or found.mean), strict=True):
                values = fields[name].reshape(len(fields[name]), -1)
                trace[part] = weighted(values[:, columns], weights, 1)
        return cls(name, probe, times, readings, traces[0], traces[1] if found.std else None)

    @property
    def nrmse(self) -> float:
        """The rms of the error over that of the wire's fluctuation. Both hold the wire's noise."""
        return float(
            np.sqrt(np.nanmean((self.mean - self.measured) ** 2) / np.nanvar(self.measured))
        )

    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies above 0, and the spectra (3, frequency) of wire, estimate and error."""
        readings = np.where(np.isfinite(self.measured), self.measured, self.mean)
        frequencies, densities = scipy.signal.welch(
            np.stack([readings, self.mean, self.mean - readings]),
            1 / typical_step(self.times),
            nperseg=max(len(self.times) // _WINDOWS, min(len(self.times), _WINDOWS)),
        )
        return frequencies[1:], densities[:, 1:]


def _liveliest_wire(trial: Trial, rig: Rig) -> tuple[str, int]:
    wires: dict[tuple[str, int], float] = {}
    for name, probes in rig.columns.items():
        columns, weights = node_stencil(rig.axes, rig.nodes[probes])
        variances = weighted(trial.variances[name].ravel()[columns], weights, 1)
        nearest = columns[np.arange(len(probes)), np.nan_to_num(weights).argmax(1)]
        usable = (variances > 0) & trial.nodes.ravel()[nearest]
        wires |= {(name, int(k)): x for k, x in zip(probes[usable], variances[usable], strict=True)}
    if not wires:
        raise InputError("no probe stands in the part of the field that is scored.")
    return max(wires, key=wires.__getitem__)


def _stretch(measured: Measurements) -> slice:
    """The samples in the middle of the longest stretch in which both instruments ran."""
    ticks, frames = measured.probe_times, measured.snapshot_times
    during = np.flatnonzero((ticks >= frames[0]) & (ticks <= frames[-1]) & ~paused(frames, ticks))
    breaks = np.flatnonzero(np.diff(ticks[during]) > 1.5 * typical_step(ticks)) + 1
    longest = max(np.split(during, breaks), key=len)
    if len(longest) < 2 * _WINDOWS:
        raise InputError("the probes never run for long enough while snapshots are taken.")
    values = instant_bytes(measured.snapshots.values()) // 4
    count = int(np.clip(_VALUES // values, _FEWEST_SAMPLES, _MOST_SAMPLES))
    span = min(len(longest), _FEWEST_PERIODS * typical_step(frames) / typical_step(ticks))
    step = max(1, int(span // count))
    start = longest[max(0, (len(longest) - step * count) // 2)]
    return slice(start, min(start + step * count, longest[-1] + 1), step)
