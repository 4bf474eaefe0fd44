"""Making the wires agree with the snapshots: their delay, their gain and their offset.

At the instants of the snapshots both instruments see the same points, so that
snapshot(t) = gain · wire(t + delay) + offset. The snapshots are the reference. A common delay is
an offset between the clocks, and one that varies from wire to wire is a rake downstream of the
plane, where the flow arrives later by the distance over the local speed.
"""

import dataclasses

import numpy as np

from jaxfusion.cleaning.edits import mapped
from jaxfusion.cleaning.regression import FEWEST_PAIRS, Regression, credible
from jaxfusion.cleaning.report import Finding, listed
from jaxfusion.data.axes import ON_TICK, typical_step
from jaxfusion.data.blocks import Record
from jaxfusion.data.measurements import Measurements
from jaxfusion.operators.readings import paired_readings, weighted
from jaxfusion.operators.sampling import resampling

_MOST_PAIRS = 400
_SEARCHED_PERIODS = 20
_MOST_LAGS = 20_000
_LEAST_DELAY = 0.1
"""In samples."""


@dataclasses.dataclass(frozen=True, eq=False)
class Pairs:
    """One variable's snapshots at its probes (instant, probe), and the probes' sample there."""

    in_snapshots: np.ndarray
    index: np.ndarray
    probes: Record

    @classmethod
    def of(cls, measured: Measurements, name: str) -> "Pairs":
        times, in_snapshots, _ = paired_readings(measured, name, _MOST_PAIRS)
        index = np.interp(times, measured.probe_times, np.arange(len(measured.probe_times)))
        return cls(in_snapshots, index, measured.probes[name])

    def delayed(self, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The wires (instant, probe) so many samples later, and their change in one sample."""
        values = np.empty((3, *self.in_snapshots.shape))
        for row, index in enumerate(self.index):
            wanted = index + delays + np.array([[0], [-1], [1]])
            first = int(np.clip(wanted.min() - 3, 0, max(0, self.probes.shape[0] - 8)))
            block = np.asarray(self.probes[first : max(first + 8, int(wanted.max()) + 5)])
            values[:, row] = _between_samples(block, wanted - first)
        return values[0], (values[2] - values[1]) / 2


def common_delay(measured: Measurements, pairs: list[Pairs]) -> int:
    """The whole number of samples by which the probes lag, if it clearly fits better than none."""
    ratio = typical_step(measured.snapshot_times) / typical_step(measured.probe_times)
    reach = int(min(_SEARCHED_PERIODS * ratio, len(measured.probe_times) / 3, _MOST_LAGS))
    total, count = np.zeros((2, 2 * reach + 1))
    for own in pairs:
        wires = np.flatnonzero(np.isfinite(own.in_snapshots).any(0))
        wires = wires[:: 1 + len(wires) // 48]
        sums = np.zeros((6, 2 * reach + 1, len(wires)))
        centre = np.nanmean(own.in_snapshots[:, wires], 0)
        for row in range(0, len(own.index), 1 + len(own.index) // 100):
            start = round(own.index[row]) - reach
            y = np.asarray(own.probes[max(0, start) : start + 2 * reach + 1])[:, wires] - centre
            x = own.in_snapshots[row, wires] - centre
            both = np.isfinite(x + y)
            x, y = np.where(both, x, 0), np.where(both, y, 0)
            sums[:, max(0, -start) :][:, : len(y)] += both, x, y, x * x, y * y, x * y
        n, x, y, xx, yy, xy = sums
        with np.errstate(all="ignore"):
            correlation = (n * xy - x * y) / np.sqrt((n * xx - x * x) * (n * yy - y * y))
        usable = np.isfinite(correlation) & (n >= FEWEST_PAIRS / 2)
        total += np.where(usable, n * correlation, 0).sum(1)
        count += (n * usable).sum(1)
    mismatch = np.where(count >= 3 * FEWEST_PAIRS, 1 - total / np.maximum(count, 1), 1)
    if mismatch.min() > 0.5:
        return 0
    # A periodic flow fits at many delays. The shortest of those that fit about as well is taken.
    lags = np.arange(-reach, reach + 1)
    padded = np.pad(mismatch, 1, constant_values=np.inf)
    dips = (mismatch <= padded[:-2]) & (mismatch <= padded[2:])
    good = dips & (mismatch <= 1.5 * mismatch.min() + 0.01)
    return int(lags[good][np.argmin(abs(lags[good]))])


def align(
    measured: Measurements, name: str, pairs: Pairs, start: int, delay: bool, calibration: bool
) -> tuple[Record, list[Finding]]:
    """Return a variable's probes, corrected from a first guess of their delay in samples."""
    delays = np.full(measured.probe_count, float(start))
    findings = []
    if delay:
        for _ in range(8):
            fit = Regression.of(pairs.in_snapshots, *pairs.delayed(delays))
            # A step may not outrun the linearisation, which holds while the wire changes little.
            steps = np.clip(
                fit.slopes[1] / np.maximum(fit.slopes[0], 0.5), -fit.patience, fit.patience
            )
            delays = delays + np.nan_to_num(steps)
            if not (abs(steps) > ON_TICK / 4).any():
                break
        delays = credible(
            delays, np.where(fit.correlation > 0.5, fit.errors[1], np.nan), _LEAST_DELAY, start
        )
        if delays.any():
            times = delays * typical_step(measured.probe_times)
            unit = measured.units.get("t", "")
            message = f"moved the probes of {name} earlier by {_range(times)} {unit}"
            findings.append(Finding("delay", name, message.strip(), {"delays": times.tolist()}))

    gains, offsets = np.ones(len(delays)), np.zeros(len(delays))
    if calibration:
        fit = Regression.of(pairs.in_snapshots, pairs.delayed(delays)[0])
        agrees = np.where(fit.correlation > 0.5, 1, np.nan)
        gains += credible(fit.slopes[0] - 1, fit.errors[0] * agrees, 0.01)
        shifts = credible(fit.bias / fit.rms, fit.errors[0] * agrees, 0.01) * fit.rms
        offsets = np.nan_to_num(shifts + (1 - gains) * fit.centre)
        if (changed := np.flatnonzero((gains != 1) | (offsets != 0))).size:
            message = (
                f"matched {len(changed)} probes of {name} to the snapshots, with gains of "
                f"{_range(gains[changed])} and offsets of {_range(offsets[changed])}"
            )
            details = {"gains": gains.tolist(), "offsets": offsets.tolist()}
            findings.append(Finding("calibration", name, message, details))
        findings += _disagreement(measured, name, fit, gains)
    if not (delays.any() or offsets.any() or (gains != 1).any()):
        return pairs.probes, findings

    def correct(block: np.ndarray, _: slice) -> np.ndarray:
        if delays.any():
            block = _between_samples(block, np.arange(len(block))[:, None] + delays)
        return gains * block + offsets

    return mapped(pairs.probes, correct, int(abs(delays).max()) + 4), findings


def _disagreement(
    measured: Measurements, name: str, fit: Regression, gains: np.ndarray
) -> list[Finding]:
    """Report wires that do not follow the snapshots. A few among good ones get a gain of NaN."""
    judged = fit.count >= 3 * FEWEST_PAIRS
    astray = np.flatnonzero(judged & (fit.correlation < 0.4))
    if not len(astray):
        return []
    message = f"{name} of {listed(measured, astray)} does not follow the snapshots"
    if np.nanmedian(fit.correlation[judged]) > 0.8:
        gains[astray], message = np.nan, f"{message}, and is left out"
    else:
        message += ": check the clocks, the positions and the components"
    return [Finding("calibration", name, message, {"probes": astray.tolist()})]


def _between_samples(block: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Read each probe of a block at its own samples (..., probe), and NaN beyond the ends."""
    reading = resampling(np.arange(float(len(block))), index.ravel())
    probe = np.broadcast_to(np.arange(block.shape[1]), index.shape).reshape(-1, 1)
    values = weighted(block[reading.columns, probe], np.asarray(reading.weights), 1)
    inside = (index > -ON_TICK) & (index < len(block) - 1 + ON_TICK)
    return np.where(inside, values.reshape(index.shape), np.nan)


def _range(values: np.ndarray) -> str:
    low, high = (f"{value:.3g}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"
