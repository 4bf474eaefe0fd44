"""Least-squares spline filters: the paper's L_t and L_s."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import Axis
from jaxfusion.operators.axiswise import BandedSolve, Matrix, Scatter, Stencil, along_axis
from jaxfusion.operators.base import LinearOperator


def spline_filter(
    shape: Sequence[int],
    axis: int,
    coordinates: ArrayLike,
    knots: ArrayLike,
    *,
    degree: int = 5,
    period: float | None = None,
) -> LinearOperator:
    """Keep the large scales along one axis: fit a spline by least squares, and evaluate it.

    L = B (BᵀB)⁻¹ Bᵀ, where B holds the B-splines of `knots` at the `coordinates`. MATLAB's
    "order" is the degree plus one. This is the filter of Nguyen et al. (2015).

    Args:
        shape: the shape of the arrays.
        axis: the number of the axis to filter along.
        coordinates: (point,), along that axis.
        knots: (knot,), the spline's breaks, in the same units.
        degree: the degree of the spline.
        period: the period, if the axis has one. Otherwise the spline ends where the axis does.

    Returns:
        An operator from `shape` to `shape`.

    >>> x = np.arange(20.0)
    >>> smooth = spline_filter((20,), 0, x, knots=x[::5])
    >>> bool(np.allclose(smooth(x**2), x**2, atol=1e-3))
    True
    """
    line, breaks = Axis("coordinates", coordinates, period=period), Axis("knots", knots)
    if not isinstance(degree, int | np.integer) or degree < 1:
        raise InputError(f"the degree is {degree!r}. Give a whole number from 1 up.")
    x = line.direction * line.coordinates
    inner = np.sort(line.direction * breaks.coordinates)
    if period is not None:
        basis = _periodic_basis(x, np.unique(inner % period), degree, period)
        return along_axis(shape, axis, len(x), Matrix(np.linalg.pinv(basis)), Matrix(basis))

    inner = inner[(inner > x[0]) & (inner < x[-1])]
    size = len(inner) + degree + 1
    too_dense = InputError(
        f"{len(x)} points do not determine a spline of degree {degree} with {len(inner)} inner "
        "knots. Use fewer knots, or a lower degree."
    )
    if size > len(x):
        raise too_dense
    padded = np.concatenate([np.full(degree + 1, x[0]), inner, np.full(degree + 1, x[-1])])
    design: scipy.sparse.csr_array = BSpline.design_matrix(x, padded, degree)
    with np.errstate(divide="ignore", invalid="ignore"):
        solve = BandedSolve.of(design.T @ design, degree)
    if not (solve.pivots > 1e-12).all():
        raise too_dense
    splines = Stencil(design.indices.reshape(len(x), -1), design.data.reshape(len(x), -1))
    return along_axis(shape, axis, len(x), Scatter(splines, size), solve, splines)


def _periodic_basis(x: np.ndarray, knots: np.ndarray, degree: int, period: float) -> np.ndarray:
    count = len(knots)
    turn, knot = np.divmod(np.arange(-degree, count + degree + 1), count)
    wrapped = knots[0] + (x - knots[0]) % period
    design = BSpline.design_matrix(wrapped, knots[knot] + turn * period, degree, extrapolate=True)
    return design @ np.eye(count)[np.arange(count + degree) % count]
