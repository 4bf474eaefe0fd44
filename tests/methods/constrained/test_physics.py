import dataclasses
import json
import re

import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.cli import main
from jaxfusion.methods.constrained import Physics, pieces, trials
from jaxfusion.methods.constrained.solving import Background
from jaxfusion.operators import derivative
from tests.methods.constrained.bases import NOISE, Straight
from tests.physics.vortices import beltrami

VISCOSITY, WAVE, RATIO = 2e-6, 2 * np.pi / 0.024, 4
TIMES = 1e-3 * np.arange(129)
AXES = [jf.Axis("y", 2.0 * np.arange(12)[::-1], "mm", 24), jf.Axis("x", 1.5 * np.arange(14), "mm")]
METHOD = Physics(VISCOSITY, base=Straight(bend=0.35 * (1.5 * WAVE) ** 2))


def vortices():
    """Taylor and Green's, which decay and are carried at 1.5 m/s, with one node masked."""
    t, y, x = np.ix_(TIMES, *(1e-3 * axis.coordinates for axis in AXES))
    size, phase = np.exp(-2 * VISCOSITY * WAVE**2 * t) * 0.7, WAVE * (x - 1.5 * t)
    u, v = 1.5 + size * np.sin(phase) * np.cos(WAVE * y), -size * np.cos(phase) * np.sin(WAVE * y)
    u[:, 3, 0] = v[:, 3, 0] = np.nan
    return {"u": u, "v": v}


TRUTH, RANDOM = vortices(), np.random.default_rng(0)
MEASURED = jf.Measurements(
    {k: RANDOM.normal(x[::RATIO], NOISE).astype("f4") for k, x in TRUTH.items()},
    TIMES[::RATIO],
    AXES,
    units={"u": "m/s", "v": "m/s", "t": "s"},
)


