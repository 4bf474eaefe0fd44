"""Cutting a record into the windows that a model estimates, and reading them."""

from collections.abc import Sequence

import numpy as np

from jaxfusion.data.blocks import same_length, with_halo
from jaxfusion.data.geometry import Clocks, Window, bracket
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.contract import Data, Needs, Setup, checked_data

_RESAMPLING_HALO = 4
"""Reading a sensor between its samples takes a few of them on each side."""


def windows(clocks: Clocks, needs: Needs, runs: Sequence[slice]) -> list[Window]:
    """Return a window for each run of the output. They have one shape, so some may overlap."""
    clocks = clocks.regularised
    outputs = same_length(runs, len(clocks.output))
    spans = [clocks.output[run][[0, -1]] for run in outputs]

    def inputs(times: np.ndarray, margin: float, halo: int) -> list[slice]:
        runs = [bracket(times, first - margin, last + margin) for first, last in spans]
        return same_length([with_halo(run, halo, len(times)) for run in runs], len(times))

    snapshots = inputs(clocks.snapshots, 0.0, needs.snapshot_halo)
    sensors = (
        inputs(t, needs.time_halo, _RESAMPLING_HALO) for t in (clocks.probes, clocks.signals)
    )
    return [Window(*runs) for runs in zip(outputs, snapshots, *sensors, strict=True)]


def read_window(measured: Measurements, setup: Setup, needs: Needs, window: Window) -> Data:
    """Read and check the measurements that a model needs of a window."""
    parts = (
        {
            name: getattr(measured, kind)[name][getattr(window, kind)]
            for name in getattr(needs, kind)
        }
        for kind in Data._fields
    )
    return checked_data(setup, needs, setup.clocks.within(window), Data(*parts))
