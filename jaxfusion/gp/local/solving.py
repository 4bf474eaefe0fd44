"""Solving for the weights of all the tiles, a few kinds at a time in each of some threads."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jaxfusion._support.errors import InputError
from jaxfusion._support.progress import tracked
from jaxfusion.data.blocks import aligned_empty
from jaxfusion.gp.local import gram
from jaxfusion.gp.local.neighbourhoods import Neighbourhoods
from jaxfusion.gp.local.regions import Regions
from jaxfusion.gp.local.stages import first_stage, second_stages
from jaxfusion.gp.local.tiles import Tiling
from jaxfusion.gp.local.weights import Missing, Update, Weights

_LARGEST_BATCH = 16
_COST_OF_A_BATCH = 1.5
"""Fetching a batch's weights takes about as long as multiplying so many tiles by them."""


def solve(tiles: Neighbourhoods, missing: tuple[Missing, ...], regions: Regions) -> Weights:
    """Solve for the weights of each kind of tile, and for how it does without `missing` inputs."""
    masks = [np.repeat(which, tiles.sizes) for which in missing]
    outputs, first, second = len(tiles.outputs), tiles.first, tiles.second
    first_kinds, kinds = tiles.first_kind.max() + 1, len(tiles.representatives)
    weights = _aligned(first_kinds, outputs, first)
    imputation = tuple(_aligned(first_kinds, m[:first].sum(), (~m[:first]).sum()) for m in masks)
    forecast, gain = _aligned(kinds, second, first), _aligned(kinds, outputs, second)
    corrections = tuple(_aligned(kinds, m.sum(), (~m[first:]).sum()) for m in masks)
    variances = np.empty((kinds, 1 + len(masks), outputs), np.float32)

    def solve_first_kind(number: int) -> Iterator[None]:
        own = np.flatnonzero(tiles.first_kind[tiles.representatives] == number)
        members = tiles.representatives[own]
        prior = regions.priors[regions.of_tile[members[0]]]
        shared = first_stage(prior, tiles, members[0], masks)
        _store(number, (weights, *imputation), (shared.weights, *shared.imputation))
        stages = second_stages(prior, tiles, members, masks, shared)
        for kind, stage in zip(own, stages, strict=True):
            found = stage.forecast, stage.gain, stage.variances, *stage.imputation
            _store(int(kind), (forecast, gain, variances, *corrections), found)
            yield

    try:
        _in_threads(solve_first_kind, first_kinds)
    except np.linalg.LinAlgError:
        raise gram.invalid(regions.priors[0]) from None
    table = Weights(
        np.stack([points.row for points in tiles.inputs]).astype(np.int32),
        tiles.first_kind,
        weights,
        imputation,
        _on_grid(variances, tiles, regions.tiling),
        tiles.pattern,
        missing,
        tiles.sizes,
        Update(tiles.kind, forecast, gain, corrections) if second else None,
        _batches(tiles.first_kind),
    )
    return jax.device_put(table, may_alias=True)


def _store(number: int, stacks: Sequence[np.ndarray], values: Sequence[object]) -> None:
    for stack, value in zip(stacks, values, strict=True):
        stack[number] = value


def _in_threads(task: Callable[[int], Iterator[None]], count: int) -> None:
    """Run numbered tasks, which yield after each step. An error or Ctrl-C stops them there."""
    stop = threading.Event()
    # A thread does not inherit these settings from its parent.
    x64, device = jax.enable_x64.value, jax.default_device.value

    def run(number: int) -> None:
        with jax.enable_x64(x64), jax.default_device(device):
            for _ in task(number):
                if stop.is_set():
                    return

    # One task to a thread is faster than BLAS's own threads, which spin against XLA's.
    with threadpool_limits(1, "blas"):
        threads = ThreadPoolExecutor(min(4, os.cpu_count() or 1))
        try:
            list(tracked(threads.map(run, range(count)), count, "solving for the weights"))
        finally:
            stop.set()
            threads.shutdown(cancel_futures=True)


def _batches(kind: np.ndarray) -> np.ndarray:
    """Deal the tiles of each kind into batches of the size that makes least work."""
    counts = np.bincount(kind)
    size = min(
        range(1, _LARGEST_BATCH + 1),
        key=lambda size: np.ceil(counts / size).sum() * (size + _COST_OF_A_BATCH),
    )
    groups = np.split(np.argsort(kind, kind="stable"), np.cumsum(counts)[:-1])
    padded = [np.append(group, np.full(-len(group) % size, -1)) for group in groups]
    return np.concatenate(padded).reshape(-1, size)


def _on_grid(variances: np.ndarray, tiles: Neighbourhoods, tiling: Tiling) -> np.ndarray:
    """Average the tiles' variances (kind, 1 + missing, output) into `Weights.deviations`."""
    nodes, shares = tiling.shares()
    by_node = variances.reshape(*variances.shape[:2], nodes.shape[1], -1).swapaxes(1, 2)
    total = np.zeros((math.prod(tiling.shape), *by_node.shape[2:]), np.float32)
    for own, share, kind in zip(nodes, shares, tiles.kind, strict=True):
        used = share > 0
        total[own[used]] += share[used, None, None] * np.maximum(by_node[kind, used], 0)
    total = total.reshape(*total.shape[:2], -1, len(tiles.pattern.knots))
    return np.ascontiguousarray(np.sqrt(total).transpose(1, 3, 2, 0))


def _aligned(*shape: int) -> np.ndarray:
    """Allocate an array of weights, in the precision that JAX works in."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
    try:
        return aligned_empty(shape, dtype)
    except MemoryError:
        size = math.prod(map(int, shape)) * dtype.itemsize
        raise InputError(
            f"the kriging weights need {size / 2**30:.0f} GB, which is more than there is. "
            "Name any homogeneous axis, crop the field, or fuse one variable at a time."
        ) from None
