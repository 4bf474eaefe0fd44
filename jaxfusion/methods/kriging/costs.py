"""Kriging's cost C(z): the Gaussian process of a whole small record, as dense matrices."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import HIGHEST
from jaxfusion.cost import Cost, Term
from jaxfusion.covariances import Dense, Diagonal
from jaxfusion.data.axes import ON_TICK, fractional_index
from jaxfusion.data.geometry import Rig
from jaxfusion.gp.local import gram
from jaxfusion.gp.local.points import FIELD, PROBE, SNAPSHOT, Layout, Points
from jaxfusion.gp.local.regions import Regions
from jaxfusion.kernels import Prior
from jaxfusion.methods.kriging.scaling import Scaling
from jaxfusion.methods.kriging.timing import Timeline
from jaxfusion.operators import observation

_MOST_VALUES = 12_000
_REACH = 2.5
"""Measurements more periods than this beyond the output are left out, as in the model."""


class _Instrument(NamedTuple):
    """The snapshots or the probes.

    Attributes:
        values: (time, column), their scaled fluctuations.
        times: (time,).
        instant: (time,), the output instant of each time, or -1.
        columns: where each column is read. Its `row` is its flat node, or -1 if it is on none.
        useful: (column,), whether it has a fluctuation.
    """

    values: jax.Array
    times: np.ndarray
    instant: np.ndarray
    columns: Points
    useful: np.ndarray

    def on_nodes(self, variable: int) -> np.ndarray:
        """Return whether each column reads a node of one variable."""
        return (self.columns.variable == variable) & (self.columns.row >= 0)

    def others(self, variable: int, output: np.ndarray) -> tuple[Points, jax.Array]:
        """Return the readings near the output that are no values of one variable's z."""
        near = (self.times > output[0] - _REACH) & (self.times < output[-1] + _REACH)
        of_z = np.outer(self.instant >= 0, self.on_nodes(variable))
        time, column = np.nonzero(near[:, None] & self.useful & ~of_z)
        points = self.columns[column]
        points.places[:, 0] = self.times[time]
        return points, self.values[time, column]


class WholeRecord(NamedTuple):
    """Where and when a record is measured, the snapshots' scaling, and the priors."""

    rig: Rig
    timeline: Timeline
    layout: Layout
    scaling: Scaling
    regions: Regions

    def costs(self, snapshots: jax.Array, probes: jax.Array) -> dict[str, Cost]:
        """Return each variable's cost, given the scaled fluctuations."""
        timeline, layout, names = self.timeline, self.layout, sorted(self.rig.variables)

        def instrument(
            values: jax.Array, times: np.ndarray, columns: Points, useful: np.ndarray
        ) -> _Instrument:
            index = fractional_index(timeline.output, times, ON_TICK)
            instant = np.where(np.isin(index, np.arange(len(timeline.output))), index, -1)
            return _Instrument(values, times, instant.astype(int), columns, useful)

        variable, node = np.indices(layout.seen.shape).reshape(2, -1)
        columns = Points.at(0.0, layout.tiling.nodes[node], variable, SNAPSHOT, node)
        times, frames = timeline.frames[timeline.taken >= 0], snapshots.reshape(len(snapshots), -1)
        instruments = {"snapshots": instrument(frames, times, columns, layout.seen.ravel())}
        if self.rig.probed:
            places, variable = layout.wire_nodes, layout.wire_variable
            node = layout.tiling.flat(layout.nearest_nodes)
            on_node = (places == layout.nearest_nodes).all(1) & layout.seen[variable, node]
            columns = Points.at(0.0, places, variable, PROBE, np.where(on_node, node, -1))
            useful = np.isin(np.arange(len(node)), layout.useful)
            instruments["probes"] = instrument(probes, timeline.probes, columns, useful)
        return {name: self._cost(instruments, names.index(name)) for name in self.rig.variables}

    def _cost(self, instruments: dict[str, _Instrument], variable: int) -> Cost:
        rig, output, scaling = self.rig, self.timeline.output, self.scaling
        fluctuation, covariance, noise = self._prior(list(instruments.values()), variable)
        # A node that never varies is independent of the others, at its mean or in a mask at zero.
        mean, rms = np.nan_to_num(scaling.mean[variable]), np.asarray(scaling.rms[variable])
        everywhere = np.tile(rms, len(output))
        covariance = covariance * np.outer(everywhere, everywhere) + np.diag(everywhere == 0)
        expected = mean + rms * fluctuation.reshape(len(output), -1)
        terms = [Term(expected.reshape(-1, *rig.shape), Dense(covariance), name="prior")]
        for sensor, (name, own) in enumerate(instruments.items()):
            times, columns = np.flatnonzero(own.instant >= 0), own.on_nodes(variable)
            if not len(times) or not columns.any():
                continue
            node, places = own.columns.row[columns], own.columns.places[columns, 1:]
            positions = {axis.name: axis.position(places[:, k]) for k, axis in enumerate(rig.axes)}
            read_at = output[own.instant[times]]
            read = observation(output, rig.axes, read_at, positions if sensor == PROBE else None)
            target = mean[node] + rms[node] * own.values[times][:, columns]
            target = target.reshape(read.output_shape)
            variance = noise[sensor, node] * rms[node] ** 2 + (rms[node] == 0)
            terms.append(Term(target, Diagonal(variance.reshape(target.shape[1:])), read, name))
        return Cost(*terms)

    def _prior(self, instruments: list[_Instrument], variable: int) -> tuple[jax.Array, ...]:
        """Return `_conditioned` for one variable's z, given the readings that are not of z."""
        output, tiling = self.timeline.output, self.layout.tiling
        others, readings = zip(*(own.others(variable, output) for own in instruments), strict=True)
        if (count := len(output) * math.prod(tiling.shape) + sum(map(len, others))) > _MOST_VALUES:
            raise InputError(
                f"kriging's cost is a dense matrix over {count} values here, and takes "
                f"{_MOST_VALUES} at most. Fit a smaller field, or give `fit` fewer output times."
            )
        instant, node = np.indices((len(output), len(tiling.nodes))).reshape(2, -1)
        z = Points.at(output[instant], tiling.nodes[node], 0 * node + variable, FIELD, node)
        points = Points.join([*others, z])
        lags, entries = gram.lag_table(points, points, len(self.rig.variables))
        # Each lag along a periodic axis is taken the short way round.
        lags[1:] = tiling.nearest_image(lags[1:].T, np.zeros(len(tiling.shape))).T
        regions = self.regions.priors, self.regions.shares(points.places[:, 1:])
        known = jnp.hstack(readings)
        return _conditioned(*regions, lags, entries, points.sensor, points.variable, known)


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
