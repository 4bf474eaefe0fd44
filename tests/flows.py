"""Synthetic flows whose covariance is known."""

import dataclasses
import functools

import numpy as np

import jaxfusion as jf

SCALES = ((0.7, 1.0), (0.3, 0.4))
"""The share of the variance, and the relative size, of each of two Gaussians."""


def covariance(lags, lengths, drift=0.0):
    """The covariance of `gaussian_flow`, for lags (..., 1 + axes) in steps and nodes."""
    moving = np.array(lags, float)
    moving[..., 1:] -= moving[..., :1] * drift
    squares = np.square(moving / lengths).sum(-1)
    return sum(share * np.exp(-squares / (2 * size**2)) for share, size in SCALES)


@functools.cache
def gaussian_values(shape, lengths, drift=0.0, seed=0):
    """Filtered white noise of unit variance, periodic along every axis."""
    waves = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij", sparse=True)
    carried = sum(
        v * k for v, k in zip(np.broadcast_to(drift, len(shape) - 1), waves[1:], strict=True)
    )
    waves = [(waves[0] + carried + np.pi) % (2 * np.pi) - np.pi, *waves[1:]]
    squares = sum((k * length) ** 2 for k, length in zip(waves, lengths, strict=True))
    parts = [np.exp(-squares * size**2 / 2) for _, size in SCALES]
    power = sum(share * part / part.mean() for (share, _), part in zip(SCALES, parts, strict=True))
    noise = np.random.default_rng(seed).normal(size=shape)
    values = np.fft.ifftn(np.fft.fftn(noise) * np.sqrt(power)).real
    values.flags.writeable = False
    return values


def gaussian_flow(shape, lengths, drift=0.0, seed=0, periodic=True, dtype=np.float32):
    """A field of mean 3 and rms 0.5, with a step of 0.01 and a spacing of 0.5.

    Its last axis is periodic if asked, and the others are cut out of a larger flow.
    """
    cut = [True] * (len(shape) - 1) + [not periodic]
    whole = tuple(n + 12 * extra for n, extra in zip(shape, cut, strict=True))
    values = gaussian_values(whole, lengths, drift, seed)[tuple(map(slice, shape))]
    names = "xyz"[4 - len(shape) :]
    axes = [
        jf.Axis(name, 0.5 * np.arange(n), "mm", None if is_cut else 0.5 * n)
        for name, n, is_cut in zip(names, shape[1:], cut[1:], strict=True)
    ]
    values = {"u": (3 + 0.5 * values).astype(dtype)}
    return jf.Field(values, 0.01 * np.arange(shape[0]), axes, {"u": "m/s", "t": "s"})


def probes_at(truth, nodes, time_ratio):
    """Measurements with a probe at each of `nodes` (probe, axis)."""
    nodes = np.array(nodes, int).reshape(-1, len(truth.axes))
    return jf.Measurements(
        {name: values[::time_ratio] for name, values in truth.values.items()},
        truth.times[::time_ratio],
        truth.axes,
        {name: values[:, *nodes.T] for name, values in truth.values.items()},
        truth.times,
        {axis.name: axis.coordinates[at] for axis, at in zip(truth.axes, nodes.T, strict=True)},
        truth.units,
    )


def with_pause(measured, start, stop):
    """The same measurements, without a run of the probes' samples."""
    kept = np.r_[:start, stop : len(measured.probe_times)]
    probes = {name: values[kept] for name, values in measured.probes.items()}
    return dataclasses.replace(measured, probes=probes, probe_times=measured.probe_times[kept])


def nrmse(result, truth, name="u"):
    return jf.score(result, truth, homogeneous=[axis.name for axis in truth.axes])[name].nrmse
