"""What every method promises."""

import dataclasses

import chex
import jax
import numpy as np
import pytest

import jaxfusion as jf
from tests.flows import gaussian_flow, nrmse

SHAPE, LENGTHS = (181, 24), (5, 4)


@pytest.fixture(scope="module")
def measured():
    return jf.subsample(gaussian_flow(SHAPE, LENGTHS), 4, 5)


@pytest.fixture(scope="module", params=jf.METHODS)
def model(request, measured):
    return jf.fit(measured, request.param, homogeneous="z")


@pytest.fixture(scope="module")
def other():
    return jf.subsample(gaussian_flow(SHAPE, LENGTHS, seed=1), 4, 5)


def test_jit_and_vmap_equal_a_loop_and_compile_once(model, measured, other):
    chex.clear_trace_counter()
    batched = jax.jit(jax.vmap(chex.assert_max_traces(lambda *data: model(*data), 1)))
    for records in ([measured, other], [other, measured]):
        batch = batched(
            {"u": np.stack([record.snapshots["u"] for record in records])},
            {"u": np.stack([record.probes["u"] for record in records])},
        )
        for values, record in zip(batch.mean["u"], records, strict=True):
            np.testing.assert_allclose(values, jf.fuse(record, model).mean["u"], atol=2e-3)
    np.testing.assert_array_equal(batch.times, measured.probe_times)


def test_gradient_equals_a_finite_difference(model, measured, other):
    probe = np.random.default_rng(0).normal(size=SHAPE).astype(np.float32)

    start, end = (({"u": m.snapshots["u"]}, {"u": m.probes["u"]}) for m in (measured, other))

    def projection(share, model):
        data = jax.tree.map(lambda a, b: a + share * (b - a), start, end)
        return (probe * model(*data).mean["u"]).sum()

    slope = jax.jit(jax.grad(projection))(0.5, model)
    difference = (projection(0.55, model) - projection(0.45, model)) / 0.1
    assert float(slope) == pytest.approx(float(difference), rel=5e-3, abs=0.02)


def test_saved_model_serves_a_record_of_another_length(model, tmp_path):
    jf.save(model, tmp_path / "model.h5")
    loaded = jf.load(tmp_path / "model.h5")
    truth = gaussian_flow((93, 24), LENGTHS, seed=2)
    record = jf.subsample(truth, 4, 5)
    result = jf.fuse(record, loaded)
    np.testing.assert_array_equal(result.mean["u"], jf.fuse(record, model).mean["u"])
    assert nrmse(result, truth) < 0.5

    schedule = loaded.schedule(record.snapshot_times, record.probe_times, truth.times[10:50:3])
    part = loaded(record.snapshots, record.probes, schedule)
    np.testing.assert_array_equal(part.times, truth.times[10:50:3])
    np.testing.assert_allclose(part.mean["u"], result.mean["u"][10:50:3], atol=5e-3)


def test_blocks_equal_the_whole(model, measured, monkeypatch):
    whole = model(measured.snapshots, measured.probes)
    monkeypatch.setattr("jaxfusion.data.blocks.BLOCK_BYTES", 4000)
    blocks = jf.fuse(measured, model)
    tolerance = 5e-3 if model.method == "structured" else 2e-5
    chex.assert_trees_all_close((blocks.mean, blocks.std), (whole.mean, whole.std), atol=tolerance)


def test_bad_calls(model, measured):
    with pytest.raises(jf.InputError, match=r"needs .* of 'u'"):
        model({}, {})
    with pytest.raises(jf.InputError, match="have shape"):
        model({"u": measured.snapshots["u"][1:]}, {"u": measured.probes["u"][1:]})
    hidden = [{"u": np.ma.masked_greater(x["u"], 4)} for x in (measured.snapshots, measured.probes)]
    with pytest.raises(jf.InputError, match="NaN"):
        model(*hidden)
    moved = dataclasses.replace(measured, positions={"z": measured.positions["z"] + 0.5})
    with pytest.raises(jf.InputError, match="probe positions"):
        jf.fuse(moved, model, clean=False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "magic"}, "no method 'magic'"),
        ({"homogeneous": "x"}, "no space axis 'x'"),
        ({"method": "time", "speed": 1}, "no option"),
        ({"times": [50.0]}, "outside the record"),
    ],
)
def test_bad_options(measured, arguments, message):
    with pytest.raises(jf.InputError, match=message):
        jf.fit(measured, **arguments)
