"""Conditioning the residual on the probes that stand in the field, each in its own surroundings."""

from typing import Any, Self

import numpy as np
import scipy.spatial

from jaxfusion._support.pytrees import Array, pytree
from jaxfusion.data.geometry import Rig
from jaxfusion.operators.readings import node_stencil


@pytree(tag="jaxfusion.regression.Wires")
class Wires:
    """The likelihood of the wires' readings, and how far each reading bears on the residual.

    A node listens to the nearest wire of its variable. That fades to nothing half way to the next
    wire, so there is no seam.

    Attributes:
        columns: with `weights`, the stencil (wire, k) that reads a flattened field at the wires.
        weights: those of a wire that is not used are 0.
        scale: with `offset`, what takes a standardised reading to the field's units, (wire,).
        offset: it takes up any bias between the wire and the snapshots.
        noise: the variance (wire,) by which a reading differs from the field.
        owner: the wire (node, variable) that each node listens to.
        correlation: that of the residual at the node and at its wire, (node, variable).
        taper: (node, variable).
    """

    columns: Array
    weights: Array
    scale: Array
    offset: Array
    noise: Array
    owner: Array
    correlation: Array
    taper: Array

    @classmethod
    def learn(
        cls,
        rig: Rig,
        readings: np.ndarray,
        missing: np.ndarray,
        gain: Array,
        rms: np.ndarray,
        fields: np.ndarray,
        residuals: np.ndarray,
        snapshot_noise: np.ndarray,
    ) -> Self:
        """Compare the wires with some snapshots.

        Args:
            rig: the grid and the probes.
            readings: the standardised readings at the snapshots, (snapshot, wire).
            missing: where those are missing.
            gain: what standardised them, (wire,).
            rms: the unit of the fields, (variable,).
            fields: the snapshots' fluctuations, (snapshot, node, variable).
            residuals: what the regression misses of them when they are left out.
            snapshot_noise: the variance (node, variable) of their noise.
        """
        variable = np.concatenate(
            [np.full(len(own), rig.variables.index(name)) for name, own in rig.columns.items()]
        )
        places = rig.nodes[np.concatenate(list(rig.columns.values()))]
        columns, weights = node_stencil(rig.axes, places)
        counts = (~missing).sum(0)
        used = np.isfinite(weights).all(1) & (gain > 0) & (counts > 1)
        columns = columns * len(rms) + variable[:, None]
        weights = np.where(used[:, None], weights, 0).astype(np.float32)

        scale = used / np.where(used, gain * rms[variable], 1)
        gaps = np.ma.array(_read(fields, columns, weights) - scale * readings, mask=missing)
        offset, spread = gaps.mean(0).filled(0), gaps.var(0).filled(0)
        shared = _read(snapshot_noise[None], columns, weights**2)[0]
        noise = np.maximum(spread - shared, 0.25 * spread) + 1e-8

        owner, taper = _territories(rig, places, np.where(used, variable, -1))
        there = _read(residuals, columns, weights)
        there /= np.linalg.norm(there, axis=0) + 1e-30
        correlation = np.einsum("snv,snv->nv", residuals, there[:, owner])
        correlation /= np.linalg.norm(residuals, axis=0) + 1e-30
        # Correlations within twice their sampling error count for nothing.
        chance = (1 - correlation**2) * 4 / len(residuals)
        taper *= np.clip(1 - chance / (correlation**2 + 1e-12), 0, 1)
        return cls(columns, weights, scale, offset, noise, owner, correlation, taper)

    def update(self, mean: Any, variance: Any, readings: Any, missing: Any) -> tuple[Any, Any]:
        """Condition a mean and a variance (instant, node, variable) on readings (instant, wire)."""
        innovation = self.scale * readings + self.offset - _read(mean, self.columns, self.weights)
        sizes = self.weights.__array_namespace__().abs(self.weights)
        prior = _read(variance, self.columns, sizes) + 1e-20
        precision = ~missing / (prior + self.noise)
        pull, gain = (
            x[:, self.owner] for x in (prior**0.5 * precision * innovation, prior * precision)
        )
        explained = self.taper * (2 - self.taper) * self.correlation**2
        return (
            mean + self.taper * self.correlation * variance**0.5 * pull,
            variance * (1 - 0.999 * explained * gain),
        )


def _read(fields: Any, columns: Array, weights: Array) -> Any:
    return (fields.reshape(len(fields), -1)[:, columns] * weights).sum(-1)


def _territories(
    rig: Rig, places: np.ndarray, variable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest wire to each (node, variable), and a taper that is 0 where two are as near."""
    nodes = np.indices(rig.shape).reshape(len(rig.shape), -1).T
    box = [len(axis) * (1 if axis.period else 3) for axis in rig.axes]
    owner = np.zeros((len(nodes), len(rig.variables)), np.int32)
    taper = np.zeros(owner.shape, np.float32)
    for number in np.unique(variable[variable >= 0]):
        wires = np.flatnonzero(variable == number)
        distances, nearest = scipy.spatial.KDTree(places[wires], boxsize=box).query(nodes, 2)
        owner[:, number] = wires[nearest[:, 0]]
        taper[:, number] = 1 - ((distances[:, 0] + 1e-6) / (distances[:, 1] + 1e-6)) ** 2
    return owner, taper
