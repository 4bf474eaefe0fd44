"""What a lab writes today for slow PIV and a few fast sensors: delayed LSE and extended POD.

Both are linear maps from the history of all probes and signals to the field, in plain NumPy. Their
users choose the delays by hand. Here each gets the best of several runs of delays, as judged on
held-out snapshots. Neither takes gaps, and a mask counts as a velocity of 0.
"""

from collections.abc import Callable

import numpy as np
import scipy.ndimage

import jaxfusion as jf

Estimator = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From centred inputs (snapshot, input) and targets (snapshot, mode) to weights (input, mode)."""


def delayed_lse(measured: jf.Measurements, times: np.ndarray) -> jf.Field:
    """Multi-time-delay LSE (Durgesh and Naughton 2010), as a ridge regression, at some times."""
    return _reconstruct(_ridge, measured, times)


def extended_pod(measured: jf.Measurements, times: np.ndarray) -> jf.Field:
    """Extended POD with a three-sigma filter (Discetti, Raiola and Ianiro 2018), at some times."""
    return _reconstruct(_filtered, measured, times)


def _ridge(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The penalty is the one with the least leave-one-out error."""
    scores, sizes, patterns = _pod(inputs)
    links = scores.T @ targets
    shrinkages = sizes**2 / (sizes**2 + sizes[0] ** 2 * np.logspace(-7, 0, 15)[:, None])
    errors = [
        np.square((targets - scores @ (kept[:, None] * links)).T / (1 - leverage)).sum()
        for kept, leverage in zip(
            shrinkages, shrinkages @ scores.T**2 + (1 - 1e-9) / len(inputs), strict=True
        )
    ]
    return patterns.T @ ((shrinkages[np.argmin(errors)] / sizes)[:, None] * links)


def _filtered(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Keep the correlations between the two sets of temporal modes that chance cannot explain."""
    scores, sizes, patterns = _pod(inputs)
    links = scores.T @ targets
    chance = np.linalg.norm(targets, axis=0) / np.sqrt(len(inputs))
    return patterns.T @ (np.where(abs(links) < 3 * chance, 0, links) / sizes[:, None])


def _pod(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The singular value decomposition, from the smaller Gram matrix, without its null space."""
    if len(rows) > rows.shape[1]:
        patterns, sizes, scores = _pod(rows.T)
        return scores.T, sizes, patterns.T
    energies, scores = np.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(energies > 1e-11 * energies[-1])[::-1]
    scores, sizes = scores[:, kept], np.sqrt(energies[kept])
    return scores, sizes, (scores / sizes).T @ rows


def _channels(measured: jf.Measurements) -> list[tuple[np.ndarray, np.ndarray]]:
    """The times and the standardised samples (time, channel) of the probes, and of the signals."""
    kinds = (measured.probe_times, measured.probes), (measured.signal_times, measured.signals)
    found = []
    for times, records in kinds:
        if records:
            samples = np.hstack([record[:] for record in records.values()], dtype=float)
            samples = samples[:, samples.std(0) > 0]
            found.append((times, (samples - samples.mean(0)) / samples.std(0)))
    return found


def _memory(times: np.ndarray, samples: np.ndarray) -> float:
    """The time in which the slower channels lose half their correlation."""
    power = abs(np.fft.rfft(samples[: 2**17, :: -(-samples.shape[1] // 32)], axis=0)) ** 2
    correlation = np.fft.irfft(power, axis=0)
    lags = np.argmax(correlation < 0.5 * correlation[0], axis=0)
    return float(np.quantile(lags, 0.75) * (times[1] - times[0]))


def _histories(
    channels: list[tuple[np.ndarray, np.ndarray]], instants: np.ndarray, delays: np.ndarray
) -> np.ndarray:
    """The channels around each instant, as rows, averaged over the step between the delays."""
    parts = []
    for times, samples in channels:
        width = round((delays[1] - delays[0]) / (times[1] - times[0])) if delays[1:].size else 1
        smooth = scipy.ndimage.uniform_filter1d(samples, width | 1, 0) if width > 1 else samples
        nearest = np.interp(instants[:, None] + delays, times, np.arange(len(times))).round()
        parts.append(smooth[nearest.astype(int)].reshape(len(instants), -1))
    return np.hstack(parts)


def _reconstruct(estimator: Estimator, measured: jf.Measurements, times: np.ndarray) -> jf.Field:
    channels, taken = _channels(measured), measured.snapshot_times
    fields = np.stack([record[:] for record in measured.snapshots.values()], 1, dtype=float)
    fields = np.nan_to_num(fields)
    mean = fields.mean(0)
    scores, sizes, modes = _pod((fields - mean).reshape(len(fields), -1))
    targets, held = scores * sizes, np.arange(len(taken)) % 5 == 2

    def held_out_error(delays: np.ndarray) -> float:
        inputs, leading = _histories(channels, taken, delays), targets[:, :100]
        inputs, leading = inputs - inputs[~held].mean(0), leading - leading[~held].mean(0)
        weights = estimator(inputs[~held], leading[~held])
        return float(np.square(inputs[held] @ weights - leading[held]).sum())

    memory = max(_memory(*kind) for kind in channels)
    tick = min(clock[1] - clock[0] for clock, _ in channels)
    candidates = [np.zeros(1)]
    for reach in memory * np.array([0.5, 1, 2, 4, 8]):
        step = tick * max(1, round(reach / 12 / tick))
        count = max(1, round(reach / step))
        centred = np.arange(-count, count + 1)
        candidates += [step * (centred + shift) for shift in (-(count // 2), 0, count // 2)]
    delays = min(candidates, key=held_out_error)

    inputs = _histories(channels, taken, delays)
    centre = inputs.mean(0)
    weights = estimator(inputs - centre, targets)
    values = (_histories(channels, np.asarray(times), delays) - centre) @ weights @ modes
    values = (values.reshape(-1, *mean.shape) + mean).astype(np.float32)
    variables = dict(zip(measured.snapshots, values.swapaxes(0, 1), strict=True))
    return jf.Field(variables, times, measured.axes, measured.units)
