"""A draw from the posterior, by Matheron's rule.

With z a draw from the prior, H the observation operator and ε a draw of the sensors' noise,
z + mean(d − H z − ε) is a draw from the posterior given the data d.
"""

import dataclasses
from typing import Protocol, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.data.geometry import Window
from jaxfusion.gp.sampling import labelled_noise
from jaxfusion.methods.base import Model
from jaxfusion.methods.contract import Arrays, Data, Needs
from jaxfusion.methods.kriging.drawing import PriorDraw
from jaxfusion.methods.kriging.lattice import Reading, words
from jaxfusion.methods.kriging.windows import KrigingPlan


class Conditioned(Protocol):
    """The steps of a kriging model's estimate, between which a realisation adds its draw."""

    @property
    def period(self) -> float: ...
    def needs(self) -> Needs: ...
    def plan(self, window: Window) -> KrigingPlan: ...
    def scaled(self, data: Data) -> tuple[jax.Array, jax.Array]: ...
    def posterior_mean(
        self, snapshots: jax.Array, probes: jax.Array, plan: KrigingPlan
    ) -> jax.Array: ...
    def unscaled(self, fluctuation: jax.Array, deviation: jax.Array) -> tuple[Arrays, Arrays]: ...


@pytree
class RealisationPlan:
    """The times of a window, for the mean and for the draw.

    Attributes:
        mean: the model's own plan.
        chunks: (chunk, tick, 2), the labels of the ticks whose noise each chunk filters.
        on_grid: reads the snapshots' instants and then the output's.
        at_probes: reads the probes' instants.
        snapshots: (time, 2), the labels of the snapshots' noise.
        probes: (time, 2), the labels of the probes' noise.
    """

    mean: KrigingPlan
    chunks: Array
    on_grid: Reading
    at_probes: Reading
    snapshots: Array
    probes: Array


@pytree
class Realisation(Model):
    """A model whose mean is one draw from the posterior of `model`, for a `seed` (2,) of uint32."""

    model: Conditioned
    draw: PriorDraw
    seed: Array

    def drawn_from(self) -> Model:
        return cast(Model, self.model)

    def needs(self) -> Needs:
        needs = self.model.needs()
        return dataclasses.replace(needs, has_std=False, footprint=needs.footprint + 1)

    def plan(self, window: Window) -> RealisationPlan:
        mean, lattice, period = self.model.plan(window), self.draw.lattice, self.model.period
        times = self.setup.clocks.within(window)
        probes = times.probes if self.setup.rig.probed else np.empty(0)
        # At a high time ratio most of the probes' samples are not read, and need no draw.
        read = np.zeros(len(probes), bool)
        for intervals in (*mean.intervals, mean.taps):
            if intervals and intervals.probes:
                read[intervals.probes.columns] = True
        firsts, (on_grid, at_probes) = lattice.chunks(
            lattice.ticks(np.append(times.snapshots, times.output), period),
            np.where(read, lattice.ticks(probes, period), np.nan),
        )
        chunks = words(firsts[:, None] - lattice.reach + np.arange(lattice.length))
        labels = (lattice.labels(own, period) for own in (times.snapshots, probes))
        return RealisationPlan(mean, chunks, on_grid, at_probes, *labels)

    def estimate(self, data: Data, plan: RealisationPlan) -> tuple[Arrays, Arrays]:
        model, draw = self.model, self.draw
        snapshots, probes = model.scaled(data)
        dtype, count = snapshots.dtype, len(snapshots)
        key = jax.random.wrap_key_data(jnp.asarray(self.seed), impl="threefry2x32")
        keys = jax.random.split(key, 3)

        def add_chunk(drawn: tuple[jax.Array, ...], chunk: tuple) -> tuple[tuple, None]:
            (on_grid, at_wires), (labels, grid, wires) = drawn, chunk
            z = draw.chunk(keys[0], labels).astype(dtype)
            field = z[:, :, *map(slice, self.setup.rig.shape)].reshape(len(z), *snapshots.shape[1:])
            on_grid = on_grid.at[grid.rows].set(grid.stencil(field), mode="drop")
            if draw.wires:
                series = draw.wires(z.reshape(len(z), -1).T).T
                at_wires = at_wires.at[wires.rows].set(wires.stencil(series), mode="drop")
            return (on_grid, at_wires), None

        instants = count + len(plan.mean.values.columns)
        start = (
            jnp.zeros_like(snapshots, shape=(instants, *snapshots.shape[1:])),
            jnp.zeros_like(probes),
        )
        chunks = plan.chunks, plan.on_grid, plan.at_probes
        (on_grid, at_wires), _ = jax.lax.scan(add_chunk, start, chunks)

        def noise(key: jax.Array, labels: Array, size: Array) -> jax.Array:
            return size.astype(dtype) * labelled_noise(key, labels, size.shape, dtype)

        snapshots -= on_grid[:count] + noise(keys[1], plan.snapshots, draw.snapshot_noise)
        if draw.wires:
            probes -= at_wires + noise(keys[2], plan.probes, draw.probe_noise)
        fluctuation = on_grid[count:] + model.posterior_mean(snapshots, probes, plan.mean)
        return model.unscaled(fluctuation, fluctuation)[0], {}
