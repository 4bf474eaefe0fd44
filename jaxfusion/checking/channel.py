"""The paper's cost on the whole sample flow, where variances vanish at every measurement."""

import dataclasses

import numpy as np
from numpy.typing import DTypeLike

from jaxfusion.cost import Cost
from jaxfusion.data.fields import Field
from jaxfusion.data.samples import sample_path
from jaxfusion.data.subsampling import subsample
from jaxfusion.io.files import load_as
from jaxfusion.pipeline import fit, fuse

SPACE_RATIO, TIME_RATIO = 5, 10


def channel_problem(dtype: DTypeLike) -> tuple[Cost, np.ndarray]:
    """Return the cost, and its minimum as the method "diagonal" gives it.

    Both are about the mean flow, which would otherwise flatter a relative difference.
    """
    truth = load_as(sample_path(), Field)
    velocity = np.asarray(truth.values["u"], dtype)
    fluctuation = velocity - velocity.mean((0, 2), np.float64, keepdims=True).astype(dtype)
    truth = dataclasses.replace(truth, values={"u": fluctuation})
    measured = subsample(truth, SPACE_RATIO, TIME_RATIO)
    model = fit(measured, "diagonal", homogeneous="z")
    return model.cost(measured.snapshots, measured.probes)["u"], fuse(measured, model).mean["u"]
