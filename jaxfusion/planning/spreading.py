"""Placing many probes, which is a matter of how densely they stand.

Between close probes the error grows with the innovations, and with the distance to the nearest one.
Lloyd's algorithm (k-means) lowers the sum of its squares, and ends in a locally even pattern.
Distances are in correlation lengths.
"""

import numpy as np

from jaxfusion._support.progress import tracked
from jaxfusion.planning.room import Room, periodic_tree
from jaxfusion.planning.survey import Survey, drawn

_ROUNDS, _OVERSHOOT = 30, 1.8
"""In each round a probe overshoots its cell's centre by this factor, which converges sooner."""
_NODES_A_PROBE = 40
"""A sample of so many nodes for each probe stands in for the error's sum."""


def spread(
    survey: Survey, room: Room, fixed: np.ndarray, shares: np.ndarray, count: int
) -> list[int]:
    """Return the flat nodes of `count` new probes, or of as many as found room.

    Args:
        survey: the snapshots.
        room: where probes may stand.
        fixed: the fixed probes (probe, axis), in node units.
        shares: (variable, node), each node's share of the variance that is scored.
        count: how many to place.
    """
    lengths, free = survey.lengths, room.free.copy()
    weights = (shares * survey.unknown).sum(0)
    sample = survey.nodes(drawn(weights, _NODES_A_PROBE * (count + len(fixed))))
    # In d dimensions the best density of probes is the weight to the power d / (d + 2).
    power = 1 - 2 / (2 + sum(size > 1 for size in survey.shape))
    centres = 1.0 * survey.nodes(drawn(free * (weights + 1e-6 * weights.mean()) ** power, count))
    for _ in tracked(range(_ROUNDS), _ROUNDS, "spreading the probes"):
        both = np.concatenate([centres, fixed])
        owner = periodic_tree(both / lengths, survey.periods / lengths).query(sample / lengths)[1]
        sums = np.zeros_like(both)
        np.add.at(sums, owner, survey.wrapped(sample - both[owner]))
        sizes = np.maximum(np.bincount(owner, minlength=len(both)), 1)
        centres += _OVERSHOOT * (sums / sizes[:, None])[:count]

    chosen = []
    for centre, node in zip(centres, survey.flat(centres)[0], strict=True):
        if not free.any():
            break
        if not free[node]:
            left = np.flatnonzero(free)
            node = left[
                np.square(survey.wrapped(survey.nodes(left) - centre) / lengths).sum(1).argmin()
            ]
        chosen.append(int(node))
        free[room.near(node)] = False
    return chosen
