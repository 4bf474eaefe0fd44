"""A draw from the posterior, by Matheron's rule.

With z a draw from the prior, H the observation operator and ε a draw of the sensors' noise,
z + mean(d − H z − ε) is a draw from the posterior given the data d.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.geometry import Window
from jaxfusion.gp.sampling import labelled_noise
from jaxfusion.methods.base import Model
from jaxfusion.methods.contract import Arrays, Data, Needs
from jaxfusion.methods.kriging.drawing import PriorDraw
from jaxfusion.methods.kriging.lattice import Reading, words
from jaxfusion.methods.kriging.windows import KrigingPlan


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
    """A model whose mean is one draw from the posterior of a kriging model.

    Attributes:
        model: that model.
        draw: draws scaled fluctuations from its prior.
        snapshot_rms: (variable, node), the unit of those on the grid.
        probe_rms: (wire,), their unit at the wires.
        seed: (2,), of uint32.
        period: the model's unit of time.
    """

    model: Model
    draw: PriorDraw
    snapshot_rms: Array
    probe_rms: Array
    seed: Array
    period: float = static()

    def drawn_from(self) -> Model:
        return self.model

    def needs(self) -> Needs:
        needs = self.model.needs()
        return dataclasses.replace(needs, has_std=False, footprint=needs.footprint + 1)

    def plan(self, window: Window) -> RealisationPlan:
        mean, lattice, period = self.model.plan(window), self.draw.lattice, self.period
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
        draw, rig = self.draw, self.setup.rig
        names, like = sorted(rig.variables), next(iter(data.snapshots.values()))
        dtype, count = like.dtype, len(like)
        key = jax.random.wrap_key_data(jnp.asarray(self.seed), impl="threefry2x32")
        keys = jax.random.split(key, 3)

        def add_chunk(drawn: tuple[jax.Array, ...], chunk: tuple) -> tuple[tuple, None]:
            (on_grid, at_wires), (labels, grid, wires) = drawn, chunk
            z = draw.chunk(keys[0], labels).astype(dtype)
            field = z[:, :, *map(slice, rig.shape)].reshape(len(z), len(names), -1)
            on_grid = on_grid.at[grid.rows].set(grid.stencil(field), mode="drop")
            if draw.wires:
                series = draw.wires(z.reshape(len(z), -1).T).T
                at_wires = at_wires.at[wires.rows].set(wires.stencil(series), mode="drop")
            return (on_grid, at_wires), None

        # Zeros that are made like the data vary over the same devices, as `scan` requires.
        instants = count + len(plan.mean.values.columns)
        shapes = (instants, *self.snapshot_rms.shape), (len(plan.probes), len(self.probe_rms))
        start = tuple(jnp.zeros_like(like, shape=shape) for shape in shapes)
        chunks = plan.chunks, plan.on_grid, plan.at_probes
        (on_grid, at_wires), _ = jax.lax.scan(add_chunk, start, chunks)

        def noise(key: jax.Array, labels: Array, size: Array) -> jax.Array:
            return labelled_noise(key, labels, size.shape, dtype) * size

        def fields(values: jax.Array) -> Arrays:
            unscaled = (values * self.snapshot_rms).reshape(len(values), len(names), *rig.shape)
            return {name: unscaled[:, number] for number, name in enumerate(names)}

        seen = fields(on_grid[:count] + noise(keys[1], plan.snapshots, draw.snapshot_noise))
        snapshots, probes = {name: data.snapshots[name] - seen[name] for name in names}, {}
        rest = self.probe_rms * (at_wires + noise(keys[2], plan.probes, draw.probe_noise))
        for name, wires in rig.columns.items():
            own, rest = rest[:, : len(wires)], rest[:, len(wires) :]
            probes[name] = data.probes[name].at[:, wires].subtract(own)
        mean, _ = self.model.estimate(Data(snapshots, probes, {}), plan.mean)
        return jax.tree.map(jnp.add, mean, fields(on_grid[count:])), {}
