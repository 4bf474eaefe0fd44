"""The snapshots as rows of one matrix, and its leading modes (POD), read block by block."""

import dataclasses
from collections.abc import Iterator
from typing import Self

import numpy as np

from jaxfusion.data.blocks import cut, selected
from jaxfusion.data.geometry import Rig
from jaxfusion.data.measurements import Measurements
from jaxfusion.statistics.moments import moments
from jaxfusion.statistics.subsets import affordable, spread


def principal(rows: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the leading singular values and right singular vectors of a matrix, at least one."""
    wide = rows.shape[0] < rows.shape[1]
    short = rows if wide else rows.T
    parts = (short[:, run].astype(np.float64) for run in cut(short.shape[1], 8 * len(short)))
    energies, vectors = np.linalg.eigh(sum(part @ part.T for part in parts))
    kept = np.clip((energies > 1e-9 * energies[-1]).sum(), 1, most)
    sizes, vectors = np.sqrt(np.maximum(energies[::-1][:kept], 0)), vectors[:, ::-1][:, :kept]
    if not wide:
        return sizes, vectors.T.astype(np.float32)
    return sizes, (vectors / np.where(sizes > 0, sizes, 1)).T.astype(np.float32) @ rows


@dataclasses.dataclass(frozen=True)
class SnapshotMatrix:
    """Snapshots less their `mean` (node, variable), over each variable's `rms`."""

    measured: Measurements
    names: list[str]
    mean: np.ndarray
    rms: np.ndarray

    @classmethod
    def of(cls, measured: Measurements, rig: Rig) -> Self:
        """Find the mean and the rms. The mean is NaN at a node that some snapshot lacks."""
        found = [moments(measured.snapshots[name]) for name in rig.variables]
        count = len(measured.snapshot_times)
        mean = [np.where(x.samples == count, x.mean, np.nan).ravel() for x in found]
        rms = np.sqrt([x.variance.mean() for x in found])
        return cls(measured, rig.variables, np.stack(mean, 1), np.where(rms > 0, rms, 1))

    def _read(self, indices: np.ndarray) -> np.ndarray:
        values = np.empty((len(indices), *self.mean.shape))
        for number, name in enumerate(self.names):
            record = selected(self.measured.snapshots[name], indices)
            values[..., number] = record[:].reshape(len(indices), -1)
        return values

    def blocks(self, indices: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield runs of the `indices`, and their snapshots as rows (snapshot, node × variable)."""
        for run in cut(len(indices), self.mean.nbytes):
            values = self._read(indices[run]).reshape(run.stop - run.start, -1)
            values -= self.mean.ravel()
            values /= np.tile(self.rms, len(self.mean))
            yield run, values.astype(np.float32)

    def rows(self, indices: np.ndarray) -> np.ndarray:
        """Return some snapshots, as `blocks` gives them, in one array."""
        return np.concatenate([rows for _, rows in self.blocks(indices)])

    def decomposed(self, indices: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return coefficients (snapshot, mode), and orthonormal modes (mode, node × variable).

        They come from subspace iteration, which holds only the modes (Halko et al. 2011).
        """
        most = affordable(most, self.mean.size, 128)
        _, modes = principal(self.rows(indices[spread(len(indices), most)]), most)
        for _ in range(2 if len(indices) > most else 0):
            images = np.zeros_like(modes)
            for _, rows in self.blocks(indices):
                images += (modes @ rows.T) @ rows
            images /= np.maximum(np.linalg.norm(images, axis=1, keepdims=True), 1e-30)
            _, modes = principal(images, most)
        coefficients = np.concatenate([rows @ modes.T for _, rows in self.blocks(indices)])
        _, rotation = principal(coefficients, most)
        return coefficients @ rotation.T, rotation @ modes
