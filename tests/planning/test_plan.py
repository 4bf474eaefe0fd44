"""Plans for flows whose covariance is known."""

import csv
import dataclasses
import json
import types

import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.cli import main
from jaxfusion.kernels import Matern, Prior
from jaxfusion.lab.probes.positions import read_rake
from jaxfusion.planning.forecast import Forecast
from jaxfusion.planning.rakes import Rake
from jaxfusion.planning.survey import Survey
from tests.flows import gaussian_flow, gaussian_values, nrmse, probes_at

ignore_no_forecast = pytest.mark.filterwarnings("ignore:.*can't tell")


@pytest.fixture(scope="module")
def line():
    return gaussian_flow((961, 60), (8, 5))


@pytest.fixture(scope="module")
def snapshots():
    """Independent snapshots of a plane that fluctuates most in a band about y = 4."""
    y, x = np.arange(20.0), np.arange(24.0)
    values = (
        gaussian_values((200, 20, 24), (0.1, 2, 3)) * (0.05 + np.exp(-((y - 4) ** 2) / 8))[:, None]
    )
    return jf.Measurements({"u": values.astype("f4")}, np.arange(200), {"y": y, "x": x})


def distances(plan):
    places = np.stack(list(plan.positions.values()), 1)
    return np.linalg.norm(places[:, None] - places, axis=2)[np.triu_indices(len(places), 1)]


def test_the_variance_at_a_point_is_just_above_that_given_every_measurement(line):
    measured = jf.subsample(line, 10, 12)
    prior = Prior(Matern.initial([0.6, 5.0]), *(np.full(n, -4, "f4") for n in (1, (2, 1))), 3.0)
    model = types.SimpleNamespace(
        priors=[prior], drifts=[(3.0,)], prior_numbers=np.zeros(60, int), smooth_time=0.05
    )
    survey, times = Survey.of(measured, [0], 1), np.arange(-1, 3) - 0.4
    rake = Rake.on_nodes(survey, [26, 35], np.array([True]))
    found = Forecast(model, np.ones(1), survey, survey.variance).variance(rake, 30, times)

    places = [(t, z) for t in times for z in range(-20, 21)]
    places += [(t, z) for t in 0.025 * np.arange(-20, 21) for z in (-4, 5) if abs(t + 0.4) > 0.01]
    lags = np.array([(0, 0), *places], "f4").T
    whole = np.reshape(prior((lags[..., None] - lags[:, None]).reshape(2, -1)), (lags.shape[1], -1))
    among = whole[1:, 1:] + np.exp(-4) * np.eye(len(places))
    least = whole[0, 0] - whole[0, 1:] @ np.linalg.solve(among, whole[0, 1:])
    assert least < found[0] < 1.1 * least


def test_a_pilot_run_foretells_the_error_of_other_rigs(line):
    pilot = jf.subsample(line, 10, 12)
    for space, time in ((5, 24), (20, 6)):
        rig = jf.subsample(line, space, time)
        plan = jf.plan(pilot, positions=rig.positions, snapshot_rate=100 / time, homogeneous="z")
        true = nrmse(jf.fuse(rig, "kriging", homogeneous="z"), line)
        assert plan.nrmse["u"] == pytest.approx(true, rel=0.15)
        assert (np.diff(plan.table["u"], axis=0) < 0.005).all(), "more probes never harm"
        assert (np.diff(plan.table["u"], axis=1) < 0).all(), "a faster laser always helps"


def test_fast_snapshots_alone_foretell_only_slower_rigs(line):
    alone, rig = jf.subsample(line, 1, 3, probed=[]), jf.subsample(line, 15, 12)
    plan = jf.plan(alone, positions=rig.positions, snapshot_rate=100 / 12, homogeneous="z")
    true = nrmse(jf.fuse(rig, "kriging", homogeneous="z"), line)
    assert plan.nrmse["u"] == pytest.approx(true, rel=0.2)
    assert np.isnan(plan.table["u"]).all(0).tolist() == [False, False, True, True]
    with pytest.warns(jf.FusionWarning, match="a quarter of this snapshot rate"):
        assert jf.plan(alone, 4).nrmse == {"u": None}


def test_aliased_snapshots_foretell_nothing():
    with pytest.warns(jf.FusionWarning, match="oscillates faster"):
        assert jf.plan(jf.load(jf.sample_path("wake")), 3).nrmse == {"u": None, "v": None}


@ignore_no_forecast
def test_planned_probes_explain_more_than_a_lattice(snapshots):
    rows = snapshots.snapshots["u"]

    def unexplained(y, x):
        readings = rows[:, np.int32(y), np.int32(x)]
        return np.linalg.lstsq(readings, rows.reshape(200, -1))[1].sum()

    planned = jf.plan(snapshots, 6).positions
    assert unexplained(**planned) < 0.8 * unexplained([5, 15] * 3, np.repeat([4, 12, 20], 2))


