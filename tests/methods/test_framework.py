"""Methods of a user's own, models that hold models, and several runs of a rig."""

import dataclasses
import json

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import jaxfusion as jf
from jaxfusion.cli import main
from jaxfusion.data.runs import join
from jaxfusion.methods import LSE, SpaceSpline, TimeSpline
from tests.flows import gaussian_flow

TRACES = []


@jf.pytree(tag="tests.Mix")
class Mix(jf.Model):
    parts: tuple
    share: float

    def needs(self):
        return self.parts[0].needs() | self.parts[1].needs()

    def plan(self, window):
        return [part.plan(window) for part in self.parts]

    def estimate(self, data, plan):
        TRACES.append(1)
        a, b = (
            part.estimate(data, own)[0]["u"] for part, own in zip(self.parts, plan, strict=True)
        )
        return {"u": self.share * a + (1 - self.share) * b}, {}


@dataclasses.dataclass(frozen=True)
class Mixing(jf.Method):
    share: float = 0.5

    def fit(self, measured, setup):
        parts = tuple(method.fit(measured, setup) for method in (TimeSpline(), SpaceSpline()))
        return Mix(setup, parts, self.share)


def record(seed=0, start=0.0, length=61):
    flow = gaussian_flow((length, 12), (4, 3), seed=seed)
    return jf.subsample(dataclasses.replace(flow, times=flow.times + start), 3, 4)


def test_a_nested_model_follows_each_record_without_compiling_again(tmp_path):
    jf.save(jf.fit(record(), Mixing(), share=0.25), tmp_path / "mix.h5")
    model = jf.load(tmp_path / "mix.h5")
    jf.fuse(record(), model)
    TRACES.clear()
    other = record(1, start=7.0)
    uneven = other.snapshot_times + 0.01 * (np.arange(16) == 5)
    result = jf.fuse(dataclasses.replace(other, snapshot_times=uneven), model)
    assert not TRACES

    in_time = CubicSpline(uneven, other.snapshots["u"])(other.probe_times)
    in_space = jf.fuse(other, model.parts[1]).mean["u"]
    assert_allclose(result.mean["u"], 0.25 * in_time + 0.75 * in_space, atol=1e-5)
    assert result.attributes["method"] == "Mixing"
    assert json.loads(result.attributes["options"])["share"] == 0.25


def test_an_object_a_name_and_the_command_agree(tmp_path):
    source, out = tmp_path / "in.h5", tmp_path / "out.h5"
    jf.save(record(), source)
    assert main(f"fuse {source} {out} --method lse --option penalty=30".split()) == 0
    for result in jf.fuse(record(), "lse", penalty=30), jf.load(out):
        assert_allclose(result.mean["u"], jf.fuse(record(), LSE(penalty=30)).mean["u"], atol=1e-6)
    assert abs(result.mean["u"] - jf.fuse(record(), LSE()).mean["u"]).max() > 0.01


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda u: ({"u": u[1:]}, {}), "gives a mean of shape"),
        (lambda u: ({"v": u}, {}), "gives a mean of shape"),
        (lambda u: ({"u": u}, {"u": u}), "did not promise"),
        (lambda u: ({"u": u.at[3, 2].set(jnp.nan)}, {}), "gives NaN"),
        (lambda u: u, "returns a"),
    ],
)
def test_a_faulty_method_is_named(spoil, message):
    @jf.pytree
    class Spoiled(Mix):
        def estimate(self, data, plan):
            return spoil(super().estimate(data, plan)[0]["u"])

    class Faulty(Mixing):
        def fit(self, measured, setup):
            return Spoiled(**vars(super().fit(measured, setup)))

    with pytest.raises(jf.InputError, match=f"'Faulty' .*{message}"):
        jf.fuse(record(), Faulty())


def test_two_classes_cannot_share_a_tag():
    with pytest.raises(jf.InputError, match=r"belongs to .*Mix"):
        jf.pytree(tag="tests.Mix")(type("Other", (), {}))


def test_a_method_with_no_error_bar_names_those_that_draw():
    with pytest.raises(jf.InputError, match=r"no posterior.*kriging"):
        jf.fuse(record(), "diagonal", sample=1)


@pytest.mark.parametrize("method", ["time", "space", "lse", "diagonal"])
def test_a_permanent_mask_stays_and_spreads_nowhere(method):
    whole = record()
    snapshots = whole.snapshots["u"].copy()
    snapshots[:, 4] = np.nan
    found = jf.fuse(dataclasses.replace(whole, snapshots={"u": snapshots}), method).mean["u"]
    assert (
        np.isnan(found).any(0).tolist()
        == np.isnan(found).all(0).tolist()
        == [0] * 4 + [1] + [0] * 7
    )
    assert np.nanmax(abs(found - jf.fuse(whole, method).mean["u"])) < 0.1


