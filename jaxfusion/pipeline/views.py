"""Laying runs with different fields of view on one grid, and joining the models of the views."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.ndimage

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion.data.axes import ON_NODE, Axis, typical_step
from jaxfusion.data.blocks import LazyRecord, Record
from jaxfusion.data.geometry import probe_nodes
from jaxfusion.data.measurements import ImputationVariance, Measurements
from jaxfusion.data.runs import refuse_run, same_grid
from jaxfusion.data.units import factor
from jaxfusion.methods.base import Model
from jaxfusion.methods.views import ViewsModel
from jaxfusion.operators.readings import weighted
from jaxfusion.operators.sampling import resampling

Box = tuple[range, ...]
"""A view's nodes along each axis of the whole grid."""

_MOST_GROWTH = 4
"""Views that together span so many times their own nodes along an axis are hardly of one flow."""


def by_view(runs: Sequence[Measurements]) -> tuple[tuple[Axis, ...], dict[Box, list[Measurements]]]:
    """Return the grid of all the runs together, and the runs of each view on their part of it."""
    first = runs[0]
    views: dict[Box, list[Measurements]] = {}
    for run in runs[1:]:
        with naming(run.source):
            _check_comparable(first, run)
    axes = tuple(_union(lines) for lines in zip(*(run.axes for run in runs), strict=True))
    for run in runs:
        box, moved = _on_grid(run, axes)
        views.setdefault(box, []).append(moved)
    return axes, views


def joined_views(
    axes: tuple[Axis, ...], models: dict[Box, Model], first: Measurements, caveats: tuple[str, ...]
) -> Model:
    """Return one model of the whole grid, given each view's, and a run for the probes' places."""
    setups, shape = [model.setup for model in models.values()], tuple(map(len, axes))
    boxes = [np.ix_(*box) for box in models]
    baselines = [setup.baseline for setup in setups if setup.baseline]
    weights: list[dict[str, Any]] = [{} for _ in boxes]
    masks: dict[str, Any] = {}
    means, sizes = {}, {}
    for name in setups[0].rig.variables:
        seen = np.zeros((len(boxes), *shape), bool)
        for own, box, setup in zip(seen, boxes, setups, strict=True):
            own[box] = np.logical_not(setup.rig.masks.get(name, False))
        masks |= {} if seen.any(0).all() else {name: np.all(~seen, axis=0)}
        means[name] = np.zeros(shape, np.float32)
        for own, box, share, baseline in zip(weights, boxes, _shares(seen), baselines, strict=True):
            own[name] = share[box].astype(np.float32)
            means[name][box] += own[name] * baseline.mean[name]
        squares = [baseline.rms[name] ** 2 for baseline in baselines]
        sizes[name] = math.sqrt(np.average(squares, weights=[own[name].sum() for own in weights]))

    nodes = probe_nodes(dataclasses.replace(first, snapshots={}, axes=axes))
    rig = dataclasses.replace(setups[0].rig, axes=axes, nodes=nodes, masks=masks)
    whole = dataclasses.replace(baselines[0], mean=means, rms=sizes, caveats=caveats)
    views = tuple(model.without_snapshots() for model in models.values())
    corners = tuple(tuple(line.start for line in box) for box in models)
    setup = dataclasses.replace(setups[0], rig=rig, baseline=whole)
    return ViewsModel(setup, views, tuple(weights), corners)


def _shares(seen: np.ndarray) -> np.ndarray:
    """Weights (view, *space) that grow with the distance from the nodes that only others see."""
    distances = np.zeros(seen.shape)
    for distance, own in zip(distances, seen, strict=True):
        beyond = seen.any(0) & ~own
        far = scipy.ndimage.distance_transform_edt(~beyond) if beyond.any() else max(own.shape)
        distance[:] = own * far
    return distances / np.maximum(distances.sum(0), 1)


