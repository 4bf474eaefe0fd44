"""Choosing the delays and the kernels, and testing that choice on snapshots that it did not see."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np

from jaxfusion._support.progress import tracked
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.contract import Setup, refuse_nan
from jaxfusion.methods.histories import Channels, accompanied, sensors_of
from jaxfusion.methods.regression.delays import DelaySearch
from jaxfusion.methods.regression.history import History
from jaxfusion.methods.regression.regions import Trained, region_shares, run_length, train
from jaxfusion.methods.regression.relevance import Hyperparameters, Sizes
from jaxfusion.methods.regression.residual import Novelty
from jaxfusion.statistics.aliasing import is_aliased
from jaxfusion.statistics.pod import SnapshotMatrix
from jaxfusion.statistics.subsets import spread

MOST_SNAPSHOTS = 16384
MOST_MODES = 256
_FOLDS = 5
"""One snapshot in so many is kept from the choice of delays and kernels, to test that choice."""
_ENOUGH_TESTED = 24
"""If a fold has fewer snapshots than this, the choice is made again for further folds."""


class Choice(NamedTuple):
    """The delays and kernels that were learned without one fold, conditioned on all snapshots."""

    histories: tuple[History, ...]
    trained: Trained
    novelty: Novelty

    @property
    def errors(self) -> np.ndarray:
        """The squared error (snapshot,) of each left-out snapshot, over its novelty."""
        return self.trained.errors.sum(1) / self.novelty(self.trained.nearest).mean(1)


@dataclasses.dataclass(frozen=True)
class Examples:
    """The snapshots to learn from, as modes and coefficients, and the sensors that go with them.

    Attributes:
        snapshots: the whole record.
        used: the numbers of the snapshots to learn from.
        times: their times.
        coefficients: (snapshot, mode).
        modes: (mode, node × variable).
        shares: each region's share of each node, (region, node).
        searches: one for each kind of sensor.
        aliased: whether the snapshots may resemble each other and not the flow between them.
    """

    snapshots: SnapshotMatrix
    used: np.ndarray
    times: np.ndarray
    coefficients: np.ndarray
    modes: np.ndarray
    shares: np.ndarray
    searches: list[DelaySearch]
    aliased: bool

    @classmethod
    def of(cls, measured: Measurements, setup: Setup, also: np.ndarray, causal: bool) -> Self:
        """Take the snapshots during which the sensors ran, and `also` some others by number."""
        rig, clocks = setup.rig, setup.clocks.regularised
        sensors, snapshots = sensors_of(measured, setup), SnapshotMatrix.of(measured, rig)
        for name, mean in zip(rig.variables, snapshots.mean.T, strict=True):
            refuse_nan(setup.method, mean[None], f"snapshots of {name!r}")
        used = accompanied(clocks.snapshots, sensors)
        used = np.union1d(used[spread(len(used), MOST_SNAPSHOTS)], also)
        return cls(
            snapshots,
            used,
            clocks.snapshots[used],
            *snapshots.decomposed(used, MOST_MODES),
            region_shares(rig.shape, setup.homogeneous, len(used)),
            [DelaySearch(some, Channels.of(some), causal) for some in sensors],
            is_aliased(sensors, clocks.period),
        )

    def inputs(self, histories: tuple[History, ...], instants: np.ndarray) -> np.ndarray:
        """Return the processes' inputs (instant, input) at any instants of the record."""
        pairs = zip(histories, self.searches, strict=True)
        return np.hstack([history.read(search.sensors, instants) for history, search in pairs])

    def choose(self) -> tuple[Choice, float]:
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
        # Some folds hold harder snapshots than others by chance, which is no optimism.
        chance = tested.std() * np.sqrt(1 / len(tested) - 1 / count)
        ratio = (tested.mean() - chance) / (choices[0].errors.mean() + 1e-30)
        return choices[0], max(1.0, float(ratio)) * _student_factor(
            self.coefficients - choices[0].trained.left_out
        )

    def _choose_without(self, fold: np.ndarray) -> Choice:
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
        return Choice(histories, trained, _learn_novelty(trained))


def _student_factor(residuals: np.ndarray) -> float:
    """Return (n + 1) / (n − 3), for residuals (snapshot, mode) that amount to n independent ones.

    That is the predictive variance over the sample's, if the mean and variance are both estimated.
    """
    alike = max(0.0, np.vdot(residuals[1:], residuals[:-1]) / (np.square(residuals).sum() + 1e-30))
    independent = max(5.0, float(len(residuals) * (1 - alike) / (1 + alike)))
    return (independent + 1) / (independent - 3)


def _learn_novelty(trained: Trained) -> Novelty:
    """Fit a power law from the distance to the nearest history, to the left-out error."""
    usual = trained.nearest.mean(0) + np.float32(1e-12)
    x = np.log(Novelty(usual, np.ones((), np.float32))(trained.nearest))
    y = np.log(np.maximum(trained.errors, 0) + 1e-6 * trained.errors.mean() + 1e-30)
    x, y = x - x.mean(0), y - y.mean(0)
    # With few snapshots the slope stays near 1, at which the error grows as the distance does.
    slope = (np.vdot(x, y) + 1) / (np.vdot(x, x) + 1)
    return Novelty(usual, np.asarray(np.clip(slope, 0, 1), np.float32))
