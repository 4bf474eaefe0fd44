"""A base that costs nothing to fit, so that the tests pay only for the equations."""

import dataclasses

import jax
import numpy as np

import jaxfusion as jf
from jaxfusion.methods import Needs

NOISE = 0.02


@dataclasses.dataclass(frozen=True)
class Straight(jf.Method):
    """A straight line between snapshots, for a flow whose second derivative has the rms `bend`."""

    bend: float
    draws = True

    def fit(self, measured, setup):
        return StraightModel(setup, np.array(self.bend))


@jf.pytree
class StraightModel(jf.Model):
    bend: np.ndarray
    key: jax.Array | None = None

    def needs(self):
        rig = self.setup.rig
        return Needs(rig.variables, rig.variables, has_std=True)

    def plan(self, window):
        times = self.setup.times(window)
        after = np.clip(np.searchsorted(times.snapshots, times.output), 1, len(times.snapshots) - 1)
        since, until = (
            times.output - times.snapshots[after - 1],
            times.snapshots[after] - times.output,
        )
        shape = (-1, *[1] * len(self.setup.rig.shape))
        return after, (since / (since + until)).reshape(shape), abs(since * until).reshape(shape)

    def estimate(self, data, plan):
        after, share, bow = plan
        mean = {k: (1 - share) * x[after - 1] + share * x[after] for k, x in data.snapshots.items()}
        std = {k: NOISE + self.bend * bow / 2 + 0 * x for k, x in mean.items()}
        if self.key is not None:
            pattern = jax.random.normal(self.key, self.setup.rig.shape)
            mean = {k: x + std[k] * pattern for k, x in mean.items()}
        return mean, std

    def realisation(self, key):
        return dataclasses.replace(self, key=key)
