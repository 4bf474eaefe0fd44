"""Cubic spline interpolation: the paper's I_t and I_s."""

from collections.abc import Sequence

import jax
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import pytree
from jaxfusion.data.axes import Axis
from jaxfusion.operators.axiswise import BandedSolve, Matrix, Stencil, along_axis
from jaxfusion.operators.base import LinearOperator


def spline_interpolation(
    shape: Sequence[int],
    axis: int,
    knots: ArrayLike,
    points: ArrayLike,
    *,
    period: float | None = None,
    extrapolate: bool = True,
) -> LinearOperator:
    """Interpolate along one axis, from `knots` to `points`, as SciPy's `CubicSpline` does.

    The ends are not-a-knot, or periodic if there is a `period`. Two or three knots give a line or
    a parabola.

    Args:
        shape: the shape of the input.
        axis: the number of the axis to interpolate along.
        knots: (knot,), the input's coordinates along it.
        points: (point,), the output's.
        period: the period, if the axis has one.
        extrapolate: whether the spline goes on past its ends, or else holds its last value.

    Returns:
        An operator that gives `shape`, but with a value for each point along `axis`.

    >>> cubic = spline_interpolation((4,), 0, knots=[0, 1, 2, 4], points=[3])
    >>> round(cubic(np.array([0.0, 1.0, 8.0, 64.0])).item(), 3)
    27.0
    """
    line = Axis("knots", knots, period=period)
    points = np.asarray(points, np.float64)
    if points.ndim != 1 or not np.isfinite(points).all():
        raise InputError("the points of a spline must be a list of finite numbers.")
    if period is not None or len(line) == 1:
        return along_axis(shape, axis, len(line), Matrix(spline_matrix(line, points)))
    rising, wanted = line.direction * line.coordinates, line.direction * points
    wanted = wanted if extrapolate else np.clip(wanted, rising[0], rising[-1])
    return along_axis(shape, axis, len(line), HermiteSpline.through(rising, wanted))


def spline_matrix(knots: Axis, points: np.ndarray) -> np.ndarray:
    """The spline as a dense matrix (points, knots), held past the ends. It suits a short axis."""
    with_slopes, reading = spline_factors(knots, points)
    return np.einsum("pk,pkj->pj", reading.weights, with_slopes[reading.columns])


def spline_factors(knots: Axis, points: np.ndarray) -> tuple[np.ndarray, Stencil]:
    """A matrix that gives the values and then the slopes at the knots, and what reads those.

    A point on a knot reads that value alone, so that a measurement comes back unchanged.
    """
    count, units = len(knots), np.eye(len(knots))
    if count == 1:
        return units, Stencil(np.zeros((len(points), 1), int), np.ones((len(points), 1)))
    at, wanted = knots.direction * knots.coordinates, knots.direction * points
    if knots.period is None:
        wanted, spline = np.clip(wanted, at[0], at[-1]), CubicSpline(at, units)
    else:
        wanted = wanted - knots.period * np.floor((wanted - at[0]) / knots.period)
        at = np.append(at, at[0] + knots.period)
        spline = CubicSpline(at, np.vstack([units, units[0]]), bc_type="periodic")
    slopes = spline(at[:count], 1) * np.diff(at).mean()
    slopes[abs(slopes) < 1e-18] = 0  # Smaller entries would be slow denormals in float32.
    values, bends = _hermite_stencils(at, wanted)
    columns = np.hstack([values.columns % count, count + bends.columns % count])
    return np.vstack([units, slopes]), Stencil(columns, np.hstack([values.weights, bends.weights]))


def _hermite_stencils(knots: np.ndarray, points: np.ndarray) -> tuple[Stencil, Stencil]:
    """What reads the values at the knots, and what reads the slopes, which are per mean step."""
    cell = np.clip(np.searchsorted(knots, points, side="right") - 1, 0, len(knots) - 2)
    steps = np.diff(knots)
    s = (points - knots[cell]) / steps[cell]
    rise, bend = s * s * (3 - 2 * s), steps[cell] / steps.mean() * s * (1 - s)
    ends = np.stack([cell, cell + 1], 1)
    return (
        Stencil(ends, np.stack([1 - rise, rise], 1)),
        Stencil(ends, np.stack([bend * (1 - s), -bend * s], 1)),
    )


@pytree(tag="jaxfusion.HermiteSpline")
class HermiteSpline:
    """A not-a-knot spline along the leading axis, held as values and slopes at its knots."""

    differences: Stencil
    solve: BandedSolve
    from_values: Stencil
    from_slopes: Stencil

    @classmethod
    def through(cls, knots: np.ndarray, points: np.ndarray) -> "HermiteSpline":
        steps = np.diff(knots)
        return cls(*_slope_equations(steps / steps.mean()), *_hermite_stencils(knots, points))

    def slopes(self, values: jax.Array) -> jax.Array:
        return self.solve(self.differences(values[1:] - values[:-1]))

    def __call__(self, values: jax.Array) -> jax.Array:
        return self.from_values(values) + self.from_slopes(self.slopes(values))


def _slope_equations(h: np.ndarray) -> tuple[Stencil, BandedSolve]:
    """The tridiagonal system for the slopes, whose right side reads the values' differences."""
    count = len(h) + 1
    below, centre, above = np.zeros((3, count))
    first = np.clip(np.arange(count) - 1, 0, max(0, count - 3))
    columns = np.minimum(first[:, None] + [0, 1], count - 2)
    chords = np.zeros((count, 2))

    # Inside, the second derivative is continuous.
    below[1:-1], centre[1:-1], above[1:-1] = h[1:], 2 * (h[:-1] + h[1:]), h[:-1]
    chords[1:-1] = 3 * np.stack([h[1:], h[:-1]], 1)
    if count == 2:
        centre[:], chords[:, 0] = 1, 1
    elif count == 3:
        centre[[0, 2]], above[0], below[2], chords[0, 0], chords[2, 1] = 1, 1, 1, 2, 2
    else:
        # So is the third derivative, at the second knot from each end.
        for row, beside, (near, far), order in ((0, above, h[:2], 1), (-1, below, h[:-3:-1], -1)):
            centre[row], beside[row] = far, near + far
            chords[row] = np.array([(3 * near + 2 * far) * far, near**2])[::order] / (near + far)
    matrix = scipy.sparse.diags_array([below[1:], centre, above[:-1]], offsets=[-1, 0, 1])
    return Stencil(columns, chords / h[columns]), BandedSolve.of(matrix, 1)
