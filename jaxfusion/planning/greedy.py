"""Placing a few probes, each where it takes most off the variance that is left.

The prior is a sample correlation of the snapshots, chosen for the method that will suit the flow:

- A coherent flow suits the regression, which reads the whole field from the probes' histories. The
  prior is that of the fluctuations, and a probe also reads what stands in for its history.
- Any other suits kriging, which leans on the snapshots and on nearby probes. The prior is that of
  the innovations, tapered with distance against sampling noise as in an ensemble Kalman filter.

A value is a variable at a node, numbered as in a flattened snapshot.
"""

import numpy as np

from jaxfusion._support.progress import tracked
from jaxfusion.gp.conditioning import condition
from jaxfusion.planning.histories import histories
from jaxfusion.planning.rakes import Rake
from jaxfusion.planning.room import Room
from jaxfusion.planning.survey import Survey, drawn

_TARGETS, _READINGS = 1024, 3072
"""The error is summed over a sample of so many values, and probes may read so many."""
_NOISE = 0.01
"""A probe's noise, as a share of the variance. It keeps the choice off weak, ill-known modes."""
_TAPER = 3.0
"""The standard deviation of the Gaussian taper, in correlation lengths."""
_EMPHASIS = 1.5
"""A value counts by this power of the share of its variance that the neighbouring snapshots miss.

Those are twice as far off as in a real gap, and the more they tell, the more the real ones add.
A higher power leaves parts of the field with no probe, from which kriging learns the flow's change.
"""
_COHERENT = 0.3
"""A flow is coherent if the taper would cut off this share of its squared correlations.

It is 0.1 to 0.2 for a jet and a channel, and 0.4 to 0.6 for two wakes, with 30 to 1,000 snapshots.
"""
_SWEEPS, _MOST_SWEPT = 2, 24
"""Each of up to 24 probes is twice taken away, and put back where it does most beside the rest."""


class Greedy:
    """Chooses among candidate nodes for new probes, beside those that are fixed.

    Args:
        survey: the snapshots.
        room: where probes may stand, with the fixed ones allowed for.
        fixed: the probes that stand already.
        probed: (variable,), what a new probe measures.
        shares: (variable, node), each node's share of the variance that is scored.
    """

    def __init__(
        self, survey: Survey, room: Room, fixed: Rake, probed: np.ndarray, shares: np.ndarray
    ) -> None:
        coherent = _is_coherent(survey, drawn(shares.ravel(), _TARGETS))
        samples = survey.fluctuations if coherent else survey.innovations
        weights = shares if coherent else shares * survey.unknown**_EMPHASIS

        def readings(flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """The values (probe, variable, delay) that probes could read, and the noise of each."""
            nodes, alike = (x[:, None, : None if coherent else 1] for x in histories(survey, flat))
            values = nodes + len(survey.seen) * np.arange(len(probed))[:, None]
            return values, np.broadcast_to(_NOISE + np.maximum(alike, 1e-3) ** -2 - 1, values.shape)

        self._room, self._candidates = room, np.flatnonzero(room.free)
        count, rms = _READINGS, np.sqrt(weights[:, room.free].sum(0) + 1e-3 * weights.mean())
        while len(np.unique(readings(self._candidates)[0][:, probed])) > _READINGS:
            self._candidates, count = (
                np.unique(np.flatnonzero(room.free)[drawn(rms, count)]),
                count * 3 // 4,
            )
        new, new_noise = (x[:, probed] for x in readings(self._candidates))
        own, own_noise = (x[fixed.measures] for x in readings(survey.flat(fixed.nodes)[0]))
        values, numbers = np.unique(np.append(new, own), return_inverse=True)
        self._reads = numbers[: new.size].reshape(len(new), -1)
        self._noise = new_noise.reshape(len(new), -1)
        self._fixed = numbers[new.size :], own_noise.ravel()
        self._among, self._with_targets = (
            _correlation(samples, values, x) * (1 if coherent else _taper(survey, values, x))
            for x in (values, drawn(weights.ravel(), _TARGETS))
        )

    def __call__(self, count: int) -> list[int]:
        """Return the flat nodes of `count` probes, or none if they did not all find room."""
        chosen: list[int] = []
        turns = count * (1 + _SWEEPS * (count <= _MOST_SWEPT))
        for _ in tracked(range(turns), turns, "placing the probes"):
            chosen = chosen[len(chosen) == count :]
            free = self._room.without(self._candidates[chosen])[self._candidates]
            if not free.any():
                return []
            chosen.append(int(np.argmax(np.where(free, self._gains(chosen), -np.inf))))
        return self._candidates[chosen].tolist()

    def _gains(self, chosen: list[int]) -> np.ndarray:
        """What each candidate would take off the targets' variance: tr(Cᵀ B⁻¹ C).

        C is the posterior covariance of its readings with the targets, and B that among them.
        """
        reads, own = np.append(self._fixed[0], self._reads[chosen]), self._reads
        noise, prior = np.append(self._fixed[1], self._noise[chosen]), self._among[reads].T
        weights = condition(prior[reads] + np.diag(noise), prior).weights.astype("f4")
        cross = (self._with_targets - weights @ self._with_targets[reads])[own]
        among = self._among[own[..., None], own[:, None]] - weights[own] @ prior[own].mT
        among = among + np.eye(own.shape[1]) * self._noise[:, None]
        return np.linalg.solve(among, cross @ cross.mT).trace(0, 1, 2)


def _is_coherent(survey: Survey, values: np.ndarray) -> bool:
    """Whether distant parts of the field move together, as in a street of vortices."""
    first, second = (_correlation(x, values, values) for x in np.array_split(survey.innovations, 2))
    squares = first * second  # Unlike a square, the product of two halves has no bias from noise.
    return bool((squares * (1 - _taper(survey, values, values))).sum() > _COHERENT * squares.sum())


def _correlation(samples: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The correlation (row, column) of two lists of values, over samples (snapshot, ...)."""
    picked = (samples.reshape(len(samples), -1)[:, values] for values in (rows, columns))
    ours, theirs = (x / (np.linalg.norm(x, axis=0) + 1e-30) for x in picked)
    return ours.T @ theirs


def _taper(survey: Survey, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The taper (row, column). Round a period it takes the chord, to stay positive definite."""
    ours, theirs = (survey.nodes(values % len(survey.seen)).T for values in (rows, columns))
    product = np.ones((len(rows), len(columns)), "f4")
    for axis, period in enumerate(survey.periods):
        lags = np.arange(survey.shape[axis])
        distances = period / np.pi * np.sin(np.pi * lags / period) if period else lags
        # The floor keeps products clear of float32's subnormal numbers, which are slow.
        taper = np.exp(-0.5 * np.minimum(distances / (_TAPER * survey.lengths[axis]), 5) ** 2)
        product *= taper.astype("f4")[abs(ours[axis, :, None] - theirs[axis])]
    return product
