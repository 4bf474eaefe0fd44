"""What a file holds, in a few lines of text."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from jaxfusion.data.axes import ON_NODE, Axis, evened, typical_step
from jaxfusion.data.blocks import Record, walk
from jaxfusion.data.fields import Field, Reconstruction, as_field
from jaxfusion.data.measurements import Measurements
from jaxfusion.io.writing import position_units
from jaxfusion.methods.base import Model, caveats_of

_BLOCK_BYTES = 2**20
_MOST_NAMES = 8


def describe(loaded: Field | Measurements | Reconstruction | Model, path: str) -> str:
    match loaded:
        case Measurements():
            kind, rows = "measurements", _measurements(loaded)
        case Model():
            kind, rows = "model", _model(loaded)
        case _:
            kind, rows = type(loaded).__name__.lower(), _flow(loaded)
    lines = [f"{path}: {kind}", *(f"  {key:12} {value}" for key, value in rows)]
    # Names and units come from the file, and must not steer the terminal.
    return "\n".join("".join(c if c.isprintable() else "?" for c in line) for line in lines)


Rows = Iterator[tuple[str, str]]


def _flow(flow: Field | Reconstruction) -> Rows:
    field = as_field(flow)
    yield "variables", _variables(field.values, field.units)
    yield from _axes(field.axes)
    yield "instants", _clock(field.times, field.units)
    if isinstance(flow, Reconstruction):
        yield "error bar", ", ".join(f"{name}_std" for name in flow.std) or "none"
        yield from ((key, text) for key, text in flow.attributes.items() if key != "caveats")
        if "caveats" in flow.attributes:  # An older file was never checked for any.
            yield from _caveats(flow.attributes["caveats"].splitlines())


def _caveats(caveats: Sequence[str]) -> Rows:
    yield from (("caveat", text) for text in caveats) if caveats else [("caveats", "none")]


def _measurements(measured: Measurements) -> Rows:
    if measured.snapshots:
        yield "variables", _variables(measured.snapshots, measured.units)
        yield from _axes(measured.axes)
        yield "snapshots", _clock(measured.snapshot_times, measured.units)
        yield "bad vectors", _missing(_missing_shares(measured.snapshots))
    else:
        yield "snapshots", "none: these are sensors alone, for `fuse --model`"
    shares = _missing_shares(measured.probes)
    wires = {name: np.flatnonzero(share < 1) for name, share in shares.items()}
    yield "probes", _probes(wires, measured.probe_count)
    if any(map(len, wires.values())):
        yield "rake", _rake(measured)
        yield "samples", _clock(measured.probe_times, measured.units)
        yield "bad samples", _missing({x: shares[x][at] for x, at in wires.items() if len(at)})
        if min(len(measured.snapshot_times), len(measured.probe_times)) > 1:
            ratio = typical_step(measured.snapshot_times) / typical_step(measured.probe_times)
            yield "time ratio", f"{ratio:.6g}"
    if measured.signals:
        channels = {name: record.shape[1] for name, record in measured.signals.items()}
        yield "signals", _signals(channels, measured.units)
        yield "signal times", _clock(measured.signal_times, measured.units)
        yield "signal gaps", _missing(_missing_shares(measured.signals))


def _model(model: Model) -> Rows:
    rig = model.setup.rig
    yield "method", model.method
    yield "options", model.setup.options
    yield "variables", _variables(rig.variables, rig.units)
    yield from _axes(rig.axes)
    yield "probes", _probes(rig.wires, len(rig.nodes))
    if rig.signals:
        yield "signals", _signals(rig.signals, rig.units)
    yield from model.attributes().items()
    yield from _caveats(caveats_of(model))


def _signals(channels: Mapping[str, int], units: Mapping[str, str]) -> str:
    return ", ".join(f"{n} of {_variables([name], units)}" for name, n in channels.items())


def _variables(names: Iterable[str], units: Mapping[str, str]) -> str:
    return ", ".join(f"{name} ({units[name]})" if units.get(name) else name for name in names)


def _axes(axes: Iterable[Axis]) -> Rows:
    for axis in axes:
        first, last = axis.coordinates[[0, -1]]
        period = f", period {axis.period:g}" if axis.period else ""
        yield (
            f"axis {axis.name}",
            f"{len(axis)} nodes from {first:g} to {last:g} {axis.units}".strip()
            + _spacing(axis)
            + period,
        )


def _spacing(axis: Axis) -> str:
    steps = abs(np.diff(axis.coordinates))
    if not len(steps):
        return ""
    if np.ptp(steps) <= 2 * ON_NODE * steps.mean():
        return f", spacing {steps.mean():.5g}"
    return f", spacing {steps.min():.3g} to {steps.max():.3g}"


def _clock(times: np.ndarray, units: Mapping[str, str]) -> str:
    unit = units.get("t", "")
    words = f"{len(times)} from {times[0]:.13g} to {times[-1]:.13g} {unit}".strip()
    if len(times) < 2:
        return words
    step = typical_step(times)
    rate = f" ({1 / step:.6g} Hz)" if unit == "s" else ""
    lost = int(np.maximum(np.round(np.diff(times) / step) - 1, 0).sum())
    uneven = ", uneven" if len(times) > 2 and evened(times) is times else ""
    return f"{words}, step {step:.6g}{rate}{f', {lost} missing' if lost else uneven}"


def _rake(measured: Measurements) -> str:
    names = list(measured.probe_names)
    if len(names) > _MOST_NAMES:
        names[_MOST_NAMES - 2 : -1] = ["..."]
    spans = []
    for axis, unit in position_units(measured).items():
        low, high = np.quantile(measured.positions[axis], [0, 1])
        span = f"= {low:g}" if low == high else f"from {low:g} to {high:g}"
        spans.append(f"{axis} {span} {unit}".strip())
    return "; ".join(filter(None, [", ".join(names), *spans]))


def _probes(wires: Mapping[str, np.ndarray], count: int) -> str:
    counts = [f"{len(probes)} of {name}" for name, probes in wires.items() if len(probes)]
    if silent := count - len({probe for probes in wires.values() for probe in probes}):
        counts.append(f"{silent} with no good sample")
    return ", ".join(counts) or "none"


def _missing_shares(records: Mapping[str, Record]) -> dict[str, np.ndarray]:
    """For each node or channel, the share of its values that are NaN."""
    return {
        name: np.asarray(sum(np.isnan(block).sum(0) for _, block in walk(record, _BLOCK_BYTES)))
        / record.shape[0]
        for name, record in records.items()
    }


def _missing(shares: Mapping[str, np.ndarray]) -> str:
    return ", ".join(f"{share.mean():.2%} of {name}" for name, share in shares.items())