def test_runs_on_one_clock_or_on_their_own_give_the_regression_of_all_their_snapshots(tmp_path):
    runs = [record(0), record(1, length=45), record(2, start=-3.0)]
    x, y = (
        np.vstack(parts).astype(float)
        for parts in zip(*((r.snapshots["u"], r.probes["u"][::4]) for r in runs), strict=True)
    )
    centred = y - y.mean(0)
    weights = np.linalg.solve(centred.T @ centred + 0.5 * np.eye(4), centred.T @ x)
    expected = x.mean(0) + (runs[0].probes["u"] - y.mean(0)) @ weights

    model = jf.fit(runs, LSE(penalty=0.5))
    assert_allclose(model(runs[0].snapshots, runs[0].probes).mean["u"], expected, atol=1e-4)
    for number, run in enumerate(runs):
        jf.save(run, tmp_path / f"{number}.h5")
    files = " ".join(str(tmp_path / f"{name}.h5") for name in ("model", 0, 1, 2))
    assert main(f"fit {files} --method lse --option penalty=0.5".split()) == 0
    assert_allclose(jf.fuse(runs[0], jf.load(tmp_path / "model.h5")).mean["u"], expected, atol=1e-4)


def test_runs_of_two_rigs_are_refused():
    moved = dataclasses.replace(record(), positions={"z": record().positions["z"] + 0.5})
    with pytest.raises(jf.InputError, match=r"run 2: .* probe positions"):
        join([record(), moved])


def test_a_huge_output_is_announced_before_any_work(capsys):
    class Stop(jf.Method):
        def fit(self, measured, setup):
            raise InterruptedError

    snapshots = {"u": np.zeros((4, 50_000), np.float32)}
    fast = jf.Measurements(
        snapshots, range(4), {"x": np.arange(50_000)}, probe_times=np.linspace(0, 3, 60_000)
    )
    with pytest.warns(jf.FusionWarning, match="--window.*--every"), pytest.raises(InterruptedError):
        jf.fuse(fast, Stop(), progress=True)
    assert "60,000 instants, 12.0 GB" in capsys.readouterr().err


def test_instants_well_beyond_the_snapshots_are_pointed_out():
    whole = record()
    late = dataclasses.replace(
        whole, snapshots={"u": whole.snapshots["u"][2:]}, snapshot_times=whole.snapshot_times[2:]
    )
    with pytest.warns(jf.FusionWarning, match=r"8 instants lie before.*--window=0.08:0.6"):
        jf.fuse(late, "diagonal")


@jf.pytree
class Echo(jf.Model):
    def needs(self):
        return jf.methods.Needs(outputs=["u"], signals=["p"])

    def plan(self, window):
        return None

    def estimate(self, data, plan):
        return {"u": jnp.repeat(data.signals["p"][:, :1], 12, 1)}, {}

    def caveats(self):
        return ("it only echoes a tap.",)


@dataclasses.dataclass(frozen=True)
class Echoing(jf.Method):
    weights: object = None
    part: object = None

    def fit(self, measured, setup):
        return Echo(setup)


def test_options_are_recorded_caveats_are_kept_and_no_gap_reaches_a_method_that_takes_none():
    sound = record(length=101)
    taps = sound.probes["u"].copy()
    sound = dataclasses.replace(
        sound, probes={}, signals={"p": taps}, signal_times=sound.probe_times
    )
    with pytest.warns(jf.FusionWarning, match="caveat: it only echoes"):
        result = jf.fuse(sound, Echoing(np.array([1.0, 2.5]), Mixing(0.25)))
    assert result.attributes["caveats"] == "it only echoes a tap."
    options = json.loads(result.attributes["options"])
    assert (options["weights"], options["part"]) == ([1, 2.5], {"method": "Mixing", "share": 0.25})

    taps[50, 0] = np.nan
    with pytest.raises(jf.InputError, match="signals of 'p' hold NaN"):
        jf.fuse(sound, Echoing())
    assert abs(jf.fuse(sound, Echoing(), clean=True).mean["u"] - result.mean["u"]).max() < 1
    needs = Echo(None).needs()
    assert not (needs | dataclasses.replace(needs, takes_gaps=True)).takes_gaps


@jf.pytree
class Sure(jf.Model):
    """The time spline, with one error bar everywhere."""

    spline: jf.Model
    std: float

    def needs(self):
        return dataclasses.replace(self.spline.needs(), has_std=True)

    def plan(self, window):
        return self.spline.plan(window)

    def estimate(self, data, plan):
        mean = self.spline.estimate(data, plan)[0]
        return mean, {"u": jnp.full_like(mean["u"], self.std)}


@pytest.mark.parametrize(("std", "doubted"), [(0.01, True), (0.5, False)])
def test_any_saved_model_is_tried_on_the_snapshots_of_a_record(std, doubted):
    spline = jf.fit(record(), "time")
    result = jf.fuse(record(1), Sure(spline.setup, spline, std))
    assert ("times its error bar" in result.attributes["caveats"]) == doubted
