import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfusion as jf
from jaxfusion.covariances import Diagonal, Kronecker, Scaled, Spectral
from jaxfusion.learning import descend

WAVENUMBERS = np.fft.fftfreq(16)
LAGS = abs(np.arange(6)[:, None] - np.arange(6))


def build(logs):
    variance, time, width = jnp.exp(logs)
    power = 1 / (1 + (width * WAVENUMBERS) ** 2)
    return Scaled(variance, Kronecker(jnp.exp(-LAGS / time), Spectral(power)))


def synthetic(variance, time, width, seed):
    """An autoregression in time, filtered in space, with none of the package's code."""
    noise = np.random.default_rng(seed).normal(size=(400, 6, 16))
    memory = np.exp(-1 / time)
    for t in range(1, 6):
        noise[:, t] = memory * noise[:, t - 1] + np.sqrt(1 - memory**2) * noise[:, t]
    gain = np.sqrt(variance / (1 + (width * WAVENUMBERS) ** 2))
    return np.fft.ifft(gain * np.fft.fft(noise)).real


@pytest.mark.parametrize("seed", range(3))
def test_known_parameters_are_recovered(seed):
    known = np.random.default_rng(seed).uniform([0.1, 1, 4], [30, 5, 12])
    found = jf.learn(build, np.zeros(3), synthetic(*known, seed))
    assert found.converged
    np.testing.assert_allclose(np.exp(found.params), known, rtol=0.08)


def test_learning_that_stops_short_warns():
    with pytest.warns(jf.FusionWarning, match="did not converge"):
        assert not jf.learn(build, np.zeros(3), synthetic(2, 3, 8, 0), max_steps=1).converged


def test_bad_samples_are_refused():
    for samples, message in [
        (np.zeros((4, 16, 6)), r"Scaled covariance.*shape \(6, 16\)"),
        (np.full((4, 6, 16), np.nan), "NaN or infinity in the samples"),
        ({"probes": np.zeros((4, 6, 16))}, "one covariance for each"),
    ]:
        with pytest.raises(jf.InputError, match=message):
            jf.learn(build, np.zeros(3), samples)
    with pytest.raises(jf.InputError, match="not positive definite"):
        jf.learn(Diagonal, -1.0, np.ones((4, 2)))


@pytest.mark.parametrize("optimizer", [None, optax.sgd(0.4)], ids=["lbfgs", "sgd"])
def test_descent_survives_steps_out_of_the_domain_and_compiles_once(optimizer):
    traces = []

    def loss(params, rate):
        traces.append(None)
        return jnp.where(params["x"] > 0, 1 + rate * (params["x"] - 1 / rate) ** 2, jnp.nan)

    found = descend(loss, {"x": 0.9}, 4.0, optimizer)
    assert found.converged and found.params["x"] == pytest.approx(0.25, rel=1e-3)
    assert found.loss == pytest.approx(1)

    traces.clear()
    assert descend(loss, {"x": 0.5}, 3.0, optimizer).converged
    hopeless = descend(loss, {"x": -1.0}, 3.0, optimizer)
    assert not hopeless.converged and hopeless.params["x"] == -1
    assert not traces
