"""The method kriging, which learns a model's priors."""

import dataclasses

import numpy as np
from threadpoolctl import threadpool_limits

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.memory import trim_heap
from jaxfusion.data.measurements import Measurements, probe_label
from jaxfusion.kernels import Kernel
from jaxfusion.methods.base import Method
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.kriging.drift import DriftFinder
from jaxfusion.methods.kriging.lattice import TimeLattice
from jaxfusion.methods.kriging.model import KrigingModel, timeline_of
from jaxfusion.methods.kriging.neighbourhoods import wire_count
from jaxfusion.methods.kriging.neighbours import Sensors
from jaxfusion.methods.kriging.regions import divide
from jaxfusion.methods.kriging.scaling import learn_scalings
from jaxfusion.methods.kriging.tiles import Tiling
from jaxfusion.methods.kriging.training import learn_priors
from jaxfusion.methods.kriging.training_set import TrainingSet, smooth_time


@dataclasses.dataclass(frozen=True)
class Kriging(Method):
    """A Gaussian process over space and time, whose kernel is learned from the measurements.

    Attributes:
        kernel: where learning starts. The default is a `GaussianSum`.
    """

    kernel: Kernel | None = None

    name = "kriging"
    cleans = draws = takes_masks = True

    def fit(self, measured: Measurements, setup: Setup) -> KrigingModel:
        if self.kernel is not None and not isinstance(self.kernel, Kernel):
            raise InputError(
                f"expected a jaxfusion.kernels.Kernel, got {type(self.kernel).__name__}."
            )
        with threadpool_limits(1, "blas"):  # Its matrices are too small to share out.
            return self._learn(measured, setup)

    def _learn(self, measured: Measurements, setup: Setup) -> KrigingModel:
        rig, period = setup.rig, setup.clocks.period
        timeline, tiling = timeline_of(setup, period), Tiling.of(rig)
        scalings = learn_scalings(measured, setup)
        sensors = Sensors.of(rig, tiling, *scalings)
        smooth = float(smooth_time(measured, rig, scalings[1], timeline)) if rig.probed else 0.0
        pattern = timeline.patterns(bool(rig.probed), smooth)[0]
        training = TrainingSet.read(measured, rig, scalings, sensors, timeline, pattern)
        _report_unread(measured, setup, sensors, len(pattern.probes))
        find_drift = DriftFinder(training)
        regions, masks = divide(training, scalings[0], find_drift, setup.homogeneous)
        motions = [find_drift(mask) for mask in masks]
        priors = learn_priors(training, masks, motions, self.kernel, smooth)
        del training, find_drift  # The weights need the room.
        trim_heap()
        return KrigingModel(
            setup,
            *scalings,
            priors=tuple(priors),
            drifts=tuple(tuple(drift.tolist()) for drift, _ in motions),
            regions=tuple(regions.tolist()),
            tiling=tiling,
            period=period,
            smooth_time=smooth,
            lattice=TimeLattice.of(priors, setup, timeline.step, smooth),
        )


def _report_unread(measured: Measurements, setup: Setup, sensors: Sensors, times: int) -> None:
    """Name the probes that no tile reads."""
    if not setup.rig.probed:
        return
    tiling, count = sensors.tiling, wire_count(sensors, times)
    read = [sensors.in_probes(at, tiling.box, 0, [0.0], count).row for at in tiling.corners]
    unread = np.unique(np.delete(np.concatenate([*setup.rig.columns.values()]), np.hstack(read)))
    if len(unread):
        more = f" and {len(unread) - 3} more" if len(unread) > 3 else ""
        warn(
            f"'kriging' does not use {', '.join(probe_label(measured, n) for n in unread[:3])}"
            f"{more}: it reads the {count} wires nearest to each part of the field, of those that "
            "vary. The method 'regression' reads them all."
        )
