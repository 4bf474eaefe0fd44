"""The steps of the regression's fit: the processes, then the prior of what they miss."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxfusion._support.progress import tracked
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.caveats import few_snapshots, unseen_states
from jaxfusion.methods.contract import Setup, refuse_nan
from jaxfusion.methods.held_out import HeldOut
from jaxfusion.methods.histories import Channels, accompanied, sensors_of
from jaxfusion.methods.regression import residual_prior
from jaxfusion.methods.regression.delays import DelaySearch
from jaxfusion.methods.regression.history import History
from jaxfusion.methods.regression.model import RegressionModel
from jaxfusion.methods.regression.motion import learn_motion
from jaxfusion.methods.regression.regions import Trained, region_shares, run_length, train
from jaxfusion.methods.regression.relevance import Hyperparameters, Sizes
from jaxfusion.methods.regression.residual import Novelty, ResidualProcess, carrying_scale
from jaxfusion.methods.regression.succession import Succession
from jaxfusion.methods.regression.wires import Wires
from jaxfusion.statistics.aliasing import is_aliased
from jaxfusion.statistics.noise import white_noise
from jaxfusion.statistics.pod import SnapshotMatrix
from jaxfusion.statistics.states import unseen_distance
from jaxfusion.statistics.subsets import affordable, spread

MOST_SNAPSHOTS = 16384
MOST_MODES = 256
_FOLDS = 5
"""One snapshot in so many is kept from the choice of delays and kernels, to test that choice."""
_ENOUGH_TESTED = 24
"""If a fold has fewer snapshots than this, the choice is made again for further folds."""
_SURELY_NOISE = 0.8
"""Fine structure adds to the estimate of the noise, so only this share of it is taken for noise."""


class _Choice(NamedTuple):
    """The delays and kernels that were learned without one fold, conditioned on all snapshots."""

    histories: tuple[History, ...]
    trained: Trained
    novelty: Novelty

    @property
    def errors(self) -> np.ndarray:
        """The squared error (snapshot,) of each left-out snapshot, over its novelty."""
        return self.trained.errors.sum(1) / self.novelty(self.trained.nearest).mean(1)


@dataclasses.dataclass(frozen=True)
class _Examples:
    """The snapshots to learn from, as modes and coefficients, and the sensors that go with them."""

    snapshots: SnapshotMatrix
    used: np.ndarray
    times: np.ndarray
    coefficients: np.ndarray
    modes: np.ndarray
    shares: np.ndarray
    searches: list[DelaySearch]
    aliased: bool

    def inputs(self, histories: tuple[History, ...], instants: np.ndarray) -> np.ndarray:
        """Return the processes' inputs (instant, input) at any instants of the record."""
        pairs = zip(histories, self.searches, strict=True)
        return np.hstack([history.read(search.sensors, instants) for history, search in pairs])

    def choose(self) -> tuple[_Choice, float]:
        """Return the choice of delays and kernels, and the factor by which its errors are too low.

        Leaving a snapshot out in closed form does not undo what the delays and the kernels learned
        from it. The snapshots of a fold measure that.
        """
        count = len(self.used)
        # Aliased snapshots resemble their neighbours, so those go into the same fold.
        together = max(1, min(run_length(count), count // _FOLDS)) if self.aliased else 1
        folds = [
            np.flatnonzero((np.arange(count) // together + 3) % _FOLDS == k) for k in range(_FOLDS)
        ]
        choices, tested = [], np.empty(0)
        for fold in filter(len, folds):
            choices.append(self._choose_without(fold))
            tested = np.append(tested, choices[-1].errors[fold])
            if len(tested) >= _ENOUGH_TESTED:
                break
        ratio = tested.mean() / (choices[0].errors.mean() + 1e-30)
        return choices[0], max(1.0, float(ratio)) * _student_factor(
            self.coefficients - choices[0].trained.left_out
        )

    def _choose_without(self, fold: np.ndarray) -> _Choice:
        training = np.delete(np.arange(len(self.used)), fold)
        sizes = Sizes.of(len(self.used), [search.largest_shape for search in self.searches])
        histories = tuple(
            search.best(self.times[training], self.coefficients[training], sizes)
            for search in tracked(self.searches, len(self.searches), "choosing delays")
        )
        shapes = [(len(history.delays), history.channels.mixing.shape[1]) for history in histories]
        trained = train(
            self.inputs(histories, self.times),
            Hyperparameters.initial(shapes, sizes),
            self.coefficients,
            self.modes,
            self.shares,
            training,
            self.aliased,
        )
        return _Choice(histories, trained, residual_prior.learn_novelty(trained))


def _student_factor(residuals: np.ndarray) -> float:
    """Return (n + 1) / (n − 3), for residuals (snapshot, mode) that amount to n independent ones.

    That is the predictive variance over the sample's, if the mean and variance are both estimated.
    """
    alike = max(0.0, np.vdot(residuals[1:], residuals[:-1]) / (np.square(residuals).sum() + 1e-30))
    independent = max(5.0, float(len(residuals) * (1 - alike) / (1 + alike)))
    return (independent + 1) / (independent - 3)


def fit_regression(
    measured: Measurements, setup: Setup, indices: np.ndarray, causal: bool
) -> tuple[RegressionModel, HeldOut]:
    """Fit a regression, and estimate some snapshots from the others, in closed form.

    Args:
        measured: the record, with its permanent masks filled.
        setup: its rig and clocks.
        indices: the snapshots to estimate.
        causal: whether the model may read only the sensors' past.
    """
    rig, clocks = setup.rig, setup.clocks.regularised
    sensors, snapshots = sensors_of(measured, setup), SnapshotMatrix.of(measured, rig)
    for name, mean in zip(rig.variables, snapshots.mean.T, strict=True):
        refuse_nan(setup.method, mean[None], f"snapshots of {name!r}")
    used = accompanied(clocks.snapshots, sensors)
    used = np.union1d(used[spread(len(used), MOST_SNAPSHOTS)], indices)
    examples = _Examples(
        snapshots,
        used,
        clocks.snapshots[used],
        *snapshots.decomposed(used, MOST_MODES),
        region_shares(rig.shape, setup.homogeneous, len(used)),
        [DelaySearch(some, Channels.of(some), causal) for some in sensors],
        is_aliased(sensors, clocks.period),
    )
    fit = _Fit(setup, examples, *examples.choose(), causal)
    model = fit.model(measured)
    return model, fit.held_out(model, np.searchsorted(used, indices))


class _Fit:
    """What the left-out snapshots show of the residual, in units of each variable's rms."""

    def __init__(
        self, setup: Setup, examples: _Examples, choice: _Choice, optimism: float, causal: bool
    ) -> None:
        self.setup, self.examples, self.choice = setup, examples, choice
        self.optimism, self.causal = optimism, causal
        rig, snapshots, trained = setup.rig, examples.snapshots, choice.trained
        self.shown = spread(len(examples.used), affordable(300, snapshots.mean.size, 32))
        self.seen = residual_prior.measured_nodes(rig)

        fields, residuals = self._left_out(self.shown, examples.modes)
        grids = np.where(self.seen, residuals, np.nan).reshape(len(fields), *rig.shape, -1)
        noise = np.float32([white_noise(grid) for grid in np.moveaxis(grids, -1, 0)])
        energies = np.square(examples.coefficients).sum(0)[:, None] + 1e-30
        self.modes = residual_prior.denoised(examples.modes, noise / energies, rig.shape)
        self.residuals = fields - (trained.left_out[self.shown] @ self.modes).reshape(fields.shape)

        novelty = choice.novelty(trained.nearest)
        self.flow, self.missed, variance = residual_prior.variances(
            snapshots, examples.used, trained.left_out, self.modes, novelty, examples.shares
        )
        variance = optimism * residual_prior.pooled(variance, rig, setup.homogeneous) + 1e-12
        self.noise = _SURELY_NOISE * np.minimum(noise, variance)
        self.variance = variance - self.noise

        self.wires = None
        if rig.probed:
            gain, now = choice.histories[0].channels.gain, self._readings(self.shown)
            wires = Wires.learn(rig, *now, gain, snapshots.rms, fields, self.residuals, self.noise)
            self.wires = wires if wires.taper.any() else None

    def model(self, measured: Measurements) -> RegressionModel:
        """Return the model, with the residual's motion and the error to expect."""
        setup, examples, (histories, trained, novelty) = self.setup, self.examples, self.choice
        rig, snapshots = setup.rig, examples.snapshots
        sensors = [search.sensors for search in examples.searches]
        read = functools.partial(examples.inputs, histories)
        step = min(max(s.tick, h.step / 2) for h, s in zip(histories, sensors, strict=True))
        scale = carrying_scale(self.variance)
        convection, correlation, influence_correlation = learn_motion(
            trained, read, examples.times, examples.coefficients, self.modes, scale, rig.axes, step
        )
        self._succession = Succession(
            snapshots,
            examples.used,
            examples.times,
            self.shown,
            self.modes,
            scale,
            convection,
            setup.clocks.period,
        )
        if not examples.aliased:
            correlation = self._succession.bounded(
                correlation, trained.left_out, trained.run_left_out
            )

        # An unseen state may differ from the seen ones as much as one place does from another.
        unseen = unseen_distance(sensors, examples.times)
        patterned = np.var(snapshots.mean / snapshots.rms, 0, where=self.seen) + self.flow.mean(0)
        unseen_variance = (unseen * patterned).astype(np.float32)
        signal_share = self.variance / (self.variance + self.noise)
        alone, in_runs = (
            np.square(examples.coefficients - x).sum()
            for x in (trained.left_out, trained.run_left_out)
        )
        residual = ResidualProcess(
            self.variance + unseen_variance,
            self.noise * signal_share,
            residual_prior.pooled(self.flow, rig, setup.homogeneous) + unseen_variance,
            examples.shares,
            novelty,
            np.asarray(max(1.0, in_runs / (alone + 1e-30)), np.float32),
            convection,
            correlation,
            *residual_prior.patterns(self.residuals, signal_share, rig.shape),
            signal_share,
        )
        usual = self._usual_variance() + unseen_variance
        totals = ((self.flow + unseen_variance) * self.seen).sum(0)

        def nrmse(squares: np.ndarray) -> tuple[float, ...]:
            shares = (squares * self.seen).sum(0) / np.where(totals > 0, totals, 1)
            return tuple(np.sqrt(shares).tolist())

        model = RegressionModel(
            setup,
            snapshots.mean,
            snapshots.rms,
            self.modes,
            histories,
            trained.processes,
            trained.influence,
            influence_correlation,
            residual,
            self.wires,
            nrmse(residual.variance_by_phase(usual, setup.clocks.period).mean(0)),
            nrmse(usual),
            usual_variance=usual,
            cautions=(*unseen_states(unseen), *few_snapshots(len(examples.used))),
        )
        return model.without_snapshots() if self.causal else model

    def held_out(self, model: RegressionModel, places: np.ndarray) -> HeldOut:
        """Return the estimates of some snapshots, by their places among those that were used."""
        examples, (_, trained, novelty) = self.examples, self.choice
        if not len(places):
            return HeldOut(places, {}, {})
        fields, residuals = self._left_out(places, self.modes)
        variance = (novelty(trained.nearest[places]) @ examples.shares)[..., None] * self.variance
        if not (examples.aliased or self.causal):
            before = np.square(residuals).sum() + 1e-30
            residuals -= dataclasses.replace(self._succession, shown=places).predicted(
                trained.left_out
            )
            variance *= np.square(residuals).sum() / before
        mean = fields - np.float32(np.sqrt(self.optimism)) * residuals
        if self.wires:
            mean, variance = self.wires.update(mean, variance, *self._readings(places))
        rms = model.rms
        parts = (
            model.mean + rms * mean,
            rms * np.sqrt(variance + self.noise),
            rms**2 * self.noise[None],
        )
        mean, std, noise = (model.by_variable(x.astype(np.float32)) for x in parts)
        return HeldOut(examples.used[places], mean, std, {k: x[0] for k, x in noise.items()})

    def _usual_variance(self) -> np.ndarray:
        """Return the residual's prior variance (node, variable), over the instants to estimate."""
        examples, (histories, trained, novelty) = self.examples, self.choice
        clocks, processes = self.setup.clocks.regularised, trained.processes
        instants = np.sort(np.random.default_rng(0).choice(clocks.output, 128))
        _, squares = processes.kernels(examples.inputs(histories, instants), processes.inputs)
        # As when the model is applied, the snapshots on either side do not count as the nearest.
        kept = examples.times[spread(len(examples.times), len(processes.inputs))]
        beside = abs(instants[:, None] - kept) < clocks.period
        factors = novelty(np.where(beside, np.inf, squares).min(-1).T).mean(0)
        variance = (factors @ examples.shares)[None, :, None] * self.variance
        if self.wires:
            blank = np.zeros((1, len(self.wires.scale)), bool)
            variance = self.wires.update(np.zeros_like(variance), variance, blank, blank)[1]
        return variance[0].astype(np.float32)

    def _left_out(self, places: np.ndarray, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return some snapshots (snapshot, node, variable), and their left-out residuals."""
        snapshots = self.examples.snapshots
        fields = snapshots.rows(self.examples.used[places]).reshape(-1, *snapshots.mean.shape)
        return fields, fields - (self.choice.trained.left_out[places] @ modes).reshape(fields.shape)

    def _readings(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the wires' standardised readings (snapshot, wire), and where they are missing."""
        search, instants = self.examples.searches[0], self.examples.times[places]
        readings, missing = search.channels.read(search.sensors, instants, np.zeros(1), 0.0)
        return readings[:, 0], missing[:, 0]
