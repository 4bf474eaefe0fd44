"""Solving for the kriging weights, on the host in float64.

With inputs d of covariance K, and outputs of covariance C with them, the estimate is C K⁻¹ d.
An interval that lacks some inputs m fills them with their own estimate from the others o, which
is −P_mm⁻¹ P_mo d_o with P = K⁻¹, and then uses the same weights. That is exact.
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
import scipy.linalg

from jaxfusion.errors import InputError
from jaxfusion.methods.kriging.neighbours import FIELD, Points, Sensors
from jaxfusion.methods.kriging.prior import Prior
from jaxfusion.methods.kriging.tiles import probe_spacing
from jaxfusion.methods.kriging.timing import Pattern
from jaxfusion.trees import Array, pytree, static

_HALO = 2.0
_MOST_NODES = 520
_MOST_PROBE_VALUES = 640
_WEIGHT_BYTES = 900 * 2**20
"""Neighbourhoods shrink, as far as they can, to keep all the weights within this."""

Lack = tuple[bool, ...]
"""Which of a pattern's snapshots and probe times an interval lacks."""


@pytree
class Table:
    """The weights of one pattern. Tiles of one region with like neighbours are of one kind.

    Attributes:
        rows: (tile, input), where each input is in an interval's column.
        kind: (tile,).
        weights: (kind, node · variable · knot, input).
        fills: for each lack, the matrices (kind, lacking input, other input).
        variances: (1 + lack, knot, variable, grid node), of the scaled fluctuation.
        sizes: how many inputs come from each snapshot, and from each probe time.
    """

    rows: Array
    kind: Array
    weights: Array
    fills: tuple[Array, ...]
    variances: Array
    pattern: Pattern = static()
    lacks: tuple[Lack, ...] = static()
    sizes: tuple[int, ...] = static()


