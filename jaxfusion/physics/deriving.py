"""Deriving pressure and gradients from a resolved field, a block of instants at a time."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError, naming
from jaxfusion.data.axes import instants_within, typical_step
from jaxfusion.data.blocks import LazyRecord, Record, cut, instant_bytes, selected, walk
from jaxfusion.data.fields import Field, Reconstruction, as_field
from jaxfusion.operators.derivatives import Derivative, time_derivative
from jaxfusion.physics.grid import Grid
from jaxfusion.physics.pressure import Pressure, warn_if_far_apart
from jaxfusion.physics.quantities import Derivation, local_quantities

_BLOCK_BYTES = 4 * 2**20
"""Of one variable. A block's many intermediate arrays then stay near the processor's cache."""
_HALO = 2
"""The instants on each side that a time derivative reads."""
_SAMPLE_BYTES, _FEWEST_SAMPLES, _MOST_SAMPLES = 8 * 2**20, 4, 64
"""The mask, the weights and the time step are judged by runs of three instants."""


def derive(
    field: Field | Reconstruction,
    quantities: str | Iterable[str],
    *,
    viscosity: float | None = None,
    density: float | None = None,
    zero_at: Mapping[str, float] | None = None,
    velocity: Sequence[str] | None = None,
    window: tuple[float, float] | None = None,
    every: int = 1,
) -> Field:
    """Derive pressure, vorticity, Q or divergence from the velocity on a plane or in a volume.

    It gives no error bar: for that, pass `derive` to `fuse`. With JAX arrays as the field's values,
    it works under `jit`, `vmap` and `grad`.

    Args:
        field: the velocity. Pressure needs instants close enough for a time derivative.
        quantities: some of "pressure", "vorticity", "q" and "divergence".
        viscosity: the kinematic viscosity, in m²/s if the field has units, and else in its own.
            With none, the pressure leaves that term out.
        density: in kg/m³, or in the field's own units. With none, pressure is over the density.
        zero_at: a coordinate along each axis, by name. The pressure is zero at the nearest node.
            By default its mean over the field is zero at each instant.
        velocity: the variables along x, y and z, where "" skips one, if their names do not tell.
        window: keep the instants from its first time to its last.
        every: keep one in this many of those instants. The time derivative uses them all.

    Returns:
        A field of the quantities, in SI if the input has units, and NaN where the velocity is not
        known. It is lazy if the input is. A volume has "vorticity" along z, "vorticity_x" and
        "vorticity_y".

    >>> y, x = np.mgrid[:4.0, :5.0]
    >>> rotation = Field({"u": -y[None], "v": x[None]}, [0], {"y": y[:, 0], "x": x[0]})
    >>> round(float(derive(rotation, "vorticity").values["vorticity"].mean()), 4)
    2.0
    """
    field, asked = as_field(field), Derivation.of(quantities, viscosity, density, zero_at, velocity)
    if not asked.quantities:
        raise InputError("there is no quantity to derive. Name one or more.")
    with naming(field.source):
        instants = instants_within(field.times, window, every)
        deriver = _Deriver.of(field, asked)
    units, kept = asked.units(deriver.grid.flow), slice(instants.start, instants.stop, every)
    records = deriver.records.values()
    values: dict[str, Any]
    if any(isinstance(record, jax.Array) for record in records):
        values = {name: deriver.block(name, 0, len(field.times))[kept] for name in units}
    else:
        values = {name: selected(deriver.lazy(name), kept) for name in units}
        if not any(isinstance(record, LazyRecord) for record in records):
            values = {name: _in_memory(record) for name, record in values.items()}
    units |= {"t": field.units.get("t", "")}
    return Field(values, field.times[kept], field.axes, {k: x for k, x in units.items() if x})


@dataclasses.dataclass(frozen=True)
class _Deriver:
    """A field's velocity, with all that was worked out from it once."""

    records: dict[str, Record]
    times: np.ndarray
    step: float
    grid: Grid
    pressure: Pressure | None
    density: float

    @classmethod
    def of(cls, field: Field, asked: Derivation) -> "_Deriver":
        flow, count = asked.flow(field.axes, field.values, field.units), len(field.times)
        records = {name: field.values[name] for name in flow.components}
        runs = _sampled_runs(count, instant_bytes(records.values()))
        samples = {name: _read(record, runs) for name, record in records.items()}
        # Under `grad` the values can still be looked at, but under `jit` they cannot.
        seen = [jax.lax.stop_gradient(x) if _is_traced(x) else x for x in samples.values()]
        concrete = not any(map(_is_traced, seen))
        mask: Any = np.isnan(seen).all((1, 2)).any(0) if concrete else np.zeros(flow.shape, bool)
        grid, pressure = Grid.of(flow, mask), None
        step = typical_step(field.times) if count > 1 else 1.0
        if asked.has_pressure:
            if count < 2:
                raise InputError("pressure needs a time derivative, and the field has one instant.")
            if concrete and not any(map(_is_traced, field.values.values())):
                flow.check_stream_in_plane(field.values, field.units, "pressure")
            if concrete and count > 2:
                before, after = np.diff(field.times[runs], axis=0)
                even = np.isclose(before, after, rtol=0.5, atol=0)
                even |= not even.any()
                remedy = "Fuse the record with `--derive pressure`, or write more instants."
                warn_if_far_apart(np.moveaxis(np.array(seen), 0, -1)[:, even], step, remedy)
            asked.announce()
            middles = grid.velocity({name: values[1] for name, values in samples.items()})
            pressure = Pressure.of(grid, middles, asked.viscosity or 0, field.axes, asked.zero_at)
        return cls(records, field.times, step, grid, pressure, asked.density or 1.0)

    @functools.cached_property
    def _on_device(self) -> tuple[Grid, Pressure | None]:
        return jax.device_put((self.grid, self.pressure))

    def lazy(self, name: str) -> LazyRecord:
        """A dataset that is computed as it is read."""
        record, count = next(iter(self.records.values())), len(self.times)
        dtype = jax.dtypes.canonicalize_dtype(
            np.result_type(*(x.dtype for x in self.records.values()))
        )
        longest = cut(count, instant_bytes([record]), _BLOCK_BYTES)[0].stop

        def read(run: slice) -> np.ndarray:
            wanted = range(count)[run]
            # Blocks have one of two lengths, so that little is compiled.
            length = longest if len(wanted) > 1 and wanted.step == 1 else 1
            values = np.empty((len(wanted), *record.shape[1:]), dtype)
            for first in range(0, len(wanted), length):
                part = values[first : first + length]
                part[:] = np.asarray(self.block(name, wanted[first], length))[: len(part)]
            return values

        return LazyRecord(read, record.shape, dtype)

    def block(self, name: str, start: int, length: int) -> jax.Array:
        """Compute `length` instants of a dataset. Those past the record's end mean nothing."""
        halo, count = _HALO * (name == "pressure"), len(self.times)
        wanted = np.arange(start - halo, start + length + halo)
        rows = np.clip(wanted, 0, count - 1)
        run = slice(rows[0], rows[-1] + 1)
        fields = {key: record[run] for key, record in self.records.items()}
        if run.stop - run.start < len(rows):
            fields = {key: values[rows - run.start] for key, values in fields.items()}
        grid, pressure = self._on_device
        if name != "pressure":
            return _local(grid, fields, name)
        # The instants that pad a block lie beyond a pause, so no derivative reads them.
        times = self.times[rows] + 100 * self.step * (wanted - rows)
        scale = grid.flow.time_scale
        shape = (len(times), *grid.flow.shape)
        rate = time_derivative(shape, scale * times, step=scale * self.step, reach=_HALO)
        has_gaps = any(_is_traced(x) or _has_gaps(x, self.grid) for x in fields.values())
        return _pressure(pressure, fields, rate, self.density, has_gaps)


