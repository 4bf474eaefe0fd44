import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.interpolate import CubicSpline

import jaxfusion as jf
from jaxfusion.covariances import Dense, Diagonal
from jaxfusion.kernels import Kernel, Matern
from jaxfusion.methods import Kriging
from jaxfusion.operators import sampling
from tests.flows import covariance, gaussian_flow, gaussian_values, nrmse, probes_at, with_pause

LENGTHS, DRIFT = (12, 8), 0.5


def coverage(result, truth, time_ratio, name="u"):
    """The share inside the 95% interval, between snapshots."""
    inside = abs(result.mean[name] - truth.values[name]) <= 1.96 * result.std[name]
    return np.delete(inside, np.s_[::time_ratio], 0).mean()


def optimal_error(rake, size, time_ratio, lengths, drift):
    """Dense kriging of one period of a line, with the true covariance and all that is near it."""
    known = [(t, x) for t in np.arange(-1, 3) * time_ratio for x in range(size)]
    known += [(t, x) for t in range(-time_ratio, 2 * time_ratio) if t % time_ratio for x in rake]
    wanted = np.array([(t, x) for t in range(time_ratio) for x in range(size)])
    known = np.array(known)
    among = covariance(known[:, None] - known, lengths, drift) + 1e-8 * np.eye(len(known))
    cross = covariance(wanted[:, None] - known, lengths, drift)
    return np.sqrt(np.mean(1 - (cross * np.linalg.solve(among, cross.T).T).sum(1)))


@pytest.fixture(scope="module")
def line():
    return gaussian_flow((3601, 72), LENGTHS, DRIFT, periodic=False)


@pytest.mark.parametrize(
    "rake",
    [range(6, 72, 12), [3, 11, 30, 37, 58, 66], [40], []],
    ids=["lattice", "scattered", "one", "none"],
)
def test_any_layout_is_near_the_optimum(line, rake):
    result = jf.fuse(probes_at(line, list(rake), 10), "kriging")
    assert nrmse(result, line) < 1.15 * optimal_error(rake, 72, 10, LENGTHS, DRIFT)
    assert 0.92 < coverage(result, line, 10) < 0.97


def test_snapshots_alone_follow_a_flow_that_crosses_a_quarter_of_the_field():
    """It moves 24 nodes between snapshots, and there are more instants than the usual 21 knots."""
    lengths, drift, ratio = (60, 3), 1.0, 24
    truth = gaussian_flow((30 * ratio + 1, 96), lengths, drift, periodic=False)
    model = jf.fit(measured := probes_at(truth, [], ratio), "kriging", homogeneous="z")
    result = jf.fuse(measured, model)
    assert nrmse(result, truth) < 1.15 * optimal_error([], 96, ratio, lengths, drift)
    assert coverage(result, truth, ratio) > 0.92
    beside = abs(result.mean["u"] - truth.values["u"]) <= 1.96 * result.std["u"]
    assert beside[1::ratio].mean() > 0.9, "interpolating between knots would add an error"
    assert "no sensor shows" in result.attributes["caveats"]


def test_snapshots_that_alias_what_one_probe_sees_get_a_caveat(line):
    waves = np.sin(2 * np.pi / 7 * np.arange(len(line.times)))[:, None] * (np.arange(72) > 60)
    truth = jf.Field({"u": (line.values["u"] + waves).astype("f4")}, line.times, line.axes)
    method = Kriging(Matern.initial([1, 5]), learn=False)
    assert not jf.fit(probes_at(line, [66], 10), method).caveats()
    assert "oscillates faster" in jf.fit(probes_at(truth, [66], 10), method).caveats()[0]


def test_probes_give_the_drift_of_a_flow_that_leaves_the_field_between_snapshots():
    truth = gaussian_flow((1201, 40), (80, 4), 1.0, periodic=False)
    method = Kriging(Matern.initial([1, 5]), learn=False)
    model = jf.fit(probes_at(truth, [4, 14, 24, 34], 48), method, homogeneous="z")
    assert model.priors[0].drift == pytest.approx([48], rel=0.1)


def test_probes_that_pause_often_cost_little(line, regular_error):
    measured, random = probes_at(line, range(6, 72, 12), 10), np.random.default_rng(0)
    for start in np.arange(3400, 50, -110) + random.integers(10, size=31):
        measured = with_pause(measured, start, start + random.integers(3, 9))
    result = jf.fuse(measured, "kriging", homogeneous="z")
    error = result.mean["u"] - line.values["u"][np.isin(line.times, result.times)]
    assert error.std() / line.values["u"].std() < 1.3 * regular_error
    assert 0.92 < np.mean(abs(error) <= 1.96 * result.std["u"]) < 0.97