def _check_comparable(first: Measurements, run: Measurements) -> None:
    names = [[(axis.name, axis.period is None) for axis in own.axes] for own in (first, run)]
    pairs = list(zip(first.axes, run.axes, strict=False))
    agreements = {
        "grid": names[0] == names[1]
        and all(same_grid([a], [b]) for a, b in pairs if a.period or 1 in (len(a), len(b))),
        "variables": first.snapshots.keys() == run.snapshots.keys(),
        "units": all(factor(a.units, b.units) == 1 for a, b in pairs),
    }
    for what in (what for what, agree in agreements.items() if not agree):
        refuse_run(what)


def _union(lines: Sequence[Axis]) -> Axis:
    """The first axis, carried on by the others' nodes where they line up, or else by its step."""
    first = lines[0]
    if all(same_grid([first], [line]) for line in lines):
        return first
    nodes, most = np.sort(first.coordinates), _MOST_GROWTH * sum(map(len, lines))
    for own in (np.sort(line.coordinates) for line in lines[1:]):
        index, step = Axis(first.name, nodes).locate(own), typical_step(nodes)
        shared = index[(index >= 0) & (index <= len(nodes) - 1)]
        if len(shared) > 1 and np.array_equal(shared, np.round(shared[0]) + np.arange(len(shared))):
            nodes = np.r_[own[index < 0], nodes, own[index > len(nodes) - 1]]
            continue
        before, after = (
            max(0, math.floor(reach / step + ON_NODE))
            for reach in (nodes[0] - own[0], own[-1] - nodes[-1])
        )
        if before + len(nodes) + after > most:
            raise InputError(
                f"the runs' grids lie far apart along {first.name!r}: one spans {nodes[0]:g} to "
                f"{nodes[-1]:g}, and another {own[0]:g} to {own[-1]:g}. Give their coordinates "
                "in the same units, from the same origin."
            )
        steps = step * np.arange(1, 1 + max(before, after))
        nodes = np.r_[nodes[0] - steps[:before][::-1], nodes, nodes[-1] + steps[:after]]
    return Axis(first.name, nodes[:: first.direction], first.units)


def _on_grid(run: Measurements, axes: tuple[Axis, ...]) -> tuple[Box, Measurements]:
    """A run's part of the whole grid, and the run on that part."""
    box, own_axes, snapshots = [], [], run.snapshots
    for number, (own, whole) in enumerate(zip(run.axes, axes, strict=True), 1):
        index = own.locate(whole.coordinates)
        inside = np.flatnonzero((index >= 0) & (index <= len(own) - 1))
        if len(inside) < min(2, len(own)):
            raise InputError(
                f"{run.source}: its field is narrower along {own.name!r} than two nodes of the "
                "first run. Put the run with the finest grid first."
            )
        box.append(range(inside[0], inside[-1] + 1))
        own_axes.append(Axis(whole.name, whole.coordinates[inside], whole.units, whole.period))
        if not np.array_equal(index := index[inside], np.arange(len(own))):
            snapshots = {name: _resampled(x, number, index) for name, x in snapshots.items()}
        if (index % 1).any():
            warn(f"{run.source}: its nodes along {own.name!r} are interpolated to the first run's")
    if snapshots is run.snapshots and all(
        len(a) == len(b) for a, b in zip(run.axes, axes, strict=True)
    ):
        return tuple(box), run
    imputed = ImputationVariance({}, run.imputation_variance.probes)
    moved = dataclasses.replace(
        run, snapshots=snapshots, axes=tuple(own_axes), imputation_variance=imputed
    )
    return tuple(box), moved


def _resampled(record: Record, axis: int, index: np.ndarray) -> Record:
    """A record read at fractional nodes along one axis, by cubic interpolation."""
    stencil = resampling(np.arange(float(record.shape[axis])), index)
    columns, weights = np.asarray(stencil.columns), np.asarray(stencil.weights)

    def read(run: slice) -> np.ndarray:
        around = np.moveaxis(np.asarray(record[run]), axis, -1)[..., columns]
        return np.moveaxis(weighted(around, weights, -1), -1, axis).astype(record.dtype)

    shape = (*record.shape[:axis], len(index), *record.shape[axis + 1 :])
    return LazyRecord(read, shape, record.dtype)
