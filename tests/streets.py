"""A street of vortices whose phase and strength wander, and six pressure taps that feel it."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

import jaxfusion as jf

NAMES = np.array([f"tap{number}" for number in range(6)])
EVERY = 8
"""The truth is kept at every so many samples."""


class Street:
    """One run of `length` samples, with a snapshot of 16 nodes at every 31st."""

    def __init__(self, seed, length):
        random, times, x = np.random.default_rng(seed), np.arange(float(length)), np.arange(16) / 15
        slow = 7.5 * gaussian_filter1d(random.normal(size=(2, length)), 16, mode="wrap")
        phase, size = np.cumsum(0.3 + 0.015 * slow[0])[:, None], 1 + 0.15 * slow[1][:, None]
        eddies = gaussian_filter1d(random.normal(size=(length, 16)), 12, axis=0)
        self.truth = 5 + size * np.sin(phase - 7 * x) + gaussian_filter1d(eddies, 2, axis=1)
        taps = size * np.cos(phase + np.array([0, 0.9, 1.7, 3, 4.1, 5.5])) - np.arange(2, 8)
        self.frames = (self.truth[::31] + 0.01 * random.normal(size=(len(times[::31]), 16))).astype(
            "f4"
        )
        self.truth = self.truth[::EVERY]
        self.measured = jf.Measurements(
            {"u": self.frames},
            times[::31],
            {"x": x},
            signals={"p": (taps + 0.02 * random.normal(size=taps.shape)).astype("f4")},
            signal_times=times,
            signal_names={"p": NAMES},
        )

    def nrmse(self, result):
        return np.sqrt(np.nanmean((result.mean["u"] - self.truth) ** 2) / self.truth.var(0).mean())

    def is_honest(self, result):
        """Whether the 95% interval holds 90% of the points, and the bar is not far too wide."""
        scores = (result.mean["u"] - self.truth) / result.std["u"]
        return np.mean(abs(scores) < 1.96) > 0.9 and scores.std() > 0.6
