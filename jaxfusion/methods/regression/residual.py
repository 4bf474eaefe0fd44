"""What the regression misses, as a Gaussian process that moves with the flow and decorrelates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.pytrees import Array, pytree, static
from jaxfusion.data.geometry import Clocks
from jaxfusion.gp.sampling import labelled_noise
from jaxfusion.methods.held_out import PHASES
from jaxfusion.methods.regression.carrying import Convection, TemporalCorrelation, pair_weights
from jaxfusion.methods.regression.denoising import cosine_filtered


class Neighbours(NamedTuple):
    """The two snapshots around each instant. Each array is (instant, 2).

    Attributes:
        rows: their places in the window.
        lags: the time from each to the instant.
        correlations: those of the residual at the instant with the residual at each.
        between: (instant, 1), that between the two.
        near: whether they are so near that the window is sure to hold their sensors' history.
    """

    rows: Array
    lags: Array
    correlations: Array
    between: Array
    near: Array

    @classmethod
    def of(cls, times: Clocks, correlation: TemporalCorrelation, horizon: float) -> "Neighbours":
        """Find them in a window."""
        after = np.searchsorted(times.snapshots, times.output, side="right")
        rows = after[:, None] + np.array([-1, 0])
        exists = (rows >= 0) & (rows < len(times.snapshots))
        rows = np.clip(rows, 0, len(times.snapshots) - 1)
        # One that is too far off to matter, or is not there, is put just beyond the horizon.
        far = 1.01 * horizon * np.array([1, -1])
        lags = times.output[:, None] - times.snapshots[rows]
        near = exists & (abs(lags) <= horizon)
        lags = np.where(near, lags, far)
        return cls(rows, lags, correlation(lags), correlation(np.diff(lags)), near)


class Knots(NamedTuple):
    """The two ticks of an endless clock around each instant, at which a realisation is drawn.

    Attributes:
        numbers: theirs, counted from time 0 and modulo 2³², (instant, 2).
        phases: the time from each to the instant, in ticks.
    """

    numbers: Array
    phases: Array

    @classmethod
    def of(cls, times: np.ndarray, step: float) -> "Knots":
        """Find them for times on the record's own clock."""
        before, phase = np.divmod(times / step, 1)
        sides = np.arange(2)
        numbers = before.astype(np.int64)[:, None] + sides
        return cls(numbers.astype(np.uint32), phase[:, None] - sides)


@pytree(tag="jaxfusion.regression.Novelty")
class Novelty:
    """How the error grows as a history gets further from all those of the training set.

    Attributes:
        usual: the mean squared distance (region,) to the nearest.
        exponent: that of the power law.
    """

    usual: Array
    exponent: Array

    def __call__(self, nearest: Any) -> Any:
        """The factor on the variance, for squared distances (instant, region)."""
        return (0.2 + 0.8 * nearest / self.usual) ** self.exponent


