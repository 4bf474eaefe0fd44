"""Conditioning one tile's Gaussian process on its inputs, on the host in float64.

With inputs d of covariance K, and outputs of covariance C with them, the posterior mean is C K⁻¹ d.
Conditioning on some inputs, and then on what is new in the others, gives the same mean. So does
replacing a missing input by its own posterior mean, after which the same weights serve.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxfusion.gp.conditioning import Conditional, condition
from jaxfusion.gp.conditioning import precision as inverse
from jaxfusion.gp.local import gram
from jaxfusion.gp.local.neighbourhoods import Neighbourhoods
from jaxfusion.gp.local.points import Points
from jaxfusion.kernels import Prior

_KINDS_AT_ONCE = 8
"""So many kinds of tile share the covariances of the probes that they have in common."""


class FirstStage(NamedTuple):
    """The posterior given the first stage's inputs.

    Attributes:
        precision: (input, input), K⁻¹.
        weights: (output, input).
        variance: (output,), when no input is missing.
        imputation: for each mask, the weights (missing input, other input).
        imputation_errors: for each mask, the covariance of the error of the imputed inputs.
    """

    precision: np.ndarray
    weights: np.ndarray
    variance: np.ndarray
    imputation: list[np.ndarray]
    imputation_errors: list[np.ndarray]


class SecondStage(NamedTuple):
    """The matrices of an `Update` for one kind of tile. With no second stage they are empty.

    `variances` are the outputs', with all the inputs and then without those of each mask.
    """

    forecast: np.ndarray
    gain: np.ndarray
    imputation: list[np.ndarray]
    variances: list[np.ndarray]


def first_stage(
    prior: Prior, tiles: Neighbourhoods, tile: int, masks: Sequence[np.ndarray]
) -> FirstStage:
    """Condition a tile on its first inputs. Each mask (input,) marks some that may be missing."""
    inputs = tiles.inputs[tile][: tiles.first]
    precision = inverse(gram.of_readings(prior, inputs))
    cross = _cross(prior, tiles, tile, inputs)
    weights = cross @ precision
    variance = _output_variance(prior, tiles, tile) - _rowwise(weights, cross)
    masks = [mask[: tiles.first] for mask in masks]
    imputation_errors = [inverse(precision[mask][:, mask]) for mask in masks]
    pairs = zip(masks, imputation_errors, strict=True)
    imputation = [-error @ precision[mask][:, ~mask] for mask, error in pairs]
    return FirstStage(precision, weights, variance, imputation, imputation_errors)


def second_stages(
    prior: Prior,
    tiles: Neighbourhoods,
    members: np.ndarray,
    masks: Sequence[np.ndarray],
    first: FirstStage,
) -> Iterator[SecondStage]:
    """Condition on the remaining inputs of each of some tiles that share their first stage."""
    snapshots = tiles.inputs[members[0]][: tiles.first]
    for start in range(0, len(members), _KINDS_AT_ONCE):
        own = [tiles.inputs[tile][tiles.first :] for tile in members[start:][:_KINDS_AT_ONCE]]
        probes = Points.join(own)
        keys = np.column_stack([probes.places, probes.variable])
        _, distinct, index = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        with_snapshots = gram.between(prior, probes[distinct], snapshots)
        forecasts = with_snapshots @ first.precision
        crosses = _cross(prior, tiles, members[0], probes[distinct]).T
        crosses = crosses - with_snapshots @ first.weights.T
        for points, rows in zip(own, index.reshape(len(own), -1), strict=True):
            forecast, cross = forecasts[rows], crosses[rows].T
            innovation = gram.of_readings(prior, points) - forecast @ with_snapshots[rows].T
            gain = cross @ inverse(innovation)
            variance = first.variance - _rowwise(gain, cross)
            stage = SecondStage(forecast, gain, [], [variance])
            for mask, error in zip(masks, first.imputation_errors, strict=True):
                imputation, more = _without(mask, error, first.weights, stage, innovation)
                stage.imputation.append(imputation)
                stage.variances.append(variance + more)
            yield stage


def _without(
    mask: np.ndarray,
    error: np.ndarray,
    weights: np.ndarray,
    stage: SecondStage,
    innovation: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the probes' correction of the imputed inputs, and the variance that imputing adds."""
    early, late = np.split(mask, [weights.shape[1]])
    reach = stage.forecast[:, early]
    # The errors of the missing snapshots' estimates and of all the probes' forecasts.
    spread = reach @ error
    joint = np.block([[error, spread.T], [spread, innovation + spread @ reach.T]])
    unknown = np.append(np.ones(len(error), bool), late)
    cross = joint[unknown][:, ~unknown]
    imputation = cross @ inverse(joint[~unknown][:, ~unknown])
    on_missing = np.hstack([weights[:, early] - stage.gain @ reach, stage.gain[:, late]])
    return imputation, _variance(on_missing, joint[unknown][:, unknown] - imputation @ cross.T)


def _filter(prior: Prior, tiles: Neighbourhoods, tile: int) -> Conditional:
    """Condition a tile at one instant on the probes around that instant."""
    outputs, inputs = tiles.outputs[:: len(tiles.pattern.knots)], tiles.tapped[tile]
    return condition(gram.of_readings(prior, inputs), gram.between(prior, outputs, inputs))


def _output_variance(prior: Prior, tiles: Neighbourhoods, tile: int) -> np.ndarray:
    """Return the outputs' prior variance. With a filter, they are the flow less its estimate."""
    at_no_lag = gram.values_at(prior, np.zeros((tiles.outputs.places.shape[1], 1)))[..., 0]
    variance = at_no_lag.diagonal().astype(float)[tiles.outputs.variable]
    if tiles.tapped and tiles.pattern.snapshots:
        variance -= np.repeat(_filter(prior, tiles, tile).explained, len(tiles.pattern.knots))
    return variance


def _cross(prior: Prior, tiles: Neighbourhoods, tile: int, inputs: Points) -> np.ndarray:
    """Return the prior covariance (output, input), of the same outputs as `_output_variance`."""
    cross, knots = gram.between(prior, tiles.outputs, inputs), tiles.pattern.knots
    if tiles.tapped and tiles.pattern.snapshots:
        tapped, (weights, _) = tiles.tapped[tile], _filter(prior, tiles, tile)
        for number, knot in enumerate(knots):
            later = tapped.places + knot * np.eye(tapped.places.shape[1])[0]
            moved = dataclasses.replace(tapped, places=later)
            cross[number :: len(knots)] -= weights @ gram.between(prior, moved, inputs)
    return cross


def _rowwise(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("oi,oi->o", left, right)


def _variance(weights: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return _rowwise(weights @ covariance, weights)
