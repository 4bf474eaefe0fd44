"""Auto with parts of a user's own, and with parts that refuse."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.data.geometry import Clocks, Rig
from jaxfusion.methods import Auto, Needs, Regression, Setup, TimeSpline

TIMES, X = np.arange(401.0), np.arange(12.0)
FLOW = np.random.default_rng(0).normal(size=(401, 12)).astype("f4")


@jf.pytree
class Reading(jf.Model):
    """The field is what one signal reads, until a time at which the model refuses to go on."""

    signal: str = jf.static()
    until: float = jf.static()

    def needs(self):
        return Needs(["u"], signals=[self.signal])

    def prepare(self):
        if len(self.setup.clocks.output) and self.setup.clocks.output[-1] > self.until:
            raise jf.InputError("it is too late")
        return self

    def plan(self, window):
        times = self.setup.times(window)
        return np.searchsorted(times.signals, times.output)

    def estimate(self, data, plan):
        return {"u": data.signals[self.signal][plan]}, {}


@dataclasses.dataclass(frozen=True)
class Read(jf.Method):
    signal: str
    until: float = np.inf

    def fit(self, measured, setup):
        return Reading(setup, self.signal, self.until)


@pytest.fixture(scope="module")
def measured():
    """Three signals see the whole flow, through independent noise of 0.3, 0.3 and 0.4."""
    noise = np.random.default_rng(1).normal(size=(3, *FLOW.shape)).astype("f4")
    signals = {k: FLOW + size * x for k, size, x in zip("abc", (0.3, 0.3, 0.4), noise, strict=True)}
    return jf.Measurements(
        {"u": FLOW[::2]}, TIMES[::2], {"x": X}, signals=signals, signal_times=TIMES
    )


def errors(result):
    error = result.mean["u"] - FLOW[: len(result.times)]
    return error.std(), np.mean(abs(error) < 1.96 * result.std["u"])


def test_any_methods_are_blended_by_their_precisions_and_given_an_error_bar(measured, tmp_path):
    model = jf.fit(measured, Auto(parts=[Read("a"), Read("b"), Read("c")]))
    assert list(model.parts) == ["Read", "Read 2", "Read 3"]
    best = (2 / 0.3**2 + 1 / 0.4**2) ** -0.5
    assert model.expected_nrmse["u"] == pytest.approx(best, rel=0.07)
    jf.save(model, tmp_path / "model.h5")
    error, coverage = errors(jf.fuse(measured, jf.load(tmp_path / "model.h5"), clean=False))
    assert error == pytest.approx(best, rel=0.04)
    assert 0.93 < coverage < 0.97


def test_a_part_that_adds_nothing_is_left_out(measured):
    assert list(jf.fit(measured, Auto(parts=[Read("a"), Read("a")])).parts) == ["Read"]


def test_the_others_go_on_when_a_part_refuses_the_fit_or_a_later_record(measured):
    method = Auto(parts=[Read("a", until=399.0), Read("b")])
    with pytest.warns(jf.FusionWarning, match="going on without Read: it is too late"):
        assert len(jf.fit(measured, method).parts) == 1

    early = jf.data.runs.select(measured, slice(0, 150), signals=slice(0, 299))
    model = jf.fit(early, method)
    assert len(model.parts) == 2
    with pytest.warns(jf.FusionWarning, match="going on without Read"):
        error, coverage = errors(jf.fuse(measured, model, clean=False))
    assert error == pytest.approx(0.3, rel=0.04)
    assert coverage > 0.92


def test_by_default_a_method_is_fitted_again_without_the_held_out_snapshots():
    values = np.sin(0.3 * TIMES[:40, None] + X).astype("f4")
    values[[9, 10, 20]] += 5  # An estimate that had seen its own snapshot would show this.
    measured = jf.Measurements({"u": values}, TIMES[:40], {"x": X})
    setup = Setup(Rig.of(measured), Clocks.of_record(measured, TIMES[:40]), (), "time", "{}", False)
    _, held = TimeSpline().fit_held_out(measured, setup, np.array([9, 10, 20]))
    np.testing.assert_allclose(held.mean["u"][2], values[20] - 5, atol=0.01)
    assert (held.mean["u"][:2] - values[9:11] + 5).mean() > 1, "neighbours are in different folds"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parts": []}, "list of methods"),
        ({"parts": Regression()}, "list of methods"),
        ({"parts": [Regression(), Regression]}, "part 2 of 'auto'"),
        ({"parts": [Read("a", until=0.0)]}, "too late"),
        ({"parts": [Regression()], "kernel": jf.kernels.Matern.initial([1.0, 1.0])}, "kernel or"),
    ],
)
def test_bad_parts_are_named(measured, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.fit(measured, Auto(**options))


@jf.pytree
class Solved(jf.Model):
    """Like kriging, it works out its weights anew for each record."""

    gain: float
    weights: np.ndarray | None = None

    def prepare(self):
        return dataclasses.replace(self, weights=np.full(len(self.setup.clocks.output), self.gain))

    def plan(self, window):
        return None

    def estimate(self, data, plan):
        return {"u": self.weights[:, None] * data.snapshots["u"][0]}, {}


def test_a_schedule_that_holds_its_own_weights_refuses_a_gradient_in_the_model(measured):
    model = Solved(jf.fit(measured, Read("a")).setup, 2.0)
    schedule = model.schedule(measured.snapshot_times, times=TIMES[:3])

    def total(model, snapshots):
        return model(snapshots, schedule=schedule).mean["u"].sum()

    assert jax.grad(total, 1)(model, measured.snapshots)["u"][0] == pytest.approx(6)
    with pytest.raises(jf.InputError, match="no gradient in the model"):
        jax.grad(total)(model, measured.snapshots)


def test_a_methods_own_options_are_not_taken_for_keywords_of_fuse(measured):
    @dataclasses.dataclass(frozen=True)
    class Advected(Read):
        speed: float = 0.0
        density: float = 0.0

    result = jf.fuse(measured, Advected("a"), speed=2.5, density=3.5)
    assert '"speed": 2.5, "density": 3.5' in result.attributes["options"]
