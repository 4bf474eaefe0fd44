"""Matching a record's channels to those of another run, or of a model, by their names."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.data.blocks import LazyRecord, Record
from jaxfusion.data.measurements import ImputationVariance, Measurements


def in_order(
    measured: Measurements,
    probe_names: Sequence[str],
    positions: Mapping[str, np.ndarray],
    signal_names: Mapping[str, Sequence[str]],
    reference: str,
) -> Measurements:
    """Put a record's channels in the order of the given names.

    A channel that the record lacks is NaN, and if it is a probe, has the given position. Channels
    with no names are left in their places. Messages call the owner of the names `reference`.
    """
    signals, names = dict(measured.signals), dict(measured.signal_names)
    prefix = f"{measured.source}: " if measured.source else ""
    for name in signals.keys() & signal_names.keys():
        what = f"{prefix}the signal {name!r}"
        if (order := _order(names.get(name, ()), signal_names[name], what, reference)) is not None:
            signals[name], names[name] = _columns(signals[name], order), tuple(signal_names[name])
    changes = {"signals": signals, "signal_names": names}
    order = _order(measured.probe_names, probe_names, f"{prefix}the rake", reference)
    if order is not None and measured.positions.keys() == positions.keys():
        imputed = measured.imputation_variance
        variances = {name: _columns(x, order, 0.0) for name, x in imputed.probes.items()}
        changes |= {
            "probes": {name: _columns(record, order) for name, record in measured.probes.items()},
            "probe_names": probe_names,
            "positions": {
                axis: np.where(order < 0, at, measured.positions[axis][order])
                for axis, at in positions.items()
            },
            "imputation_variance": ImputationVariance(imputed.snapshots, variances),
        }
    return dataclasses.replace(measured, **changes)  # type: ignore[arg-type]


def _order(
    found: Sequence[str], wanted: Sequence[str], what: str, reference: str
) -> np.ndarray | None:
    """The column of each wanted name, or −1 for none. None means that the columns stay."""
    if not found or not wanted or tuple(found) == tuple(wanted):
        return None
    if len({*found}) < len(found) or len({*wanted}) < len(wanted):
        warn(f"{what} is matched to {reference} by position, since a channel's name repeats")
        return None
    columns = {name: column for column, name in enumerate(found)}
    order = np.array([columns.get(name, -1) for name in wanted])
    # A channel was renamed if a name that is new stands just where one is missing.
    strangers = np.isin(found, wanted, invert=True)
    same_count = len(found) == len(wanted)
    renamed: list[int] = np.flatnonzero((order < 0) & strangers).tolist() if same_count else []
    order[renamed] = renamed
    if (order < 0).all():
        raise InputError(
            f"{what} shares no channel with {reference}: it has {_some(found)}, in place of "
            f"{_some(wanted)}. Give records of the same sensors, under the same names."
        )
    if len(renamed):
        warn(
            f"{what} has {_some([found[k] for k in renamed])} where {reference} has "
            f"{_some([wanted[k] for k in renamed])}. They are matched by position."
        )
    if lacking := [name for name, column in zip(wanted, order, strict=True) if column < 0]:
        warn(f"{what} lacks {_some(lacking)} of {reference}, which is taken as missing")
    if extra := [name for column, name in enumerate(found) if column not in order]:
        warn(f"{what} has {_some(extra)}, which {reference} lacks, and which is left out")
    return order


def _columns(record: Record, order: np.ndarray, missing: float = np.nan) -> Record:
    def read(run: slice) -> np.ndarray:
        return np.where(order < 0, missing, np.asarray(record[run])[:, order])

    picked = LazyRecord(read, (record.shape[0], len(order)), record.dtype)
    return picked if isinstance(record, LazyRecord) else picked[:]


def _some(names: Sequence[str]) -> str:
    rest = f" and {len(names) - 4} more" if len(names) > 4 else ""
    return ", ".join(map(repr, names[:4])) + rest
