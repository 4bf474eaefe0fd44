"""Widening the error bar where cleaning made values up."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from jaxfusion.data.blocks import Record
from jaxfusion.data.geometry import Clocks, Rig, Window
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.sampling import resampling


@dataclasses.dataclass(frozen=True)
class ImputationVariance:
    """The variance of each filled value, by variable, and zero where there is a measurement.

    A method takes a filled value for a measured one. Its variance is added afterwards: that of a
    vector to its node until the next snapshots, and that of a sample to the nodes around its wire.
    """

    snapshots: dict[str, Record] = dataclasses.field(default_factory=dict)
    probes: dict[str, Record] = dataclasses.field(default_factory=dict)

    def widen(
        self, std: dict[str, jax.Array], rig: Rig, clocks: Clocks, window: Window
    ) -> dict[str, jax.Array]:
        std = dict(std)
        times = clocks.regularised.within(window)
        for name in std.keys() & self.snapshots.keys():
            variances = self.snapshots[name][window.snapshots]
            reading = resampling(times.snapshots, times.output, 2)
            nodes = np.arange(variances[0].size)
            std[name] = _add(std[name], variances, reading, nodes, np.ones(len(nodes)))
        for name in std.keys() & self.probes.keys() & set(rig.probed):
            variances = self.probes[name][window.probes]
            if variances.any():
                reading = resampling(times.probes, times.output, 2)
                std[name] = _add(std[name], variances, reading, *_influence(rig, name))
        return std


def _influence(rig: Rig, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Each node's nearest wire, and the share of that wire's variance that reaches the node."""
    wires = rig.wires[name]
    nodes = np.indices(rig.shape).reshape(len(rig.shape), -1).T
    periods = [len(axis) if axis.period else 0 for axis in rig.axes]
    distances, nearest = KDTree(rig.nodes[wires], boxsize=periods).query(nodes, [1, 2])
    second = np.minimum(distances[:, 1], distances[:, 0] + max(rig.shape))
    return wires[nearest[:, 0]], (second / np.maximum(distances[:, 0] + second, 1e-9)) ** 2


@jax.jit
def _add(
    std: jax.Array, variances: jax.Array, reading: Stencil, source: jax.Array, share: jax.Array
) -> jax.Array:
    extra = share * reading(variances.reshape(len(variances), -1))[:, source]
    return jnp.sqrt(std**2 + extra.reshape(std.shape).astype(std.dtype))
