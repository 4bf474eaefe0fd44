"""What the metrics share: a flow's mean, and the rows of a rake."""

from collections.abc import Sequence

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import ON_NODE
from jaxfusion.data.blocks import Record, walk
from jaxfusion.data.geometry import probe_nodes
from jaxfusion.data.measurements import Measurements

BLOCK_BYTES = 8 * 2**20
"""Smaller than the usual block, as a metric holds several float64 copies of one."""


def known_mean(record: Record, homogeneous: Sequence[int]) -> np.ndarray:
    """The mean over time and the homogeneous axes of what is not NaN, on the whole grid."""
    total, count = np.zeros((2, *record.shape[1:]))
    for _, block in walk(record, BLOCK_BYTES):
        known = np.isfinite(block)
        whole = known.all()
        total += (block if whole else np.where(known, block, 0)).sum(0, np.float64)
        count += len(block) if whole else known.sum(0)
    sums, counts = (x.sum(tuple(homogeneous), keepdims=True) for x in (total, count))
    return np.broadcast_to(sums / np.maximum(counts, 1), total.shape)


def without_gaps(values: np.ndarray, name: str, purpose: str) -> np.ndarray:
    if not np.isfinite(values).all():
        raise InputError(
            f"{name!r} holds NaN or infinite values, and {purpose} cannot skip them. "
            "Fill the gaps, or crop the field to a part that has none."
        )
    return values


def probe_rows(measured: Measurements) -> list[np.ndarray]:
    """Where the rows of a lattice of probes stand along each axis, in node units."""
    if not measured.probes:
        raise InputError("there are no probes to mark out cells. Give measurements with a rake.")
    rows = []
    for places in probe_nodes(measured).T:
        distinct = np.unique(places)
        rows.append(distinct[np.diff(distinct, prepend=-np.inf) > ON_NODE])
    if np.prod([len(row) for row in rows]) != measured.probe_count:
        raise InputError(
            f"cells need a probe at each crossing of a lattice, but the {measured.probe_count} "
            f"probes stand in {' × '.join(str(len(row)) for row in rows)} rows. "
            "Give the measurements of a lattice, such as jaxfusion.subsample makes."
        )
    return rows
