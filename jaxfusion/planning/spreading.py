"""Placing many probes, which is a matter of how densely they stand.

Between close probes the error grows as the flow's gradient times the distance to the nearest one.
Lloyd's algorithm (k-means) lowers just that sum, and ends in a locally even pattern.
"""

import numpy as np
import scipy.ndimage

from jaxfusion._support.progress import tracked
from jaxfusion.planning.room import Room, periodic_tree
from jaxfusion.planning.survey import Survey, drawn

_ROUNDS = 30
_NODES_A_PROBE = 40
"""On a larger grid, a sample of so many nodes stands in for the error's sum."""


class Spreading:
    """Spreads new probes over the field, beside those that are fixed.

    Args:
        survey: the snapshots.
        fixed: the fixed probes (probe, axis), in node units.
        weights: (variable, node), what each value's variance counts for.
    """

    def __init__(self, survey: Survey, fixed: np.ndarray, weights: np.ndarray) -> None:
        self._survey = survey
        lines, roughness = [], np.zeros(survey.shape)
        for axis, size in enumerate(survey.shape):
            steps, ratios = self._steps(axis)
            lines.append(np.r_[0, np.cumsum(steps)])
            roughness += ratios * (size > 1)
        # In these coordinates, the flow changes about as fast along every axis.
        self._lines, self._periods = lines, survey.periodic * [line[-1] for line in lines]
        self._weights = weights.sum(0) * roughness.ravel()
        self._places = self._stretched(survey.nodes(np.arange(len(survey.seen))))
        self._fixed = self._stretched(fixed)
        self._grid = periodic_tree(self._places, self._periods)

    def __call__(self, room: Room, count: int) -> list[int]:
        """Return the flat nodes of `count` probes, or of as many as found room."""
        free = np.flatnonzero(room.free)
        weights = self._weights + 1e-6 * self._weights.mean() + 1e-30
        sample, masses = np.arange(len(weights)), weights
        if len(weights) > (most := _NODES_A_PROBE * (count + len(self._fixed))):
            sample, masses = np.unique(drawn(weights, most), return_counts=True)
        centres = self._first_centres(free, weights[free], count)
        allowed = periodic_tree(self._places[free], self._periods)
        for _ in tracked(range(_ROUNDS), _ROUNDS, "spreading"):
            both = np.concatenate([centres, self._fixed])
            owner = periodic_tree(both, self._periods).query(self._places[sample])[1]
            pulls = self._apart(self._places[sample], both[owner]) * masses[:, None]
            totals = np.maximum(np.bincount(owner, masses, len(both)), 1e-300)
            moves = np.stack([np.bincount(owner, pull, len(both)) / totals for pull in pulls.T], 1)
            centres = centres + 1.5 * moves[:count]  # Overshooting makes it converge sooner.
            nearest = free[allowed.query(centres)[1]]
            strayed = ~room.free[self._grid.query(centres)[1]]
            centres[strayed] = self._places[nearest[strayed]]
        return self._set_down(room, centres)

    def _first_centres(self, free: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
        """One at a time, each where the error is largest for the density that is best there."""
        places, dimensions = self._places[free], sum(size > 1 for size in self._survey.shape)
        weights = weights ** (2 / (dimensions + 2))
        squares = np.full(len(free), sum(line[-1] ** 2 for line in self._lines))
        if len(self._fixed):
            squares = periodic_tree(self._fixed, self._periods).query(places)[0] ** 2
        chosen = []
        for _ in range(count):
            chosen.append(np.argmax(weights * squares))
            apart = self._apart(places, places[chosen[-1]])
            squares = np.minimum(squares, np.einsum("na,na->n", apart, apart))
        return places[chosen]

    def _set_down(self, room: Room, centres: np.ndarray) -> list[int]:
        """Put each probe on the nearest node that is still free."""
        free, chosen = room.free.copy(), []
        for centre, node in zip(centres, self._grid.query(centres)[1], strict=True):
            if not free.any():
                break
            if not free[node]:
                left = np.flatnonzero(free)
                node = left[np.argmin(np.square(self._apart(self._places[left], centre)).sum(1))]
            chosen.append(int(node))
            free[room.near(node)] = False
        return chosen

    def _steps(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """How much the flow changes from each plane across an axis to the next, as an rms.

        Also returns each node's own change (*space) as a square, over that of its plane.
        """
        survey = self._survey
        shares, size = survey.shares(survey.seen), survey.shape[axis]
        changes = survey.changes(axis, max(1, round(survey.lengths[axis] / 3)))
        known = np.isfinite(changes) * (shares + 1e-30)
        sums = [x.sum(0).reshape(survey.shape) for x in (np.nan_to_num(changes) * known, known)]
        usual = sums[0].sum() / max(sums[1].sum(), 1e-300) or 1.0
        modes = ["wrap" if wraps else "constant" for wraps in survey.periodic]
        above, below = (scipy.ndimage.gaussian_filter(x, survey.lengths, mode=modes) for x in sums)
        local = np.maximum((above + 1e-40 * usual) / (below + 1e-40), 1e-3 * usual)
        planes = np.moveaxis(local, axis, 0).reshape(size, -1).mean(1)
        ratios = np.moveaxis(np.moveaxis(local, axis, -1) / planes, -1, axis)
        return np.sqrt(planes) / max(1, round(survey.lengths[axis] / 3)), ratios

    def _stretched(self, nodes: np.ndarray) -> np.ndarray:
        pairs = zip(self._lines, nodes.T, strict=True)
        return np.stack([np.interp(at, np.arange(len(line)), line) for line, at in pairs], 1)

    def _apart(self, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        apart = ours - theirs
        for axis in np.flatnonzero(self._periods):
            apart[:, axis] -= np.round(apart[:, axis] / self._periods[axis]) * self._periods[axis]
        return apart
