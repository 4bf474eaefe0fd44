"""The causal regression, and its stream."""

import dataclasses

import chex
import jax
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.methods import Regression
from tests import pages
from tests.methods.regression.test_regression import TICKS, experiment, flow, rake, rms

LENGTH = 240


@pytest.fixture(scope="module")
def model():
    """The rake is upstream, so its past tells of the whole field."""
    return jf.fit(experiment(x=-1.0), Regression(causal=True))


@pytest.fixture(scope="module")
def run(model):
    stream = model.stream()

    def step(state, sample):
        return stream.step(state, {"u": sample})

    return jax.jit(lambda samples: jax.lax.scan(step, stream.init(), samples)[1])


@pytest.fixture
def samples():
    return rake(TICKS[:LENGTH], -1.0, seed=1)


def test_the_stream_equals_fuse_and_so_that_reads_only_the_past(model, run, samples):
    samples[100:103, 0] = np.nan
    record = dataclasses.replace(
        experiment(x=-1.0), probes={"u": samples}, probe_times=TICKS[:LENGTH]
    )
    alone = jf.Measurements(
        probes=record.probes, probe_times=record.probe_times, positions=record.positions
    )
    fused, streamed = jf.fuse(alone, model, clean=False), run(samples)
    chex.assert_trees_all_close((fused.mean, fused.std), tuple(streamed), atol=2e-3)


def test_it_finds_the_flow_and_is_honest_from_its_first_sample(run, samples):
    mean, std = (x["u"] for x in run(samples))
    error = mean - flow(TICKS[:LENGTH], seed=1)
    assert rms(error[60:, ::2]) < 0.1
    assert min(np.mean(abs(error[part]) < 1.96 * std[part]) for part in np.s_[:20, 60:]) > 0.85


def test_a_nan_widens_the_error_bar_and_is_forgotten(run, samples):
    sound = run(samples)
    samples[80:95] = np.nan
    found = run(samples)
    assert np.isfinite(found.mean["u"]).all()
    assert rms(found.std["u"][94, ::2]) > 3 * rms(sound.std["u"][94, ::2])
    np.testing.assert_allclose(found.mean["u"][-10:], sound.mean["u"][-10:], atol=1e-5)


def test_an_exported_step_serialises(model, run, samples):
    stream = model.stream()
    arguments = stream.init(), {"u": samples[0]}, {}
    exported = jax.export.export(jax.jit(stream.step))(*arguments)
    _, estimate = jax.export.deserialize(exported.serialize()).call(*arguments)
    np.testing.assert_allclose(estimate.mean["u"], run(samples).mean["u"][0], atol=1e-4)


def test_bad_use_is_refused(model):
    stream = model.stream()
    with pytest.raises(jf.InputError, match=r"probes of 'u'.*shape \(2,\)"):
        stream.step(stream.init(), {"u": np.zeros(3)})
    with pytest.raises(jf.InputError, match="causal=True"):
        jf.fit(experiment(), "time").stream()
    with pytest.raises(jf.InputError, match="True or False"):
        jf.fit(experiment(), "regression", causal="yes")


def test_the_tutorial():
    page = pages.run("reusing.md")
    error, std = page["mean"] - page["true"], page["std"]
    assert rms(error[150:]) < 0.75 * page["true"].std(0).mean()
    assert np.mean(abs(error) < 1.96 * std) > 0.9
    assert rms(std[0]) > 1.3 * rms(std[150:])