def test_a_plane_beats_the_paper_with_no_seams():
    truth = gaussian_flow((301, 20, 24), (8, 5, 5), (0.0, 0.3))
    measured = jf.subsample(truth, 6, 6)
    result, paper = (jf.fuse(measured, m, homogeneous=["y", "z"]) for m in ("kriging", "diagonal"))
    ours, theirs = (r.mean["u"] - truth.values["u"] for r in (result, paper))
    assert ours.std() < 0.8 * theirs.std()
    for axis in range(3):
        assert np.diff(ours, axis=axis).std() < np.diff(theirs, axis=axis).std()
    for axis, others in ((1, (0, 2)), (2, (0, 1))):
        estimate, true = (
            np.diff(x, axis=axis).std(others) for x in (result.mean["u"], truth.values["u"])
        )
        assert (estimate < 1.03 * true).all(), "a seam would make one row of differences rougher"
    assert abs(ours[::6]).max() < 0.02
    assert 0.92 < coverage(result, truth, 6) < 0.97


def test_a_short_periodic_axis_keeps_its_measurements():
    truth = gaussian_flow((201, 12), (4, 2))
    error = (
        jf.fuse(jf.subsample(truth, 4, 4), "kriging", homogeneous="z").mean["u"] - truth.values["u"]
    )
    assert max(abs(error[::4]).max(), abs(error[:, ::4]).max()) < 0.02


def test_a_volume():
    truth = gaussian_flow((121, 5, 5, 8), (6, 3, 3, 3))
    measured = jf.subsample(truth, 4, 4)
    errors = [
        nrmse(jf.fuse(measured, m, homogeneous=["x", "y", "z"]), truth)
        for m in ("kriging", "diagonal")
    ]
    assert errors[0] < errors[1]


def test_a_variable_without_probes_gains_from_one_with():
    """With a stream function ψ, u = ∂ψ/∂z and v = ∂ψ/∂t, so probes of u tell of v."""
    stream = gaussian_values((1201, 48), (8, 6))
    u, v = np.gradient(stream, axis=1), np.gradient(stream, axis=0)
    truth = jf.Field(
        {"v": v.astype("f4"), "u": u.astype("f4")}, np.arange(1201), {"z": np.arange(48)}
    )
    measured = jf.subsample(truth, 4, 10, probed=["u"])
    result = jf.fuse(measured, "kriging", homogeneous="z")
    assert nrmse(result, truth, "v") < 0.5 * nrmse(jf.fuse(measured, "time"), truth, "v")
    assert coverage(result, truth, 10, "v") > 0.9


@pytest.fixture(scope="module")
def regular_error(line):
    return nrmse(jf.fuse(probes_at(line, range(6, 72, 12), 10), "kriging", homogeneous="z"), line)


@pytest.mark.parametrize(
    "kind", ["fractional", "jitter", "lost", "short", "between nodes", "twins"]
)
def test_irregular_records_cost_little(line, regular_error, kind):
    rake, random = np.arange(6, 72, 12), np.random.default_rng(0)
    measured = probes_at(line, rake, 10)
    values, times = line.values["u"], measured.snapshot_times
    if kind in ("between nodes", "twins"):
        nodes = rake + 0.4 if kind == "between nodes" else np.append(rake, rake[2])
        probes = CubicSpline(np.arange(72), values, 1)(nodes).astype("f4")
        measured = dataclasses.replace(measured, probes={"u": probes}, positions={"z": nodes / 2})
    else:
        times = {
            "fractional": np.arange(0, 36, 0.0973),
            "jitter": np.clip(times + random.uniform(-0.01, 0.01, len(times)), 0, 36),
            "lost": np.delete(times, 50),
            "short": times[1:-1],
        }[kind]
        snapshots = CubicSpline(line.times, values)(times).astype("f4")
        measured = dataclasses.replace(measured, snapshots={"u": snapshots}, snapshot_times=times)
    result = jf.fuse(measured, "kriging", homogeneous="z")
    allowed = (
        1.3 if kind == "short" else 1.05
    )  # Two whole periods then have no snapshot on one side.
    assert nrmse(result, line) < allowed * regular_error
    assert 0.92 < coverage(result, line, 10) < 0.97