@dataclasses.dataclass(frozen=True, eq=False)
class Solver:
    """Everything that the weights depend on, but time.

    Attributes:
        regions: the region of each tile.
        taps: if there are instants between knots, the lags at which they read the probes.
    """

    sensors: Sensors
    regions: np.ndarray
    priors: Sequence[Prior]
    drifts: np.ndarray
    taps: tuple[float, ...]

    def tables(self, lacks: dict[Pattern, tuple[Lack, ...]]) -> tuple[Table, ...]:
        for shrink in np.linspace(1, 0, 9):
            layouts = [self._layout(pattern, shrink) for pattern in lacks]
            outputs = self.sensors.tiling.offsets.shape[0] * len(self.sensors.seen)
            counts = (
                len(layout.kinds) * len(layout.pattern.knots) * sum(layout.sizes)
                for layout in layouts
            )
            if 4 * outputs * sum(counts) <= _WEIGHT_BYTES:
                break
        return tuple(self._solve(layout, lacks[layout.pattern]) for layout in layouts)

    def filter(self) -> Table | None:
        """The estimate of an instant from the probes around it alone."""
        return (
            self._solve(self._layout(Pattern((0.0,), (), self.taps), 1), ()) if self.taps else None
        )

    def _layout(self, pattern: Pattern, shrink: float) -> "_Layout":
        sensors, tiling = self.sensors, self.sensors.tiling
        swaths = [
            [
                sensors.swath(
                    tiling.box, drift * lag, drift * (lag - pattern.length), frame in (0, 3)
                )
                for frame, lag in enumerate(pattern.snapshots)
            ]
            for drift in self.drifts
        ]
        counts = []
        for frame in range(len(pattern.snapshots)):
            within, inside = (
                max(int((own[frame][1] <= reach).sum()) for own in swaths)
                for reach in (_HALO, 0.5 if frame in (0, 3) else 1)
            )
            most = _MOST_NODES // (6 if frame in (0, 3) else 1)
            count = min(inside, most) + shrink * (min(within, most) - min(inside, most))
            counts.append(min(round(count) * len(sensors.seen), sensors.seen.size))
        wires = self._wire_count(len(pattern.probes))

        neighbourhoods, kinds, kind = [], {}, []
        for tile, (corner, region) in enumerate(zip(tiling.corners, self.regions, strict=True)):
            parts = [
                sensors.in_snapshot(corner, swaths[region][frame][0], frame, lag, counts[frame])
                for frame, lag in enumerate(pattern.snapshots)
            ]
            parts.append(sensors.in_probes(corner, tiling.box, len(parts), pattern.probes, wires))
            neighbourhoods.append(Points.join(parts))
            key = region, neighbourhoods[-1].geometry, self._tapped(tile).geometry
            kind.append(kinds.setdefault(key, (len(kinds), tile))[0])
        sizes = (*counts, *[wires] * len(pattern.probes))
        return _Layout(
            pattern, neighbourhoods, np.array(kind), [tile for _, tile in kinds.values()], sizes
        )

    def _wire_count(self, times: int) -> int:
        """The wires in a tile and one spacing around it, as far as the budget goes."""
        sensors = self.sensors
        spacing = max(1.0, probe_spacing(sensors.wire_nodes))
        around = np.prod([(width - 1) / spacing + 3 for width in sensors.tiling.box if width > 1])
        each = len(set(sensors.wire_variable))
        count = min(round(around) * each, max(16 * each, _MOST_PROBE_VALUES // max(1, times)))
        return min(count, len(sensors.useful))

    def _tapped(self, tile: int) -> Points:
        tiling = self.sensors.tiling
        count = self._wire_count(len(self.taps))
        return self.sensors.in_probes(tiling.corners[tile], tiling.box, 0, self.taps, count)

    def _solve(self, layout: "_Layout", lacks: tuple[Lack, ...]) -> Table:
        tiling, variables = self.sensors.tiling, len(self.sensors.seen)
        knots = layout.pattern.knots
        node, variable, knot = np.indices((len(tiling.offsets), variables, len(knots))).reshape(
            3, -1
        )
        places = np.column_stack([np.array(knots)[knot], tiling.offsets[node]])
        outputs = Points(places, variable, np.full(len(node), FIELD), np.zeros(len(node), int))

        masks = [np.repeat(lack, layout.sizes) for lack in lacks]
        kinds, inputs = len(layout.kinds), sum(layout.sizes)
        weights = _aligned((kinds, len(outputs), inputs))
        fills = [_aligned((kinds, mask.sum(), inputs - mask.sum())) for mask in masks]
        variances = np.empty((kinds, 1 + len(masks), len(outputs)), np.float32)
        for kind, tile in enumerate(layout.kinds):
            prior, points = self.priors[self.regions[tile]], layout.neighbourhoods[tile]
            cross = prior.between(outputs, points)
            variance = np.diag(
                prior.between(*[outputs[: variables * len(knots) : len(knots)]] * 2)
            )[variable]
            if self.taps and layout.pattern.snapshots:
                cross, variance = self._beyond_filter(tile, outputs, points, cross, variance, knots)
            cross[:, points.row < 0] = 0
            precision = _precision(prior, points)
            weights[kind] = exact = cross @ precision
            variances[kind] = variance - np.einsum("oi,oi->o", exact, cross)
            for number, mask in enumerate(masks):
                spread = _inverse(precision[np.ix_(mask, mask)])
                fills[number][kind] = -spread @ precision[np.ix_(mask, ~mask)]
                lacked = exact[:, mask]
                variances[kind, 1 + number] += np.einsum("oi,oi->o", lacked @ spread, lacked)

        nodes, shares = tiling.shares()
        blended = np.zeros(
            (self.sensors.seen.shape[1], 1 + len(masks), variables * len(knots)), np.float32
        )
        for tile, kind in enumerate(layout.kind):
            own = variances[kind].reshape(1 + len(masks), nodes.shape[1], -1).swapaxes(0, 1)
            np.add.at(blended, nodes[tile], shares[tile, :, None, None] * np.maximum(own, 0))
        blended = blended.reshape(len(blended), -1, variables, len(knots)).transpose(1, 3, 2, 0)
        rows = np.stack([points.row for points in layout.neighbourhoods]).astype(np.int32)
        arrays = jax.device_put((rows, layout.kind, weights, tuple(fills), blended), may_alias=True)
        return Table(*arrays, layout.pattern, lacks, layout.sizes)

    def _beyond_filter(
        self,
        tile: int,
        outputs: Points,
        points: Points,
        cross: np.ndarray,
        variance: np.ndarray,
        knots: tuple[float, ...],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn the flow's covariances into those of what the probes' filter leaves of it."""
        prior, tapped = self.priors[self.regions[tile]], self._tapped(tile)
        near = prior.between(outputs[:: len(knots)], tapped)
        weights = near @ _precision(prior, tapped)
        for number, knot in enumerate(knots):
            shift = np.eye(tapped.places.shape[1])[0] * knot
            moved = dataclasses.replace(tapped, places=tapped.places + shift)
            cross[number :: len(knots)] -= weights @ prior.between(moved, points)
        return cross, variance - np.repeat(np.einsum("oi,oi->o", weights, near), len(knots))


@dataclasses.dataclass(frozen=True)
class _Layout:
    """Each tile's inputs and kind, and one tile of each kind."""

    pattern: Pattern
    neighbourhoods: list[Points]
    kind: np.ndarray
    kinds: list[int]
    sizes: tuple[int, ...]


def _precision(prior: Prior, points: Points) -> np.ndarray:
    covariance = prior.of_readings(points)
    padding = np.flatnonzero(points.row < 0)
    covariance[padding], covariance[:, padding], covariance[padding, padding] = 0, 0, 1
    return _inverse(covariance)


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert a covariance, with as little more noise as the rounding of its entries calls for."""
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
    """An empty array that JAX on a CPU can take over without a copy."""
    dtype = np.dtype(jax.dtypes.canonicalize_dtype(float))
    buffer = np.empty(int(np.prod(shape)) * dtype.itemsize + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + len(buffer) - 64].view(dtype).reshape(shape)
