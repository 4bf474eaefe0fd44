"""The Gaussian processes' algebra, against scikit-learn and dense formulas."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.stats
from scipy.interpolate import CubicSpline
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, DotProduct, RationalQuadratic

import jaxfusion as jf
from jaxfusion.gp.conditioning import Posterior
from jaxfusion.methods.histories import Channels
from jaxfusion.methods.regression.carrying import Convection, TemporalCorrelation
from jaxfusion.methods.regression.history import History
from jaxfusion.methods.regression.process import HistoryKernel, Processes
from jaxfusion.methods.regression.relevance import Hyperparameters, Sizes
from jaxfusion.operators import delay_embedding

RANDOM = np.random.default_rng(0)
INPUTS = RANDOM.normal(size=(40, 3))
TARGETS = np.c_[np.sin(2 * INPUTS[:, 0]), INPUTS[:, 0] * INPUTS[:, 1]]
KERNEL, NOISE = HistoryKernel(np.array([0.5, 0.2, 0.05]), np.array(0.3)), 0.02


def scikit_learn(inputs):
    kernel = ConstantKernel(1.0) + KERNEL.linear.item() * DotProduct(0.0)
    kernel += RationalQuadratic(length_scale=0.5**0.5, alpha=1.0)
    process = GaussianProcessRegressor(kernel, alpha=NOISE, optimizer=None)
    scale = np.sqrt(KERNEL.relevance)
    with np.errstate(divide="ignore"):
        return process.fit(INPUTS * scale, TARGETS).predict(inputs * scale)


def test_the_posterior_mean_is_scikit_learns():
    weights = Posterior.exact(KERNEL(INPUTS, INPUTS)[0], NOISE, TARGETS, 1).weights
    processes = Processes(INPUTS, jax.tree.map(lambda x: x[None], KERNEL), weights[None])
    new = np.random.default_rng(1).normal(size=(7, 3))
    mean, nearest = jax.jit(Processes.__call__)(processes, new, np.ones((7, 1)))
    np.testing.assert_allclose(mean, scikit_learn(new), atol=1e-4)
    squares = np.square(new[:, None] - INPUTS) @ KERNEL.relevance
    np.testing.assert_allclose(
        nearest.apart_from(-np.ones((7, 2)))[:, 0], squares.min(1), atol=1e-5
    )
    third = nearest.apart_from(squares.argsort(1)[:, :2])
    np.testing.assert_allclose(third[:, 0], np.sort(squares)[:, 2], atol=1e-5)
    _, nearest = dataclasses.replace(processes, neighbours=3)(new, np.ones((7, 1)))
    smooth = nearest.apart_from(squares.argsort(1)[:, :2])[:, 0]
    np.testing.assert_allclose(smooth, scipy.stats.hmean(np.sort(squares)[:, 2:5], 1), atol=1e-5)


def test_learning_finds_the_delay_and_the_channel_that_matter():
    inputs = np.random.default_rng(2).normal(size=(150, 5, 3))
    targets, rows = np.sin(inputs[:, 3, 1:2]), inputs.reshape(150, -1)
    initial = Hyperparameters.initial([(5, 3)], Sizes.of(150, [(5, 3)]))
    kernel, _ = initial.learned(rows, targets, 50).kernel(np.ones(15))
    second, first = np.argsort(kernel.relevance)[-2:]
    assert np.unravel_index(first, (5, 3)) == (3, 1)
    assert kernel.relevance[first] > 10 * kernel.relevance[second]


def test_what_a_history_lacks_is_the_gaussian_conditional():
    random = np.random.default_rng(3)
    factors, remainder = random.normal(size=(2, 3, 2)), random.uniform(0.1, 1, (3, 2))
    history = History(Channels(np.zeros(2), np.ones(2), np.eye(2)), factors, remainder, "", 1.0, -1)
    samples = random.normal(size=(5, 2))
    samples[1, 0] = samples[3, 1] = np.nan
    embed = delay_embedding((5, 2), np.arange(5.0), [2.0], history.delays)
    mean, variance = jax.jit(History.__call__)(history, *history.channels.histories(samples, embed))

    values, flat = samples[1:4].ravel(), factors.reshape(2, -1)
    lost, covariance = np.isnan(values), flat.T @ flat + np.diag(remainder.ravel())
    gain = np.linalg.solve(covariance[~lost][:, ~lost], covariance[~lost][:, lost]).T
    np.testing.assert_allclose(mean[0, lost], gain @ values[~lost], atol=1e-5)
    np.testing.assert_allclose(mean[0, ~lost], values[~lost], atol=1e-5)
    left = covariance[lost][:, lost] - gain @ covariance[~lost][:, lost]
    np.testing.assert_allclose(variance[0, lost], np.diag(left), atol=1e-5)


def test_the_weights_of_two_snapshots_solve_the_normal_equations():
    correlation, lags = TemporalCorrelation(2.0, 0.3), np.array([0.7, -2.3])
    expected = np.linalg.solve(correlation(lags[:, None] - lags), correlation(lags))
    np.testing.assert_allclose(correlation.weights(lags[None])[0], expected)


def test_convection_is_learned_from_a_pattern_and_carries_it():
    axes = [jf.Axis("y", np.arange(20.0)), jf.Axis("z", np.arange(24.0), period=24.0)]
    y, z = np.indices((20, 24)).reshape(2, -1, 1)
    phases = np.random.default_rng(4).uniform(0, 7, (2, 16, 1, 1))

    def pattern(t):
        return np.sin((y - 0.4 * t) / 4 + phases[0]) + np.sin((z + t) * np.pi / 12 + phases[1])

    convection = Convection.between(pattern(0), pattern(0.5), 0.5, axes)
    np.testing.assert_allclose(convection.velocity.mean(1), [0.4, -1], rtol=0.05)
    moved, inside = convection.carry(pattern(0), np.arange(16), np.full(16, 6.0))
    assert abs(moved - pattern(6))[inside == 1].max() < 0.15
    assert not inside[:, :24].any()


@pytest.mark.parametrize("average", [0.0, 0.5])
def test_the_embedding_reads_between_samples_and_nothing_in_a_pause(average):
    times = 0.1 * np.r_[:60, 90:150]
    values, instants, delays = np.sin(times)[:, None], np.array([2.03, 5.5, 11.777]), [-1.0, 2.0]
    embed = delay_embedding(values.shape, times, instants, delays, average)
    offsets = 0.1 * np.arange(-2, 3) if average else np.zeros(1)
    expected = CubicSpline(times, values)(np.add.outer(instants, delays)[..., None] + offsets)
    expected = expected.mean(2)
    expected[1, 1] = 0
    np.testing.assert_allclose(embed(values), expected, atol=1e-4)
    np.testing.assert_allclose(embed.on_host(values), expected, atol=1e-4)
    other = np.random.default_rng(5).normal(size=expected.shape).astype(np.float32)
    assert np.vdot(embed.T(other), values) == pytest.approx(np.vdot(other, expected), abs=1e-3)
