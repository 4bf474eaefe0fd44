import dataclasses

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.ndimage

import jaxfusion as jf
from jaxfusion.data.geometry import Clocks
from jaxfusion.methods.structured.clock import solve_step, solve_times
from jaxfusion.methods.structured.lengths import microscales
from jaxfusion.methods.structured.separable import LONGEST, Separable, gaussian_taps


def random_flow(shape, widths, seed=0):
    noise = np.random.default_rng(seed).normal(size=shape)
    flow = scipy.ndimage.gaussian_filter(noise, widths, mode="wrap")
    return (flow / flow.std()).astype("f4")


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected - expected.mean())


@pytest.fixture(scope="module")
def channel():
    """The outer part of the sample, with its measurements, the model and its result."""
    flow = jf.load(jf.sample_path())
    y, z = flow.axes
    axes = jf.Axis("y", y.coordinates[40:61]), z
    truth = jf.Field({"u": flow.values["u"][:205, 40:61]}, flow.times[:205], axes)
    measured = jf.subsample(truth, 5, 10)
    model = jf.fit(measured, "structured", homogeneous="z")
    return truth.values["u"], measured, model, jf.fuse(measured, model).mean["u"]


def test_it_beats_the_diagonal_method_and_returns_the_measurements(channel):
    truth, measured, _, fused = channel
    diagonal = jf.fuse(measured, "diagonal", homogeneous="z").mean["u"]
    assert distance(fused, truth) < 0.99 * distance(diagonal, truth)
    np.testing.assert_allclose(fused[::10], truth[::10], atol=1e-6)
    np.testing.assert_allclose(fused[:, ::5, ::5], truth[:, ::5, ::5], atol=1e-6)


def test_blocks_equal_the_whole_record(channel, monkeypatch):
    _, measured, model, fused = channel
    monkeypatch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", 2 * fused[:37].nbytes)
    in_blocks = jf.fuse(measured, model).mean["u"]
    assert 0 < abs(in_blocks - fused).max() < 5e-3 * fused.std(0).mean()


def test_a_saved_model_gives_the_same_result(channel, tmp_path):
    _, measured, model, fused = channel
    jf.save(model, tmp_path / "model.h5")
    assert (jf.fuse(measured, jf.load(tmp_path / "model.h5")).mean["u"] == fused).all()


def test_sensors_that_disagree_are_not_magnified(channel):
    _, measured, model, fused = channel
    error = 0.1 * fused.std(0).mean()
    biased = dataclasses.replace(measured, probes={"u": measured.probes["u"] + error})
    assert abs(jf.fuse(biased, model).mean["u"] - fused).max() < 3 * error


def test_it_is_the_papers_formula_and_is_differentiable(x64):
    truth = random_flow((37, 18), 1.5).astype("f8")
    field = jf.Field({"u": truth}, np.arange(37), [jf.Axis("z", np.arange(18), period=18)])
    measured = jf.subsample(field, 6, 6)
    model = jf.fit(measured, "structured", homogeneous="z")
    a, b = (jf.fuse(measured, m, homogeneous="z").mean["u"].ravel() for m in ("time", "space"))

    in_time, in_z = model.correlations["u"]
    assert len(in_time) and len(in_z)
    correlation = np.kron(
        scipy.linalg.toeplitz(np.r_[1, in_time, np.zeros(36 - len(in_time))]),
        scipy.linalg.circulant(np.r_[1, in_z, np.zeros(17 - 2 * len(in_z)), in_z[::-1]]),
    )
    phases = model.plan(model.setup.clocks.whole).phases
    roots = (np.broadcast_to(v, truth.shape) ** 0.5 for v in model._variances("u", phases, "f8"))
    time, space = (np.outer(root, root) * correlation for root in roots)
    gain = time @ np.linalg.pinv(time + space, 1e-12)

    def fused(snapshots):
        return model({"u": snapshots}, measured.probes).mean["u"]

    # The estimate is affine, so its derivative along the snapshots is a difference of two.
    snapshots = measured.snapshots["u"]
    found, slope = jax.jit(lambda x: jax.jvp(fused, (x,), (x,)))(snapshots)
    assert distance(np.ravel(found), a + gain @ (b - a)) < 1e-5
    between = np.arange(37) % 6 > 0
    assert distance(np.asarray(slope)[between], (a - gain @ a).reshape(37, 18)[between]) < 1e-5


