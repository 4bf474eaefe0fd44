"""Making the wires agree with the snapshots: their delay, their gain and their offset.

At the instants of the snapshots both instruments see the same points, so that
snapshot(t) = gain · wire(t + delay) + offset. The snapshots are the reference. A common delay is
an offset between the clocks, and one that varies from wire to wire is a rake downstream of the
plane, where the flow arrives later by the distance over the local speed.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxfusion.cleaning.edits import mapped
from jaxfusion.cleaning.regression import FEWEST_PAIRS, SIGNIFICANT, Regression, credible
from jaxfusion.cleaning.report import Finding, listed
from jaxfusion.cleaning.surroundings import median
from jaxfusion.data.axes import ON_TICK, typical_step
from jaxfusion.data.blocks import Record, cut
from jaxfusion.data.measurements import Measurements
from jaxfusion.operators.readings import paired_readings, weighted
from jaxfusion.operators.sampling import resampling

_MOST_PAIRS = 400
_SEARCHED_PERIODS = 20
_MOST_LAGS = 20_000
_LEAST_DELAY = 0.1
"""In samples."""
_LEAST_CHANGE = 0.02
"""A delay that changes the wires by less than this share of their rms is left alone."""
_OUTLYING = 5.0
"""In robust standard deviations."""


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

    def without_outliers(self) -> "Pairs":
        """Hide spurious vectors: those far outside their node's spread, or that of its misfit."""

        def scores(values: np.ndarray, least: float) -> np.ndarray:
            distance = values - median(values)
            with np.errstate(all="ignore"):
                scaled = distance / np.maximum(median(abs(distance)) / 0.6745, least)
            return np.where(np.isinf(scaled), np.nan, scaled)

        if len(self.index) < FEWEST_PAIRS:
            return self
        own = scores(self.in_snapshots, 0)
        misfit = scores(own - scores(self.delayed(np.zeros(own.shape[1]))[0], 0), 1 / _OUTLYING)
        spurious = (abs(own) > _OUTLYING) | (abs(misfit) > _OUTLYING)
        return dataclasses.replace(self, in_snapshots=np.where(spurious, np.nan, self.in_snapshots))

    def delayed(self, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The wires (instant, probe) so many samples later, and their change in one sample."""
        length = self.probes.shape[0]
        width = min(length, int(np.ptp(delays)) + 12)
        firsts = np.clip(self.index + delays.min() - 4, 0, length - width).astype(int)
        wanted = (self.index - firsts)[:, None, None] + delays + np.array([[0], [-1], [1]])
        values = np.empty(wanted.shape)
        for run in cut(len(firsts), 8 * (width + 24) * len(delays)):
            blocks = np.stack([self.probes[first : first + width] for first in firsts[run]])
            values[run] = _between_samples(blocks, wanted[run])
        return values[:, 0], (values[:, 2] - values[:, 1]) / 2

    def misfits(self, delays: np.ndarray) -> np.ndarray:
        """The squared differences (instant, probe) of both instruments, each scaled to rms 1."""
        values = np.stack([self.in_snapshots, self.delayed(delays)[0]])
        known = np.isfinite(values).all(0)
        count = np.maximum(known.sum(0), 1)
        values = np.where(known, values, 0)
        values = known * (values - values.sum(1, keepdims=True) / count)
        with np.errstate(all="ignore"):
            values /= np.sqrt(np.square(values).sum(1, keepdims=True) / count)
        return np.where(known, np.square(values[0] - values[1]), np.nan)


def _is_real(pairs: Sequence[Pairs], delays: np.ndarray) -> bool:
    """Whether delays clearly make the wires fit better, and change them enough to matter.

    In a wire that is sampled far faster than the flow changes, noise alone makes some delay fit a
    little better than none, since interpolation smooths it. The opposite delay smooths it just as
    much, and so is the one to beat.
    """
    ahead, level, behind = (
        np.hstack([own.misfits(sign * delays)[:, delays != 0].ravel() for own in pairs])
        for sign in (1, 0, -1)
    )
    known = np.isfinite(ahead + level)
    if known.sum() >= FEWEST_PAIRS and level[known].mean() > 2 * ahead[known].mean() + 0.01:
        return True  # In a periodic flow, the opposite delay may fit as well.
    gains = (behind - ahead)[np.isfinite(behind - ahead)]
    if len(gains) < FEWEST_PAIRS:
        return False
    # The delay and its opposite are twice as far apart as either is from none.
    return gains.mean() > max(4 * _LEAST_CHANGE**2, SIGNIFICANT * gains.std() / len(gains) ** 0.5)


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
    good = mismatch <= 1.5 * mismatch.min() + 0.01
    valley = np.cumsum(~good)
    nearest = valley == valley[good][np.argmin(abs(lags[good]))]
    lag = int(lags[np.argmin(np.where(good & nearest, mismatch, np.inf))])
    return lag if lag and _is_real(pairs, np.full(measured.probe_count, float(lag))) else 0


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
        if delays.any() and not _is_real([pairs], delays):
            delays = np.full(len(delays), float(start))
        if delays.any():
            times = delays * typical_step(measured.probe_times)
            way = "earlier" if times.min() >= 0 else "later" if times.max() <= 0 else "both ways"
            amount = f"{_range(abs(times[times != 0]))} {measured.units.get('t', '')}".strip()
            message = f"moved {np.count_nonzero(times)} probes of {name} {way} by {amount}"
            findings.append(Finding("delay", name, message, {"delays": times.tolist()}))

    gains, offsets = np.ones(len(delays)), np.zeros(len(delays))
    if calibration:
        fit = Regression.of(pairs.in_snapshots, pairs.delayed(delays)[0])
        agrees = np.where(fit.correlation > 0.5, 1, np.nan)
        gains += credible(fit.slopes[0] - 1, fit.errors[0] * agrees, 0.01)
        shifts = credible(fit.bias / fit.rms, fit.errors[0] * agrees, 0.01) * fit.rms
        offsets = np.nan_to_num(shifts + (1 - gains) * fit.centre)
        if (changed := np.flatnonzero((gains != 1) | (offsets != 0))).size:
            message = (
                f"matched {name} of {listed(measured, changed)} to the snapshots, with a gain of "
                f"{_range(gains[changed])} and an offset of {_range(offsets[changed])}"
            )
            details = {"gains": gains.tolist(), "offsets": offsets.tolist()}
            findings.append(Finding("calibration", name, message, details))
        findings += _disagreement(measured, name, fit, gains)
    if not (delays.any() or offsets.any() or (gains != 1).any()):
        return pairs.probes, findings

    def correct(block: np.ndarray, _: slice) -> np.ndarray:
        if delays.any():
            block = _between_samples(block[None], np.arange(len(block))[None, :, None] + delays)[0]
        return gains * block + offsets

    return mapped(pairs.probes, correct, int(abs(delays).max()) + 4), findings


def far_probes(measured: Measurements) -> list[Finding]:
    """Name the wires that are far from the field. `Measurements` refuses only a rake of such."""
    size = max(np.ptp(axis.coordinates) for axis in measured.axes)
    far = np.zeros(measured.probe_count, bool)
    for axis in (axis for axis in measured.axes if axis.period is None):
        at, nodes = measured.positions[axis.name], axis.coordinates
        far |= (at < nodes.min() - size) | (at > nodes.max() + size)
    if not (probes := np.flatnonzero(far).tolist()):
        return []
    message = (
        f"{listed(measured, probes)} stands further from the field than the field's own size: "
        "check its position"
    )
    return [Finding("calibration", "", message, {"probes": probes})]


def _disagreement(
    measured: Measurements, name: str, fit: Regression, gains: np.ndarray
) -> list[Finding]:
    """Report wires that do not follow the snapshots. A few among good ones get a gain of NaN."""
    judged = fit.count >= 3 * FEWEST_PAIRS
    if (known := np.isfinite(fit.correlation)).any() and not judged.all():
        # With few pairs, a wire must be plainly worse than the others, by Fisher's test.
        fisher = np.arctanh(np.clip(fit.correlation, -0.99, 0.99))
        usual = np.median(fisher[known])
        plain = (usual - fisher) * np.sqrt(np.maximum(fit.count - 3, 0)) > 1.5 * SIGNIFICANT
        judged |= known & ((fit.correlation >= 0.4) | plain)
    astray = np.flatnonzero(judged & (fit.correlation < 0.4))
    if not len(astray):
        return []
    message = f"{name} of {listed(measured, astray)} does not follow the snapshots"
    if np.nanmedian(fit.correlation[judged]) > 0.8:
        gains[astray], message = np.nan, f"{message}, and is left out"
    else:
        message += ": check the clocks, the positions and the components"
    return [Finding("calibration", name, message, {"probes": astray.tolist()})]


def _between_samples(blocks: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Read blocks (block, time, probe) at samples (block, any, probe), with NaN beyond the ends."""
    count, length, probes = blocks.shape
    reading = resampling(np.arange(float(length)), index.ravel())
    columns, weights = (
        np.reshape(part, (*index.shape, -1)) for part in (reading.columns, reading.weights)
    )
    around = blocks[np.arange(count)[:, None, None, None], columns, np.arange(probes)[:, None]]
    inside = (index > -ON_TICK) & (index < length - 1 + ON_TICK)
    return np.where(inside, weighted(around, weights, 3), np.nan)


def _range(values: np.ndarray) -> str:
    low, high = (f"{value:.3g}" for value in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"
