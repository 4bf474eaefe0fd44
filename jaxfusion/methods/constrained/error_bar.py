"""How much the equations narrow the background's error bar."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.methods.constrained.trials import Outcome, Trials

_MOST_EXTRAPOLATED = 0.5
"""The variance is never put below this share of the one that held-out snapshots show."""


@pytree(tag="jaxfusion.constrained.Shrinkage")
class Shrinkage:
    """One variable's error bar after a solve, given the background's.

    Attributes:
        ratio: (*space), the rms error over the background's, at held-out snapshots.
        transfer: the factor on that at ordinary instants, which have a snapshot nearer by.
        floor: the rms of the snapshots' noise. No held-out snapshot can show a gain below it.
    """

    ratio: Array
    transfer: Array
    floor: Array

    @property
    def far_from_snapshots(self) -> "Shrinkage":
        return dataclasses.replace(self, transfer=np.ones(()))

    def __call__(self, std: Array) -> jax.Array:
        return jnp.maximum(self.transfer * self.ratio * std, jnp.minimum(std, self.floor))


def learn_shrinkage(trials: Trials, outcome: Outcome, usual_size: float) -> dict[str, Shrinkage]:
    """Measure the ratio of the errors at held-out snapshots, and carry it to ordinary instants.

    A held-out snapshot lies twice as far from the others as any ordinary instant. The equations
    carry more from a near one, and so gain more. A correction that is orthogonal to the remaining
    error lowers the variance by its own mean square, so the gain is scaled by that.

    Args:
        trials: the held-out snapshots.
        outcome: the solves around them.
        usual_size: the `Outcome.size` of solves at ordinary instants.
    """
    after, before = trials.squared_error(outcome.estimates), trials.squared_error(trials.before)
    pooled = {
        name: [np.maximum(0, trials.pooled(errors[name].mean(0))) for errors in (after, before)]
        for name in after
    }
    left = _ratio(*np.sum(list(pooled.values()), 0))
    transfer = 1.0
    if left < 1 and outcome.size > 0:
        usual = 1 - (1 - left) * usual_size / outcome.size
        transfer = max(_MOST_EXTRAPOLATED, usual / left)
    shrinkage = {}
    for name, (new, old) in pooled.items():
        # Where the error is lost in the snapshots' noise, the ratio tends to the whole field's.
        prior = trials.noise[name] + 1e-3 * old.mean() or 1.0
        squared = (new + prior * _ratio(new, old)) / (old + prior)
        variances = squared, transfer, trials.noise[name]
        shrinkage[name] = Shrinkage(*(np.asarray(np.sqrt(x)) for x in variances))
    return shrinkage


def _ratio(new: np.ndarray, old: np.ndarray) -> float:
    return float(new.sum() / old.sum()) if new.any() and old.any() else 1.0