@pytest.mark.parametrize("method", ["diagonal", "structured"])
def test_a_model_is_the_optax_minimum_of_its_own_cost(method, x64):
    truth = random_flow((19, 7, 12), 1.2).astype("f8")
    axes = [jf.Axis("y", np.arange(7) ** 1.2), jf.Axis("z", np.arange(12), period=12)]
    measured = jf.subsample(jf.Field({"u": truth}, np.arange(19), axes), 3, 3)
    model = jf.fit(measured, method, homogeneous="z")
    cost = model.cost(measured.snapshots, measured.probes)["u"]
    solution, fused = jf.minimize(cost), jf.fuse(measured, model).mean["u"]
    assert solution.converged and distance(solution.value, fused) < 1e-6
    assert all(distance(term.target, fused) > 0.05 for term in cost.terms)


def test_a_fast_rake_is_solved_on_a_coarser_clock_at_any_output_times():
    truth = random_flow((6001, 24), (40, 1.5))
    measured = jf.subsample(jf.Field({"u": truth}, np.arange(6001), {"x": np.arange(24)}), 6, 200)
    model = jf.fit(measured, "structured", homogeneous="x")
    assert model.step > 5
    with pytest.raises(jf.InputError, match="minimum of no cost"):
        model.cost(measured.snapshots, measured.probes)
    fused = jf.fuse(measured, model).mean["u"]
    diagonal = jf.fuse(measured, "diagonal", homogeneous="x").mean["u"]
    assert distance(fused, truth) < distance(diagonal, truth)
    np.testing.assert_allclose(fused[::200], truth[::200], atol=1e-5)
    few = jf.fuse(measured, model, times=np.arange(3000, 3300, 7)).mean["u"]
    np.testing.assert_allclose(few, fused[3000:3300:7], atol=1e-2)


def test_lengths_are_microscales_and_ignore_the_mean_flow():
    """White noise under a Gaussian filter of width w has the correlation exp(−lag² / 4w²)."""
    widths = np.array([3.0, 2.0, 1.0])
    flow = random_flow((2000, 24, 24), widths) + 50 * np.arange(24, dtype="f4")
    field = jf.Field({"u": flow}, np.arange(2000), {"y": np.arange(24), "z": np.arange(24)})
    found = microscales(jf.subsample(field, 4, 5), "u", 1.0, np.zeros((24, 24), bool))
    np.testing.assert_allclose(found, (2 - 2 * np.exp(-0.25 / widths**2)) ** -0.5, rtol=0.05)


def test_the_solves_clock_holds_every_snapshot_and_covers_the_probes():
    probes = np.arange(-7.3, 45, 0.7)
    clocks = Clocks(np.array([0.0, 5, 10, 20, 25, 30.1]), probes, probes)
    step = solve_step(clocks, length=2.0)
    times = solve_times(clocks, step)
    assert np.isin(clocks.snapshots, times).all()
    assert times[0] <= probes[0] < times[1] and times[-2] < probes[-1] <= times[-1]
    np.testing.assert_allclose(np.diff(times), 5 / 7, rtol=0.03)


@pytest.mark.parametrize("length", [0.9, LONGEST])
def test_the_preconditioner_is_near_the_inverse_at_the_greatest_strength(length):
    correlation = Separable(gaussian_taps(np.array([length]), 0.9, []), (True,), (64,))
    product = jax.jit(lambda R: R.rough_inverse().multiply(R.multiply(np.eye(64, dtype="f4")[0])))
    spectrum = np.fft.fft(product(correlation)).real
    assert 0 < spectrum.max() < 2 * spectrum.min()


def test_a_steady_flow_and_a_bad_strength():
    field = jf.Field({"u": np.ones((13, 7), "f4")}, np.arange(13), {"x": np.arange(7)})
    measured = jf.subsample(field, 3, 4)
    np.testing.assert_allclose(jf.fuse(measured, "structured").mean["u"], 1, atol=1e-6)
    with pytest.raises(jf.InputError, match="strength is 2"):
        jf.fit(measured, "structured", strength=2)
