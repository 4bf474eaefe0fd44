"""The error of an estimate against the true field."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jaxfusion._support.errors import InputError, naming
from jaxfusion.data.axes import ON_NODE, ON_TICK, Axis, axis_numbers, fractional_index
from jaxfusion.data.blocks import Record, walk
from jaxfusion.data.fields import Field, Reconstruction, as_field
from jaxfusion.metrics.common import BLOCK_BYTES

Region = Mapping[str, tuple[float, float]]


@dataclasses.dataclass(frozen=True)
class Score:
    """How good an estimate of one variable is.

    Attributes:
        nrmse: ‖ẑ − z‖ / ‖z − mean‖, with no area weights.
        coverage: the share of points inside the 95% interval, if there is an error bar.
        points: how many points were scored.
        missing: how many more were left out, as the estimate is NaN there and the truth is not.
    """

    nrmse: float
    coverage: float | None
    points: int
    missing: int


def score(
    estimate: Reconstruction | Field,
    truth: Field | Reconstruction,
    *,
    region: Region | None = None,
    homogeneous: str | Iterable[str] = (),
) -> dict[str, Score]:
    """Score each variable that both have, at the instants that they share.

    Args:
        estimate: a reconstruction, (time, *space) for each variable.
        truth: the resolved flow, on the same grid.
        region: the lowest and highest coordinate to score, by axis name. "t" is time.
        homogeneous: the axes along which the truth's mean is averaged, beside time.

    Returns:
        The score of each variable. Its NRMSE is the ε̄ of Nguyen et al. (2015).
    """
    std = estimate.std if isinstance(estimate, Reconstruction) else {}
    estimate, truth = as_field(estimate), as_field(truth)
    with naming(truth.source):
        names = shared_variables(estimate, truth)
        check_same_grid(estimate.axes, truth.axes)
        during, nodes = region_masks(truth, region or {})
        rows = np.where(during, shared_instants(estimate, truth), -1)
        if (rows < 0).all():
            raise InputError("no instant in the region is in both fields. Check their times.")
        pooled = axis_numbers(truth.axes, homogeneous)
        return {
            name: _score(
                estimate.values[name], std.get(name), truth.values[name], rows, nodes, pooled, name
            )
            for name in names
        }


def _score(
    estimate: Record,
    std: Record | None,
    truth: Record,
    rows: np.ndarray,
    nodes: np.ndarray,
    homogeneous: tuple[int, ...],
    name: str,
) -> Score:
    """One pass gives the mean too: sums are taken about the first instant, then moved to it."""
    origin = np.nan_to_num(np.asarray(truth[0], np.float64))
    known, total, scored, first, second = np.zeros((5, *origin.shape))
    error, inside, missing = 0.0, 0, 0
    for run, block in walk(truth, BLOCK_BYTES):
        present = np.isfinite(block)
        shifted = np.where(present, block - origin, 0)
        known += present.sum(0)
        total += shifted.sum(0)
        chosen = rows[run] >= 0
        if not chosen.any():
            continue
        miss = read_rows(estimate, rows[run][chosen]) - block[chosen]
        wanted = present[chosen] & nodes
        used = wanted & ~np.isnan(miss)
        missing += int(wanted.sum() - used.sum())
        shifted = shifted[chosen] * used
        scored += used.sum(0)
        first += shifted.sum(0)
        second += np.einsum("t...,t...->...", shifted, shifted)
        error += np.square(miss[used], dtype=np.float64).sum()
        if std is not None:
            inside += int((used & (abs(miss) <= 1.96 * read_rows(std, rows[run][chosen]))).sum())

    sums, counts = (x.sum(homogeneous, keepdims=True) for x in (total + known * origin, known))
    mean = sums / np.maximum(counts, 1) - origin
    energy = (second - 2 * mean * first + scored * mean**2).sum()
    if not energy > 0:
        raise InputError(
            f"{name!r} does not fluctuate, or is NaN, everywhere in the region, so it has no "
            "NRMSE. Choose another region."
        )
    points = int(scored.sum())
    return Score(
        float(np.sqrt(error / energy)), None if std is None else inside / points, points, missing
    )


def read_rows(record: Record, rows: np.ndarray) -> np.ndarray:
    steps = np.unique(np.diff(rows))
    if len(steps) > 1:
        return np.stack([record[row] for row in rows])
    return np.asarray(record[rows[0] : rows[-1] + 1 : steps[0] if len(steps) else 1])


def shared_variables(estimate: Field, truth: Field) -> list[str]:
    names = [name for name in estimate.values if name in truth.values]
    if not names:
        raise InputError(
            f"the truth has {list(truth.values)}, and the estimate {list(estimate.values)}. "
            "Score against the field that was measured."
        )
    return names


def check_same_grid(ours: Sequence[Axis], theirs: Sequence[Axis]) -> None:
    sizes = [{axis.name: len(axis) for axis in axes} for axes in (ours, theirs)]
    if list(sizes[0].items()) != list(sizes[1].items()):
        raise InputError(
            f"the shapes disagree: the estimate has axes {sizes[0]}, and the truth {sizes[1]}. "
            "Score against the field that was measured."
        )
    for axis, other in zip(ours, theirs, strict=True):
        if not np.allclose(other.locate(axis.coordinates), np.arange(len(axis)), 0, ON_NODE):
            raise InputError(
                f"the estimate and the truth have different coordinates along {axis.name!r}. "
                "Score against the field that was measured."
            )


def shared_instants(estimate: Field, truth: Field) -> np.ndarray:
    """For each instant of the truth, the estimate's instant at that time, or -1."""
    index = fractional_index(truth.times, estimate.times, ON_TICK)
    shared = np.flatnonzero((index == np.round(index)) & (index >= 0) & (index < len(truth.times)))
    in_truth = index[shared].astype(int)
    # Of several instants close to one of the truth's, the closest is written last.
    order = np.argsort(-abs(estimate.times[shared] - truth.times[in_truth]))
    rows = np.full(len(truth.times), -1)
    rows[in_truth[order]] = shared[order]
    return rows


def region_masks(field: Field, region: Region) -> tuple[np.ndarray, np.ndarray]:
    """Which instants, and which nodes, lie in a region, bounds included."""
    axis_numbers(field.axes, set(region) - {"t"})
    masks = []
    for name, values in {"t": field.times, **{a.name: a.coordinates for a in field.axes}}.items():
        try:
            low, high = map(float, np.ravel(region.get(name, (-np.inf, np.inf))))
        except (TypeError, ValueError):
            raise InputError(
                f"the region along {name!r} is {region[name]!r}. Give (lowest, highest)."
            ) from None
        slack = 1e-9 * np.ptp(values)
        masks.append((values >= low - slack) & (values <= high + slack))
        if not masks[-1].any():
            raise InputError(
                f"the region {name}={low:g}:{high:g} is empty. "
                f"Choose bounds from {values.min():g} to {values.max():g}, the lower one first."
            )
    return masks[0], np.logical_and.reduce(np.meshgrid(*masks[1:], indexing="ij"))
