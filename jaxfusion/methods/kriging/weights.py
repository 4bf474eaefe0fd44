"""Solving for the kriging weights, on the host in float64.

With inputs d of covariance K, and outputs of covariance C with them, the estimate is C K⁻¹ d.
An interval that lacks some inputs m fills them with their own estimate from the others o, which
is −P_mm⁻¹ P_mo d_o with P = K⁻¹, and then uses the same weights. That is exact.
"""

import dataclasses
import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import scipy.linalg
from threadpoolctl import threadpool_limits

from jaxfusion._support.errors import InputError
from jaxfusion._support.progress import tracked
from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.blocks import aligned_empty
from jaxfusion.methods.kriging.neighbourhoods import Layout
from jaxfusion.methods.kriging.neighbours import Points
from jaxfusion.methods.kriging.prior import Prior
from jaxfusion.methods.kriging.tiles import Tiling
from jaxfusion.methods.kriging.timing import Pattern

Lack = tuple[bool, ...]
"""Which of a pattern's snapshots and probe times an interval lacks."""


@pytree(tag="jaxfusion.Weights")
class Weights:
    """The weights of one pattern, for each kind of tile.

    Attributes:
        rows: (tile, input), where each input is in an interval's column.
        kind: (tile,).
        weights: (kind, node · variable · knot, input).
        fills: for each lack, the matrices (kind, lacking input, other input).
        deviations: (1 + lack, knot, variable, grid node), those of the scaled fluctuation.
        sizes: how many inputs come from each snapshot, and from each probe time.
    """

    rows: Array
    kind: Array
    weights: Array
    fills: tuple[Array, ...]
    deviations: Array
    pattern: Pattern = static()
    lacks: tuple[Lack, ...] = static()
    sizes: tuple[int, ...] = static()


def solve(
    layout: Layout, lacks: tuple[Lack, ...], priors: Sequence[Prior], tiling: Tiling
) -> Weights:
    """Solve for each kind of tile. `priors` has one for each tile."""
    kinds, outputs, inputs = layout.shape
    masks = [np.repeat(lack, layout.sizes) for lack in lacks]
    weights = _aligned(layout.shape)
    fills = tuple(_aligned((kinds, mask.sum(), inputs - mask.sum())) for mask in masks)
    variances = np.empty((kinds, 1 + len(masks), outputs), np.float32)
    x64 = jax.config.read("jax_enable_x64")

    def solve_kind(kind: int) -> None:
        tile = layout.examples[kind]
        with jax.enable_x64(x64):  # A thread does not inherit its parent's setting.
            cross, variance = _output_covariances(layout, tile, priors[tile])
            precision = _precision(priors[tile], layout.inputs[tile])
        weights[kind] = exact = cross @ precision
        variances[kind] = variance - np.einsum("oi,oi->o", exact, cross)
        for number, mask in enumerate(masks):
            spread = _inverse(precision[np.ix_(mask, mask)])
            fills[number][kind] = -spread @ precision[np.ix_(mask, ~mask)]
            lacked = exact[:, mask]
            variances[kind, 1 + number] += np.einsum("oi,oi->o", lacked @ spread, lacked)

    # One kind to a thread is faster than BLAS's own threads, which spin against XLA's.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as threads:
        list(tracked(threads.map(solve_kind, range(kinds)), kinds, "solving"))
    rows = np.stack([points.row for points in layout.inputs]).astype(np.int32)
    deviations = _on_grid(variances, layout, tiling)
    table = Weights(
        rows, layout.kind, weights, fills, deviations, layout.pattern, lacks, layout.sizes
    )
    return jax.device_put(table, may_alias=True)


def _output_covariances(layout: Layout, tile: int, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """The outputs' covariances with the inputs, and their variances."""
    outputs, inputs, knots = layout.outputs, layout.inputs[tile], layout.pattern.knots
    instant = outputs[:: len(knots)]
    one_node = instant[: outputs.variable.max() + 1]
    variance = prior.between(one_node, one_node).diagonal()[outputs.variable]
    cross = prior.between(outputs, inputs)
    if layout.tapped and layout.pattern.snapshots:
        # The outputs are then what the probes' filter leaves of the flow.
        tapped = layout.tapped[tile]
        near = prior.between(instant, tapped)
        filtering = near @ _precision(prior, tapped)
        variance = variance - np.repeat(np.einsum("oi,oi->o", filtering, near), len(knots))
        for number, knot in enumerate(knots):
            later = tapped.places + knot * np.eye(tapped.places.shape[1])[0]
            moved = dataclasses.replace(tapped, places=later)
            cross[number :: len(knots)] -= filtering @ prior.between(moved, inputs)
    cross[:, inputs.row < 0] = 0
    return cross, variance


def _on_grid(variances: np.ndarray, layout: Layout, tiling: Tiling) -> np.ndarray:
    """From variances (kind, 1 + lack, output) to the table's deviations."""
    nodes, shares = tiling.shares()
    by_node = variances.reshape(*variances.shape[:2], nodes.shape[1], -1).swapaxes(1, 2)
    total = np.zeros((math.prod(tiling.shape), *by_node.shape[2:]), np.float32)
    for own, share, kind in zip(nodes, shares, layout.kind, strict=True):
        np.add.at(total, own, share[:, None, None] * np.maximum(by_node[kind], 0))
    total = total.reshape(*total.shape[:2], -1, len(layout.pattern.knots))
    return np.ascontiguousarray(np.sqrt(total).transpose(1, 3, 2, 0))


def _precision(prior: Prior, points: Points) -> np.ndarray:
    covariance = prior.of_readings(points)
    padding = np.flatnonzero(points.row < 0)
    covariance[padding], covariance[:, padding], covariance[padding, padding] = 0, 0, 1
    return _inverse(covariance)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a covariance, with as little more noise as the rounding of its entries calls for."""
    if not matrix.size:
        return matrix
    for jitter in (0, 3e-5, 3e-4, 3e-3):
        noisier = matrix + np.diag(jitter * matrix.diagonal()) if jitter else matrix
        factor, failed = scipy.linalg.lapack.dpotrf(noisier.T)
        if not failed and np.isfinite(factor.diagonal()).all():
            upper = scipy.linalg.lapack.dpotri(factor, overwrite_c=True)[0]
            inverse = upper + upper.T
            inverse[np.diag_indices(len(inverse))] /= 2
            return inverse
    raise InputError(
        "the kriging fit failed, as the learned kernel is not positive definite. "
        "Check the kernel, or use the method 'diagonal'."
    )


def _aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Room for weights, in the precision that JAX works in."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
    try:
        return aligned_empty(shape, dtype)
    except MemoryError:
        size = math.prod(map(int, shape)) * dtype.itemsize
        raise InputError(
            f"the kriging weights need {size / 2**30:.0f} GB, which is more than there is. "
            "Name any homogeneous axis, crop the field, or fuse one variable at a time."
        ) from None
