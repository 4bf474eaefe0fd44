import dataclasses
import tracemalloc

import jax
import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit

import jaxfusion as jf
from jaxfusion.data.blocks import LazyRecord

SHAPE = (9, 8)
PENALTIES = np.logspace(-1, 3, 9)


def measure(snapshots, wires, seed=0, dtype=np.float64, names=("u",), ratio=3):
    """A few large modes and some noise about a large mean, with probes scattered on nodes."""
    random = np.random.default_rng(seed)
    count, size = (snapshots - 1) * ratio + 1, np.prod(SHAPE)
    amplitudes = random.normal(size=(count, 5))
    fields = {
        name: 20
        + amplitudes @ random.normal(size=(5, size))
        + 2 * random.normal(size=(count, size))
        for name in names
    }
    nodes = random.choice(size, wires, replace=False)
    return jf.Measurements(
        {name: z[::ratio].reshape(-1, *SHAPE).astype(dtype) for name, z in fields.items()},
        np.arange(count)[::ratio],
        {"a": np.arange(SHAPE[0]), "b": np.arange(SHAPE[1])},
        {name: z[:, nodes].astype(dtype) for name, z in fields.items()},
        np.arange(count),
        dict(zip("ab", np.unravel_index(nodes, SHAPE), strict=True)),
    )


def flat(values):
    return np.asarray(values, np.float64).reshape(len(values), -1)


def searched(inputs, outputs, folds, **options):
    search = GridSearchCV(
        Ridge(**options), {"alpha": PENALTIES}, scoring="neg_mean_squared_error", cv=folds
    )
    return search.fit(inputs, outputs)


@pytest.mark.parametrize(("snapshots", "wires"), [(40, 6), (12, 30), (25, 30), (4, 1)])
def test_it_equals_scikit_learns_ridge(snapshots, wires, dtype):
    measured = measure(snapshots, wires, dtype=dtype)
    probes = flat(measured.probes["u"])
    ridge = Ridge(0.7).fit(probes[::3], flat(measured.snapshots["u"]))
    result = jf.fuse(measured, "lse", penalty=0.7).mean["u"]
    assert result.dtype == dtype
    tolerance = 1e-4 if dtype is np.float32 else 1e-9
    np.testing.assert_allclose(flat(result), ridge.predict(probes), 0, tolerance)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("snapshots", "wires"), [(43, 20), (17, 30), (6, 12)])
def test_it_chooses_the_penalty_that_a_grid_search_does(snapshots, wires, seed):
    measured = measure(snapshots, wires, seed)
    folds = KFold(min(10, snapshots))
    search = searched(measured.probes["u"][::3], flat(measured.snapshots["u"]), folds)
    model = jf.fit(measured, "lse", penalty=PENALTIES)
    assert model.penalties == {"u": search.best_params_["alpha"]}


@pytest.mark.parametrize(("snapshots", "wires"), [(43, 20), (12, 30)])
def test_the_swapped_variant_regresses_instants_on_snapshots(snapshots, wires, x64):
    measured = measure(snapshots, wires)
    noise = np.random.default_rng(1).normal(size=measured.probes["u"].shape)
    measured = dataclasses.replace(measured, probes={"u": measured.probes["u"] + noise})
    nodes = np.ravel_multi_index([measured.positions[a].astype(int) for a in "ab"], SHAPE)
    mean = flat(measured.snapshots["u"]).mean(0)
    fields, series = flat(measured.snapshots["u"]) - mean, measured.probes["u"] - mean[nodes]
    folds = PredefinedSplit(np.arange(wires) % 10)
    search = searched(fields[:, nodes].T, series.T, folds, fit_intercept=False)

    model = jf.fit(measured, "lse", swapped=True, penalty=PENALTIES)
    assert model.penalties["u"] == search.best_params_["alpha"]
    result = flat(jf.fuse(measured, model).mean["u"])
    np.testing.assert_allclose(result, search.predict(fields.T).T + mean, 0, 1e-9)


def test_every_variable_is_predicted_from_all_live_wires(x64):
    measured = measure(30, 5, names=("w", "v", "u"))
    u, w = measured.probes["u"], measured.probes["w"].copy()
    w[:, 2:] = np.nan
    measured = dataclasses.replace(measured, probes={"w": w, "u": u})
    wires = np.hstack([u, w[:, :2]])
    result = jf.fuse(measured, "lse", penalty=2)
    for name in "uvw":
        ridge = Ridge(2).fit(wires[::3], flat(measured.snapshots[name]))
        np.testing.assert_allclose(flat(result.mean[name]), ridge.predict(wires), 0, 1e-9)


def test_snapshots_may_fall_between_samples_or_outside_the_probes_record(x64):
    def wires(times):
        return np.stack([times, (times / 10) ** 2, (times / 10) ** 3], 1)

    times, ticks = np.arange(-4.3, 36, 2.9), np.arange(30.0)
    weights = np.random.default_rng(0).normal(size=(3, 4))
    fields = wires(times) @ weights + 100 * ((times < 0) | (times > 29))[:, None]
    measured = jf.Measurements(
        {"u": fields}, times, {"a": range(4)}, {"u": wires(ticks)}, ticks, {"a": [0.4, 1.5, 9]}
    )
    result = jf.fuse(measured, "lse", penalty=1e-10, times=[3.5, 17.25])
    np.testing.assert_allclose(result.mean["u"], wires(result.times) @ weights, 0, 1e-6)