@ignore_no_forecast
def test_probes_stand_where_the_flow_changes_between_snapshots():
    slow, fast = (gaussian_values((300, 40), (time, 3)) for time in (6, 0.1))
    measured = jf.Measurements({"u": np.hstack([1.3 * slow, fast])}, range(300), {"x": range(80)})
    assert (jf.plan(measured, 5).positions["x"] >= 40).all()


@ignore_no_forecast
def test_a_probe_in_a_coherent_flow_stands_where_its_history_shows_the_whole_wave():
    """At one instant all nodes tell alike. A stream carries the wave past the upper rows only."""
    phases, x = np.random.default_rng(0).uniform(0, 6.28, (200, 1, 1)), np.arange(64)
    u = np.sin(phases - x * np.pi / 8) * [[1.1], [1.1], [1], [1]] + [[0], [0], [9], [9]]
    plan = jf.plan(jf.Measurements({"u": u}, range(200), {"y": range(4), "x": x}), 1)
    assert plan.positions["y"][0] >= 2


@ignore_no_forecast
def test_many_probes_are_spread_evenly_round_a_period():
    flow = gaussian_flow((60, 600), (0.1, 5))
    plan = jf.plan(jf.subsample(flow, 1, 1, probed=[]), 50, homogeneous="z")
    places = np.sort(plan.positions["z"])
    assert np.diff(places, append=places[0] + 300) == pytest.approx(6, abs=1.1)


@ignore_no_forecast
def test_a_name_is_no_formula_in_the_rakes_file_and_is_read_back(snapshots, tmp_path):
    names = "=1+1", "-x", "+a,b", "@SUM(A1)", "'=2", 'a;="b"', "'plain", "#1"
    plan = dataclasses.replace(jf.plan(snapshots, len(names)), names=names)
    plan.save_rake(tmp_path / "rake.csv")
    lines = (tmp_path / "rake.csv").read_text("utf-8").splitlines()
    for delimiter in ",;":
        cells = [cell for row in csv.reader(lines, delimiter=delimiter) for cell in row]
        assert not any(cell.startswith(tuple("=+-@")) for cell in cells)
    assert tuple(wire.name for wire in read_rake(tmp_path / "rake.csv").wires) == names


@ignore_no_forecast
@pytest.mark.parametrize(("count", "spacing"), [(5, 4.0), (55, 1.4)])
def test_probes_keep_to_the_region_the_spacing_the_mask_and_fixed_ones(snapshots, count, spacing):
    values = snapshots.snapshots["u"].copy()
    values[:, 2:7, 10:14] = np.nan
    masked = dataclasses.replace(snapshots, snapshots={"u": values})
    fixed = {"y": [4.0], "x": [18.0]}
    plan = jf.plan(masked, count, positions=fixed, region={"x": (8, 23)}, spacing=spacing)
    y, x = (plan.positions[name].astype(int) for name in "yx")
    assert (len(y), y[0], x[0]) == (count + 1, 4, 18)
    assert x.min() >= 8
    assert np.isfinite(values[0, y, x]).all()
    assert distances(plan).min() >= spacing


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probes": 7, "region": {"x": (0, 1), "y": (0, 2)}}, "room for 6 probes"),
        ({"probes": 3, "region": {"x": (0, 9), "y": (0, 0)}, "spacing": 5}, "room for 2 probes"),
        ({}, "nothing to plan"),
        ({"probes": 2.5}, "whole number"),
        ({"probes": 2, "snapshot_rate": 0}, "positive number"),
        ({"probes": 2, "probed": "w"}, "no variable"),
        ({"probes": 2, "region": {"r": (0, 1)}}, "no space axis"),
    ],
)
def test_bad_requests_are_refused(snapshots, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.plan(snapshots, **options)


def test_the_command_writes_a_rake_that_import_reads_and_that_it_rates(
    line, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    jf.save(probes_at(line, range(3, 60, 10), 12), "pilot.h5")
    shared = "plan pilot.h5 --homogeneous z --json".split()
    assert not main([*shared, *"--probes 4 --out rake.csv --plot plan.png".split()])
    placed = json.loads(capsys.readouterr().out)
    assert list(read_rake(tmp_path / "rake.csv").along(line.axes[0])) == placed["positions"]["z"]
    assert (tmp_path / "plan.png").stat().st_size > 10_000
    assert not main([*shared[:-1], "--positions", "rake.csv"])
    assert f"NRMSE about {placed['u']['nrmse']:.3f}, from 4 probes" in capsys.readouterr().out
