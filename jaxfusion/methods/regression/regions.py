"""One Gaussian process for each region of the field, learned and conditioned on the snapshots."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import numpy as np

from jaxfusion._support.progress import tracked
from jaxfusion.gp.conditioning import Posterior
from jaxfusion.methods.regression.process import (
    NEIGHBOURS,
    HistoryKernel,
    Processes,
    squared_distance,
)
from jaxfusion.methods.regression.relevance import Hyperparameters
from jaxfusion.statistics.subsets import spread

MOST_INDUCING = 1500
"""With more snapshots than this, the posterior is the subset-of-regressors approximation."""
_MOST_WATCHED = 32
_FIRST_UPDATES, _REGION_UPDATES = 50, 30
_SNAPSHOTS_A_REGION = 24


@dataclasses.dataclass(frozen=True)
class Trained:
    """The processes, and what cross-validation says of them.

    Attributes:
        processes: the posterior.
        influence: what each of its snapshots adds at its own instant, (inducing snapshot, mode).
        left_out: the coefficients (snapshot, mode) at each snapshot, had it not been seen.
            Aliased snapshots are left out together with those around them.
        run_left_out: likewise, had the snapshots around it not been seen in any case.
        nearest: the squared distance (snapshot, region) to the nearest other histories.
        errors: the squared error (snapshot, region) of `left_out`.
        watched: a few of the snapshots.
        own: what each of those adds at its own instant, (watched, mode).
        echoes: weights (region, inducing snapshot, watched) that give the share of each of those
            in the posterior mean.
    """

    processes: Processes
    influence: np.ndarray
    left_out: np.ndarray
    run_left_out: np.ndarray
    nearest: np.ndarray
    errors: np.ndarray
    watched: np.ndarray
    own: np.ndarray
    echoes: np.ndarray


def region_shares(shape: Sequence[int], homogeneous: Sequence[int], snapshots: int) -> np.ndarray:
    """Return up to eight overlapping regions, as shares (region, node) that add up to 1.

    Each cut halves the longest side, and it takes twice the snapshots to afford another.
    """
    counts = np.ones(len(shape), int)
    for _ in range(int(np.clip(np.log2(snapshots / _SNAPSHOTS_A_REGION), 0, 3))):
        sides = np.array(shape) / counts
        sides[list(homogeneous)] = 0
        counts[np.argmax(sides)] *= 2 if sides.max() >= 8 else 1
    hats = []
    for size, count in zip(shape, counts, strict=True):
        place = (np.arange(size) + 0.5) * count / size - 0.5
        hats.append([np.interp(place, np.arange(count), peak) for peak in np.eye(count)])
    return functools.reduce(np.kron, map(np.array, hats)).astype(np.float32)


def run_length(snapshots: int) -> int:
    """Return how many successive snapshots to leave out, so that no neighbour helps an estimate."""
    return 1 + 2 * min(snapshots // 4, max(2, snapshots // 24), 8)


def train(
    inputs: np.ndarray,
    initial: Hyperparameters,
    coefficients: np.ndarray,
    modes: np.ndarray,
    shares: np.ndarray,
    training: np.ndarray,
    aliased: bool,
) -> Trained:
    """Learn a kernel for the whole field, refine it for each region, and condition on all.

    Args:
        inputs: (snapshot, input).
        initial: where learning starts.
        coefficients: (snapshot, mode).
        modes: (mode, node × variable).
        shares: (region, node).
        training: the snapshots that the kernels may be learned on.
        aliased: whether they may resemble each other, and not the flow between them.
    """
    count, rank = coefficients.shape
    inducing, examples = spread(count, MOST_INDUCING), inputs[training]
    watched = inducing[spread(len(inducing), _MOST_WATCHED)]
    markers = (np.arange(count)[:, None] == watched).astype(np.float32)
    power, run = np.square(examples).mean(0), run_length(count)
    overall = initial.learned(examples, coefficients[training], _FIRST_UPDATES)

    kernels, weights, nearest, metrics = [], [], [], []
    means = np.zeros((3, count, rank), np.float32)
    for share in tracked(shares, len(shares), "learning the regression"):
        share = np.repeat(share, modes.shape[1] // len(share))
        local = modes[:, share > 0] * np.sqrt(share[share > 0])
        # These add up to the identity, and so the parts to a whole.
        metrics.append(local @ local.T)
        energies, axes = np.linalg.eigh(metrics[-1])
        targets = coefficients[training] @ (axes * np.sqrt(np.maximum(energies, 0)))
        kernel, noise = overall.learned(examples, targets, _REGION_UPDATES).kernel(power)
        part = coefficients @ metrics[-1]
        posterior, distances = _conditioned(
            kernel, noise, inputs, np.c_[part, markers], inducing, run
        )
        residuals = posterior.residuals, *map(posterior.left_out_residuals, (1, run))
        means += part - np.stack([x[:, :rank] for x in residuals])
        kernels.append(kernel)
        weights.append(posterior.weights.astype(np.float32))
        nearest.append(distances)

    # The kernels suit the leading modes, so those that they predict less well are damped. With few
    # snapshots for each mode, the weak modes are peculiar to them, so all are damped alike.
    tested = means[2 if aliased else 1]
    axis = 0 if count >= 3 * rank else None
    slopes = (tested * coefficients).sum(axis) / (np.square(tested).sum(axis) + 1e-30)
    damping = np.clip(slopes, 0, 1)
    (fitted, alone, run_left_out), left_out = means * damping, tested * damping
    missed, stacked = coefficients - left_out, np.stack(weights)
    stacked_kernels = jax.tree.map(lambda *leaves: np.stack(leaves), *kernels)
    return Trained(
        Processes(inputs[inducing], stacked_kernels, stacked[..., :rank] * damping, NEIGHBOURS),
        (fitted - alone)[inducing],
        left_out,
        run_left_out,
        np.stack(nearest, 1),
        np.stack([((missed @ metric) * missed).sum(1) for metric in metrics], 1),
        watched,
        (fitted - alone)[watched],
        stacked[..., rank:],
    )


def _conditioned(
    kernel: HistoryKernel,
    noise: float,
    inputs: np.ndarray,
    targets: np.ndarray,
    inducing: np.ndarray,
    run: int,
) -> tuple[Posterior, np.ndarray]:
    """Return the posterior, and each snapshot's squared distance to the nearest not next to it."""
    covariance, squares = kernel(inputs, inputs[inducing])
    squares[abs(np.arange(len(inputs))[:, None] - inducing) <= 1] = np.inf
    if len(inducing) == len(inputs):
        return Posterior.exact(covariance, noise, targets, run), squared_distance(squares)
    variance = 2 + kernel.linear * (inputs**2 @ kernel.relevance).mean()
    posterior = Posterior.subset_of_regressors(covariance, inducing, variance, noise, targets, run)
    return posterior, squared_distance(squares)
