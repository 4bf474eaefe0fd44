"""Checking a request for derived quantities, and wrapping a fitted model to give them."""

import dataclasses
import json
from collections.abc import Iterable, Mapping

import jax
import numpy as np

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion._support.progress import stage
from jaxfusion.data.axes import typical_step
from jaxfusion.data.geometry import Clocks, Rig, paused
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Method, Model, estimated_at, retimed
from jaxfusion.methods.derived.model import Derived, LearnedPressure
from jaxfusion.methods.derived.timing import pressure_clock
from jaxfusion.methods.held_out import snapshots_at
from jaxfusion.operators.derivatives import time_derivative
from jaxfusion.physics.grid import Grid
from jaxfusion.physics.pressure import Pressure, warn_if_far_apart
from jaxfusion.physics.quantities import Derivation
from jaxfusion.physics.smoothing import learn_smoothing
from jaxfusion.statistics.subsets import affordable, spread

_PILOT_VALUES, _FEWEST_TICKS, _MOST_TICKS = 2**20, 40, 256
"""The weights and the filter are learned on so long a stretch of the estimate, in mid-record."""
_SNAPSHOTS = 64


def derivation_for(
    measured: Measurements,
    method: Method | Model,
    quantities: str | Iterable[str],
    viscosity: float | None,
    density: float | None,
    zero_at: Mapping[str, float] | None,
) -> tuple[Method | Model, Derivation | None]:
    """Check the arguments of `fuse` before a fit is paid for.

    A method that has a viscosity of its own shares it with the pressure, so the method is returned.
    """
    fields = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    shares = isinstance(method, Method) and "viscosity" in [field.name for field in fields]
    if shares and viscosity is not None:
        method = dataclasses.replace(method, viscosity=viscosity)  # type: ignore[type-var]
    own = json.loads(method.setup.options) if isinstance(method, Model) else vars(method)
    chosen = own.get("viscosity") if viscosity is None else viscosity
    asked = Derivation.of(quantities, chosen, density, zero_at)
    if not asked.quantities:
        given = {"viscosity": None if shares else viscosity, "density": density, "zero-at": zero_at}
        for name in (name for name, value in given.items() if value is not None):
            raise InputError(f"nothing uses --{name}. Add --derive pressure, or leave it out.")
        return method, None
    with naming(measured.source):
        rig = method.setup.rig if isinstance(method, Model) else None
        variables = rig.variables if rig else list(measured.snapshots)
        flow = asked.flow(rig.axes if rig else measured.axes, variables, (rig or measured).units)
        for name in asked.units(flow).keys() & {*variables, *(axis.name for axis in flow.axes)}:
            raise InputError(f"the record has {name!r} already. Rename it, or do not derive it.")
        if asked.has_pressure and measured.snapshots:
            flow.check_stream_in_plane(measured.snapshots, measured.units, "pressure")
    return method, asked


def masks_with_derived(masks: Mapping[str, np.ndarray], model: Model) -> dict[str, np.ndarray]:
    """Extend a record's own masks, by variable, to the quantities that a model derives."""
    if not isinstance(model, Derived) or not masks:
        return dict(masks)
    return dict(masks) | dict.fromkeys(model.names, model.grid.flow.mask(masks))


def derived_power_of_speed(name: str, model: Model) -> int | None:
    """The power of the tunnel's speed that scales a quantity, or None if it is not derived."""
    if not isinstance(model, Derived) or name not in model.names:
        return None
    return 2 if name in ("pressure", "q") else 1


