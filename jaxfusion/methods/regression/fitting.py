"""The method "regression", and the steps of its fit."""

import dataclasses
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from jaxfusion._support.errors import warn
from jaxfusion._support.progress import tracked
from jaxfusion.data.axes import typical_step
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.aliasing import is_aliased
from jaxfusion.methods.base import Method
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.histories import Sensors, accompanied
from jaxfusion.methods.regression import calibration
from jaxfusion.methods.regression.delays import choose_history
from jaxfusion.methods.regression.model import RegressionModel
from jaxfusion.methods.regression.modes import Snapshots, affordable, spread
from jaxfusion.methods.regression.motion import learn_motion
from jaxfusion.methods.regression.regions import region_shares, train
from jaxfusion.methods.regression.residual import Residual, carrying_scale
from jaxfusion.methods.regression.succession import Succession
from jaxfusion.methods.regression.wires import Wires

MOST_SNAPSHOTS = 16384
USELESS = 0.95
"""Sensors that leave this NRMSE in every variable tell nothing."""


@dataclasses.dataclass(frozen=True, eq=False)
class Regression(Method):
    """A Gaussian process from the history of all probes and signals to the field.

    It suits a few sensors anywhere, and many snapshots however far apart. It has no options: it
    learns its delays, and how much each delay and channel matters to each region of the field.
    """

    name = "regression"
    cleans = True
    draws = True

    def fit(self, measured: Measurements, setup: Setup) -> RegressionModel:
        model, _ = fit_regression(measured, setup)
        if (least := min(model.left_out_errors)) > USELESS:
            warn(
                f"the sensors tell nothing of the field: the NRMSE to expect is {least:.2f}, and "
                "the error bar shows it. Check that their clock and the snapshots' have the same "
                "origin and units, or take more snapshots."
            )
        return model


class LeftOut(NamedTuple):
    """What a regression gives at some of its snapshots, each as if it had not seen that one.

    Attributes:
        indices: the snapshots, rising and evenly spread.
        mean: the estimates (snapshot, *space), by variable.
        std: their predictive standard deviations, which include the snapshots' noise.
    """

    indices: np.ndarray
    mean: dict[str, np.ndarray]
    std: dict[str, np.ndarray]


def fit_regression(measured: Measurements, setup: Setup) -> tuple[RegressionModel, LeftOut]:
    """Fit a regression, and cross-validate it. Useless sensors are for the caller to warn of.

    Args:
        measured: the record, with its permanent masks filled.
        setup: its rig and clocks.

    Returns:
        The model, and its estimates of up to 300 left-out snapshots.
    """
    # The matrices are small, and more threads would spend their time waiting for each other.
    with threadpool_limits(1, "blas"):
        return _fit(measured, setup)


def _fit(measured: Measurements, setup: Setup) -> tuple[RegressionModel, LeftOut]:
    rig, clocks = setup.rig, setup.clocks.regularised
    sensors, snapshots = Sensors.of(measured, setup), Snapshots.of(measured, setup)
    used = accompanied(clocks.snapshots, sensors)
    used = used[spread(len(used), MOST_SNAPSHOTS)]
    coefficients, modes = snapshots.decomposed(used)
    times = clocks.snapshots[used]
    # Every fifth snapshot is kept from the kernels, to tell how far they have overfitted.
    taught = (
        np.flatnonzero(np.arange(len(used)) % 5 != 2) if len(used) > 9 else np.arange(len(used))
    )
    histories = tuple(
        choose_history(some, times[taught], coefficients[taught])
        for some in tracked(sensors, len(sensors), "choosing delays")
    )

    def read(instants: np.ndarray) -> np.ndarray:
        return np.hstack([h.read(s, instants) for h, s in zip(histories, sensors, strict=True)])

    shapes = [(len(history.delays), history.channels.mixing.shape[1]) for history in histories]
    shares = region_shares(rig.shape, setup.homogeneous, len(used))
    aliased = is_aliased(sensors, clocks.period)
    trained = train(read(times), shapes, coefficients, modes, shares, taught, aliased)

    novelty = calibration.learn_novelty(trained)
    optimism = calibration.optimism(trained, novelty, taught)
    flow, missed, variance = calibration.variances(
        snapshots, used, trained.left_out, modes, novelty(trained.nearest), shares
    )
    seen = calibration.measured_nodes(rig)
    totals = (flow * seen).sum(0)

    def nrmse(squares: np.ndarray) -> tuple[float, ...]:
        return tuple(np.sqrt((squares * seen).sum(0) / np.where(totals > 0, totals, 1)).tolist())

    flow, variance = (calibration.pooled(x, rig, setup.homogeneous) for x in (flow, variance))
    variance = optimism * variance + 1e-12

    shown = spread(len(used), affordable(300, snapshots.mean.size, 32))
    fields = snapshots.rows(used[shown]).reshape(-1, *variance.shape)
    residuals = fields - (trained.left_out[shown] @ modes).reshape(fields.shape)
    noise = np.minimum(calibration.white_noise(residuals, rig), variance)
    variance = np.maximum(variance - noise, 0.25 * variance)
    step = min(max(s.tick, h.step / 2) for h, s in zip(histories, sensors, strict=True))
    scale = carrying_scale(variance)
    convection, fade, influence_fade = learn_motion(
        trained, read, times, coefficients, modes, scale, rig.axes, step
    )
    unforeseen = residuals
    if not aliased:
        near = Succession(snapshots, used, times, shown, modes, scale, convection, clocks.period)
        fade, foreseen = near.learn(fade, trained.left_out, trained.run_left_out)
        unforeseen = residuals - foreseen
    alone, in_runs = (
        np.square(coefficients - x).sum() for x in (trained.left_out, trained.run_left_out)
    )
    elsewhere = np.asarray(max(1.0, in_runs / (alone + 1e-30)), np.float32)
    residual = Residual(
        variance,
        noise,
        flow,
        shares,
        novelty,
        elsewhere,
        convection,
        fade,
        *calibration.patterns(residuals, rig.shape),
    )
    wires, expected = None, fields - np.float32(np.sqrt(optimism)) * unforeseen
    doubt = (novelty(trained.nearest[shown]) @ shares)[..., None] * variance
    doubt *= np.square(unforeseen).sum() / (np.square(residuals).sum() + 1e-30)
    if rig.probed:
        channels = histories[0].channels
        readings, missing = channels.read(sensors[0], times[shown], np.zeros(1), 0.0)
        now = readings[:, 0], missing[:, 0]
        wires = Wires.learn(rig, *now, channels.gain, snapshots.rms, fields, residuals, noise)
        expected, doubt = wires.update(expected, doubt, *now)
    model = RegressionModel(
        setup,
        snapshots.mean,
        snapshots.rms,
        modes,
        histories,
        trained.processes,
        trained.influence,
        influence_fade,
        residual,
        wires if wires and wires.taper.any() else None,
        nrmse(residual.usual_variance(doubt.mean(0), typical_step(clocks.snapshots))),
        nrmse(optimism * missed),
    )

    def by_variable(values: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: values[..., n].astype(measured.snapshots[name].dtype).reshape(-1, *rig.shape)
            for n, name in enumerate(rig.variables)
        }

    mean, std = snapshots.mean + snapshots.rms * expected, snapshots.rms * np.sqrt(doubt + noise)
    return model, LeftOut(used[shown], by_variable(mean), by_variable(std))
