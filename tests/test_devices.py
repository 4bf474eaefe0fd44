"""Lower everything for GPU and TPU, and for a mesh of devices. Nothing here runs on either."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfusion as jf
from jaxfusion.checking.pairs import structures
from jaxfusion.methods import METHODS
from jaxfusion.operators import spline_interpolation

MOVES = {"constant", "broadcast_in_dim", "reshape", "slice", "transpose"}


def lowered(function, *arguments):
    """The StableHLO for both platforms, from float32 arguments.

    It is lowered with x64 on, as otherwise nothing could be float64.
    """
    leaves, tree = jax.tree.flatten(jax.tree.map(jnp.asarray, arguments))
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(tree, leaves))))
    with jax.enable_x64(True):
        return jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()


def products(text):
    return re.findall(r"^.*stablehlo\.(?:dot_general|dot|convolution)\b.*$", text, re.MULTILINE)


def in_float64(text):
    """Arithmetic that gives a float64 array. A table from the host may be converted."""
    found = re.findall(r"stablehlo\.(\w+).*tensor<([\dx]+)xf64> loc", text, re.MULTILINE)
    return [(name, shape) for name, shape in found if name not in MOVES]


def assert_portable(text):
    assert [line for line in products(text) if line.count("HIGHEST") != 2] == []
    assert in_float64(text) == []


@pytest.mark.parametrize("faulty", [lambda x: x @ x, lambda x: (x * np.ones(3)).astype("f4")])
def test_a_product_at_default_precision_or_a_promotion_would_be_caught(faulty):
    with pytest.raises(AssertionError):
        assert_portable(lowered(faulty, np.eye(3)))


@pytest.fixture(scope="module")
def measured():
    flow = jf.load(jf.sample_path())
    y, z = (axis.coordinates for axis in flow.axes)
    patch = jf.Field(
        {"u": flow.values["u"][:61, 40:47, :7]}, flow.times[:61], {"y": y[40:47], "z": z[:7]}
    )
    return jf.subsample(patch, 3, 3)


@pytest.fixture(scope="module")
def models(measured):
    return {method: jf.fit(measured, method) for method in METHODS}


@pytest.mark.parametrize("method", METHODS)
def test_each_method(method, models, measured):
    assert_portable(lowered(models[method], measured.snapshots, measured.probes))


@pytest.mark.parametrize("method", METHODS)
def test_each_method_is_traced_on_a_mesh(method, models, measured):
    """Sharding is part of an array's type, so tracing for two devices needs none."""
    model, data = models[method], (measured.snapshots, measured.probes)
    mesh = jax.sharding.AbstractMesh((2,), ("record",), (jax.sharding.AxisType.Explicit,))
    by_record = jax.NamedSharding(mesh, jax.P("record"))
    batch = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((2, *x.shape), "f4", sharding=by_record), data
    )
    functions = [model]
    if method in ("kriging", "regression"):
        functions.append(lambda *data: model.sample(jax.random.key(0), *data))
    for function in map(jax.vmap, functions):
        for mapped in (function, jax.shard_map(function, mesh=mesh, out_specs=by_record.spec)):
            assert jax.jit(mapped).trace(*batch).out_info.mean["u"].sharding.spec[0] == "record"


ON_TWO_DEVICES = """
import sys
import jax
import numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import jaxfusion as jf
from jaxfusion.gp.local import gram

measured, model = map(jf.load, sys.argv[1:])
used, values = set(), gram._values
def watched(*arguments):
    found = values(*arguments)
    used.update(found.devices())
    return found
gram._values = watched
with jax.default_device(jax.devices()[1]):
    model.learned().prepare()
assert used == {jax.devices()[1]}, used

data = measured.snapshots, measured.probes
expected, mesh = jf.fuse(measured, model, clean=False).mean["u"], jax.make_mesh((2,), ("record",))
with jax.set_mesh(mesh):
    batch = jax.device_put(jax.tree.map(lambda x: np.stack([0 * x, x]), data), jax.P("record"))
    found = jax.vmap(model)(*batch).mean["u"]
assert [shard.data.shape[0] for shard in found.addressable_shards] == [1, 1]
np.testing.assert_allclose(np.asarray(found)[1], expected, atol=1e-5)
"""


def test_kriging_solves_on_the_default_device_and_runs_on_two(models, measured, tmp_path):
    paths = tmp_path / "measured.h5", tmp_path / "model.h5"
    jf.save(measured, paths[0])
    jf.save(models["kriging"], paths[1])
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES, *paths], check=True)


@pytest.mark.parametrize("method", ["diagonal", "auto"])
def test_an_exported_model_serialises_with_its_labels(method, models, measured):
    model, data = models[method], (measured.snapshots, measured.probes)
    exported = jax.export.export(jax.jit(model))(*data)
    found, expected = jax.export.deserialize(exported.serialize()).call(*data), model(*data)
    np.testing.assert_allclose(found.mean["u"], expected.mean["u"], atol=1e-5)
    assert jax.tree.structure(found) == jax.tree.structure(expected)


@pytest.fixture(scope="module")
def cost():
    """Every structure, and an operator."""
    covariances = [c for c, _ in structures(np.random.default_rng(0), np.float32).values()]
    terms = []
    for covariance in covariances:
        terms.append(jf.Term(np.ones(covariance.shape), covariance, Reshape(covariance.shape)))
    spline = spline_interpolation((96,), 0, np.arange(96), np.arange(96) + 0.5, period=96)
    return jf.Cost(jf.Term(0.0, covariances[1]), jf.Term(1.0, covariances[1], spline), *terms)


@jf.pytree
class Reshape(jf.operators.LinearOperator):
    shape: tuple = jf.static()
    input_shape = (96,)

    def apply(self, x):
        return x.reshape(self.shape)


def test_the_gradient_of_a_cost_in_the_field_and_the_covariances(cost):
    gradient = jax.grad(lambda cost, z: cost(z), (0, 1))
    text = lowered(gradient, cost, np.ones(96))
    assert products(text)
    assert_portable(text)


def with_adam(cost):
    return jf.minimize(cost, optax.adam(0.1))


def test_lbfgs_asks_for_the_highest_precision(cost):
    """With x64 on, optax keeps its line search in float64, so that is not checked."""
    found = products(lowered(lambda cost: jf.minimize(cost).value, cost))
    assert {line.count("HIGHEST") for line in found} == {2}


@pytest.mark.parametrize("solver", [jf.closed_form, jf.conjugate_gradients, with_adam])
def test_each_solver_and_the_gradient_through_it(solver, cost):
    text = lowered(jax.value_and_grad(lambda cost: solver(cost).value.sum()), cost)
    assert products(text)
    assert_portable(text)