@pytree(tag="jaxfusion.regression.Residual")
class ResidualProcess:
    """The prior of the residual, in units of each variable's rms.

    Attributes:
        variance: that of the residual at a usual instant, (node, variable).
        noise: that of the snapshots' noise, as far as the estimate passes it on, (node, variable).
        flow_variance: that of the flow, (node, variable), which is all missed with no sensors.
        shares: each region's share (region, node) of each node.
        novelty: how the variance follows the instant.
        elsewhere: a factor on the variance, away from the training snapshots. It exceeds 1 if
            those are so close in time that they help to predict each other.
        convection: how the residual moves.
        correlation: its correlation along its path.
        patterns: residuals (pattern, node, variable), whose squares add up to 1 at each node.
        roughness: their correlation (axis, variable) between adjacent nodes.
        signal_share: the share (node, variable) of a snapshot's residual that is not noise.
        spectral_share: the same by wavenumber of a cosine transform, (*space, variable), or None.
        one_sided: whether one snapshot gets more weight where the flow has left the other's field.
    """

    variance: Array
    noise: Array
    flow_variance: Array
    shares: Array
    novelty: Novelty
    elsewhere: Array
    convection: Convection
    correlation: TemporalCorrelation
    patterns: Array
    roughness: Array
    signal_share: Array | float = 1.0
    spectral_share: Array | None = None
    one_sided: bool = static(default=False)

    def filtered(self, missed: jax.Array) -> jax.Array:
        """Take the noise off residuals (snapshot, node, variable), by two Wiener filters."""
        if self.spectral_share is not None:
            grid = missed.reshape(len(missed), *self.spectral_share.shape)
            missed = cosine_filtered(grid, self.spectral_share).reshape(missed.shape)
        return missed * self.signal_share

    def prior_variance(self, nearest: jax.Array, lost: jax.Array, familiar: jax.Array) -> jax.Array:
        """Return the variance (instant, node, variable) before the nearest snapshots are seen.

        Args:
            nearest: the squared distance (instant, region) to the nearest training snapshot.
            lost: the share (instant, region) of the inputs that gaps hide.
            familiar: 1 for an instant beside a training snapshot, and else 0.
        """
        factor = self.novelty(nearest) * (1 + (self.elsewhere - 1) * (1 - familiar[:, None]))
        kept, lost = ((x @ self.shares)[..., None] for x in (factor * (1 - lost), lost))
        return kept * self.variance + lost * jnp.maximum(self.flow_variance, self.variance)

    def posterior(self, missed: Any, variance: Any, around: Neighbours) -> tuple[Any, Any, Any]:
        """Condition on the snapshots around each instant, in NumPy or JAX.

        Args:
            missed: the `filtered` residual at the window's snapshots, (snapshot, node, variable).
            variance: its prior variance, (instant, node, variable).
            around: the snapshots around each instant.

        Returns:
            Its mean, its variance, and the variance of the snapshots' noise in that mean.
        """
        xp, scale = missed.__array_namespace__(), carrying_scale(self.variance)
        moved, inside = zip(
            *(
                self.convection.carry(missed / scale, around.rows[:, k], around.lags[:, k])
                for k in (0, 1)
            ),
            strict=True,
        )
        # What comes from outside the grid is uncorrelated with the instant, and with the other.
        seen = inside if self.one_sided else (1.0, 1.0)
        own = [x * around.correlations[:, k, None, None] for k, x in enumerate(seen)]
        weights = pair_weights(own, around.between[..., None] * seen[0] * seen[1])
        if not self.one_sided:
            weights = weights[0] * inside[0], weights[1] * inside[1]
        mean = weights[0] * moved[0] + weights[1] * moved[1]
        left = 1 - weights[0] * own[0] - weights[1] * own[1]
        noise = weights[0] ** 2 + weights[1] ** 2
        # The floor stands for rounding, and keeps a square root differentiable.
        return scale * mean, variance * xp.maximum(left, 1e-6), self.noise * noise

    def variance_by_phase(self, variance: np.ndarray, gap: float) -> np.ndarray:
        """Return what a prior variance (node, variable) becomes in each phase of an interval."""
        times = Clocks(np.array([0.0, gap]), np.empty(0), gap * np.arange(PHASES) / PHASES)
        around = Neighbours.of(times, self.correlation, self.correlation.horizon)
        _, left, noise = self.posterior(np.zeros((2, *variance.shape)), variance, around)
        return left + noise

    def draw(self, key: jax.Array, knots: Knots) -> jax.Array:
        """Return a field (instant, node, variable) of unit variance that moves like the residual.

        Each knot has a random mix of the patterns, which is carried to the instant.
        """
        mixes = labelled_noise(key, knots.numbers.ravel(), (len(self.patterns),))
        fields = jnp.tensordot(mixes, self.patterns, 1)
        total = jnp.zeros((), fields.dtype)
        for side, phase in enumerate(knots.phases.T):
            lags = phase * self.correlation.time
            moved, _ = self.convection.carry(fields, jnp.arange(side, len(fields), 2), lags)
            moved *= jax.lax.rsqrt(self.convection.kept_variance(self.roughness, lags))
            total += jnp.cos(jnp.pi / 2 * phase)[:, None, None] * moved
        return total


def carrying_scale(variance: Any) -> Any:
    """The residual is carried in units of its local size, which must nowhere be near 0."""
    return (variance + 0.05 * variance.mean(0)) ** 0.5
