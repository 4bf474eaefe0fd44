"""Estimating a missing channel from the others, for a model that takes no gaps."""

import dataclasses

import numpy as np

from jaxfusion.cleaning.channels import ChannelStatistics
from jaxfusion.cleaning.drift import Bins
from jaxfusion.cleaning.edits import kept_as, with_record
from jaxfusion.cleaning.imputation import combined
from jaxfusion.cleaning.report import Finding, sensor_finding
from jaxfusion.data.blocks import LazyRecord, Record
from jaxfusion.data.measurements import ImputationVariance, Measurements


def stand_in(
    measured: Measurements, usual: ChannelStatistics
) -> tuple[Measurements, list[Finding]]:
    """Replace each NaN of one kind of sensor by its mean given the others at that instant."""
    record, kind, given = usual.record(measured), usual.kind, measured
    lacking = record.shape[0] - Bins.of(record, np.arange(record.shape[0]), 1).counts[0].astype(int)
    findings: list[Finding] = []
    variances: dict[str, Record] = {}

    def part(name: str, original: Record, which: int) -> Record:
        def read(run: slice) -> np.ndarray:
            block = np.array(original[run]) if which == 0 else np.zeros_like(original[run])
            block[:, usual.columns[name]] = usual.by_name(_filled(record[run], usual)[which])[name]
            return block

        return LazyRecord(read, original.shape, original.dtype)

    for name, counts in usual.by_name(lacking).items():
        if counts.any():
            original, channels = getattr(given, kind)[name], usual.columns[name][counts > 0]
            action = f"estimated from the other channels {counts.sum()} samples of"
            findings.append(sensor_finding(given, kind, name, "gaps", action, channels))
            measured = with_record(measured, kind, name, part(name, original, 0))
            variances |= {name: part(name, original, 1)} if kind == "probes" else {}
    imputed = combined(measured.imputation_variance, ImputationVariance({}, variances))
    return dataclasses.replace(kept_as(given, measured), imputation_variance=imputed), findings


def _filled(block: np.ndarray, usual: ChannelStatistics) -> tuple[np.ndarray, np.ndarray]:
    """A block (time, channel) with no NaN, and the variance of each estimate in it."""
    missing = ~np.isfinite(block)
    scaled = np.where(missing, 0, block - usual.mean) * usual.gain
    variances = missing.astype(float)
    for group in range(len(usual.groups)):
        channels, covariance = usual.simultaneous(group)
        rows = np.flatnonzero(missing[:, channels].any(1))
        patterns, numbers = np.unique(missing[np.ix_(rows, channels)], axis=0, return_inverse=True)
        for number, lost in enumerate(patterns):
            own, cross = rows[numbers.ravel() == number], covariance[np.ix_(~lost, lost)]
            weights = np.linalg.solve(covariance[np.ix_(~lost, ~lost)], cross)
            scaled[np.ix_(own, channels[lost])] = scaled[np.ix_(own, channels[~lost])] @ weights
            variances[np.ix_(own, channels[lost])] = covariance.diagonal()[lost] - (
                weights * cross
            ).sum(0)
    return np.where(missing, usual.mean + usual.rms * scaled, block), variances * usual.rms**2
