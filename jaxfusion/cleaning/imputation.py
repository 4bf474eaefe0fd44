"""Widening the error bar where cleaning made values up."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from jaxfusion.data.blocks import LazyRecord, Record
from jaxfusion.data.geometry import Clocks, Rig, Window
from jaxfusion.data.measurements import ImputationVariance
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.sampling import resampling


def combined(earlier: ImputationVariance, later: ImputationVariance) -> ImputationVariance:
    """The variances after a second cleaning. Where that dropped instants, only its own fit."""

    def total(ours: Record, theirs: Record) -> Record:
        if ours.shape != theirs.shape:
            return theirs
        return LazyRecord(lambda run: ours[run] + theirs[run], ours.shape, ours.dtype)

    def merged(ours: dict[str, Record], theirs: dict[str, Record]) -> dict[str, Record]:
        return (
            ours | theirs | {name: total(ours[name], theirs[name]) for name in {*ours} & {*theirs}}
        )

    return ImputationVariance(
        merged(earlier.snapshots, later.snapshots), merged(earlier.probes, later.probes)
    )


def widened(
    std: dict[str, jax.Array], imputed: ImputationVariance, rig: Rig, clocks: Clocks, window: Window
) -> dict[str, jax.Array]:
    """Add the variance of the filled values, which a method takes for measured ones.

    That of a vector goes to its node until the next snapshots, and that of a sample to the nodes
    around its wire.
    """
    std = dict(std)
    times = clocks.regularised.within(window)
    for name in std.keys() & imputed.snapshots.keys():
        variances = imputed.snapshots[name][window.snapshots]
        reading = resampling(times.snapshots, times.output, 2)
        nodes = np.arange(variances[0].size)
        std[name] = _add(std[name], variances, reading, nodes, np.ones(len(nodes)))
    for name in std.keys() & imputed.probes.keys() & set(rig.probed):
        variances = imputed.probes[name][window.probes]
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
