"""Surveying the channels: which of them tell anything, how they mix, and how fast they change."""

import numpy as np

from jaxfusion._support.errors import warn
from jaxfusion.data.blocks import Record, walk
from jaxfusion.data.measurements import probe_label
from jaxfusion.methods.histories import Sensors
from jaxfusion.methods.regression.history import Channels
from jaxfusion.methods.regression.modes import principal, spread

MOST_COMPONENTS = 256
_MOST_SAMPLES = 4096
_MOST_NAMED = 5


def survey(sensors: Sensors) -> Channels:
    """Standardise the channels, and warn of those that are dead, constant or duplicated.

    The mixing goes half way to whitening the principal components. Neighbouring pressure taps
    share most of their variance, and it is their small differences that tell of the flow.
    """
    record = sensors.record
    count, mean, rms = _moments(record)
    sample = record[:: -(-record.shape[0] // _MOST_SAMPLES)]
    sample = np.where(np.isfinite(sample), sample - mean, 0)
    faults = _faults(sensors, count, rms, np.vstack([mean, rms, sample]))
    gain = np.array([0.0 if n in faults else 1 / rms[n] for n in range(len(rms))])
    _report(sensors, faults)

    sizes, components = principal((sample * gain).astype(np.float32), MOST_COMPONENTS)
    variances = sizes**2 / len(sample)
    scales = (variances + 3e-3) ** -0.25
    scales /= np.sqrt(variances @ scales**2) or 1.0
    return Channels(mean, gain, (components.T * scales).astype(np.float32))


def memory(sensors: Sensors, channels: Channels) -> int:
    """How many samples the slower channels take to lose half their correlation, as a power of 2."""
    used = np.flatnonzero(channels.gain)
    if not len(used):
        return 1
    used, total = used[spread(len(used), 32)], sensors.record.shape[0]
    length = min(total, max(512, 2**21 // len(channels.gain)))
    start = (total - length) // 2
    values = ((sensors.record[start : start + length] - channels.mean) * channels.gain)[:, used]
    values = np.where(np.isfinite(values), values, 0)
    lags = 2 ** np.arange(max(1, int(np.log2(length)) - 2))
    products = np.array([np.einsum("tc,tc->c", values[lag:], values[:-lag]) for lag in lags])
    # White noise leaves the first lag alone, so that is the measure of the others.
    lasting = np.logical_and.accumulate(products > 0.5 * products[0]).sum(0)
    lasting[products[0] <= 0.1 * np.einsum("tc,tc->c", values, values)] = 0
    return 2 ** int(np.quantile(lasting, 0.75, method="higher"))


def _moments(record: Record) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each channel's number of finite samples, their mean and their rms about it."""
    origin = np.full(record.shape[1], np.nan)
    count, total, squares = np.zeros((3, record.shape[1]))
    for _, block in walk(record):
        finite = np.isfinite(block)
        # Sums about a sample are exactly 0 for a constant, and lose no digits to a large mean.
        first = block[finite.argmax(0), np.arange(block.shape[1])]
        origin = np.where(np.isnan(origin) & np.isfinite(first), first, origin)
        shifted = block - origin
        shifted[~finite] = 0
        count += finite.sum(0)
        total += shifted.sum(0)
        squares += np.einsum("tc,tc->c", shifted, shifted)
    shift, squares = total / np.maximum(count, 1), squares / np.maximum(count, 1)
    return count, np.nan_to_num(origin) + shift, np.sqrt(np.maximum(squares - shift**2, 0))


def _faults(
    sensors: Sensors, count: np.ndarray, rms: np.ndarray, marks: np.ndarray
) -> dict[int, str]:
    """What is wrong with each useless channel. Equal columns of `marks` are duplicates."""
    labels, faults = sensors.labels(), {}
    originals: dict[bytes, int] = {}
    for channel, mark in enumerate(marks.T.astype(np.float32)):
        original = originals.setdefault(mark.tobytes(), channel)
        if not rms[channel]:
            faults[channel] = f"{labels[channel]} is {'constant' if count[channel] else 'dead'}"
        elif original != channel:
            faults[channel] = f"{labels[channel]} duplicates {labels[original]}"
    return faults


def _report(sensors: Sensors, faults: dict[int, str]) -> None:
    found = list(faults.values())
    if sensors.kind == "probes":
        live = np.concatenate(list(sensors.rig.columns.values()))
        dead = np.setdiff1d(np.arange(len(sensors.rig.nodes)), live)
        found += [f"{probe_label(sensors.measured, probe)} is dead" for probe in dead]
    if found:
        more = f"; and {len(found) - _MOST_NAMED} more" if found[_MOST_NAMED:] else ""
        warn(f"the regression leaves out some channels: {'; '.join(found[:_MOST_NAMED])}{more}")
