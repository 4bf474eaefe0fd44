"""Conditioning a Gaussian process on data, and leaving some of the data out.

With data y of covariance K, and outputs of covariance C with them, the posterior mean is C K⁻¹ y,
and the posterior variance is the prior's less the diagonal of C K⁻¹ Cᵀ. A smooth kernel makes K too
ill-conditioned for float32, and a TPU has no float64, so these solves run on the host.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

_JITTERS = (0.0, 3e-5, 3e-4, 3e-3)
"""The shares of each variance to add in turn, if rounding has left K not positive definite."""


class Conditional(NamedTuple):
    """The posterior of some outputs given some data.

    Attributes:
        weights: C K⁻¹, (output, datum). The posterior mean is these times the data.
        explained: (output,), the variance that the data take off the prior's.
    """

    weights: np.ndarray
    explained: np.ndarray


def condition(covariance: np.ndarray, cross: np.ndarray) -> Conditional:
    """Condition outputs on data, given K (datum, datum) with its noise, and C (output, datum)."""
    weights = cross @ precision(covariance)
    return Conditional(weights, np.einsum("od,od->o", weights, cross))


def cholesky(covariance: np.ndarray, noise: float = 0.0) -> np.ndarray:
    """Return the lower factor of K + noise I, in float64.

    Raises:
        numpy.linalg.LinAlgError: if K is further from positive definite than rounding explains.
    """
    for jitter in _JITTERS:
        matrix = covariance.astype(np.float64).T
        matrix[np.diag_indices(len(matrix))] += noise + jitter * np.maximum(matrix.diagonal(), 1)
        lower, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if not failed:
            return lower
    raise np.linalg.LinAlgError("the covariance is not positive definite")


def precision(covariance: np.ndarray, noise: float = 0.0) -> np.ndarray:
    """Return (K + noise I)⁻¹, in float64. It raises what `cholesky` does."""
    if not covariance.size:
        return covariance.astype(np.float64)
    half, _ = scipy.linalg.lapack.dpotri(cholesky(covariance, noise), lower=True, overwrite_c=True)
    inverse = half + half.T
    inverse[np.diag_indices(len(half))] /= 2
    return inverse


@dataclasses.dataclass(frozen=True)
class Posterior:
    """A process that is conditioned on targets, with what cross-validation needs in closed form.

    The hat matrix H takes the targets to the posterior mean at their own inputs. Leaving out a set
    B of them turns its residuals r into (I − H)_BB⁻¹ r (Rasmussen and Williams 2006, 5.4.2).

    Attributes:
        weights: (kept sample, target). The posterior mean is the kernel times these.
        residuals: (sample, target), the targets less the posterior mean.
        bands: the main diagonal of I − H, and the next few.
    """

    weights: np.ndarray
    residuals: np.ndarray
    bands: list[np.ndarray]

    @classmethod
    def exact(cls, covariance: np.ndarray, noise: float, targets: np.ndarray, run: int) -> Self:
        """Condition on targets (sample, target), so that `run` successive ones can be left out."""
        inverse = precision(covariance, noise)
        weights = inverse @ targets
        return cls(weights, noise * weights, [noise * inverse.diagonal(k) for k in range(run)])

    @classmethod
    def subset_of_regressors(
        cls,
        cross: np.ndarray,
        kept: np.ndarray,
        variance: float,
        noise: float,
        targets: np.ndarray,
        run: int,
    ) -> Self:
        """Condition on all the targets, with weights for only some (Rasmussen and Williams, 8.3.1).

        Args:
            cross: the kernel (sample, kept sample).
            kept: the numbers of the kept samples.
            variance: the prior's mean variance. What the kept samples miss of it counts as noise.
            noise: the variance of the targets' noise.
            targets: (sample, target).
            run: how many successive samples may be left out together.
        """
        count, lower = len(cross), cholesky(cross[kept], 0.1 * noise)
        features = _solve(lower, cross.T.astype(np.float64))
        missed = max(0.0, variance - np.einsum("ks,ks", features, features) / count)
        inner = cholesky(features @ features.T, noise + missed)
        root = _solve(inner, features)  # H = rootᵀ root.
        projected = root @ targets
        bands = [
            (k == 0) - np.einsum("ks,ks->s", root[:, : count - k], root[:, k:]) for k in range(run)
        ]
        weights = _solve(lower, _solve(inner, projected, "T"), "T")
        return cls(weights, targets - root.T @ projected, bands)

    def left_out_residuals(self, run: int = 1) -> np.ndarray:
        """Return each sample's residual (sample, target), had the `run` around it not been seen."""
        count, places = len(self.residuals), np.arange(run)
        starts = np.clip(np.arange(count) - run // 2, 0, count - run)
        table = np.stack([np.pad(band, (0, count - len(band))) for band in self.bands])
        firsts = starts[:, None, None] + np.minimum.outer(places, places)
        blocks = table[abs(places[:, None] - places), firsts]
        rows = np.linalg.inv(blocks)[np.arange(count), np.arange(count) - starts]
        residuals = np.zeros_like(self.residuals)
        for place in places:
            residuals += rows[:, place, None] * self.residuals[starts + place]
        return residuals


def _solve(lower: np.ndarray, right: np.ndarray, trans: str = "N") -> np.ndarray:
    return scipy.linalg.solve_triangular(
        lower, right, trans, lower=True, overwrite_b=True, check_finite=False
    )
