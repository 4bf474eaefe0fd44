"""Kriging's cost C(z): the Gaussian process of a whole small record, as dense matrices."""

import dataclasses
import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import HIGHEST
from jaxfusion.cost import Cost, Term
from jaxfusion.covariances import Dense, Diagonal
from jaxfusion.data.axes import ON_TICK, fractional_index
from jaxfusion.kernels import Prior
from jaxfusion.methods.kriging import gram
from jaxfusion.methods.kriging.neighbours import FIELD, PROBE, SNAPSHOT, Points, Sensors
from jaxfusion.methods.kriging.regions import region_weights
from jaxfusion.operators import observation

if TYPE_CHECKING:
    from jaxfusion.methods.kriging.model import KrigingModel

_MOST_VALUES = 12_000
_REACH = 2.5
"""Measurements more periods than this beyond the output are left out, as in the model."""


@dataclasses.dataclass(frozen=True, eq=False)
class _Instrument:
    """The snapshots or the probes: scaled `values` (time, column), and where each was read.

    Attributes:
        instant: (time,), the output instant of each time, or -1.
        node: (column,), the flat node whose value each column reads, or -1.
        useful: (column,), whether it has a fluctuation.
    """

    sensor: int
    values: jax.Array
    times: np.ndarray
    instant: np.ndarray
    places: np.ndarray
    variable: np.ndarray
    node: np.ndarray
    useful: np.ndarray

    def others(self, variable: int, output: np.ndarray) -> tuple[Points, jax.Array]:
        """The readings near the output that are no values of one variable's z."""
        near = (self.times > output[0] - _REACH) & (self.times < output[-1] + _REACH)
        of_z = (self.instant >= 0)[:, None] & (self.variable == variable) & (self.node >= 0)
        time, column = np.nonzero(near[:, None] & self.useful & ~of_z)
        lag, places, row = self.times[time], self.places[column], np.zeros(len(time), int)
        return Points.at(lag, places, self.variable[column], self.sensor, row), self.values[
            time, column
        ]


def costs(model: "KrigingModel", snapshots: jax.Array, probes: jax.Array) -> dict[str, Cost]:
    """The cost of each variable, from the fluctuations that `KrigingModel.scaled` gives."""
    instruments = _instruments(model, snapshots, probes)
    names = sorted(model.setup.rig.variables)
    return {
        name: _cost(model, instruments, names.index(name)) for name in model.setup.rig.variables
    }


def _instruments(model: "KrigingModel", *values: jax.Array) -> list[_Instrument]:
    rig, timeline = model.setup.rig, model.timeline
    sensors = Sensors.of(rig, model.tiling, model.snapshot_scaling, model.probe_scaling)

    def instants(times: np.ndarray) -> np.ndarray:
        index = fractional_index(timeline.output, times, ON_TICK)
        return np.where(np.isin(index, np.arange(len(timeline.output))), index, -1).astype(int)

    variable, node = np.indices(sensors.seen.shape).reshape(2, -1)
    places, times = np.column_stack(np.unravel_index(node, rig.shape)), timeline.frames
    times, frames = times[timeline.taken >= 0], values[0].reshape(len(values[0]), -1)
    found = [
        _Instrument(
            SNAPSHOT, frames, times, instants(times), places, variable, node, sensors.seen.ravel()
        )
    ]
    if rig.probed:
        places, variable, times = sensors.wire_nodes, sensors.wire_variable, timeline.probes
        node = model.tiling.flat(sensors.nearest_nodes)
        on_node = (places == sensors.nearest_nodes).all(1) & sensors.seen[variable, node]
        node, useful = np.where(on_node, node, -1), np.isin(np.arange(len(node)), sensors.useful)
        found.append(
            _Instrument(PROBE, values[1], times, instants(times), places, variable, node, useful)
        )
    return found


