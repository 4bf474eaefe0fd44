"""The regression's fit: from the chosen processes to the prior of what they miss."""

import dataclasses
import functools

import numpy as np

from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.caveats import few_snapshots, unseen_states
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.held_out import HeldOut
from jaxfusion.methods.regression.choosing import Examples
from jaxfusion.methods.regression.denoising import cosine_filtered, denoised_modes, spectral_share
from jaxfusion.methods.regression.model import RegressionModel
from jaxfusion.methods.regression.motion import learn_motion
from jaxfusion.methods.regression.process import squared_distance
from jaxfusion.methods.regression.residual import ResidualProcess, carrying_scale
from jaxfusion.methods.regression.succession import Succession
from jaxfusion.methods.regression.wires import Wires
from jaxfusion.statistics.moments import pooled_mean
from jaxfusion.statistics.noise import white_noise
from jaxfusion.statistics.states import unseen_distance
from jaxfusion.statistics.subsets import affordable, spread

_MOST_SHOWN, _MOST_AVERAGED, _MOST_PATTERNS, _ORDINARY_INSTANTS = 300, 2048, 128, 128
_SURELY_NOISE = 0.95
"""Fine structure adds to the estimate of the noise, so only this share of it is taken for noise."""


class RegressionFit:
    """A regression that has been fitted. Fields are (node, variable), over each variable's rms.

    Args:
        measured: the record, with its permanent masks filled.
        setup: its rig and clocks.
        indices: snapshots that `held_out` may be asked for.
        causal: whether the model may read only the sensors' past.
    """

    def __init__(
        self, measured: Measurements, setup: Setup, indices: np.ndarray, causal: bool
    ) -> None:
        self._setup, self._causal, rig = setup, causal, setup.rig
        self._examples = examples = Examples.of(measured, setup, indices, causal)
        (self._histories, self._trained, self._novelty), self._optimism = examples.choose()
        nowhere = np.zeros(rig.shape, bool)
        self._seen = ~np.stack([rig.masks.get(name, nowhere).ravel() for name in rig.variables], 1)

        shown = spread(len(examples.used), affordable(_MOST_SHOWN, self._seen.size, 32))
        self._modes = examples.modes
        noisy = self._on_grid(np.where(self._seen, self._left_out(shown)[1], np.nan))
        self._white = np.array([white_noise(x) for x in np.moveaxis(noisy, -1, 0)], np.float32)
        energies = np.square(examples.coefficients).sum(0)[:, None] + 1e-30
        self._modes = denoised_modes(examples.modes, self._white / energies, rig.shape)

        self._flow, missed = self._mean_squares()
        self._noise = _SURELY_NOISE * np.minimum(self._white, missed)
        self._variance = missed - self._noise
        fields, self._residuals = self._left_out(shown)
        self._wires = self._learn_wires(shown, fields) if rig.probed else None

        scale = carrying_scale(self._variance)
        self._motion = learn_motion(
            examples, self._histories, self._trained, self._modes, scale, rig.axes
        )
        self._succession = Succession(examples, shown, self._modes, scale, self._motion.convection)

    @functools.cached_property
    def model(self) -> RegressionModel:
        """The model, with the error to expect of it."""
        examples, trained = self._examples, self._trained
        snapshots, sensors = examples.snapshots, [search.sensors for search in examples.searches]
        # An unseen state may differ from the seen ones as much as one place does from another.
        unseen = unseen_distance(sensors, examples.times)
        spread_in_space = np.var(snapshots.mean / snapshots.rms, 0, where=self._seen)
        unseen_variance = (unseen * (spread_in_space + self._flow.mean(0))).astype(np.float32)
        residual = self._residual(unseen_variance)
        usual = self._usual_variance() + unseen_variance
        totals = (residual.flow_variance * self._seen).sum(0)

        def nrmse(squares: np.ndarray) -> tuple[float, ...]:
            shares = (squares * self._seen).sum(0) / np.where(totals > 0, totals, 1)
            return tuple(np.sqrt(shares).tolist())

        model = RegressionModel(
            self._setup,
            snapshots.mean,
            snapshots.rms,
            self._modes,
            self._histories,
            trained.processes,
            trained.influence,
            self._motion.influence_correlation,
            residual,
            self._wires,
            errors=nrmse(residual.variance_by_phase(usual, self._setup.clocks.period).mean(0)),
            left_out_errors=nrmse(usual),
            usual_variance=usual,
            causal=self._causal,
            cautions=(*unseen_states(unseen), *few_snapshots(len(examples.used))),
        )
        return model.without_snapshots() if self._causal else model

    def held_out(self, indices: np.ndarray) -> HeldOut:
        """Return the estimates of some snapshots from the others, in closed form."""
        if not len(indices):
            return HeldOut(indices, {}, {})
        examples, trained, model = self._examples, self._trained, self.model
        places = np.searchsorted(examples.used, indices)
        fields, residuals = self._left_out(places)
        variance = self._novelty_at(places)[..., None] * self._variance
        if not (examples.aliased or self._causal):
            before = np.square(residuals).sum() + 1e-30
            succession = dataclasses.replace(self._succession, shown=places)
            residuals -= succession.predicted(trained.left_out)
            variance *= np.square(residuals).sum() / before
        mean = fields - np.float32(np.sqrt(self._optimism)) * residuals
        if self._wires:
            mean, variance = self._wires.update(mean, variance, *self._readings(places))
        rms, noise = model.rms, self._noise
        parts = model.mean + rms * mean, rms * np.sqrt(variance + noise), rms**2 * noise[None]
        means, stds, noises = (model.by_variable(x.astype(np.float32)) for x in parts)
        return HeldOut(indices, means, stds, {name: x[0] for name, x in noises.items()})

    def _residual(self, unseen_variance: np.ndarray) -> ResidualProcess:
        examples, trained, correlation = self._examples, self._trained, self._motion.correlation
        estimates = trained.left_out, trained.run_left_out
        if not examples.aliased:
            correlation = self._succession.bounded(correlation, *estimates)
        alone, in_runs = (np.square(examples.coefficients - x).sum() for x in estimates)
        signal_share = self._variance / (self._variance + self._noise)
        gain = spectral_share(self._on_grid(self._residuals), self._white)
        return ResidualProcess(
            self._variance + unseen_variance,
            self._noise * signal_share,
            self._flow + unseen_variance,
            examples.shares,
            self._novelty,
            np.asarray(max(1.0, in_runs / (alone + 1e-30)), np.float32),
            self._motion.convection,
            correlation,
            *self._patterns(gain),
            signal_share,
            gain,
            one_sided=True,
        )

    def _patterns(self, gain: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return residuals with a unit sum of squares, and their correlation at adjacent nodes.

        A realisation would carry their noise along as eddies, so the Wiener filter `gain` takes it
        out.
        """
        most, shape = affordable(_MOST_PATTERNS, self._seen.size, 8), self._setup.rig.shape
        some = self._on_grid(self._residuals[spread(len(self._residuals), most)])
        some = cosine_filtered(some, gain)
        some /= np.maximum(np.linalg.norm(some, axis=0), 1e-30)
        adjacent = np.ones((len(shape), some.shape[-1]), np.float32)
        for axis in np.flatnonzero(np.array(shape) > 1):
            steps = np.square(np.diff(some, axis=axis + 1)).sum(0)
            adjacent[axis] -= steps.reshape(-1, some.shape[-1]).mean(0) / 2
        return some.reshape(len(some), *self._seen.shape), np.maximum(adjacent, 0)

    def _mean_squares(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the variance of the flow, and that of the residual at a novelty of 1."""
        examples, totals = self._examples, np.zeros((2, *self._seen.shape))
        some = spread(len(examples.used), _MOST_AVERAGED)
        for run, rows in examples.snapshots.blocks(examples.used[some]):
            missed = rows - self._trained.left_out[some[run]] @ self._modes
            flow, missed = (np.square(x).reshape(-1, *self._seen.shape) for x in (rows, missed))
            totals += flow.sum(0), (missed / self._novelty_at(some[run])[..., None]).sum(0)
        flow, missed = (
            np.broadcast_to(pooled_mean(x[None], self._setup.homogeneous), x.shape)
            .reshape(self._seen.shape)
            .astype(np.float32)
            for x in self._on_grid(totals / len(some))
        )
        return flow, np.float32(self._optimism) * missed + 1e-12

    def _usual_variance(self) -> np.ndarray:
        """Return the residual's prior variance, on average over the instants to estimate."""
        examples, processes = self._examples, self._trained.processes
        clocks = self._setup.clocks.regularised
        instants = np.sort(np.random.default_rng(0).choice(clocks.output, _ORDINARY_INSTANTS))
        _, squares = processes.kernels(examples.inputs(self._histories, instants), processes.inputs)
        # As when the model is applied, the snapshots on either side do not count as the nearest.
        kept = examples.times[spread(len(examples.times), len(processes.inputs))]
        beside = abs(instants[:, None] - kept) < clocks.period
        factors = self._novelty(squared_distance(np.where(beside, np.inf, squares)).T).mean(0)
        variance = (factors @ examples.shares)[None, :, None] * self._variance
        if self._wires:
            blank = np.zeros((1, len(self._wires.scale)), bool)
            variance = self._wires.update(np.zeros_like(variance), variance, blank, blank)[1]
        return variance[0].astype(np.float32)

    def _learn_wires(self, places: np.ndarray, fields: np.ndarray) -> Wires | None:
        gain, rms = self._histories[0].channels.gain, self._examples.snapshots.rms
        now = self._readings(places)
        wires = Wires.learn(self._setup.rig, *now, gain, rms, fields, self._residuals, self._noise)
        return wires if wires.taper.any() else None

    def _left_out(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return some snapshots (snapshot, node, variable), and their left-out residuals."""
        rows = self._examples.snapshots.rows(self._examples.used[places])
        missed = rows - self._trained.left_out[places] @ self._modes
        return rows.reshape(-1, *self._seen.shape), missed.reshape(-1, *self._seen.shape)

    def _novelty_at(self, places: np.ndarray) -> np.ndarray:
        """Return the factor (snapshot, node) on the residual's variance at some snapshots."""
        return self._novelty(self._trained.nearest[places]) @ self._examples.shares

    def _readings(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the wires' standardised readings (snapshot, wire), and where they are missing."""
        search, instants = self._examples.searches[0], self._examples.times[places]
        readings, missing = search.channels.read(search.sensors, instants, np.zeros(1), 0.0)
        return readings[:, 0], missing[:, 0]

    def _on_grid(self, fields: np.ndarray) -> np.ndarray:
        return fields.reshape(len(fields), *self._setup.rig.shape, -1)
