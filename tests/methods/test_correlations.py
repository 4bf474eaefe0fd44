"""A user's correlation, through `StructuredFusion`."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.covariances import Covariance, Kronecker
from jaxfusion.kernels import Matern
from jaxfusion.methods import StructuredFusion
from jaxfusion.methods.structured.pairs import ARM, ENDS, Pairs
from jaxfusion.methods.structured.training import learn_correlation
from jaxfusion.pipeline.fingerprint import fingerprint
from jaxfusion.pipeline.job import Job
from tests.commands import stopping_after
from tests.flows import gaussian_flow, nrmse


def lags(size):
    return abs(np.arange(size)[:, None] - np.arange(size))


@jf.pytree
class Exponential:
    log_lengths: jax.Array

    def __call__(self, shape):
        pairs = zip(shape, jnp.exp(self.log_lengths), strict=True)
        return Kronecker(*(jnp.exp(-lags(size) / length) for size, length in pairs))


@pytest.fixture(scope="module")
def truth():
    return gaussian_flow((241, 21), (4.0, 3.0), periodic=False)


@pytest.fixture(scope="module")
def measured(truth):
    return jf.subsample(truth, 4, 6)


@pytest.fixture(scope="module")
def learned(measured):
    method = StructuredFusion(Exponential(np.array([2.5, 2.0])))
    model = jf.fit(measured, method, homogeneous="z")
    return method, model, jf.fuse(measured, model)


def test_learning_mends_a_bad_start_and_beats_no_correlation(truth, measured, learned):
    method, _, result = learned
    with pytest.warns(jf.FusionWarning, match="still 0.34 beyond its reach of 12"):
        fixed = jf.fit(measured, method, homogeneous="z", learn=False)
    chex.assert_trees_all_equal(fixed.correlations["u"], method.correlation)
    for other in jf.fuse(measured, fixed), jf.fuse(measured, "diagonal", homogeneous="z"):
        assert nrmse(result, truth) < 0.99 * nrmse(other, truth)


def test_learning_finds_the_lengths_that_made_the_pairs(measured, learned):
    method, model, _ = learned
    pairs, lengths = Pairs.of(measured, "u", model, (13, 21)), np.array([2.5, 1.2])
    exact = np.exp(-np.diff(ARM[ENDS]).ravel() / lengths[:, None])
    pairs = dataclasses.replace(pairs, observed=np.broadcast_to(exact, pairs.observed.shape))
    found = learn_correlation(method.correlation, pairs)
    np.testing.assert_allclose(np.exp(found.log_lengths), lengths, rtol=0.02)


def test_it_is_the_minimum_of_its_cost_by_dense_algebra(measured, learned):
    _, model, result = learned
    terms = model.cost(measured.snapshots, measured.probes)["u"].terms
    # The first 20 instants are too far from the cut at 61 to feel it.
    a, b = (np.ravel(term.target[:61]) for term in terms)
    in_t, in_z = np.exp(model.correlations["u"].log_lengths)
    correlation = np.kron(np.exp(-lags(61) / in_t), np.exp(-lags(21) / in_z))
    roots = (np.sqrt(np.ravel(term.covariance.variances[:61]), dtype=float) for term in terms)
    time, space = (np.outer(root, root) * correlation for root in roots)
    expected = a + time @ np.linalg.solve(time + space + 1e-12 * np.eye(len(a)), b - a)
    np.testing.assert_allclose(result.mean["u"][:20], expected.reshape(61, 21)[:20], atol=2e-3)


def test_in_blocks_resumed_saved_and_loaded(measured, learned, tmp_path, monkeypatch):
    method, _, whole = learned
    out, saved = tmp_path / "out.h5", tmp_path / "model.h5"
    monkeypatch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", 16_000)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Job, "compute", stopping_after(Job.compute, 2, lambda: 1 / 0))
        jf.fuse_to_file(measured, out, method, homogeneous="z")
    with pytest.warns(jf.FusionWarning, match="resuming"):
        jf.fuse_to_file(measured, out, method, homogeneous="z", save_model=saved)
    in_blocks = jf.load(out).mean["u"]
    assert 0 < abs(in_blocks - whole.mean["u"]).max() < 2e-3
    np.testing.assert_array_equal(jf.fuse(measured, jf.load(saved)).mean["u"], in_blocks)


def test_one_whose_code_no_file_can_hold_is_refused_when_it_is_loaded_without_it(
    measured, tmp_path
):
    model = jf.fit(measured, StructuredFusion(lambda shape: Kronecker(*map(np.eye, shape))))
    jf.save(model, tmp_path / "model.h5")
    with pytest.raises(jf.InputError, match="like"):
        jf.load(tmp_path / "model.h5")


def test_a_run_is_not_resumed_with_other_leaves_or_other_code():
    def defined(source):
        names = {"__name__": "notebook", "jf": jf}
        exec(f"@jf.pytree\nclass R:\n  source: float\n  def __call__(self, shape): {source}", names)
        return names["R"]

    def scaled(size):
        return lambda shape: size * np.eye(shape[0])

    def make():
        large = np.zeros(5000)
        return [
            defined("return 1")(1.0),
            defined("return 1")(2.0),
            defined("return 2")(1.0),
            scaled(1),
            scaled(2),
            jax.tree_util.Partial(np.add, large),
            jax.tree_util.Partial(np.add, large + (np.arange(5000) == 2500)),
        ]

    first, again = ([fingerprint(StructuredFusion(R)) for R in make()] for _ in range(2))
    assert first == again and len(set(first)) == len(first)


@jf.pytree
class Stencil(Covariance):
    """It has only a product, and too many points to be checked as a matrix."""

    before: float
    after: float
    shape: tuple = jf.static()

    def multiply(self, x):
        return x + self.before * jnp.roll(x, 1, 0) + self.after * jnp.roll(x, -1, 0)


@jf.pytree
class Short(Stencil):
    def multiply(self, x):
        return x[1:]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda shape: Short(0.0, 0.0, shape), "multiplies shape"),
        (lambda shape: Kronecker(np.eye(3), np.eye(shape[1])), "shape"),
        (lambda shape: Kronecker(np.eye(shape[0]) * np.nan, np.eye(shape[1])), "NaN"),
        (lambda shape: Kronecker(-np.eye(shape[0]), np.eye(shape[1])), "not positive definite"),
        (lambda shape: None, "expected a covariance"),
        (lambda shape: Stencil(np.nan, np.nan, shape), "NaN"),
        (lambda shape: Stencil(0.52, 0.52, shape), "not positive definite"),
        (lambda shape: Stencil(0.3, 0.0, shape), "not symmetric"),
    ],
)
def test_a_bad_correlation_is_named(measured, build, cause):
    build.__name__ = "mine"
    with pytest.raises(jf.InputError, match=f"the correlation mine: .*{cause}"):
        jf.fit(measured, StructuredFusion(build, reach=60, learn=False))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"correlation": Exponential}, "Give an instance"),
        ({"correlation": Matern(np.zeros(2))}, "kernel.covariance"),
        ({"correlation": Exponential("long")}, "Exponential: it holds a str"),
        ({"correlation": Exponential(0.0), "strength": 0.2}, "strength is for"),
        ({"correlation": Exponential(0.0), "reach": 1.5}, "reach is 1.5"),
        ({"reach": 5}, "correlation of your own"),
    ],
)
def test_bad_options(measured, options, cause):
    with pytest.raises(jf.InputError, match=cause):
        jf.fit(measured, "structured", **options)
