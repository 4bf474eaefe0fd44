"""Kriging's cost C(z): the Gaussian process of a whole small record, as dense matrices."""

import dataclasses
import math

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


@dataclasses.dataclass(frozen=True, eq=False)
class WholeRecord:
    """Where and when a record is measured, and the snapshots' scaling."""

    rig: Rig
    timeline: Timeline
    layout: Layout
    scaling: Scaling

    def costs(self, regions: Regions, snapshots: jax.Array, probes: jax.Array) -> dict[str, Cost]:
        """Return each variable's cost, given the scaled fluctuations."""
        instruments, names = self._instruments(snapshots, probes), sorted(self.rig.variables)
        return {
            name: self._cost(regions, instruments, names.index(name)) for name in self.rig.variables
        }

    def _instruments(self, *values: jax.Array) -> list[_Instrument]:
        rig, timeline, layout = self.rig, self.timeline, self.layout

        def instants(times: np.ndarray) -> np.ndarray:
            index = fractional_index(timeline.output, times, ON_TICK)
            return np.where(np.isin(index, np.arange(len(timeline.output))), index, -1).astype(int)

        variable, node = np.indices(layout.seen.shape).reshape(2, -1)
        places, times = np.column_stack(np.unravel_index(node, rig.shape)), timeline.frames
        times, frames = times[timeline.taken >= 0], values[0].reshape(len(values[0]), -1)
        found = [
            _Instrument(
                SNAPSHOT,
                frames,
                times,
                instants(times),
                places,
                variable,
                node,
                layout.seen.ravel(),
            )
        ]
        if rig.probed:
            places, variable, times = layout.wire_nodes, layout.wire_variable, timeline.probes
            node = layout.tiling.flat(layout.nearest_nodes)
            on_node = (places == layout.nearest_nodes).all(1) & layout.seen[variable, node]
            node, useful = np.where(on_node, node, -1), np.isin(np.arange(len(node)), layout.useful)
            found.append(
                _Instrument(
                    PROBE, values[1], times, instants(times), places, variable, node, useful
                )
            )
        return found

    def _cost(self, regions: Regions, instruments: list[_Instrument], variable: int) -> Cost:
        rig, output, scaling = self.rig, self.timeline.output, self.scaling
        shape, size = (len(output), *rig.shape), len(output) * math.prod(rig.shape)
        others, readings = zip(*(own.others(variable, output) for own in instruments), strict=True)
        if (count := size + sum(map(len, others))) > _MOST_VALUES:
            raise InputError(
                f"kriging's cost is a dense matrix over {count} values here, and takes "
                f"{_MOST_VALUES} at most. Fit a smaller field, or give `fit` fewer output times."
            )
        instant, *nodes = np.indices(shape).reshape(len(shape), -1)
        alike = np.full(size, variable)
        points = Points.join(
            [*others, Points.at(output[instant], np.column_stack(nodes), alike, FIELD, 0 * alike)]
        )
        weights = regions.shares(points.places[:, 1:])
        lags, entries = gram.lag_table(points, points, len(rig.variables))
        # Each lag along a periodic axis is taken the short way round.
        lags[1:] = regions.tiling.nearest_image(lags[1:].T, np.zeros(len(rig.shape))).T
        fluctuation, covariance, noise = _conditioned(
            regions.priors,
            weights,
            lags,
            entries,
            points.sensor,
            points.variable,
            jnp.hstack(readings),
        )

        # A node that never varies is independent of the others, at its mean or in a mask at zero.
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
            terms.append(
                Term(target.reshape(sizes), Diagonal(variance.reshape(sizes[1:])), read, name)
            )
        return Cost(*terms)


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