def test_a_high_time_ratio_beats_the_paper_with_a_model_that_does_not_grow(tmp_path):
    sizes = []
    for ratio in (10, 1000):
        truth = gaussian_flow((30 * ratio + 1, 48), (10, 8))
        measured = jf.subsample(truth, 8, ratio)
        model = jf.fit(measured, "kriging", homogeneous="z")
        jf.save(model, tmp_path / f"{ratio}.h5")
        sizes.append((tmp_path / f"{ratio}.h5").stat().st_size)
    result = jf.fuse(measured, model)
    assert nrmse(result, truth) < nrmse(jf.fuse(measured, "diagonal", homogeneous="z"), truth)
    assert abs(result.mean["u"][:, ::8] - measured.probes["u"]).max() < 0.1 * 0.5  # Of the rms.
    assert sizes[1] < 2 * sizes[0]


@jf.pytree
class Exponential(Kernel):
    log_lengths: jax.Array

    def __call__(self, lags):
        squares = jnp.square(lags * jnp.exp(-self.log_lengths)[:, None]).sum(0)
        return jnp.exp(-jnp.sqrt(squares + 1e-9))


def test_equals_the_optax_minimum_of_the_cost_with_its_kernel_as_the_prior(x64, tmp_path):
    """With a user's kernel, on a record so small that an interval's stencil holds all of it."""
    truth = gaussian_flow((7, 5), (3, 2), periodic=False, dtype=np.float64)
    measured = probes_at(truth, [2], 2)
    model = jf.fit(measured, "kriging", kernel=Exponential(np.zeros(2)))
    assert "little to learn" in model.caveats()[0]
    jf.save(model, tmp_path / "model.h5")
    result = jf.fuse(measured, jf.load(tmp_path / "model.h5"), clean=False)

    (prior,) = model.priors
    points = np.indices((7, 5)).reshape(2, -1) / np.array([[2], [1]])
    matrix = prior(jnp.asarray((points[:, :, None] - points[:, None]).reshape(2, -1))).reshape(
        35, 35
    )
    mean, rms = model.snapshot_scaling.mean[0], model.snapshot_scaling.rms[0]
    scaled = ((truth.values["u"] - mean) / rms).ravel()
    numbers = np.arange(35).reshape(7, 5)
    terms = [jf.Term(np.zeros(35), Dense(matrix))]
    for read, noise in zip((numbers[::2].ravel(), numbers[1:6, 2]), prior.noise[:, 0], strict=True):
        terms.append(jf.Term(scaled[read], Diagonal(noise), sampling((35,), 0, read)))
    solution = jf.minimize(jf.Cost(*terms), optax.lbfgs())
    assert solution.converged
    expected = mean + rms * solution.value.reshape(7, 5)
    np.testing.assert_allclose(result.mean["u"][2:4], expected[2:4], atol=1e-5)


def test_a_users_kernel_gets_the_drift(line, regular_error):
    """The flow crosses 5 nodes a period, and this kernel has no way to say so itself."""
    measured = probes_at(line, range(6, 72, 12), 10)
    model = jf.fit(
        measured, "kriging", kernel=Matern.initial([1, 5], smoothness=2.5), homogeneous="z"
    )
    assert model.priors[0].drift == pytest.approx([10 * DRIFT], abs=0.5)
    assert nrmse(jf.fuse(measured, model), line) < 1.25 * regular_error


def test_failures_say_so(line):
    @jf.pytree
    class Broken(Kernel):
        scale: jax.Array

        def __call__(self, lags):
            return -jnp.exp(self.scale) * jnp.ones(lags.shape[1])

    measured = probes_at(line, [40], 10)
    with pytest.raises(jf.InputError, match="not positive definite"):
        jf.fit(measured, "kriging", kernel=Broken(np.zeros(())))
    with pytest.raises(jf.InputError, match="never vary"):
        jf.fit(dataclasses.replace(measured, snapshots={"u": np.ones((361, 72))}), "kriging")
    with pytest.raises(jf.InputError, match="--time-ratio"):
        jf.fit(
            jf.Measurements(measured.snapshots, measured.snapshot_times, measured.axes), "kriging"
        )
    gappy = measured.snapshots["u"].copy()
    gappy[3, 3] = np.nan
    with pytest.raises(jf.InputError, match=r"jaxfusion\.clean"):
        jf.fit(dataclasses.replace(measured, snapshots={"u": gappy}), "kriging")
