"""From what a user asks to a rake, and a table of the errors to expect."""

import dataclasses
import functools
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion._support.progress import tracked
from jaxfusion.data.axes import axis_numbers
from jaxfusion.data.fields import Field
from jaxfusion.data.measurements import Measurements, check_has_snapshots, check_is_measurements
from jaxfusion.data.units import factor
from jaxfusion.methods import Kriging
from jaxfusion.metrics.error import Region, region_masks
from jaxfusion.pipeline.fitting import set_up
from jaxfusion.pipeline.records import Cleaned
from jaxfusion.planning.forecast import Forecast, shortest_period
from jaxfusion.planning.greedy import Greedy
from jaxfusion.planning.rakes import Positions, Rake
from jaxfusion.planning.result import Plan
from jaxfusion.planning.room import Room
from jaxfusion.planning.spreading import spread
from jaxfusion.planning.survey import Survey

_RATES = np.array([0.5, 1, 2, 4])
"""The table's snapshot rates, over the plan's."""
_OWN = 1
"""Where the plan's own rate is among them."""
_FEW = 48
"""The most probes that are placed one by one. More are better spread all at once."""


def plan(
    measured: Measurements,
    probes: int = 0,
    *,
    positions: Positions | None = None,
    snapshot_rate: float | None = None,
    region: Region | Sequence[Region] | None = None,
    spacing: float = 0.0,
    probed: str | Iterable[str] | None = None,
    target: Region | Sequence[Region] | None = None,
    homogeneous: str | Iterable[str] = (),
    clean: bool = True,
) -> Plan:
    """Place probes, or rate a rake, and forecast kriging's error with them.

    Args:
        measured: snapshots alone, or a pilot run. Its probes show how the flow changes in time,
            and are no part of the plan unless they are given as `positions`.
        probes: how many to place.
        positions: probes that are fixed, as coordinates (probe,) by axis name or as a rake's file.
        snapshot_rate: the rig's snapshot rate in Hz. The default is the rate of `measured`.
        region: where new probes may stand, as the lowest and highest coordinate by axis name, or
            a list of such boxes. If no probes are to be placed, it serves as `target`.
        spacing: the least distance from a new probe to any other, in the units of the axes.
        probed: the variables that a probe measures, unless a rake's file says. The default is
            those that the pilot run probes, or else all.
        target: where the error counts, given as `region` is. The default is the whole field.
        homogeneous: the axes along which the flow's statistics do not vary.
        clean: whether to mend faults of the sensors first.

    Returns:
        The rake, its error, and the errors with other numbers of probes and other rates.
    """
    check_is_measurements(measured)
    check_has_snapshots(measured, "a plan")
    _check_numbers(probes, positions, snapshot_rate, spacing)
    if not probes and target is None:
        region, target = None, region
    with naming(measured.source):
        axis_numbers(measured.axes, homogeneous)
        allowed, scored = _mask(measured, region), _mask(measured, target)
        measures = _measures(measured, probed)
    fixed = Rake.of(positions, measured, measures)
    measured = Cleaned.of(measured).announce() if clean else measured
    with naming(measured.source):
        times = None if measured.probes else measured.snapshot_times
        setup = set_up(measured, Kriging(), homogeneous, times)[1]
        seconds = factor(measured.units.get("t", "").partition(" since ")[0], "s") or 1.0
        own_rate = 1 / (setup.clocks.period * seconds)
        rate = float(snapshot_rate or own_rate)
        survey = Survey.of(measured, setup.homogeneous, own_rate / rate)
        room = Room(measured.axes, allowed & survey.seen, spacing).beside(fixed.places)
        room.check_holds(probes)
        shares = _shares(survey, scored)
        shortest, reason = shortest_period(measured, setup)
        periods = own_rate / rate / _RATES
        known, forecast = periods > 0.99 * shortest, None
        if known[_OWN]:
            forecast = Forecast.of(measured, setup, survey, shares)
        else:
            warn(f"the measurements can't tell the error to expect: {reason}")

    # The table also has no probes, the fixed ones alone, and half and twice as many as the plan.
    total, place = len(fixed) + probes, _placer(survey, room, fixed, measures, shares)
    others = ((total + 1) // 2, min(2 * total, len(fixed) + room.capacity)) if forecast else ()
    rakes = {0: Rake.on_nodes(survey, [], measures)}
    rakes |= {n: place(n - len(fixed)) for n in {len(fixed), total, *others} if n >= len(fixed)}
    counts, rake = sorted(rakes), rakes[total]
    errors = np.full((len(survey.names), len(counts), len(_RATES)), np.nan)
    if forecast:
        cells = list(itertools.product(range(len(counts)), np.flatnonzero(known)))
        for row, column in tracked(cells, len(cells), "forecasting the error"):
            errors[:, row, column] = forecast.nrmse(rakes[counts[row]], periods[column])
    table = {name: errors[survey.names.index(name)] for name in measured.snapshots}
    own = {name: x[counts.index(total), _OWN].item() for name, x in table.items()}
    rms = np.where(survey.seen, np.sqrt(survey.variance), np.nan).reshape(-1, *survey.shape)
    return Plan(
        positions={axis.name: at for axis, at in zip(measured.axes, rake.places.T, strict=True)},
        names=rake.full_names(),
        probed=tuple(tuple(np.array(survey.names)[row].tolist()) for row in rake.measures),
        snapshot_rate=rate,
        nrmse={name: None if math.isnan(x) else x for name, x in own.items()},
        counts=np.array(counts),
        rates=rate * _RATES,
        table=table,
        axes=measured.axes,
        rms={name: rms[survey.names.index(name)] for name in table},
    )


def _shares(survey: Survey, scored: np.ndarray) -> np.ndarray:
    """(variable, node), each node's share of the variance in the mask `scored` (node,)."""
    energy = survey.variance * scored
    if not energy.any():
        raise InputError(
            "the snapshots are masked or never vary where the error counts, so there is "
            "nothing to plan for. Check the data, or choose another region."
        )
    return energy / np.maximum(energy.sum(1, keepdims=True), np.finfo(float).tiny)


def _placer(
    survey: Survey, room: Room, fixed: Rake, probed: np.ndarray, shares: np.ndarray
) -> Callable[[int], Rake]:
    """Return a function that adds so many probes to the fixed ones. The room must hold them."""
    greedy = functools.cache(lambda: Greedy(survey, room, fixed, probed, shares))

    def place(count: int) -> Rake:
        nodes, space = greedy()(count) if 0 < count <= _FEW - len(fixed) else [], room
        while len(nodes) < count:
            nodes = spread(survey, space, fixed.nodes, shares, count)
            space = dataclasses.replace(room, free=room.packed)  # Only close packing fits them in.
        return fixed + Rake.on_nodes(survey, nodes, probed)

    return place


def _check_numbers(probes: object, positions: object, rate: object, spacing: object) -> None:
    if not isinstance(probes, int | np.integer) or probes < 0:
        raise InputError(f"the number of probes is {probes!r}. Give a whole number from 1 up.")
    if not probes and positions is None:
        raise InputError("there is nothing to plan. Give a number of probes, or their positions.")
    if rate is not None and not (isinstance(rate, numbers.Real) and 0 < float(rate) < np.inf):
        raise InputError(f"the snapshot rate is {rate!r}. Give a positive number.")
    if not (isinstance(spacing, numbers.Real) and 0 <= float(spacing) < np.inf):
        raise InputError(f"the spacing is {spacing!r}. Give a distance from 0 up.")


def _mask(measured: Measurements, boxes: Region | Sequence[Region] | None) -> np.ndarray:
    """(node,), whether each lies in any of the boxes."""
    boxes = boxes if boxes and isinstance(boxes, list | tuple) else [boxes or {}]  # type: ignore[list-item]
    snapshots = Field(measured.snapshots, measured.snapshot_times, measured.axes)
    for box in boxes:
        if not isinstance(box, Mapping):
            raise InputError(f"expected a region such as {{'x': (0, 1)}}, got {box!r}.")
        axis_numbers(measured.axes, box)
    return np.any([region_masks(snapshots, box)[1].ravel() for box in boxes], 0)


def _measures(measured: Measurements, probed: str | Iterable[str] | None) -> np.ndarray:
    """(variable,), in alphabetical order: whether a probe measures each."""
    names = sorted(measured.snapshots)
    wanted = {probed} if isinstance(probed, str) else set(probed or measured.probes or names)
    if strangers := sorted(wanted - {*names}):
        raise InputError(f"there is no variable {strangers} to probe. Choose from {names}.")
    return np.array([name in wanted for name in names])