def derived(
    model: Model,
    measured: Measurements,
    clocks: Clocks,
    asked: Derivation,
    sample: int | None = None,
    speed: float = 1.0,
) -> Model:
    """Return a model that also gives derived quantities, prepared for a record's clocks.

    Args:
        model: the fitted model of the velocity.
        measured: the record.
        clocks: its times, and those to write.
        asked: the quantities.
        sample: a seed, to give the quantities of one realisation, or None for the posterior.
        speed: the run's speed over the record's, which has been scaled to that of the fit.
    """
    rig, needs = model.setup.rig, model.needs()
    flow = asked.flow(rig.axes, needs.outputs, rig.units)
    grid, units, learned = Grid.of(flow, flow.mask(rig.masks)), asked.units(flow), None
    if asked.has_pressure:
        asked.announce()
        asked = dataclasses.replace(asked, viscosity=(asked.viscosity or 0) / speed)
        with stage("weighing the pressure"):
            model, learned = _learn_pressure(model, measured, clocks, grid, asked)
    if sample is not None:
        model = model.realisation(jax.random.key(sample))
    setup = dataclasses.replace(model.setup, rig=_with_variables(rig, units, grid), clocks=clocks)
    wrapped = Derived(setup, model, grid, learned, None, tuple(units)).prepare()
    if sample is not None or not needs.has_std:
        return wrapped
    try:
        return wrapped.with_draws()
    except InputError as refusal:
        warn(f"no error bar is written, since derived quantities need realisations: {refusal}")
        return wrapped


def _with_variables(rig: Rig, units: Mapping[str, str], grid: Grid) -> Rig:
    """The rig with more variables, which no sensor measures."""
    mask = ~np.asarray(grid.valid)
    return dataclasses.replace(
        rig,
        wires=rig.wires | dict.fromkeys(units, np.empty(0, int)),
        units={name: text for name, text in (rig.units | dict(units)).items() if text},
        masks=rig.masks | dict.fromkeys(units if mask.any() else (), mask),
    )


def _learn_pressure(
    model: Model, measured: Measurements, clocks: Clocks, grid: Grid, asked: Derivation
) -> tuple[Model, LearnedPressure]:
    """Return the model as it was prepared for a trial stretch, and what that stretch shows."""
    flow = grid.flow
    snapshots = _some_snapshots(model, measured, clocks, grid.valid.size)
    crossings = flow.time_scale * flow.crossing_rate(snapshots)
    # Two figures are enough, and let records of one rig share a compiled program.
    crossing_time = float(f"{1 / crossings:.2g}") if crossings > 0 else np.inf
    times = _trial_stretch(pressure_clock(clocks, crossing_time), clocks, grid.valid.size)
    model = retimed(model, dataclasses.replace(clocks, output=times))
    estimate = estimated_at(model, measured, times).mean
    if (step := typical_step(times)) > crossing_time and len(times) > 2:
        values = np.stack([estimate[name] for name in flow.components], 1)
        triples = np.stack([values[:-2], values[1:-1], values[2:]])
        warn_if_far_apart(triples, step, "Sample the sensors faster.")

    velocity = grid.velocity(estimate)
    pressure = Pressure.of(
        grid, velocity, asked.viscosity or 0, model.setup.rig.axes, asked.zero_at
    )
    rate = time_derivative(velocity[0].shape, flow.time_scale * (times - times[0]))
    smoothing = learn_smoothing(pressure, velocity, rate)
    unseen = jax.jit(Pressure.out_of_plane_variance)(pressure, grid.velocity(snapshots))
    return model, LearnedPressure(pressure, smoothing, unseen, asked.density or 1.0, crossing_time)


def _some_snapshots(
    model: Model, measured: Measurements, clocks: Clocks, nodes: int
) -> dict[str, np.ndarray]:
    """Snapshots from all over the record, or with none, estimates."""
    most = affordable(_SNAPSHOTS, nodes, 8)
    if measured.snapshots:
        return snapshots_at(measured, spread(len(clocks.snapshots), most))
    return estimated_at(model, measured, clocks.output[spread(len(clocks.output), most)]).mean


def _trial_stretch(clock: np.ndarray, clocks: Clocks, nodes: int) -> np.ndarray:
    """The middle of the longest run of ticks that lies among the snapshots."""
    if len(clocks.snapshots):
        among = clock[(clock >= clocks.snapshots[0]) & (clock <= clocks.snapshots[-1])]
        clock = among if len(among) >= _FEWEST_TICKS else clock
    pauses = np.flatnonzero(paused(clock, (clock[1:] + clock[:-1]) / 2))
    run = max(np.split(clock, pauses + 1), key=len)
    count = int(np.clip(_PILOT_VALUES // nodes, _FEWEST_TICKS, _MOST_TICKS))
    return run[max(0, (len(run) - count) // 2) :][:count]