def _cost(model: "KrigingModel", instruments: list[_Instrument], variable: int) -> Cost:
    rig, output, scaling = model.setup.rig, model.timeline.output, model.snapshot_scaling
    shape, size = (len(output), *rig.shape), len(output) * math.prod(rig.shape)
    others, readings = zip(*(own.others(variable, output) for own in instruments), strict=True)
    if (count := size + sum(map(len, others))) > _MOST_VALUES:
        raise InputError(
            f"kriging's cost is a dense matrix over {count} values here, and takes {_MOST_VALUES} "
            "at most. Fit a smaller field, or give `fit` fewer output times."
        )
    instant, *nodes = np.indices(shape).reshape(len(shape), -1)
    alike = np.full(size, variable)
    points = Points.join(
        [*others, Points.at(output[instant], np.column_stack(nodes), alike, FIELD, 0 * alike)]
    )
    weights = region_weights(model.tiling, model.regions, points.places[:, 1:])
    lags, entries = _lags(model, points)
    fluctuation, covariance, noise = _conditioned(
        model.priors, weights, lags, entries, points.sensor, points.variable, jnp.hstack(readings)
    )

    # A node that never varies is held at its mean, or under a mask at zero, apart from the others.
    mean, rms = np.nan_to_num(scaling.mean[variable]), np.asarray(scaling.rms[variable])
    everywhere = np.tile(rms, len(output))
    covariance = covariance * np.outer(everywhere, everywhere) + np.diag(everywhere == 0)
    expected = mean + rms * fluctuation.reshape(len(output), -1)
    terms = [Term(expected.reshape(shape), Dense(covariance), name="prior")]
    for own, name in zip(instruments, ("snapshots", "probes"), strict=False):
        times = np.flatnonzero(own.instant >= 0)
        columns = np.flatnonzero((own.variable == variable) & (own.node >= 0))
        if not len(times) or not len(columns):
            continue
        node, places = own.node[columns], own.places[columns].T
        positions = {
            axis.name: axis.position(at) for axis, at in zip(rig.axes, places, strict=True)
        }
        read = observation(
            output, rig.axes, output[own.instant[times]], positions if own.sensor else None
        )
        target = mean[node] + rms[node] * own.values[times[:, None], columns]
        variance = noise[own.sensor, node] * rms[node] ** 2 + (rms[node] == 0)
        sizes = read.output_shape
        terms.append(Term(target.reshape(sizes), Diagonal(variance.reshape(sizes[1:])), read, name))
    return Cost(*terms)


def _lags(model: "KrigingModel", points: Points) -> tuple[np.ndarray, np.ndarray]:
    """`gram.lag_table`, with each lag along a periodic axis taken the short way round."""
    lags, entries = gram.lag_table(points, points, len(model.setup.rig.variables))
    lags[1:] = model.tiling.nearest_image(lags[1:].T, np.zeros(len(lags) - 1)).T
    return lags, entries


@jax.jit
def _conditioned(
    priors: tuple[Prior, ...],
    weights: jax.Array,
    lags: jax.Array,
    entries: jax.Array,
    sensor: jax.Array,
    variable: jax.Array,
    readings: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Condition the last points on the readings at the first.

    The regions' Cholesky factors are blended by `weights` (region, point), which gives a
    covariance whatever the priors are.

    Returns:
        The mean and the covariance of the last points, and each sensor's noise (2, point) there.
    """
    known, factor, noises = len(readings), jnp.zeros(entries.shape), jnp.zeros((2, len(entries)))
    for prior, weight in zip(priors, weights, strict=True):
        covariance, noise = prior(lags).ravel()[entries], prior.noise[:, variable]
        rounding = 4 * jnp.finfo(covariance.dtype).eps * abs(covariance).sum(1).max()
        diagonal = jnp.select([sensor == SNAPSHOT, sensor == PROBE], list(noise), rounding)
        factor += weight[:, None] * jnp.linalg.cholesky(covariance + jnp.diag(diagonal))
        noises += weight * noise
    white = jax.scipy.linalg.solve_triangular(factor[:known, :known], readings, lower=True)
    rest = factor[known:, known:]
    return (
        jnp.dot(factor[known:, :known], white, precision=HIGHEST),
        jnp.dot(rest, rest.T, precision=HIGHEST),
        noises[:, known:],
    )
