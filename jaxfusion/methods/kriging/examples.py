"""The part of a record that kriging learns from, and first looks at it: its scales and its drift."""

import dataclasses
import functools

import jax
import numpy as np
import scipy.fft
import scipy.ndimage

from jaxfusion.blocks import instant_bytes
from jaxfusion.errors import InputError
from jaxfusion.layout import Rig
from jaxfusion.measurements import Measurements
from jaxfusion.methods.base import refuse_nan
from jaxfusion.methods.kriging.neighbours import Sensors
from jaxfusion.methods.kriging.scaling import Scaling
from jaxfusion.methods.kriging.timing import Pattern, Timeline
from jaxfusion.readings import at_times

_MOST_BYTES = 96 * 2**20
_MOST_INTERVALS = 600
_DRIFT_INTERVALS = 32

_scaled = jax.jit(Scaling.remove)


def read_wires(
    measured: Measurements, rig: Rig, wires: Scaling, ticks: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The wires' scaled fluctuations (*times.shape, wire), where `ticks` is the probes' clock."""
    series = [np.empty((times.size, 0), np.float32)]
    for name in sorted(rig.probed):
        series.append(at_times(measured.probes[name], ticks, times.ravel())[:, rig.wires[name]])
        refuse_nan("kriging", series[-1], f"probes of {name!r}")
    values = np.asarray(_scaled(wires, np.hstack(series)))
    return values.reshape(*times.shape, values.shape[1])


def smooth_time(measured: Measurements, rig: Rig, wires: Scaling, timeline: Timeline) -> float:
    """The time within which the probes change by about a quarter of their rms, noise aside."""
    ticks, step = timeline.probes, timeline.step
    lags = np.unique(np.round(1.3 ** np.arange(50))).astype(int)
    lags = lags[lags <= max(1, min(len(ticks) // 2, 1 / step))]
    starts = np.unique(np.linspace(0, len(ticks) - 1 - lags[-1], 200).astype(int))
    values = read_wires(measured, rig, wires, ticks, ticks[starts + np.append(0, lags)[:, None]])
    change = np.median(np.square(values[1:] - values[0]).mean(1), 1)
    return step * lags[change - change[0] < 0.06][-1]


@dataclasses.dataclass(frozen=True, eq=False)
class Examples:
    """Intervals of one pattern, spread through the record, as scaled fluctuations.

    Attributes:
        columns: (row, interval), for the two bounding snapshots and the probes at the knots.
    """

    columns: np.ndarray
    pattern: Pattern
    sensors: Sensors

    @classmethod
    def read(
        cls,
        measured: Measurements,
        rig: Rig,
        scalings: tuple[Scaling, Scaling],
        sensors: Sensors,
        timeline: Timeline,
        pattern: Pattern,
    ) -> "Examples":
        pattern = dataclasses.replace(pattern, probes=pattern.knots if rig.probed else ())
        every = np.arange(len(timeline.starts))
        whole = every[~np.delete(timeline.lacking(pattern, every), [0, 3], 1).any(1)]
        if len(whole) < 2:
            raise InputError(
                f"too few snapshots: the probes ran through {len(whole)} of the intervals between "
                "them, and 'kriging' needs 2. Check that both are on one clock, or record longer."
            )
        misfit = abs(timeline.lengths[whole] - pattern.length)
        alike = whole[misfit <= max(0.03, np.sort(misfit)[len(whole) // 2] + 1e-6)]
        size = 2 * instant_bytes(measured.snapshots.values())
        count = min(len(alike), _MOST_INTERVALS, max(8, _MOST_BYTES // size))
        chosen = alike[np.linspace(0, len(alike) - 1, count).round().astype(int)]

        probes = read_wires(
            measured, rig, scalings[1], timeline.probes, timeline.probe_times(pattern, chosen)
        )
        imaged = 2 * sensors.seen.size
        columns = np.zeros((imaged + probes[:, 0].size + 1, count), np.float32)
        columns[imaged:-1] = probes.transpose(0, 2, 1).reshape(-1, count)
        for column, pair in enumerate(timeline.snapshots_of(chosen)[1:3].T):
            frames = [
                measured.snapshots[name][pair[0] : pair[1] + 1] for name in sorted(rig.variables)
            ]
            values = np.stack(frames, 1).reshape(2, *sensors.seen.shape)
            columns[:imaged, column] = np.asarray(_scaled(scalings[0], values)).ravel()
        return cls(columns, pattern, sensors)

    @property
    def frames(self) -> np.ndarray:
        """(2, variable, *space, interval)."""
        seen, shape = self.sensors.seen, self.sensors.tiling.shape
        return self.columns[: 2 * seen.size].reshape(2, len(seen), *shape, -1)

    @property
    def probes(self) -> np.ndarray:
        """(knot, wire, interval)."""
        values = self.columns[2 * self.sensors.seen.size : -1]
        return values.reshape(-1, len(self.sensors.wire_nodes), self.columns.shape[1])

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        """(1 + axes, *space): the lengths of a Gaussian that changes as fast as the flow does.

        That in time is taken from one snapshot to the next.
        """
        earlier, later = self.frames
        changes = [np.square(later - earlier).mean((0, -1))]
        for axis in range(1, earlier.ndim - 1):
            steps = scipy.ndimage.correlate1d(earlier, [-0.5, 0, 0.5], axis, mode="nearest")
            changes.append(np.square(steps).mean((0, -1)))
        seen = self.sensors.seen.any(0).reshape(self.sensors.tiling.shape)
        return np.where(seen, np.clip(changes, 1e-5, 2) ** -0.5, np.nan)

    def drift(self, region: np.ndarray) -> tuple[np.ndarray, float]:
        """How many nodes a region's flow crosses in a period, and its correlation on the way.

        Snapshots tell this well if they are close enough in time, but may mistake one wave for the
        next. Probes tell it roughly, however rare the snapshots are.
        """
        shifts, correlations = self._lagged_correlation(region)
        rough = self._drift_at_probes(region)
        allowed = np.isfinite(correlations[0])
        if rough is not None:
            allowed &= np.linalg.norm(shifts - rough, axis=1) <= 2 + np.linalg.norm(rough) / 2
        if allowed.any():
            # One half of the intervals finds the peak, and the other must confirm it.
            found = np.argmax(np.where(allowed, correlations[0], -np.inf))
            if correlations[1, found] > max(0.3, np.nan_to_num(correlations[1, 0]) - 0.05):
                both = np.where(allowed, correlations.mean(0), -np.inf)
                return shifts[np.argmax(both)] / self.pattern.length, float(both.max())
        return np.zeros(shifts.shape[1]) if rough is None else rough / self.pattern.length, 0.0

    @functools.cached_property
    def _spectra(self) -> tuple[list[int], np.ndarray, np.ndarray, np.ndarray]:
        tiling = self.sensors.tiling
        sizes = [
            size if wraps else scipy.fft.next_fast_len(2 * size - 1, real=True)
            for size, wraps in zip(tiling.shape, tiling.periodic, strict=True)
        ]
        count = self.columns.shape[1]
        chosen = np.linspace(0, count - 1, min(count, _DRIFT_INTERVALS)).astype(int)
        earlier, later = np.moveaxis(self.frames[..., chosen], -1, 1)
        seen = self.sensors.seen.any(0).reshape(tiling.shape)
        energies = np.stack([seen, np.square(later).sum(1).mean(0)])
        return sizes, earlier, scipy.fft.rfftn(later, sizes), scipy.fft.rfftn(energies, sizes)

    def _lagged_correlation(self, region: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """All shifts (shift, axis), and their correlation (2, shift) in each half of the data."""
        sizes, earlier, later, (seen, later_energy) = self._spectra

        def overlap(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
            product = scipy.fft.rfftn(ours * region, sizes).conj() * theirs
            return scipy.fft.irfftn(product.reshape(-1, *seen.shape).sum(0), sizes).ravel()

        halves = np.array_split(np.arange(len(earlier)), 2)
        products = np.stack([overlap(earlier[half], later[half]) / len(half) for half in halves])
        ones = np.ones(region.shape, np.float32)
        energy = overlap(np.square(earlier).sum(1).mean(0), seen) * overlap(ones, later_energy)
        enough = (overlap(ones, seen) > 0.3 * region.sum()) & (energy > 0)
        shifts = np.meshgrid(*(scipy.fft.fftfreq(n, 1 / n).round() for n in sizes), indexing="ij")
        correlations = products / np.sqrt(np.where(enough, energy, np.nan))
        return np.stack(shifts, -1).reshape(-1, len(sizes)), correlations

    def _drift_at_probes(self, region: np.ndarray) -> np.ndarray | None:
        """The shift an interval that best explains ∂z/∂t = −v · ∇z, if it explains much."""
        sensors, knots = self.sensors, self.pattern.knots
        wires = wires_within(sensors, region)
        if not len(wires):
            return None
        nodes = np.round(sensors.wire_nodes[wires]).astype(int)
        steps = np.eye(nodes.shape[1], dtype=int)[:, None]
        ahead, behind = (sensors.tiling.flat(nodes + sign * steps) for sign in (1, -1))
        frames = self.frames.reshape(2, *sensors.seen.shape, -1)
        variable = sensors.wire_variable[wires]
        slopes = (frames[:, variable, ahead] - frames[:, variable, behind]) / 2
        slopes = (slopes * ((ahead >= 0) & (behind >= 0))[..., None]).swapaxes(0, 1)
        probes = self.probes[:, wires]
        rates = (probes[[1, -1]] - probes[[0, -2]]).ravel() * knots[-1] / knots[1]
        slopes = slopes.reshape(len(slopes), -1).T
        shift = np.linalg.lstsq(-slopes, rates)[0]
        explained = np.square(slopes @ shift).sum() / max(np.square(rates).sum(), 1e-30)
        return shift if explained > 0.3 + 8 / len(rates) else None


def wires_within(sensors: Sensors, region: np.ndarray) -> np.ndarray:
    """The wires that stand on a region, which is a mask over the grid."""
    flat = sensors.tiling.flat(np.round(sensors.wire_nodes[sensors.useful]).astype(int))
    return sensors.useful[(flat >= 0) & region.ravel()[flat]]