def test_the_default_penalty_follows_the_units():
    measured = measure(30, 12)
    scaled = dataclasses.replace(
        measured,
        snapshots={"u": 1e3 * measured.snapshots["u"]},
        probes={"u": 1e3 * measured.probes["u"]},
    )
    small, large = (jf.fit(record, "lse").penalties["u"] for record in (measured, scaled))
    assert large == pytest.approx(1e6 * small)
    assert PENALTIES[0] < small < PENALTIES[-1]


@pytest.mark.parametrize(("snapshots", "wires"), [(5, 40), (30, 40), (200, 3)])
def test_the_model_takes_the_smaller_form(snapshots, wires):
    nodes = np.prod(SHAPE)
    numbers = sum(map(np.size, jax.tree.leaves(jf.fit(measure(snapshots, wires), "lse"))))
    assert numbers == min(wires * nodes, snapshots * (wires + nodes)) + wires + nodes + 1


@pytest.mark.parametrize("swapped", [False, True])
def test_the_fit_streams(swapped, monkeypatch):
    def fit(count):
        def waves(nodes):
            def read(run):
                return np.sin(np.outer(np.arange(*run.indices(count)), 1 + nodes % 7) + nodes)

            return LazyRecord(read, (count, len(nodes)), np.float64)

        times, nodes = np.arange(count), np.arange(2000)
        wires = nodes[::200]
        measured = jf.Measurements(
            {"u": waves(nodes)}, times, {"a": nodes}, {"u": waves(wires)}, times, {"a": wires}
        )
        tracemalloc.start()
        model = jf.fit(measured, "lse", swapped=swapped)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return model.regressions["u"].factors[0], peak

    in_one_block, _ = fit(200)
    monkeypatch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", 2**18)
    (in_blocks, short), (_, long) = fit(200), fit(1600)
    np.testing.assert_allclose(in_blocks, in_one_block, 0, 1e-6)
    assert long < 1.3 * short


@pytest.mark.parametrize("wires", [4, 30])
def test_a_saved_model_works_under_jit_vmap_and_grad(wires, tmp_path):
    measured = measure(8, wires, dtype=np.float32)
    expected = jf.fuse(measured, "lse").mean["u"]
    jf.save(jf.fit(measured, "lse"), tmp_path / "model.h5")
    model, probes = jf.load(tmp_path / "model.h5"), measured.probes["u"]
    batch = jax.jit(jax.vmap(model))({}, {"u": np.stack([probes, probes + 1])}).mean["u"]
    np.testing.assert_allclose(batch[0], expected, 1e-5)
    slope = jax.grad(lambda y: model({}, {"u": y}).mean["u"].sum())(probes)
    np.testing.assert_allclose(slope.sum(), (batch[1] - batch[0]).sum(), 1e-3)


def test_steady_wires_give_the_mean():
    measured = measure(12, 3)
    steady = dataclasses.replace(measured, probes={"u": np.ones_like(measured.probes["u"])})
    result = jf.fuse(steady, "lse").mean["u"]
    np.testing.assert_allclose(result[5], measured.snapshots["u"].mean(0), 1e-6)


def spoiled(values):
    values = values.copy()
    values[3, 1] = np.nan
    return {"u": values}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda m: {"probes": None}, {}, "needs probes"),
        (lambda m: {"probes": spoiled(m.probes["u"])}, {}, "probes of 'u' hold NaN"),
        (lambda m: {"snapshots": spoiled(m.snapshots["u"])}, {}, "snapshots of 'u' hold NaN"),
        (lambda m: {"probe_times": m.probe_times + 27}, {}, "There are 3"),
        (lambda m: {"positions": {"a": [0, 1, 30], "b": [0, 1, 2]}}, {"swapped": True}, "outside"),
        (
            lambda m: {"probes": {"u": m.probes["u"] * [1, np.nan, np.nan]}},
            {"swapped": True},
            "only one",
        ),
        *[(lambda m: {}, {"penalty": bad}, "positive") for bad in (0, [1, np.nan], [], "auto")],
    ],
)
def test_bad_input_is_refused(change, options, message):
    measured = measure(12, 3)
    with pytest.raises(jf.InputError, match=message):
        jf.fit(dataclasses.replace(measured, **change(measured)), "lse", **options)


def test_snapshots_in_a_pause_of_the_probes_are_refused():
    ticks = np.r_[0:40, 60:100]
    flow = np.random.default_rng(0).normal(size=(100, 3))
    measured = jf.Measurements(
        {"u": flow[::10]},
        range(0, 100, 10),
        {"a": range(3)},
        {"u": flow[ticks, :1]},
        ticks,
        {"a": [0]},
    )
    with pytest.raises(jf.InputError, match="while the probes paused"):
        jf.fit(measured, "lse")
