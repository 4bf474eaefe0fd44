"""The losses against dense algebra, and training a kernel on a flow whose covariance is known."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import jaxfusion as jf
from jaxfusion.gp.local.points import PROBE, SNAPSHOT, Points
from jaxfusion.kernels import GaussianSum, Kernel, Matern, Prior
from jaxfusion.methods import Kriging
from jaxfusion.methods.kriging.likelihood import Geometry, held_out_loss, likelihood_loss
from jaxfusion.methods.kriging.patches import Patch
from tests.flows import SCALES, gaussian_flow, probes_at

LENGTHS, DRIFT, RATIO = (12, 8), 0.5, 10


def test_both_losses_of_a_padded_patch_equal_dense_algebra(x64):
    random, zeros = np.random.default_rng(0), np.zeros(3, int)
    nodes, times = np.arange(3.0)[:, None], [0.2, 0.5, 0.8]
    parts = [Points.at(lag, nodes, zeros, SNAPSHOT, zeros) for lag in (0.0, 1.0)]
    parts += [Points.at(times, node + 0 * nodes, zeros, PROBE, zeros) for node in (0, 2)]
    points = Points.join(parts).padded(14)
    prior = Prior(Matern.initial([1, 2]), np.log([0.01]), np.log([[0.1], [0.3]]), np.array([0.7]))
    samples = np.pad(random.normal(size=(12, 40)), ((0, 2), (0, 0)))

    (geometry,) = Geometry.of_each([points], 1)

    @jax.jit
    def losses(moments):
        matrix = geometry.covariance(prior)
        given = matrix, moments - 1e-3 * jnp.eye(14), geometry.observed  # Less the blur.
        return likelihood_loss(*given), held_out_loss(*given, Patch(points, None).sources)

    lags = (points.places[:12, None] - points.places[:12]).reshape(-1, 2).T
    matrix = np.array(jax.jit(prior.__call__)(lags)).reshape(12, 12)
    matrix += np.diag(np.repeat([0.1, 0.3], 6) + 2e-5 + 1e-3)
    density = scipy.stats.multivariate_normal(cov=matrix).logpdf(samples[:12].T).mean() / 12
    scores = []
    for held in np.arange(12).reshape(4, 3):
        rest = np.setdiff1d(np.arange(12), held)
        gain = np.linalg.solve(matrix[np.ix_(rest, rest)], matrix[np.ix_(rest, held)]).T
        std = np.sqrt((matrix[np.ix_(held, held)] - gain @ matrix[np.ix_(rest, held)]).diagonal())
        scores.append(scipy.stats.norm.logpdf(samples[held], gain @ samples[rest], std[:, None]))
    expected = -np.array([density, np.mean(scores)]) - np.log(2 * np.pi) / 2
    np.testing.assert_allclose(losses(samples @ samples.T / 40), expected, rtol=1e-9)


@jf.pytree
class TwoScales(Kernel):
    """The true kernel, if its lengths are right."""

    log_lengths: jax.Array

    def __call__(self, lags):
        squares = jnp.square(lags * jnp.exp(-self.log_lengths)[:, None]).sum(0)
        return sum(share * jnp.exp(-squares / (2 * size**2)) for share, size in SCALES)


@pytest.fixture(scope="module")
def measured():
    truth = gaussian_flow((1201, 72), LENGTHS, DRIFT, periodic=False)
    return probes_at(truth, range(6, 72, 12), RATIO)


@pytest.mark.parametrize("kind", ["likelihood", "held_out"])
def test_training_finds_the_true_lengths(measured, kind):
    kernel, optimizer = TwoScales(jnp.log(jnp.array([0.5, 4.0]))), optax.adam(0.1, b1=0.5)
    loss = Kriging(kernel).objective(measured, homogeneous="z", kind=kind)

    @jax.jit
    def step(kernel, state, key):
        value, gradient = jax.value_and_grad(loss)(kernel, key)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(kernel, updates), state, value

    state, keys = optimizer.init(kernel), jax.random.split(jax.random.key(0), 30)
    first, again, other = (step(kernel, state, keys[k])[2] for k in (0, 0, 1))
    assert first == again != other
    for key in keys:
        kernel, state, _ = step(kernel, state, key)
    assert np.exp(kernel.log_lengths) == pytest.approx([LENGTHS[0] / RATIO, LENGTHS[1]], rel=0.15)


@pytest.mark.parametrize("own", [0.0, RATIO * DRIFT])
def test_a_kernel_that_is_not_learned_is_kept_and_drifts_once(measured, own):
    kernel = GaussianSum.initial([1, 6], drift=own)
    for prior in jf.fit(measured, Kriging(kernel, learn=False), homogeneous="z").priors:
        jax.tree.map(lambda *x: np.testing.assert_allclose(*x, rtol=1e-6), prior.kernel, kernel)
        assert prior.drift + own == pytest.approx([RATIO * DRIFT])


@jf.pytree
class Labelled(TwoScales):
    label: str


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        ("matern", "got 'matern'"),
        (Matern, "got the class Matern"),
        (Matern.initial([1, 1, 1]), "Matern fails on lags"),
        (GaussianSum.initial([1, 1], variables=2), "GaussianSum gives shape"),
        (Labelled(np.zeros(2), "mine"), r"Labelled has a str at \.label"),
        (Prior(Matern.initial([1, 1]), np.zeros(2), np.zeros((2, 2))), "Prior gives shape"),
        (Prior(Matern.initial([1, 1]), np.zeros(1), np.zeros(1)), "Prior has a log_noise"),
    ],
)
def test_a_wrong_kernel_is_named(measured, kernel, message):
    with pytest.raises(jf.InputError, match=message):
        jf.fit(measured, Kriging(kernel))
    with pytest.raises(jf.InputError, match=message):
        Kriging(kernel).objective(measured)


def test_wrong_options_are_named(measured):
    with pytest.raises(jf.InputError, match="no objective 'mse'"):
        Kriging().objective(measured, kind="mse")
    with pytest.raises(jf.InputError, match="needs a kernel"):
        jf.fit(measured, Kriging(learn=False))
    with pytest.raises(jf.InputError, match="TwoScales gives NaN"):
        jf.fit(measured, Kriging(TwoScales(np.full(2, np.nan)), learn=False))