@pytest.fixture(scope="module", autouse=True)
def short_pieces():
    """Cut this short record into several blocks, and into pieces of the shape of a trial."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pieces, "LONGEST", trials.LONGEST_TRIAL)
        patch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", 1)
        patch.setattr("jaxfusion.methods.constrained.model._BLOCK_PIECES", 1)
        yield


@pytest.fixture(scope="module")
def model():
    return jf.fit(MEASURED, METHOD, times=TIMES)


@pytest.fixture(scope="module")
def fused(model):
    return jf.fuse(MEASURED, model, times=TIMES, clean=False)


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def errors(result):
    return np.stack([result.mean[name] - TRUTH[name] for name in "uv"])


def divergence(fields):
    mask, shape = np.isnan(fields["u"][0]), fields["u"].shape
    d_y, d_x = (derivative(shape, axis, axis=n, mask=mask) for n, axis in enumerate(AXES, 1))
    return np.asarray(d_x(fields["u"]) + d_y(fields["v"]))


def test_the_equations_lower_the_error_and_the_error_bar_follows(model, fused):
    background = jf.fuse(MEASURED, model.base, times=TIMES)
    assert rms(errors(fused)) < 0.6 * rms(errors(background))
    said = re.fullmatch(r"the equations lower .* by about (\d+)%", fused.attributes["equations"])
    gain = 1 - rms(errors(fused)) / rms(errors(background))
    assert int(said[1]) / 100 == pytest.approx(gain, abs=0.15)
    assert fused.attributes["caveats"] == ""
    assert (np.isnan(fused.mean["u"]) == np.isnan(TRUTH["u"])).all()
    assert 0.6 < rms(errors(fused)) / rms([fused.std["u"], fused.std["v"]]) < 1.3
    at_snapshots = [rms(divergence(x.mean)[::RATIO]) for x in (fused, background)]
    assert at_snapshots[0] < 0.5 * at_snapshots[1]


def test_a_saved_model_gives_the_same_flow_across_the_seam_of_two_blocks(model, fused, tmp_path):
    jf.save(model, tmp_path / "model.h5")
    saved = jf.load(tmp_path / "model.h5")
    found = jf.fuse(MEASURED, saved, times=TIMES, window=TIMES[[20, 62]], clean=False)
    np.testing.assert_allclose(found.mean["v"], fused.mean["v"][20:63], atol=2e-4)
    np.testing.assert_allclose(found.std["v"], fused.std["v"][20:63], rtol=1e-4)


def test_a_realisation_spreads_as_far_as_the_error_bar_and_obeys_continuity(model, fused):
    ours, theirs = (
        jf.fuse(MEASURED, x, times=TIMES, sample=3, clean=False).mean for x in (model, model.base)
    )
    for name in "uv":
        assert 0.7 < rms(ours[name] - fused.mean[name]) / rms(fused.std[name]) < 1.4
    assert rms(divergence(ours)) < 0.3 * rms(divergence(theirs))


def test_validate_with_the_flag_sees_the_gain(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(jf.methods.BY_NAME, "auto", lambda: METHOD.base)
    jf.save(MEASURED, path := str(tmp_path / "measured.h5"))
    found = []
    for flags in (["--physics", "--viscosity", str(VISCOSITY)], []):
        assert main(["validate", path, "--json", "--no-clean", *flags]) == 0
        found.append(json.loads(capsys.readouterr().out)["v"]["held_out_nrmse"])
    assert found[0] < 0.8 * found[1]


def test_a_volume_with_three_components_gains_at_held_out_snapshots():
    times, line = 2.0 * np.arange(13), np.linspace(0, 3.5, 7)
    flow = beltrami(times, dict.fromkeys("zyx", line), viscosity=0)[0]
    measured = jf.Measurements(flow.values, times, flow.axes)
    method = Physics(0, base=Straight(0.3), max_steps=20)
    u, v, w = map(jf.fit(measured, method, times=np.arange(49) / 2).shrinkage.get, "uvw")
    assert v.ratio.max() < 0.7 and w.ratio.max() < 0.7
    # The base has the steady u exactly. That ratio of the errors must not blow up the error bar.
    assert u.ratio.max() < 1.1


def test_with_a_reversed_component_it_warns():
    flipped = {"u": MEASURED.snapshots["u"], "v": -MEASURED.snapshots["v"]}
    # The warning comes before the fit, which this base ends at once.
    with pytest.warns(jf.FusionWarning, match="with v or y reversed"), pytest.raises(jf.InputError):
        jf.fit(dataclasses.replace(MEASURED, snapshots=flipped), Physics(base="time"), times=TIMES)


def test_if_the_equations_hold_nowhere_they_are_left_out():
    """Played backwards, the vortices move against the stream."""
    backwards = {name: values[::-1] for name, values in MEASURED.snapshots.items()}
    model = jf.fit(dataclasses.replace(MEASURED, snapshots=backwards), METHOD, times=TIMES)
    assert model.solver is None and "left out" in model.summary


def test_it_backs_off_at_the_places_where_the_equations_do_harm(model):
    """The solves here mend the error in the first 40 columns, and add to it in the last 20."""
    rig = dataclasses.replace(
        model.setup.rig, axes=(AXES[0], jf.Axis("x", np.arange(60))), masks={}
    )
    error = np.random.default_rng(0).normal(1, 0.1, (16, 1, 1, 1)) * np.ones((16, 1, *rig.shape))

    class Staged(trials.Trials):
        def estimates(self, solver, label):
            effect = solver.constraint.trust * np.where(np.arange(60) < 40, -0.9, 0.5)
            return {"u": error[:, 0] * (1 + effect)}

    background = Background({"u": error}, {"u": error})
    around = trials.Surroundings(np.arange(16), np.zeros((16, 1)), np.zeros(16, int))
    staged = Staged(rig, {"u": 0 * error[:, 0]}, background, around, True)
    trust = METHOD._tuned(model.solver, staged).trust
    assert trust[:, :20].min() > 0.9 and trust[:, -5:].max() < 0.02


def test_a_record_that_the_equations_cannot_take_is_refused():
    u, v = MEASURED.snapshots.values()
    across = {"axes": {"y": np.arange(12), "z": np.arange(14)}, "units": {}}
    for changes, message in [
        ({"snapshots": {"u": u}}, r"needs the velocity along y \(v\)"),
        ({"snapshots": {"u": u, "v": v, "w": v}, **across}, "lies across the stream"),
    ]:
        with pytest.raises(jf.InputError, match=message):
            jf.fit(dataclasses.replace(MEASURED, **changes), METHOD, times=TIMES)
    with pytest.raises(jf.InputError, match="viscosity is -1"):
        Physics(-1)
