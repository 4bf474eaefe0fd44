"""The Gaussian likelihood of a region's patches, and its gradient in the prior.

JAX differentiates the kernel. The matrices have any size, so LAPACK factorises them on the host,
where nothing need be compiled.
"""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
import scipy.linalg

from jaxfusion.kernels import Prior
from jaxfusion.kernels.prior import NOISE_FLOOR
from jaxfusion.methods.kriging import gram
from jaxfusion.methods.kriging.hyperprior import Hyperprior
from jaxfusion.methods.kriging.patches import Patch

_BLUR = 1e-3
"""White noise added to both the data's covariance and the model's. It keeps float32 sound, and
stops the finest scales, which hardly matter to the estimate, from ruling the fit."""


class Loss:
    """The negative log-likelihood of a value, on average and but for a constant.

    For a patch of n points, of covariance K and sample covariance S, that is
    (log det K + tr K⁻¹S) / 2n (Rasmussen and Williams 2006, equations 5.8 and 5.9).

    Args:
        patches: the data.
        hyperprior: a penalty to add.

    Attributes:
        lags: (1 + axes, count), those at which it reads the kernel.
        values: roughly how many independent values the patches hold.
    """

    def __init__(self, patches: Sequence[Patch], hyperprior: Hyperprior) -> None:
        # Shifted patches overlap, so their samples are far from independent.
        weights = np.sqrt([patch.samples for patch in patches])
        self.values = weights @ [len(patch.points) for patch in patches]
        self._weights, self._patches, self._hyperprior = (
            weights / weights.sum(),
            patches,
            hyperprior,
        )
        lags, self._entries = zip(
            *(
                gram.lag_table(patch.points, patch.points, len(hyperprior.probed))
                for patch in patches
            ),
            strict=True,
        )
        self.lags = np.hstack([hyperprior.lags, *lags])
        self._edges = np.cumsum([own.shape[1] for own in (hyperprior.lags, *lags)])[:-1]

    def __call__(self, prior: Prior) -> tuple[float, np.ndarray]:
        """Return the loss and its flattened gradient. The loss is infinite for no covariance."""
        along_flow, *tables = np.split(gram.values_at(prior, self.lags), self._edges, -1)
        loss, slopes = self._hyperprior(along_flow)
        in_values = [slopes]
        noise = gram.noise_of(prior)
        in_noise = np.zeros(noise.shape)
        for patch, entries, table, weight in zip(
            self._patches, self._entries, tables, self._weights, strict=True
        ):
            readings = patch.points.sensor, patch.points.variable
            misfit, slope = _misfit(
                table.take(entries, mode="wrap"), noise[readings], patch.moments
            )
            if slope is None:
                return np.inf, np.zeros(len(gram.flattened(prior)))
            share = weight / (2 * len(entries))
            loss += share * misfit
            summed = np.bincount(entries.ravel(), slope.ravel(), table.size)
            in_values.append(share * summed.reshape(table.shape))
            np.add.at(in_noise, readings, share * slope.diagonal())
        direct = dataclasses.replace(
            jax.tree.map(np.zeros_like, prior), log_noise=in_noise * (noise - NOISE_FLOOR)
        )
        through_kernel = gram.pulled_back(prior, self.lags, np.concatenate(in_values, -1))
        return float(loss), through_kernel + gram.flattened(direct)


def _misfit(
    covariance: np.ndarray, noise: np.ndarray, moments: np.ndarray
) -> tuple[float, np.ndarray | None]:
    """log det K + tr K⁻¹S, and its gradient K⁻¹ − K⁻¹ S K⁻¹ if K is positive definite."""
    diagonal = np.diag_indices(len(covariance))
    covariance[diagonal] += noise + _BLUR
    factorise, invert = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), [covariance])
    factor, failed = factorise(covariance.T, lower=True, overwrite_a=True)
    if failed or not np.isfinite(factor.diagonal()).all():
        return np.inf, None
    whiten = invert(factor, lower=True)[0]
    multiply = scipy.linalg.get_blas_funcs("trmm", [whiten])
    whitened = np.array(moments.T, whiten.dtype)
    whitened[diagonal] += _BLUR
    for side in (0, 1):  # With K = L Lᵀ, this gives L⁻¹ S L⁻ᵀ.
        whitened = multiply(1, whiten, whitened, side, lower=True, trans_a=side, overwrite_b=True)
    value = 2 * np.log(factor.diagonal(), dtype=float).sum() + whitened.trace(dtype=float)
    whitened[diagonal] -= 1
    for side, sign in ((0, -1), (1, 1)):
        whitened = multiply(sign, whiten, whitened, side, True, 1 - side, overwrite_b=True)
    return value, whitened.T
