"""The method kriging, which learns a model's priors."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.memory import trim_heap
from jaxfusion.data.axes import axis_numbers
from jaxfusion.data.geometry import Clocks, Rig
from jaxfusion.data.measurements import Measurements, check_is_measurements, probe_label
from jaxfusion.gp.local.neighbourhoods import wire_count
from jaxfusion.kernels import Kernel
from jaxfusion.methods.base import Method
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.held_out import HeldOut
from jaxfusion.methods.kriging.lattice import TimeLattice
from jaxfusion.methods.kriging.model import KrigingModel
from jaxfusion.methods.kriging.objective import KINDS, stochastic_objective
from jaxfusion.methods.kriging.regions import Region, divide
from jaxfusion.methods.kriging.timing import MOST_STEPS
from jaxfusion.methods.kriging.training import learn_priors, starting_priors
from jaxfusion.methods.kriging.training_set import TrainingSet
from jaxfusion.statistics.spacing import Spacing

_FEWEST_VALUES = 100
"""A variance that is learned from so many independent values is known to about 14%."""
_KNOT_SPACING, _MOST_KNOTS = 0.8, 48
"""With no probes, the flow should cross only so many nodes from one knot to the next, or fine
eddies would be blurred between knots. The weights grow with the knots, which variables share."""
_ALIKE = 0.98
"""Under this correlation, what is new in a snapshot may be an error of a fifth of the rms."""


@dataclasses.dataclass(frozen=True)
class Kriging(Method):
    """A Gaussian process over space and time, whose kernel is learned from the measurements.

    Attributes:
        kernel: the kernel to start learning from. The default is a `GaussianSum`. Each region adds
            the flow's drift, a nugget and the sensors' noise, unless it is a `Prior` with its own.
        learn: whether to learn the kernel's leaves, region by region. If not, every region uses
            the kernel as it is.
    """

    kernel: Kernel | None = None
    learn: bool = True

    name = "kriging"
    cleans = draws = takes_masks = True

    def fit(self, measured: Measurements, setup: Setup) -> KrigingModel:
        if self.kernel is None and not self.learn:
            raise InputError("'kriging' with learn=False needs a kernel to use. Give it one.")
        with threadpool_limits(1, "blas"):  # The matrices are too small to share out.
            training = TrainingSet.read(measured, setup)
            _report_unread(measured, setup.rig, training)
            of_tile, regions = divide(training, setup.homogeneous)
            priors = starting_priors(self.kernel, training, regions)
            if self.learn:
                priors = learn_priors(priors, training, regions)
        model = KrigingModel(
            setup,
            *training.scalings,
            priors=tuple(priors),
            drifts=tuple(tuple(region.drift.velocity.tolist()) for region in regions),
            regions=tuple(of_tile.tolist()),
            tiling=training.layout.tiling,
            period=setup.clocks.period,
            smooth_time=training.smooth_time or _passing_time(regions),
            lattice=TimeLattice.of(priors, setup, training.step, training.smooth_time),
            fit_caveats=tuple(_caveats(measured, setup, training, regions)),
        )
        del training  # The weights need the room.
        trim_heap()
        return model

    def fit_held_out(
        self, measured: Measurements, setup: Setup, indices: np.ndarray
    ) -> tuple[KrigingModel, HeldOut]:
        """Fit once, and condition each snapshot on its neighbours and on the probes.

        The priors have seen the snapshots that are held out, but have too few parameters to
        remember any one of them.
        """
        model = self.fit(measured, setup)
        return model, model.held_out(measured, indices)

    def least_nrmse(self, measured: Measurements, setup: Setup) -> float:
        """Return a high NRMSE if snapshots are far apart and probes see little, and otherwise 0.

        With a user's own kernel it is always 0.
        """
        if self.kernel is not None:
            return 0.0
        return Spacing(measured, setup.rig, setup.clocks).least_local_nrmse

    def objective(
        self,
        measured: Measurements,
        homogeneous: str | Iterable[str] = (),
        kind: str = "likelihood",
    ) -> Callable[[Kernel, jax.Array], jax.Array]:
        """Build a loss with which to train one kernel for the whole field, with any optimiser.

        The key draws a batch of neighbourhoods, of some 200 measured points each, so a step costs
        the same for any record. The kernel gets the drift and the noise that `learn=False` gives
        it. To train those too, train a `Prior`.

        Args:
            measured: the record, which may be lazy. It is not cleaned first.
            homogeneous: the axes along which the flow's statistics do not vary.
            kind: "likelihood" is the negative log-likelihood of a measured value. "held_out"
                reconstructs each snapshot and each probe of a neighbourhood from the others, and
                is the mean of (e² / σ² + log σ²) / 2, for the error e and the error bar σ.

        Returns:
            A pure function `loss(kernel, key)`, for `jax.jit` and `jax.grad`. It gives a scalar,
            which is NaN if the kernel is not positive definite.
        """
        if kind not in KINDS:
            raise InputError(f"there is no objective {kind!r}. Choose from {', '.join(KINDS)}.")
        check_is_measurements(measured)
        rig, axes = Rig.of(measured), axis_numbers(measured.axes, homogeneous)
        clocks = Clocks.of_record(measured, None if rig.probed else measured.snapshot_times)
        training = TrainingSet.read(measured, Setup(rig, clocks, axes, self.name, "{}", False))
        _, regions = divide(training, axes)
        starts = starting_priors(self.kernel, training, regions)
        return stochastic_objective(training, regions, starts, kind)


def _passing_time(regions: list[Region]) -> float:
    """Return the time between knots that the fastest drift calls for."""
    knots = max(abs(region.drift.velocity).max() for region in regions) / _KNOT_SPACING
    return (
        float(1 / min(knots, _MOST_KNOTS / len(regions[0].probed))) if knots > MOST_STEPS else 0.0
    )


def _caveats(
    measured: Measurements, setup: Setup, training: TrainingSet, regions: list[Region]
) -> Iterator[str]:
    masks = np.array([region.mask for region in regions])
    values = training.independent_values(masks.max(0)) * training.columns.shape[1]
    if values < _FEWEST_VALUES:
        yield (
            f"the snapshots hold only some {values:.0f} independent values, which is little to "
            "learn a covariance from. The error bar may be too small: record longer if you can."
        )
    if setup.rig.probed or setup.rig.signals:
        spacing = Spacing(measured, setup.rig, setup.clocks)
        if spacing.aliased and not spacing.well_probed:
            yield (
                "the flow oscillates faster than the snapshots are taken, and few probes see it, "
                "so kriging's error bar may be too small between them. Use the method 'regression'."
            )
        return
    correlations = [region.drift.correlation for region in regions]
    if (correlation := np.average(correlations, weights=list(map(np.sum, masks)))) < _ALIKE:
        alike = f"are correlated by only {correlation:.2f}" if correlation else "are not alike"
        yield (
            f"successive snapshots {alike} along the flow, and no sensor shows how it changes "
            "between them. The error bar is too small if a part of the flow is faster than the "
            "snapshots: add a probe, or take the snapshots faster."
        )


def _report_unread(measured: Measurements, rig: Rig, training: TrainingSet) -> None:
    """Name the probes that no tile reads."""
    if not rig.probed:
        return
    layout, tiling = training.layout, training.layout.tiling
    count = wire_count(layout, len(training.pattern.probes))
    read = [layout.in_probes(at, tiling.box, 0, [0.0], count).row for at in tiling.corners]
    unread = np.unique(np.delete(np.concatenate([*rig.columns.values()]), np.hstack(read)))
    if len(unread):
        more = f" and {len(unread) - 3} more" if len(unread) > 3 else ""
        warn(
            f"'kriging' does not use {', '.join(probe_label(measured, n) for n in unread[:3])}"
            f"{more}: it reads the {count} wires nearest to each part of the field, of those that "
            "vary. The method 'regression' reads them all."
        )
