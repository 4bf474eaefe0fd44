"""Placing a few probes, each where it takes most off the variance that is left.

The prior is the snapshots' own covariance, tapered with distance against its sampling noise, as in
an ensemble Kalman filter. A probe observes its node, and the nodes that stand in for its history.
"""

import numpy as np
import scipy.linalg

from jaxfusion._support.progress import tracked
from jaxfusion.planning.advection import histories
from jaxfusion.planning.rakes import Rake
from jaxfusion.planning.room import Room
from jaxfusion.planning.survey import Survey, drawn

_TARGETS = 1024
_WORK = 16_000
"""The readings of all the candidates together, which bounds the time and the memory of a step."""
_NOISE = 0.01
"""A probe's noise, as a share of the variance. It keeps the choice off weak, ill-known modes."""
_TAPERS = (1, 2, 4, 8, 16, np.inf)
_MOST_POLISHED, _SWEEPS = 24, 2


class Greedy:
    """Chooses among candidate nodes for new probes, beside those that are fixed.

    A value is a variable at a node, numbered as in a flattened snapshot.

    Args:
        survey: the snapshots.
        room: where probes may stand, with the fixed ones allowed for.
        fixed: the probes that stand already.
        probed: (variable,), what a new probe measures.
        weights: (variable, node), what each value's variance counts for.
    """

    def __init__(
        self,
        survey: Survey,
        room: Room,
        fixed: Rake,
        probed: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self._survey, self._room = survey, room
        self._ensemble = survey.fluctuations.reshape(len(survey.fluctuations), -1)
        self._rms = np.sqrt(np.einsum("tv,tv->v", self._ensemble, self._ensemble, dtype=float))
        self._rms[self._rms == 0] = np.inf

        targets = drawn(weights.ravel(), _TARGETS)
        self._targets, self._weights = np.unique(targets, return_counts=True)
        self._taper = self._best_taper()

        self._candidates = self._draw_candidates(probed)
        values, self._noise = self._readings(self._candidates, np.flatnonzero(probed))
        own, noise = self._readings(survey.flat(fixed.nodes)[0], np.arange(len(probed)))
        measures = np.repeat(fixed.measures, own.shape[1] // len(probed), 1)
        self._values, numbers = np.unique(np.append(values, own[measures]), return_inverse=True)
        self._reads = numbers[: values.size].reshape(values.shape)
        self._fixed = numbers[values.size :], noise[measures]
        self._with_targets = self._correlation(self._values, self._targets)
        self._among_reads = self._correlation(values, values)
        self._rows: dict[int, np.ndarray] = {}
        self._order: list[int] = []

    def __call__(self, count: int, polish: bool) -> list[int]:
        """Return the flat nodes of `count` probes, or of as many as found room.

        To `polish` is to take each away in turn, and put it back where it does most.
        """
        for _ in tracked(range(len(self._order), count), count - len(self._order), "placing"):
            if (best := self._best_beside(self._order)) is None:
                break
            self._order.append(best)
        chosen = self._order[:count]
        turns = _SWEEPS * count if polish and 1 < count == len(chosen) <= _MOST_POLISHED else 0
        for turn in tracked(range(turns), turns, "polishing"):
            number = turn % count
            best = self._best_beside(chosen[:number] + chosen[number + 1 :])
            chosen[number] = chosen[number] if best is None else best
        return self._candidates[chosen].tolist()

    def _best_beside(self, chosen: list[int]) -> int | None:
        free = self._room.free.copy()
        for node in self._candidates[chosen]:
            free[self._room.near(node)] = False
        gains = np.where(free[self._candidates], self._gains(chosen), -np.inf)
        return int(np.argmax(gains)) if free[self._candidates].any() else None

    def _gains(self, chosen: list[int]) -> np.ndarray:
        """What each candidate would take off the error: tr(W Cᵀ (B + R)⁻¹ C).

        C is the posterior covariance of its readings with the targets, B that among its readings,
        R their noise, and W the targets' weights.
        """
        reads = np.append(self._fixed[0], self._reads[chosen])
        noise = np.append(self._fixed[1], self._noise[chosen])
        reads, noise = reads[np.isfinite(noise)], noise[np.isfinite(noise)]
        rows = self._rows_of(reads)
        root = np.linalg.cholesky(rows[:, reads] + np.diag(noise))
        whiten = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True).astype("f4")
        told, of_targets = whiten @ rows, whiten @ self._with_targets[reads]

        cross = self._with_targets - told.T @ of_targets
        cross *= np.sqrt(self._weights, dtype="f4")
        cross, told = cross[self._reads], told.T[self._reads]
        among = self._among_reads - told @ told.mT
        among = among + np.eye(among.shape[1]) * np.minimum(self._noise, 1e6)[:, None]
        return np.linalg.solve(among, cross @ cross.mT).trace(0, 1, 2)

    def _rows_of(self, reads: np.ndarray) -> np.ndarray:
        """The prior correlation (read, value) of some of the values with all of them."""
        if len(new := np.setdiff1d(reads, list(self._rows))):
            rows = self._correlation(self._values[new], self._values)
            self._rows.update(zip(new.tolist(), rows, strict=True))
        rows = np.array([self._rows[read] for read in reads], "f4")
        return rows.reshape(len(reads), len(self._values))

    def _draw_candidates(self, probed: np.ndarray) -> np.ndarray:
        """All the free nodes, or if they are too many, a sample that favours the lively ones."""
        free = np.flatnonzero(self._room.free)
        delays = histories(self._survey, free[drawn(np.ones(len(free)), 256)])[0].shape[1]
        most = min(_WORK // 4, _WORK // (delays * probed.sum()))
        if len(free) <= most:
            return free
        activity = self._survey.shares(self._survey.seen)[probed][:, free].sum(0)
        return np.unique(free[drawn(activity + 0.1 * activity.mean() + 1e-30, most)])

    def _readings(self, flat: np.ndarray, variables: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values (probe, variable · delay) that probes read, and the noise of each."""
        nodes, correlations = histories(self._survey, flat)
        values = np.hstack([nodes + variable * len(self._survey.seen) for variable in variables])
        with np.errstate(divide="ignore"):
            return values, np.tile(_NOISE + correlations**-2.0 - 1, len(variables))

    def _correlation(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The tapered correlation (..., row, column) of values (..., row) and (..., column)."""
        taper = np.exp(self._squared_distances(rows, columns) / np.float32(-2 * self._taper**2))
        return self._scaled(rows) @ self._scaled(columns).mT * taper

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return self._ensemble.T[values] / self._rms[values, None].astype("f4")

    def _squared_distances(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """In correlation lengths. Round a period it is the chord, so the taper stays definite."""
        survey = self._survey
        ours, theirs = (survey.nodes(x % len(survey.seen)).astype("f4") for x in (rows, columns))
        total = np.zeros((*rows.shape, columns.shape[-1]), "f4")
        for axis, size in enumerate(survey.shape):
            apart = ours[..., :, None, axis] - theirs[..., None, :, axis]
            if survey.periodic[axis]:
                apart = size / np.pi * np.sin(np.pi / size * apart)
            total += np.square(apart / float(survey.lengths[axis]))
        return total

    def _best_taper(self) -> float:
        """The width that takes most off the correlations' error, which the record's halves show."""
        scaled = self._scaled(self._targets)
        first, second = (half @ half.T for half in np.array_split(scaled, 2, 1))
        signal, whole = 4 * first * second, np.square(first + second)
        squares = self._squared_distances(self._targets, self._targets)

        def error(width: float) -> float:
            taper = np.exp(squares / np.float32(-2 * width**2))
            return float((taper * (taper * whole - 2 * signal)).sum())

        return min(_TAPERS, key=error)
