"""The part of a record that kriging learns from, and a first look at its scales."""

import dataclasses
import functools

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.blocks import instant_bytes
from jaxfusion.data.geometry import Rig
from jaxfusion.data.measurements import Measurements
from jaxfusion.gp.local.points import Layout
from jaxfusion.gp.local.tiles import Tiling
from jaxfusion.gp.local.weights import Pattern
from jaxfusion.methods.contract import Setup, refuse_nan
from jaxfusion.methods.kriging.scaling import Scaling, learn_scalings
from jaxfusion.methods.kriging.timing import Timeline
from jaxfusion.operators.readings import at_times

_MOST_BYTES = 96 * 2**20
_MOST_INTERVALS = 600
"""The training set is bounded in bytes and in intervals, so a longer record costs no more."""
_QUARTER_RMS = 0.06
"""The mean square change, as a share of the variance, of a change by a quarter of the rms."""
_GUESSED_DISAGREEMENT = 2e-3
"""Where no probe stands on a node, each sensor's noise is first taken as 3% of the rms."""


def read_probes(
    measured: Measurements, rig: Rig, sampled: np.ndarray, times: np.ndarray
) -> dict[str, np.ndarray]:
    """Read each variable's probes (*times.shape, probe), where `sampled` is their own clock."""
    probes = {}
    for name, wires in rig.columns.items():
        values = at_times(measured.probes[name], sampled, times.ravel())
        refuse_nan("kriging", values[:, wires], f"probes of {name!r}")
        probes[name] = values.reshape(*times.shape, values.shape[1])
    return probes


def _read_wires(
    measured: Measurements, rig: Rig, scaling: Scaling, timeline: Timeline, times: np.ndarray
) -> np.ndarray:
    """Return the wires' scaled fluctuations (*times.shape, wire)."""
    probes = read_probes(measured, rig, timeline.probes, times)
    series = [probes[name][..., wires] for name, wires in rig.columns.items()]
    return scaling.remove(np.concatenate([np.empty((*times.shape, 0), "f4"), *series], -1))


def _smooth_time(measured: Measurements, rig: Rig, wires: Scaling, timeline: Timeline) -> float:
    """Return the time within which the probes change by a quarter of their rms, noise aside."""
    sampled, step = timeline.probes, timeline.step
    lags = np.unique(np.round(1.3 ** np.arange(50))).astype(int)
    lags = lags[lags <= max(1, min(len(sampled) // 2, 1 / step))]
    starts = np.unique(np.linspace(0, len(sampled) - 1 - lags[-1], 200).astype(int))
    times = sampled[starts + np.append(0, lags)[:, None]]
    values = _read_wires(measured, rig, wires, timeline, times)
    change = np.median(np.square(values[1:] - values[0]).mean(1), 1)
    return float(step * lags[change - change[0] < _QUARTER_RMS][-1])


@dataclasses.dataclass(frozen=True, eq=False)
class TrainingSet:
    """Intervals of one pattern, spread through the record, as scaled fluctuations.

    Attributes:
        columns: (row, interval), for the two bounding snapshots and the probes at the knots.
        pattern: the commonest pattern of times.
        scalings: those of the snapshots and of the wires.
        step: the probes' step, in periods.
        smooth_time: the time within which the probes change little, or zero if there are none.
    """

    columns: np.ndarray
    pattern: Pattern
    layout: Layout
    scalings: tuple[Scaling, Scaling]
    step: float
    smooth_time: float

    @classmethod
    def read(cls, measured: Measurements, setup: Setup) -> "TrainingSet":
        """Scale a record, and read as many of its ordinary intervals as memory allows."""
        rig, timeline = setup.rig, Timeline.of(setup, setup.clocks.period)
        scalings = learn_scalings(measured, setup)
        layout = Layout.of(rig, Tiling.of(rig), scalings[0].rms, scalings[1].rms)
        smooth_time = _smooth_time(measured, rig, scalings[1], timeline) if rig.probed else 0.0
        usual = timeline.patterns(bool(rig.probed), smooth_time)[0]
        pattern = dataclasses.replace(usual, probes=usual.knots if rig.probed else ())
        every = np.arange(len(timeline.starts))
        whole = every[~np.delete(timeline.missing(pattern, every), [0, 3], 1).any(1)]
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

        times = timeline.probe_times(pattern, chosen)
        probes = _read_wires(measured, rig, scalings[1], timeline, times)
        in_snapshots = 2 * layout.seen.size
        columns = np.zeros((in_snapshots + probes[:, 0].size + 1, count), np.float32)
        columns[in_snapshots:-1] = probes.transpose(0, 2, 1).reshape(-1, count)
        for column, pair in enumerate(timeline.snapshots_of(chosen)[1:3].T):
            frames = [
                measured.snapshots[name][pair[0] : pair[1] + 1] for name in sorted(rig.variables)
            ]
            values = np.stack(frames, 1).reshape(2, *layout.seen.shape)
            columns[:in_snapshots, column] = scalings[0].remove(values).ravel()
        return cls(columns, usual, layout, scalings, timeline.step, smooth_time)

    @property
    def frames(self) -> np.ndarray:
        """The two snapshots of each interval, (2, variable, *space, interval)."""
        seen, shape = self.layout.seen, self.layout.tiling.shape
        return self.columns[: 2 * seen.size].reshape(2, len(seen), *shape, -1)

    @property
    def probes(self) -> np.ndarray:
        """The probes in each interval, (knot, wire, interval)."""
        values = self.columns[2 * self.layout.seen.size : -1]
        return values.reshape(-1, len(self.layout.wire_nodes), self.columns.shape[1])

    @functools.cached_property
    def lengths(self) -> np.ndarray:
        """(1 + axes, *space): the lengths of a Gaussian that changes as fast as the flow does.

        The length in time comes from the change between successive snapshots.
        """
        earlier, later = self.frames
        seen = self.layout.seen.reshape(earlier.shape[:-1])
        changes = [np.where(seen, np.square(later - earlier).mean(-1), np.nan)]
        for axis in range(1, seen.ndim):
            if seen.shape[axis] == 1:
                changes.append(np.where(seen, 1.0, np.nan))
                continue
            slopes = np.gradient(np.where(seen[..., None], earlier, np.nan), axis=axis)
            # Beside a mask there is no slope, and a value between the extremes stands in.
            changes.append(
                np.where(seen, np.nan_to_num(np.square(slopes).mean(-1), nan=0.05), np.nan)
            )
        with np.errstate(invalid="ignore"):
            return np.clip(np.nansum(changes, 1) / seen.sum(0), 1e-5, 2) ** -0.5

    @property
    def disagreement(self) -> np.ndarray:
        """For each variable, the mean square difference of the two sensors where they meet."""
        layout = self.layout
        nodes = layout.wire_nodes[layout.useful]
        flat = layout.tiling.flat(nodes.round().astype(int))
        variable = layout.wire_variable[layout.useful]
        meets = (nodes == nodes.round()).all(1) & (flat >= 0) & layout.seen[variable, flat]
        squares = np.full(len(layout.seen), _GUESSED_DISAGREEMENT)
        for number in np.unique(variable[meets]):
            own = meets & (variable == number)
            in_snapshots = self.columns[number * layout.seen.shape[1] + flat[own]]
            squares[number] = np.square(in_snapshots - self.probes[0, layout.useful[own]]).mean()
        return squares

    def independent_values(self, region: np.ndarray) -> float:
        """Estimate how many independent values one snapshot has in a region."""
        widths = 2.5 * np.nanmedian(self.lengths[1:, region], 1)
        return max(1.0, region.sum() / np.clip(widths, 1, region.shape).prod())
