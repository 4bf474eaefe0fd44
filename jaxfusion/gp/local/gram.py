"""A prior's covariance matrices, on the host, from a table of the distinct lags.

The kernel is always called on one number of lags, so that it is compiled once for all records.
"""

import jax
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.gp.local.points import Points
from jaxfusion.kernels import Prior
from jaxfusion.kernels.base import name_of

_CHUNK = 4096


def values_at(prior: Prior, lags: np.ndarray) -> np.ndarray:
    """Return the flow's covariance (variable, variable, count) at lags (1 + axes, count)."""
    padded = np.pad(lags, ((0, 0), (0, -lags.shape[1] % _CHUNK)))
    padded = padded.astype(jax.dtypes.canonicalize_dtype(float))
    parts = [_values(prior, chunk) for chunk in np.hsplit(padded, padded.shape[1] // _CHUNK)]
    return np.concatenate(parts, -1)[..., : lags.shape[1]]


def flattened(tree: object) -> np.ndarray:
    """Return all the leaves of a pytree as one vector in float64."""
    return np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in jax.tree.leaves(tree)])


def between(prior: Prior, rows: Points, columns: Points) -> np.ndarray:
    """Return the flow's covariance between two sets of points, in float64. Padding gives zeros."""
    if not len(rows) or not len(columns):
        return np.zeros((len(rows), len(columns)))
    lags, entries = lag_table(rows, columns, len(prior.log_nugget))
    values = values_at(prior, lags).astype(float)
    if not np.isfinite(values).all():
        raise invalid(prior, "gives NaN or infinite values")
    matrix = values.take(entries, mode="wrap")
    matrix[rows.row < 0], matrix[:, columns.row < 0] = 0, 0
    return matrix


def of_readings(prior: Prior, points: Points) -> np.ndarray:
    """Return the covariance of what the sensors read. Padding is white noise of unit variance."""
    matrix = between(prior, points, points)
    noise = np.asarray(prior.noise)[points.sensor, points.variable]
    matrix[np.diag_indices(len(points))] += np.where(points.row < 0, 1, noise)
    return matrix


def invalid(prior: Prior, fault: str = "is not positive definite") -> InputError:
    """Return the error to raise for a kernel that is not a valid covariance."""
    return InputError(
        f"the kernel {name_of(prior.kernel)} {fault}. Make it a covariance for all real values of "
        "its leaves, and check its starting values, or use the method 'diagonal'."
    )


def lag_table(rows: Points, columns: Points, variables: int) -> tuple[np.ndarray, np.ndarray]:
    """Find the distinct lags between two sets of points.

    Returns:
        The lags (1 + axes, count), and where each entry (row, column) of the covariance matrix is
        among the flattened values (variable, variable, count) at those lags.
    """
    lags, index = _differences(rows.places, columns.places)
    if variables > 1:
        index += (rows.variable * variables * len(lags))[:, None]
        index += columns.variable * len(lags)
    return lags.T, index


def _differences(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct differences (count, k) between two sets of points, and each pair's index.

    They are found for the first coordinate, then for the distinct remainders, and then combined.
    """
    (a, row), (b, column) = (np.unique(x[:, 0], return_inverse=True) for x in (ours, theirs))
    steps, step = np.unique(np.subtract.outer(a, b).round(9), return_inverse=True)
    step = step.reshape(len(a), len(b))
    if ours.shape[1] == 1:
        return steps[:, None], step[row].take(column, 1)
    (a, our_site), (b, their_site) = _distinct(ours[:, 1:]), _distinct(theirs[:, 1:])
    rests, rest = _differences(a, b)
    keys = (step * len(rests)).take(column, 1)[row]
    keys += rest.take(their_site, 1)[our_site]
    size = len(steps) * len(rests)
    if size > 8 * keys.size:
        used, index = np.unique(keys, return_inverse=True)
    else:  # Marking them is faster than sorting them.
        marked = np.zeros(size, bool)
        marked[keys] = True
        used, index = np.flatnonzero(marked), (np.cumsum(marked) - 1).take(keys, mode="wrap")
    first, others = np.divmod(used, len(rests))
    return np.column_stack([steps[first], rests[others]]), index.reshape(keys.shape)


def _distinct(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows and each row's index among them, faster than `np.unique` does."""
    order = np.lexsort(places.T)
    new = np.append(True, np.diff(places[order], axis=0).any(1))
    return places[order[new]], (np.cumsum(new) - 1)[np.argsort(order)]


@jax.jit
def _values(prior: Prior, lags: jax.Array) -> jax.Array:
    with jax.default_matmul_precision("highest"):
        return prior(lags)
