from dataclasses import replace

import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.methods import Needs
from tests.flows import gaussian_flow, nrmse, probes_at, with_pause


@pytest.fixture(scope="module")
def truth():
    return gaussian_flow((1201, 240), (8, 8))


@pytest.mark.parametrize("method", jf.METHODS)
def test_estimate_is_near_the_true_score(truth, method):
    measured = jf.subsample(truth, 8, 8)
    found = jf.validate(measured, method, homogeneous="z")["u"]
    true = jf.score(jf.fuse(measured, method, homogeneous="z"), truth, homogeneous="z")["u"]
    assert found.nrmse == pytest.approx(true.nrmse, rel=0.2)
    assert found.reliable and not found.caveats
    assert found.coverage == (true.coverage and pytest.approx(0.95, abs=0.03))


def test_the_wider_gap_is_allowed_for_without_probes(truth):
    measured = probes_at(truth, [], 8)
    found = jf.validate(measured, "time", homogeneous="z")["u"]
    assert found.nrmse == pytest.approx(nrmse(jf.fuse(measured, "time"), truth), rel=0.2)
    assert found.held_out_nrmse > 1.5 * found.nrmse


def test_too_few_snapshots(truth):
    with pytest.raises(jf.InputError, match="too few snapshots"):
        jf.validate(jf.subsample(truth, 8, 400), "time")


def test_a_pause_or_a_dropout_of_the_probes_hardly_moves_the_estimate():
    measured = jf.subsample(gaussian_flow((801, 24), (6, 4)), 6, 4)
    values = measured.probes["u"].copy()
    values[30:40, 1] = np.nan
    sound = jf.validate(measured, "time")["u"].nrmse
    for faulty in with_pause(measured, 300, 500), replace(measured, probes={"u": values}):
        assert jf.validate(faulty, "time")["u"].nrmse == pytest.approx(sound, rel=0.1)


@pytest.fixture(scope="module")
def wake():
    return jf.load(jf.sample_path("wake")), jf.load(jf.sample_path("wake_truth"))


@pytest.mark.parametrize("method", ["time", "diagonal"])
def test_snapshots_that_alias_the_shedding_do_not_mislead(wake, method):
    measured, truth = wake
    scores = jf.score(jf.fuse(measured, method, times=truth.times), truth)
    for name, found in jf.validate(measured, method).items():
        assert found.reliable and found.nrmse == pytest.approx(scores[name].nrmse, rel=0.2)


@jf.pytree
class Previous(jf.Model):
    """It gives the last snapshot before an instant, and trusts it."""

    def needs(self):
        return Needs(["u"], snapshots=["u"], snapshot_halo=1, has_std=True)

    def plan(self, window):
        times = self.setup.times(window)
        return np.maximum(np.searchsorted(times.snapshots, times.output) - 1, 0)

    def estimate(self, data, plan):
        return {"u": data.snapshots["u"][plan]}, {"u": 0.1 + 0 * data.snapshots["u"][plan]}


class Holding(jf.Method):
    def fit(self, measured, setup):
        return Previous(setup)


def test_a_method_that_leans_on_aliased_snapshots_is_not_vouched_for():
    t, x = np.arange(2001.0), np.arange(6)
    wave = jf.Field({"u": np.sin(2 * np.pi * t[:, None] / 19.7 - x)}, t, {"x": x})
    with pytest.warns(jf.FusionWarning, match="'Holding' in u may be well above"):
        found = jf.validate(jf.subsample(wave, 3, 20), Holding())["u"]
    assert found.nrmse < 0.2 and not found.reliable and "take snapshots faster" in found.caveats[0]
    assert jf.validate(jf.subsample(wave, 3, 2), Holding())["u"].reliable


def test_coverage_is_the_share_of_held_out_values_in_the_region_that_lie_in_the_interval():
    values = np.random.default_rng(0).normal(size=(41, 6)).astype("f4") * np.arange(1, 7) / 30
    measured = jf.Measurements({"u": values}, np.arange(41), {"x": np.arange(6)})
    found = jf.validate(measured, Holding(), region={"x": (2, 5)})["u"]
    errors = (values[2:-2:4] - values[1:-3:4])[:, 2:]
    assert found.held_out == len(errors)
    assert found.coverage == pytest.approx(np.mean(abs(errors) <= 0.196))


@jf.pytree
class Doubtful(Previous):
    def caveats(self):
        return ("the laser is weak. Align it.",)


@jf.pytree
class Wrapper(Previous):
    part: jf.Model


class Wrapping(jf.Method):
    def fit(self, measured, setup):
        return Wrapper(setup, Doubtful(setup))


def test_a_caveat_of_a_nested_model_makes_the_estimate_unreliable():
    measured = jf.subsample(gaussian_flow((801, 24), (6, 4)), 6, 4)
    with pytest.warns(jf.FusionWarning, match="the laser is weak"):
        found = jf.validate(measured, Wrapping())["u"]
    assert not found.reliable and found.caveats == ("the laser is weak. Align it.",)


@pytest.mark.parametrize("probed", [["u"], []])
def test_runs_are_scored_together_and_as_the_whole_record_is(truth, probed):
    def run(part):
        flow = jf.Field(
            {"u": truth.values["u"][part]}, truth.times[part] - truth.times[part][0], truth.axes
        )
        return jf.subsample(flow, 8, 8, probed=probed)

    one, other = run(np.s_[:593]), run(np.s_[600:])
    whole, found = (jf.validate(x, "time")["u"] for x in (run(np.s_[:]), [one, other]))
    assert found.held_out == whole.held_out - 1, "the first run's last snapshot is no test"
    assert found.nrmse == pytest.approx(whole.nrmse, rel=0.05)
    with pytest.raises(jf.InputError, match="Give each run once"):
        jf.validate([one, one], "time")


def test_one_table_has_every_method_that_takes_the_data(truth):
    scattered = jf.Measurements(
        {"u": truth.values["u"][::8]}, truth.times[::8], truth.axes, probe_times=truth.times
    )
    with pytest.warns(jf.FusionWarning, match="leaving out 'space'"):
        table = jf.compare_methods(scattered, ["space", "time", Holding(), "time"], clean=False)
    assert list(table) == ["time", "Holding", "time 2"]
    assert table["time"] == jf.validate(scattered, "time")
    assert table["time"]["u"].held_out_nrmse < table["Holding"]["u"].held_out_nrmse
