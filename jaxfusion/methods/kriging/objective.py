"""A loss for training a kernel by stochastic gradients, at any size of record."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import HIGHEST
from jaxfusion.gp.sampling import portable_key
from jaxfusion.kernels import Kernel, Prior
from jaxfusion.kernels.base import check_kernel
from jaxfusion.methods.kriging.likelihood import Geometry, held_out_loss, likelihood_loss
from jaxfusion.methods.kriging.patches import region_patches
from jaxfusion.methods.kriging.regions import Region
from jaxfusion.methods.kriging.training_set import TrainingSet

KINDS = "likelihood", "held_out"

_MOST_PATCHES, _KEPT_SAMPLES = 24, 512
"""The pool that batches are drawn from. Its size does not grow with the record's."""
_BATCH_PATCHES, _BATCH_SAMPLES = 2, 256


def stochastic_objective(
    training: TrainingSet, regions: list[Region], starts: list[Prior], kind: str
) -> Callable[[Kernel, jax.Array], jax.Array]:
    """Return a pure function of a kernel and a key. `starts` have each region's drift and noise."""
    random, variables = np.random.default_rng(0), len(training.layout.seen)
    pool = [
        (patch, dataclasses.replace(start, kernel=None))  # type: ignore[arg-type]
        for region, start in zip(regions, starts, strict=True)
        for patch in region_patches(training, region.mask, region.drift.velocity)
    ]
    kept = np.sort(random.permutation(len(pool))[:_MOST_PATCHES])
    patches, priors = zip(*(pool[number] for number in kept), strict=True)
    axes, size = regions[0].mask.ndim, min(_BATCH_PATCHES, len(patches))
    geometries = Geometry.of_each([patch.points for patch in patches], variables)
    samples = [
        np.resize(random.permutation(patch.samples(training).T), (_KEPT_SAMPLES, len(patch.points)))
        for patch in patches
    ]
    entries = zip(priors, geometries, samples, [patch.sources for patch in patches], strict=True)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *entries)

    def objective(kernel: Kernel, key: jax.Array) -> jax.Array:
        check_kernel(kernel, axes, variables)
        first, second = jax.random.split(portable_key(key))
        numbers = jax.random.choice(first, len(patches), (size,), replace=False)
        rows = jax.random.choice(second, _KEPT_SAMPLES, (_BATCH_SAMPLES,), replace=False)

        def of_patch(number: jax.Array) -> jax.Array:
            rest, geometry, values, sources = jax.tree.map(
                lambda x: jnp.asarray(x)[number], stacked
            )
            prior = (
                kernel if isinstance(kernel, Prior) else dataclasses.replace(rest, kernel=kernel)
            )
            moments = jnp.matmul(values[rows].T, values[rows], precision=HIGHEST) / len(rows)
            covariance = geometry.covariance(prior)
            if kind == "likelihood":
                return likelihood_loss(covariance, moments, geometry.observed)
            return held_out_loss(covariance, moments, geometry.observed, sources)

        with jax.default_matmul_precision("highest"):
            return jax.lax.map(of_patch, numbers).mean()

    return objective
