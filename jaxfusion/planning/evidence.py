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

_REMEDY = "A pilot run with faster snapshots, or with probes across the field, would tell it."


def why_no_forecast(measured: Measurements, setup: Setup, survey: Survey) -> str:
    """What keeps these measurements from telling the error of another rig, or "" if nothing."""
    rig, filled = setup.rig, with_masks_filled(measured, setup.rig.masks)
    prospects = Prospects.of(filled, setup, Sensors.of(filled, setup) if kinds(rig) else [])
    if prospects.well_probed:
        return ""
    if prospects.aliased:
        return (
            "the flow oscillates faster than the snapshots are taken, and few probes see it. "
            f"{_REMEDY} For the rig as it is, `jaxfusion fuse` says what error to expect."
        )
    if not rig.probed and (prospects.far_apart or _crossings(measured, setup, survey) > 0.5):
        return f"the snapshots are too far apart to show how the flow changes. {_REMEDY}"
    return ""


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