@functools.partial(jax.jit, static_argnames="name")
def _local(grid: Grid, fields: Mapping[str, jax.Array], name: str) -> jax.Array:
    velocity = grid.velocity(fields)
    known = jnp.isfinite(local_quantities(grid, jax.lax.stop_gradient(velocity), [name])[name])
    values = local_quantities(grid, [jnp.nan_to_num(part) for part in velocity], [name])[name]
    return jnp.where(grid.valid & known, values, jnp.nan).astype(velocity[0].dtype)


@functools.partial(jax.jit, static_argnames="has_gaps")
def _pressure(
    pressure: Pressure,
    fields: Mapping[str, jax.Array],
    rate: Derivative,
    density: float,
    has_gaps: bool,
) -> jax.Array:
    inner = slice(_HALO, -_HALO)

    def gradient(velocity: Sequence[jax.Array]) -> Sequence[jax.Array]:
        rates = [rate.apply(part)[inner] for part in velocity]
        return pressure.gradient([part[inner] for part in velocity], rates)

    velocity, valid, known = pressure.grid.velocity(fields), pressure.grid.valid, None
    if has_gaps:  # NaN finds the nodes that a gap spoils, but must stay out of any gradient.
        known = jnp.isfinite(sum(gradient(jax.lax.stop_gradient(velocity))))
        velocity, valid = [jnp.nan_to_num(part) for part in velocity], valid & known
    values = density * pressure.integrator(gradient(velocity), known)
    return jnp.where(valid & rate.defined[inner], values, jnp.nan)


def _is_traced(values: Any) -> bool:
    return isinstance(values, jax.core.Tracer)


def _has_gaps(values: Any, grid: Grid) -> bool:
    return bool((~np.isfinite(np.asarray(values).sum(0)) & grid.measured).any())


def _sampled_runs(count: int, bytes_each: int) -> np.ndarray:
    """Choose runs (3, run) of neighbouring instants at random, so that no period is aliased."""
    wanted = np.clip(_SAMPLE_BYTES // bytes_each, _FEWEST_SAMPLES, _MOST_SAMPLES)
    starts = max(1, count - 2)
    firsts = np.sort(np.random.default_rng(0).choice(starts, min(wanted, starts), replace=False))
    return np.minimum(firsts + np.arange(3)[:, None], count - 1)


def _read(record: Record, runs: np.ndarray) -> Any:
    if not isinstance(record, LazyRecord):
        return record[runs]
    return np.stack([record[run[0] : run[-1] + 1][run - run[0]] for run in runs.T], 1)


def _in_memory(record: Record) -> np.ndarray:
    values = np.empty(record.shape, record.dtype)
    for run, block in walk(record, _BLOCK_BYTES):
        values[run] = block
    return values
