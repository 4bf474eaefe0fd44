"""The history of a probe, read out of one snapshot.

An eddy that is upstream now passes the probe a little later, so the vectors along the mean flow
stand in for the probe's past and future (Chen, Raiola and Discetti, arXiv 2504.16347). Here they
count for less with distance, as an eddy lasts only about as long as it takes to turn over.
"""

import numpy as np

from jaxfusion.lab.names import COMPONENTS, SPACE
from jaxfusion.planning.survey import Survey

_DISTANCES = np.array([0, 1, -1, 2, -2, 4, -4])
"""How far downstream of the probe the snapshot is read, in correlation lengths."""
_LIFETIME = 2.0
"""An eddy's correlation falls by a factor e in so many times its length over the rms velocity."""


def histories(survey: Survey, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what stands in for the history of a probe at each of some nodes.

    That needs a velocity along an axis: u along x, v along y or w along z.

    Returns:
        Flat nodes (probe, delay), of which the first is the probe's own, and their correlations
        with the samples that they stand for. A correlation is zero beyond an edge or in a mask.
    """
    nodes, names = survey.nodes(flat), [name.casefold() for name in survey.names]
    velocity, heading, variance = np.zeros((3, *nodes.shape))
    for number, axis in enumerate(survey.axes):
        name = dict(zip(SPACE, COMPONENTS, strict=True)).get(axis.name.casefold())
        if name in names and len(axis) > 1:
            velocity[:, number] = survey.mean[names.index(name), flat]
            variance[:, number] = survey.variance[names.index(name), flat]
            heading[:, number] = (
                velocity[:, number] / np.gradient(axis.coordinates)[nodes[:, number]]
            )
    if not velocity.any():
        return flat[:, None], np.ones((len(flat), 1))
    heading /= np.linalg.norm(heading / survey.lengths, axis=1, keepdims=True) + 1e-30
    intensity = np.sqrt(variance.max(1)) / (np.linalg.norm(velocity, axis=1) + 1e-30)
    along, seen = survey.flat(nodes[:, None] + _DISTANCES[:, None] * heading[:, None])
    return along, seen * np.exp(-np.outer(intensity, abs(_DISTANCES)) / _LIFETIME)
