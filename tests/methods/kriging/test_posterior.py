"""The mean, the cost and the draws of a small model, against its dense Gaussian process."""

import copy
import dataclasses

import jax
import numpy as np
import optax
import pytest

import jaxfusion as jf
from jaxfusion.kernels import GaussianSum, Prior
from jaxfusion.methods.kriging import Kriging
from tests.flows import gaussian_flow

SHAPE, RATIO, PROBE = (2, 7, 5), 2, 2
MIDDLE = slice(2, 4)
"""The interval whose neighbourhood holds all the snapshots and the probe's whole record."""


@pytest.fixture(scope="module")
def truth():
    u, v = (gaussian_flow(SHAPE[1:], (3, 2), seed=seed, periodic=False) for seed in (0, 1))
    return jf.Field({"u": u.values["u"], "v": v.values["u"]}, u.times, u.axes)


@pytest.fixture(scope="module")
def measured(truth):
    """Snapshots of u and v, and one probe of u."""
    return jf.Measurements(
        {name: values[::RATIO] for name, values in truth.values.items()},
        truth.times[::RATIO],
        truth.axes,
        {"u": truth.values["u"][:, [PROBE]]},
        truth.times,
        {"z": truth.axes[0].coordinates[[PROBE]]},
    )


@pytest.fixture(scope="module")
def model(measured):
    """Its prior drifts, couples u with v, and has noisy sensors."""
    fitted = jf.fit(measured, Kriging(GaussianSum.initial([1, 1], variables=2), learn=False))
    kernel = GaussianSum.initial([0.25, 0.6], variables=2)
    kernel = dataclasses.replace(kernel, mix=kernel.mix + 0.3)
    prior = Prior(kernel, np.log([0.01, 0.02]), np.log([[0.05, 0.1], [0.2, 0.2]]), np.array([1.0]))
    return dataclasses.replace(fitted, priors=(prior,)).prepare()


def dense_posterior(model, truth, snapshots=(0, 2, 4, 6), instants=range(7)):
    """The mean (variable, time, node) and the covariance, given the readings at some instants."""
    (prior,), size = model.priors, np.prod(SHAPE[1:])
    points = np.indices(SHAPE[1:]).reshape(2, -1) / np.array([[RATIO], [1]])
    blocks = np.array(
        jax.jit(Prior.__call__)(prior, (points[:, :, None] - points[:, None]).reshape(2, -1)), float
    )
    matrix = blocks.reshape(2, 2, size, size).swapaxes(1, 2).reshape(2 * size, -1)
    mean, rms = (x[:, None] for x in (model.snapshot_scaling.mean, model.snapshot_scaling.rms))
    scaled = ((np.stack(list(truth.values.values())) - mean) / rms).ravel()

    numbers, noise = np.arange(2 * size).reshape(SHAPE), np.array(prior.noise)
    groups = [*(numbers[k, list(snapshots)].ravel() for k in (0, 1)), numbers[0, instants, PROBE]]
    read = np.concatenate(groups)
    noises = np.repeat([*noise[0], noise[1, 0]], [len(group) for group in groups])
    gain = np.linalg.solve(matrix[np.ix_(read, read)] + np.diag(noises), matrix[read]).T
    everywhere = np.broadcast_to(rms, SHAPE).ravel()
    covariance = (matrix - gain @ matrix[read]) * np.outer(everywhere, everywhere)
    return mean + rms * (gain @ scaled[read]).reshape(SHAPE), covariance


def stacked(arrays):
    return np.stack([arrays["u"], arrays["v"]], -3)


def test_the_mean_and_the_error_bar(model, measured, truth):
    result = model(measured.snapshots, measured.probes)
    mean, covariance = dense_posterior(model, truth, instants=range(1, 6))
    std = np.sqrt(covariance.diagonal()).reshape(SHAPE)
    np.testing.assert_allclose(stacked(result.mean)[:, MIDDLE], mean[:, MIDDLE], atol=1e-4)
    np.testing.assert_allclose(stacked(result.std)[:, MIDDLE], std[:, MIDDLE], atol=1e-4)
    np.testing.assert_allclose(stacked(model.std_by_phase()), std[:, MIDDLE], atol=1e-4)


def test_a_snapshot_that_is_held_out(model, measured, truth):
    method = Kriging(model.priors[0], learn=False)
    _, held = method.fit_held_out(measured, model.setup, np.array([1, 2]))
    found, spread = stacked(held.mean), stacked(held.std)
    noise = np.array(model.priors[0].noise[0])[:, None] * model.snapshot_scaling.rms**2
    for number, instant in enumerate((2, 4)):
        others, near = {0, 2, 4, 6} - {instant}, range(instant - 2, instant + 3)
        mean, covariance = dense_posterior(model, truth, sorted(others), near)
        variance = covariance.diagonal().reshape(SHAPE)[:, instant] + noise
        np.testing.assert_allclose(found[:, number], mean[:, instant], atol=1e-4)
        np.testing.assert_allclose(spread[:, number], np.sqrt(variance), atol=1e-4)


