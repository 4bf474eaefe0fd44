"""The clock that the solve runs on. It is locked to the snapshots, whatever the output times."""

import math

import numpy as np

from jaxfusion.data.axes import ON_TICK, typical_step
from jaxfusion.data.geometry import Clocks

STEPS_A_LENGTH = 4


def solve_step(clocks: Clocks, length: float) -> float:
    """The probes' step, or a longer one that still resolves a length of so many samples."""
    ratio = clocks.period / typical_step(clocks.probes)
    needed = math.ceil(ratio * STEPS_A_LENGTH / max(length, STEPS_A_LENGTH) - ON_TICK)
    return clocks.period / max(2, min(round(ratio), needed))


def solve_times(clocks: Clocks, step: float) -> np.ndarray:
    """Times about `step` apart, which include the snapshots' and cover the probes' record."""
    span = clocks.probes[[0, -1]]
    margin = step * math.ceil(np.ptp([*span, *clocks.snapshots[[0, -1]]]) / step + 1)
    knots = np.r_[clocks.snapshots[0] - margin, clocks.snapshots, clocks.snapshots[-1] + margin]
    numbers = np.r_[0, np.maximum(1, np.round(np.diff(knots) / step)).cumsum()]
    first, last = np.interp(span, knots, numbers)
    start = math.floor(first + ON_TICK)
    return np.interp(
        np.arange(start, max(start + 1, math.ceil(last - ON_TICK)) + 1), numbers, knots
    )
