"""Whether the measurements show how the flow changes in time, which a forecast needs."""

import numpy as np

from jaxfusion.data.measurements import Measurements
from jaxfusion.data.units import factor
from jaxfusion.methods.auto.screening import Prospects
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.histories import Sensors, kinds
from jaxfusion.methods.masks import with_masks_filled
from jaxfusion.planning.advection import components
from jaxfusion.planning.survey import Survey

_LEAST_THINNING = 4.0
"""Snapshots alone show the flow between those of a rig that is at least so many times slower."""


def shortest_period(measured: Measurements, setup: Setup, survey: Survey) -> tuple[float, str]:
    """The shortest snapshot period whose error can be told, over the record's own, and why."""
    rig, filled = setup.rig, with_masks_filled(measured, setup.rig.masks)
    prospects = Prospects.of(filled, setup, Sensors.of(filled, setup) if kinds(rig) else [])
    if prospects.aliased and not prospects.well_probed:
        return np.inf, (
            "the flow oscillates faster than the snapshots are taken, and few probes see it. "
            "For the rig as it is, `jaxfusion fuse` says what error to expect."
        )
    if rig.probed:
        return 0.0, ""
    unseen = "no probe shows how the flow changes between snapshots. Take a pilot run with a few"
    if prospects.far_apart or _crossings(measured, setup, survey) > 0.5:
        return np.inf, f"{unseen}."
    return _LEAST_THINNING, f"{unseen}, or ask for at most a quarter of this snapshot rate."


def _crossings(measured: Measurements, setup: Setup, survey: Survey) -> float:
    """The share of the field that the mean flow crosses between snapshots, if the units tell."""
    shares, weights = [0.0], survey.shares(survey.seen).mean(0)
    for number, variable in components(survey).items():
        axis, units = survey.axes[number], measured.units
        time = units.get("t", "").partition(" since ")[0]
        per_time = f"{axis.units}/{time}" if axis.units and time else ""
        gain = factor(units.get(survey.names[variable], ""), per_time)
        if gain and axis.period is None:
            distance = gain * setup.clocks.period * abs(survey.mean[variable]) @ weights
            shares.append(distance / np.ptp(axis.coordinates))
    return max(shares)