def test_the_optax_minimum_of_the_cost(model, measured, truth, x64):
    costs = model.cost(measured.snapshots, measured.probes)
    assert [term.name for term in costs["u"].terms] == ["prior", "snapshots", "probes"]
    solution = jf.minimize(costs["u"], optax.lbfgs())
    np.testing.assert_allclose(solution.value, dense_posterior(model, truth)[0][0], atol=1e-5)


def test_the_gradient_in_the_prior_equals_finite_differences(model, measured, truth, x64):
    def error(priors):
        costs = dataclasses.replace(model, priors=priors).cost(measured.snapshots, measured.probes)
        return ((jf.conjugate_gradients(costs["v"]).value - truth.values["v"]) ** 2).sum()

    def dense_error(step):
        priors = jax.tree.map(lambda x, d: x + step * d, model.priors, direction)
        mean = dense_posterior(dataclasses.replace(model, priors=priors), truth)[0]
        return ((mean[1] - truth.values["v"]) ** 2).sum()

    random = np.random.default_rng(0)
    direction = jax.tree.map(lambda x: random.normal(size=x.shape), model.priors)
    slope = optax.tree.vdot(jax.jit(jax.grad(error))(model.priors), direction)
    assert slope == pytest.approx((dense_error(1e-5) - dense_error(-1e-5)) / 2e-5, rel=1e-4)


@pytest.mark.parametrize("prepared", [True, False])
def test_no_call_gives_a_false_zero_gradient(model, measured, prepared):
    def total(priors):
        other = dataclasses.replace(model if prepared else model.learned(), priors=priors)
        return other(measured.snapshots, measured.probes).mean["u"].sum()

    for function in (total, jax.jit(total)):
        with pytest.raises(jf.InputError, match=r"model\.cost"):
            jax.grad(function)(model.priors)


def test_new_priors_are_solved_for_or_refused_under_jit(model, measured, truth):
    (prior,) = model.priors
    other = dataclasses.replace(model, priors=(dataclasses.replace(prior, drift=-prior.drift),))
    call = jax.jit(lambda model: model(measured.snapshots, measured.probes).mean)
    swap = jax.jit(lambda model, priors: call(dataclasses.replace(model, priors=priors)))
    for stale in (lambda: call(other), lambda: swap(model, other.priors)):
        with pytest.raises(jf.InputError, match=r"model\.prepare"):
            stale()
    edited = jax.tree.map(lambda leaf: -leaf if leaf is prior.drift else leaf, model)
    assert np.isnan(stacked(call(edited))).all()
    expected = dense_posterior(other, truth, instants=range(1, 6))[0]
    found = stacked(call(other.prepare()))
    np.testing.assert_allclose(found[:, MIDDLE], expected[:, MIDDLE], atol=1e-4)


def test_the_gradient_in_the_scalings_and_weights_equals_finite_differences(model, measured, x64):
    # JAX remembers the precision in which it last saw a constant, so the other tests' are copied.
    random, model = np.random.default_rng(0), copy.deepcopy(model.learned()).prepare()
    data = jax.tree.map(np.float64, (measured.snapshots, measured.probes))
    leaves, tree = jax.tree.flatten((model.snapshot_scaling, model.probe_scaling, model.tables))
    real = [number for number, leaf in enumerate(leaves) if leaf.dtype.kind == "f" and leaf.size]
    steps = {number: random.normal(size=leaves[number].shape) for number in real}

    def total(sizes):
        moved = {n: leaves[n] + sizes[k] * steps[n] for k, n in enumerate(real)}
        parts = tree.unflatten([moved.get(number, leaf) for number, leaf in enumerate(leaves)])
        names = "snapshot_scaling", "probe_scaling", "tables"
        result = dataclasses.replace(model, **dict(zip(names, parts, strict=True)))(*data)
        return sum((x**2).sum() for x in jax.tree.leaves(result))

    both = jax.jit(jax.value_and_grad(total))
    differences = [(both(step)[0] - both(-step)[0]) / 2e-6 for step in 1e-6 * np.eye(len(real))]
    assert np.all(differences)
    np.testing.assert_allclose(both(np.zeros(len(real)))[1], differences, rtol=1e-5)


def test_many_draws_have_the_posteriors_mean_and_covariance(model, measured, truth):
    count = 2000
    draws = jax.vmap(lambda key: model.sample(key, measured.snapshots, measured.probes).mean)(
        jax.random.split(jax.random.key(0), count)
    )
    draws = stacked(draws).reshape(count, -1)
    mean, covariance = dense_posterior(model, truth)
    std = np.sqrt(covariance.diagonal())
    # Each of these is in units of its sampling error.
    off_mean = (draws.mean(0) - mean.ravel()) / std * np.sqrt(count)
    scatter = np.sqrt((np.outer(std, std) ** 2 + covariance**2) / count)
    off_covariance = (np.cov(draws.T) - covariance) / scatter
    assert abs(off_mean.reshape(SHAPE)[:, MIDDLE]).max() < 4
    assert abs(off_covariance).max() < 4.5
    assert np.square(off_covariance).mean() < 1.25
