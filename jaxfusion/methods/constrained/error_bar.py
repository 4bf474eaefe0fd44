"""How much the equations narrow the background's error bar, and the spread of its realisations."""

import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.methods.constrained.solving import Background
from jaxfusion.methods.constrained.trials import Trials
from jaxfusion.methods.held_out import Fields

_MOST_EXTRAPOLATED = 0.5
"""The variance is never put below this share of the one that held-out snapshots show."""
_MOST_INFLATED = 3.0
"""A realisation is never stretched further, since the equations are not linear."""


@pytree(tag="jaxfusion.constrained.Shrinkage")
class Shrinkage:
    """One variable's error bar after a solve, given the background's.

    Attributes:
        ratio: (*space), the rms error over the background's, at held-out snapshots.
        transfer: the factor on that at ordinary instants, which have a snapshot nearer by.
        floor: the rms of the snapshots' noise. No held-out snapshot can show a gain below it.
        inflation: (*space), the factor on a realisation's departure from the background's mean,
            with which its spread after the solve is the error bar.
    """

    ratio: Array | float = 1.0
    transfer: Array | float = 1.0
    floor: Array | float = 0.0
    inflation: Array | float = 1.0

    @property
    def far_from_snapshots(self) -> "Shrinkage":
        return dataclasses.replace(self, transfer=1.0)

    def __call__(self, std: Array) -> jax.Array:
        return jnp.maximum(self.transfer * self.ratio * std, jnp.minimum(std, self.floor))


def correction_size(backgrounds: Background, minima: Fields) -> float:
    """The mean square of the corrections of some pieces, over the background's variance."""
    moved = sum(_mean_square(x - backgrounds.mean[name]).sum() for name, x in minima.items())
    return float(moved / (sum(_mean_square(x).sum() for x in backgrounds.std.values()) or 1))


def learn_shrinkage(trials: Trials, minima: Fields, usual_size: float) -> dict[str, Shrinkage]:
    """Measure the ratio of the errors at held-out snapshots, and carry it to ordinary instants.

    A held-out snapshot lies twice as far from the others as any ordinary instant. The equations
    carry more from a near one, and so gain more. A correction that is orthogonal to the remaining
    error lowers the variance by its own mean square, so the gain is scaled by that.

    Args:
        trials: the held-out snapshots.
        minima: the solves (trial, instant, *space) around them.
        usual_size: the `correction_size` at ordinary instants.
    """
    after, before = map(trials.squared_error, (trials.around.at_chosen(minima), trials.before))
    pooled = {
        name: [np.maximum(0, trials.pooled(errors[name].mean(0))) for errors in (after, before)]
        for name in after
    }
    left = _ratio(*np.sum(list(pooled.values()), 0))
    transfer = 1.0
    if left < 1 and (size := correction_size(trials.backgrounds, minima)):
        usual = 1 - (1 - left) * usual_size / size
        transfer = max(_MOST_EXTRAPOLATED, usual / left)
    shrinkage, stated = {}, trials.around.at_chosen(trials.backgrounds.std)
    for name, (new, old) in pooled.items():
        # Where the error is lost in the snapshots' noise, the ratio tends to the whole field's.
        prior = trials.noise[name] + 1e-3 * old.mean() or 1.0
        squared = (new + prior * _ratio(new, old)) / (old + prior)
        # A bar that was too wide already is widened only as far as the new error needs.
        variance = trials.pooled(np.nan_to_num(stated[name] ** 2).mean(0))
        squared = np.minimum(squared, np.maximum(1, new / np.where(variance > 0, variance, np.inf)))
        variances = squared, transfer, trials.noise[name]
        shrinkage[name] = Shrinkage(*(np.asarray(np.sqrt(x)) for x in variances))
    return shrinkage


def with_inflation(
    shrinkage: Shrinkage, trials: Trials, std: Array, before: Array, after: Array
) -> Shrinkage:
    """Make a realisation's spread shrink as much as the error bar does.

    The solve takes from a realisation whatever breaks the equations. That is not what it takes
    from the true error, unless the two have one covariance and the equations are exact.

    Args:
        shrinkage: that of one variable.
        trials: what pools the maps.
        std: the background's error bar (piece, instant, *space), at ordinary instants.
        before: a realisation's departure from the background's mean there.
        after: the difference of the minima that the two lead to.
    """
    new_bar, old_bar, old_spread, new_spread = (
        trials.pooled(_mean_square(x)) for x in (shrinkage(std), std, before, after)
    )
    known = old_bar * new_spread > 0
    squared = np.where(known, new_bar * old_spread, 1) / np.where(known, old_bar * new_spread, 1)
    return dataclasses.replace(shrinkage, inflation=np.minimum(np.sqrt(squared), _MOST_INFLATED))


def expected_change(shrinkage: dict[str, Shrinkage], std: Mapping[str, Array]) -> float:
    """The relative change of the rms error bar, given the background's (piece, instant, *space)."""
    new = np.array([_mean_square(shrinkage[name](x)) for name, x in std.items()])
    return _ratio(new, np.array(list(map(_mean_square, std.values())))) ** 0.5 - 1


def _mean_square(pieces: Array) -> np.ndarray:
    """The map (*space) over the middle halves of some pieces, which is 0 under a mask."""
    end = pieces.shape[1] // 4
    return np.nan_to_num(np.square(np.asarray(pieces)[:, end:-end]).mean((0, 1), dtype=float))


def _ratio(new: np.ndarray, old: np.ndarray) -> float:
    return float(new.sum() / old.sum()) if new.any() and old.any() else 1.0
