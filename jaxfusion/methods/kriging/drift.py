"""How fast the flow crosses the grid, which a fit finds only from a good start."""

import numpy as np
import scipy.fft

from jaxfusion.methods.kriging.training_set import TrainingSet, wires_within

_MOST_INTERVALS = 32


class DriftFinder:
    """Snapshots tell the drift well if they are close in time, but may take one wave for the next.
    Probes tell it roughly, however rare the snapshots are.
    """

    def __init__(self, training: TrainingSet) -> None:
        self._training = training
        tiling, count = training.sensors.tiling, training.columns.shape[1]
        self._sizes = [
            size if wraps else scipy.fft.next_fast_len(2 * size - 1, real=True)
            for size, wraps in zip(tiling.shape, tiling.periodic, strict=True)
        ]
        lines = (scipy.fft.fftfreq(size, 1 / size).round() for size in self._sizes)
        self._shifts = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(
            -1, len(self._sizes)
        )
        chosen = np.linspace(0, count - 1, min(count, _MOST_INTERVALS)).astype(int)
        self._earlier, later = np.moveaxis(training.frames[..., chosen], -1, 1)
        seen = training.sensors.seen.any(0).reshape(tiling.shape)
        self._later, self._seen, self._energy = (
            scipy.fft.rfftn(x, self._sizes) for x in (later, seen, np.square(later).sum(1).mean(0))
        )

    def __call__(self, region: np.ndarray) -> tuple[np.ndarray, float]:
        """The nodes that a region's flow crosses in a period, and its correlation on the way."""
        correlations, errors = self._lagged_correlation(region)
        rough, length = self._at_probes(region), self._training.pattern.length
        # A long shift has less overlap and more rivals, so it must win by more.
        distances = np.linalg.norm(self._shifts - (0 if rough is None else rough), axis=1)
        sure = np.nan_to_num(correlations - errors * np.sqrt(2 * np.log(2 + distances**2)), nan=-1)
        if rough is not None:
            sure[distances > 2 + np.linalg.norm(rough) / 2] = -1
        best = np.argmax(sure)
        if sure[best] > 0.25:
            return self._shifts[best] / length, float(correlations[best])
        return np.zeros(len(self._sizes)) if rough is None else rough / length, 0.0

    def _lagged_correlation(self, region: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The correlation of successive snapshots at each shift, and its standard error."""

        def overlap(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            product = scipy.fft.rfftn(ours * region, self._sizes).conj() * theirs
            return scipy.fft.irfftn(
                product.reshape(-1, *self._seen.shape).sum(0), self._sizes
            ).ravel()

        ones, count = np.ones(region.shape, np.float32), len(self._earlier)
        shared = overlap(ones, self._seen) / region.sum()
        energy = overlap(np.square(self._earlier).sum(1).mean(0), self._seen) * overlap(
            ones, self._energy
        )
        energy = np.where((shared > 0.3) & (energy > 0), energy, np.nan)
        correlations = overlap(self._earlier, self._later) / count / np.sqrt(energy)
        values = count * np.maximum(shared, 0.3) * self._training.independent_values(region)
        return correlations, (1 - np.minimum(correlations**2, 1)) / np.sqrt(values)

    def _at_probes(self, region: np.ndarray) -> np.ndarray | None:
        """The shift an interval that best explains ∂z/∂t = −v · ∇z, if it explains much."""
        sensors, knots = self._training.sensors, self._training.pattern.knots
        wires = wires_within(sensors, region)
        if not len(wires):
            return None
        nodes = np.round(sensors.wire_nodes[wires]).astype(int)
        steps = np.eye(nodes.shape[1], dtype=int)[:, None]
        ahead, behind = (sensors.tiling.flat(nodes + sign * steps) for sign in (1, -1))
        frames = self._training.frames.reshape(2, *sensors.seen.shape, -1)
        variable = sensors.wire_variable[wires]
        slopes = (frames[:, variable, ahead] - frames[:, variable, behind]) / 2
        slopes = (slopes * ((ahead >= 0) & (behind >= 0))[..., None]).swapaxes(0, 1)
        probes = self._training.probes[:, wires]
        rates = (probes[[1, -1]] - probes[[0, -2]]).ravel() * knots[-1] / knots[1]
        slopes = slopes.reshape(len(slopes), -1).T
        shift = np.linalg.lstsq(-slopes, rates)[0]
        explained = np.square(slopes @ shift).sum() / max(np.square(rates).sum(), 1e-30)
        return shift if explained > 0.3 + 8 / len(rates) else None
