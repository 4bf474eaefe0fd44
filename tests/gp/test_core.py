"""The Gaussian-process core, against SciPy, scikit-learn and dense algebra."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from jax.test_util import check_grads

from jaxfusion.gp.conditioning import Posterior, condition, precision
from jaxfusion.gp.likelihood import (
    negative_log_likelihood,
    padded_size,
    profile_negative_log_likelihood,
)
from jaxfusion.gp.sampling import labelled_noise
from jaxfusion.gp.training import train_on_batches, train_to_convergence

PLACES = np.linspace(0, 6, 12)


def kernel(log_length, log_noise, xp=np):
    squares = (PLACES[:, None] - PLACES) ** 2
    return xp.exp(-squares / (2 * xp.exp(2 * log_length))) + xp.exp(log_noise) * xp.eye(12)


COVARIANCE = kernel(0.0, -2.0)
SAMPLES = np.random.default_rng(0).multivariate_normal(np.zeros(12), COVARIANCE, 400)
MOMENTS = SAMPLES.T @ SAMPLES / len(SAMPLES)


def by_scipy(covariance, samples=SAMPLES):
    density = scipy.stats.multivariate_normal(cov=covariance).logpdf(samples).mean()
    return -density / len(covariance) - np.log(2 * np.pi) / 2


def loss(params, moments):
    return negative_log_likelihood(kernel(*params, jnp), moments)


def test_the_likelihood_is_scipys_whatever_pads_it(x64):
    observed = np.arange(12) % 3 > 0
    spoiled = np.where(observed[:, None] & observed, COVARIANCE, np.nan)
    expected = by_scipy(COVARIANCE[observed][:, observed], SAMPLES[:, observed])
    assert jax.jit(negative_log_likelihood)(spoiled, MOMENTS, observed) == pytest.approx(expected)
    best = scipy.optimize.minimize_scalar(lambda a: by_scipy(np.exp(a) * COVARIANCE)).fun
    assert jax.jit(profile_negative_log_likelihood)(7 * COVARIANCE, MOMENTS) == pytest.approx(best)


def test_its_first_and_second_derivatives_are_true(x64):
    function = jax.jit(lambda params, scale: loss(params, scale * MOMENTS))
    check_grads(function, (np.array([0.2, -1.0]), np.array(1.3)), order=2, modes=["rev"])


def test_both_trainers_find_scipys_maximum_of_the_likelihood():
    best = scipy.optimize.minimize(lambda x: by_scipy(kernel(*x)), [0.0, -2.0]).x
    start, moments = np.float32([1.5, 1.0]), MOMENTS.astype("f4")
    np.testing.assert_allclose(
        train_to_convergence(loss, start, [moments], 50, 1e-5), best, atol=5e-3
    )
    batches = itertools.cycle([moments, moments, np.nan * moments])
    np.testing.assert_allclose(train_on_batches(loss, start, batches, 150, 0.25), best, atol=0.02)


def test_padding_wastes_at_most_half_and_takes_few_sizes():
    sizes = np.arange(32, 2000)
    padded = np.array([padded_size(int(size)) for size in sizes])
    assert ((sizes <= padded) & (padded < 1.5 * sizes)).all()
    assert len(set(padded)) == 13


def test_conditioning_is_that_of_the_joint_precision():
    weights, explained = condition(COVARIANCE[1:, 1:], COVARIANCE[:1, 1:])
    joint = np.linalg.inv(COVARIANCE)
    np.testing.assert_allclose(weights[0], -joint[0, 1:] / joint[0, 0], atol=1e-10)
    assert COVARIANCE[0, 0] - explained[0] == pytest.approx(1 / joint[0, 0])
    with pytest.raises(np.linalg.LinAlgError):
        precision(COVARIANCE - np.eye(12))


@pytest.mark.parametrize("kept", [np.arange(12), np.arange(0, 12, 2)], ids=["exact", "subset"])
def test_leaving_out_in_closed_form_is_fitting_again(kept):
    prior, noise, targets = kernel(0.0, -np.inf), 0.1, SAMPLES[:2].T
    posterior, cross = Posterior.exact(prior, noise, targets, 3), prior[:, kept]
    if len(kept) < 12:
        posterior = Posterior.subset_of_regressors(cross, kept, 1.0, noise, targets, 3)
        prior = cross @ np.linalg.solve(cross[kept] + 0.1 * noise * np.eye(6), cross.T)
        noise += 1 - prior.diagonal().mean()
    noisy = prior + noise * np.eye(12)
    np.testing.assert_allclose(cross @ posterior.weights, prior @ np.linalg.solve(noisy, targets))
    for sample, without in ((4, [4]), (0, [0, 1, 2]), (7, [6, 7, 8])):
        rest = np.delete(np.arange(12), without)
        mean = prior[sample, rest] @ np.linalg.solve(noisy[rest][:, rest], targets[rest])
        found = posterior.left_out_residuals(len(without))[sample]
        np.testing.assert_allclose(found, targets[sample] - mean)


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_a_label_has_the_same_noise_in_any_window(kind):
    draw = jax.jit(lambda labels: labelled_noise(jax.random.key(1, impl=kind), labels, (2000,)))
    early, late = draw(np.uint32([3, 4, 5])), draw(np.uint32([5, 6, 7]))
    np.testing.assert_array_equal(early[2], late[0])
    np.testing.assert_allclose(np.cov(early), np.eye(3), atol=0.1)
