"""The mean flow, and the history of a probe read out of one snapshot.

An eddy that is upstream now passes the probe a little later, so the vectors along a streamline
stand in for the probe's past and future (Chen, Raiola and Discetti, arXiv 2504.16347). Here they
count for less with distance, as an eddy lasts only about as long as it takes to turn over.
"""

import numpy as np

from jaxfusion.lab.names import COMPONENTS, SPACE
from jaxfusion.planning.survey import Survey

_DISTANCES = (1, 2, 4, 8)
"""How far up and down a streamline it is read, in correlation lengths."""
_STEPS_A_LENGTH = 3
_LIFETIME = 2.0
"""An eddy's correlation falls by a factor e in so many times its length over the rms velocity."""
_LEAST_CORRELATION = 0.2


def components(survey: Survey) -> dict[int, int]:
    """By axis, the variable that is the velocity along it: u for x, v for y, and w for z."""
    names = [name.casefold() for name in survey.names]
    along = dict(zip(SPACE, COMPONENTS, strict=True))
    wanted = [along.get(axis.name.casefold()) for axis in survey.axes]
    return {
        axis: names.index(name)
        for axis, name in enumerate(wanted)
        if name is not None and name in names and survey.shape[axis] > 1
    }


def histories(survey: Survey, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what stands in for the history of a probe at each of some nodes.

    Returns:
        Nodes (probe, delay), of which the first is the probe's own, and their correlations with
        the samples that they stand for. A correlation is zero beyond an edge or a mask.
    """
    nodes, correlations = [flat], [np.ones(len(flat))]
    if along := components(survey):
        heading, decay = _streamlines(survey, along)
        for sense in (1, -1):
            place, here, kept = survey.nodes(flat).astype(float), flat, np.ones(len(flat))
            for step in range(1, _DISTANCES[-1] * _STEPS_A_LENGTH + 1):
                place += sense * heading[here] / _STEPS_A_LENGTH
                kept = kept * np.exp(-decay[here] / _STEPS_A_LENGTH)
                here, seen = survey.flat(place)
                kept *= seen & (kept > _LEAST_CORRELATION)
                if step / _STEPS_A_LENGTH in _DISTANCES and kept.any():
                    nodes.append(here)
                    correlations.append(kept)
    return np.stack(nodes, 1), np.stack(correlations, 1)


def _streamlines(survey: Survey, along: dict[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The step (node, axis) of one correlation length downstream, and the decay (node,) on it."""
    heading = np.zeros((len(survey.seen), len(survey.axes)))
    indices = survey.nodes(np.arange(len(heading)))
    for axis, variable in along.items():
        spacing = np.gradient(survey.axes[axis].coordinates)
        heading[:, axis] = survey.mean[variable] / spacing[indices[:, axis]]
    size = np.linalg.norm(heading / survey.lengths, axis=1, keepdims=True)
    speed = np.linalg.norm(survey.mean[list(along.values())], axis=0)
    rms = np.sqrt(survey.variance[list(along.values())].mean(0))
    decay = np.divide(rms, _LIFETIME * speed, out=np.full_like(rms, np.inf), where=speed > 0)
    return heading / np.where(size > 0, size, 1), decay
