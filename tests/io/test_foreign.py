"""Models that hold functions, and other libraries' pytrees."""

import dataclasses
import functools
import os.path
from typing import Any, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxfusion as jf
from tests.flows import gaussian_flow


@jf.pytree(tag="tests.Holder")
class Holder(jf.Model):
    held: Any
    function: Any = jf.static(default=None)

    def plan(self, window): ...

    def estimate(self, data, plan): ...


@dataclasses.dataclass(frozen=True)
class Holding(jf.Method):
    held: Any
    function: Any = None

    def fit(self, measured, setup):
        return Holder(setup, self.held, self.function)


class Pair(NamedTuple):
    first: Any
    second: Any


def residual(z, gain=1.0):
    return gain * z


def network(seed, width=4, activation=jnp.tanh):
    return eqx.nn.MLP(2, "scalar", width, 1, activation, key=jax.random.key(seed))


@pytest.fixture(scope="module")
def holding():
    measured = jf.subsample(gaussian_flow((25, 7, 8), (5, 3, 3)), 3, 4)
    return lambda *held: jf.fit(measured, Holding(*held))


@pytest.fixture
def saved(holding, tmp_path):
    def save(*held):
        jf.save(holding(*held), tmp_path / "model.h5", overwrite=True)
        return tmp_path / "model.h5"

    return save


def test_an_equinox_module_is_trained_as_any_other_field(holding):
    model, point = holding(network(0)), jnp.ones(2)
    gradient = jax.jit(jax.grad(lambda model: model.held(point)))(model)
    expected = eqx.filter_grad(lambda module: module(point))(network(0))
    chex.assert_trees_all_close(jax.tree.leaves(gradient), jax.tree.leaves(expected), atol=1e-6)
    assert optax.apply_updates(model, gradient).held.activation is jnp.tanh


def test_like_gives_the_code_and_the_file_gives_the_arrays(saved, holding):
    path = saved(network(0))
    for like in (holding(network(1)), Holding(network(1)), network(1)):
        assert eqx.tree_equal(jf.load(path, like=like).held, network(0))


def test_each_module_takes_the_structure_at_its_own_place(saved):
    def both(seed):
        return {"a": network(seed), "b": network(seed + 1, 3, jax.nn.relu)}

    assert eqx.tree_equal(jf.load(saved(both(0)), like=Holding(both(5))).held, both(0))


@pytest.mark.parametrize(
    ("like", "cause"),
    [
        (lambda: None, r"instance of equinox.*MLP.*like=model"),
        (lambda: Holding(1.0), "`like` holds none"),
        (lambda: network(0, width=3), r"shape \(4, 2\) at .layers\[0\].weight.*shape \(3, 2\)"),
        (lambda: network(0, activation=jax.nn.relu), "function tanh at .activation.*relu"),
    ],
)
def test_a_like_that_is_missing_or_of_another_structure(saved, like, cause):
    with pytest.raises(jf.InputError, match=cause):
        jf.load(saved(network(0)), like=like())


def test_a_function_of_the_users_comes_from_its_module(saved):
    assert jf.load(saved(None, residual)).function is residual


@pytest.mark.parametrize(
    "function",
    [lambda z: z, functools.partial(residual, gain=2), os.path.expanduser, eval, optax.adam],
)
def test_any_other_function_comes_only_from_like(saved, function):
    path = saved(None, function)
    with pytest.raises(jf.InputError, match=r"holds the function.*like=model"):
        jf.load(path)
    assert jf.load(path, like=Holding(None, function)).function is function


def test_named_tuples_and_random_keys(saved):
    path = saved(Pair(np.arange(3), jax.random.key(7)))
    held = jf.load(path, like=Pair(0, 0)).held
    assert held.second == jax.random.key(7)
    np.testing.assert_array_equal(held.first, [0, 1, 2])


def test_an_object_that_is_no_pytree_is_refused(saved, tmp_path):
    with pytest.raises(jf.InputError, match="holds a range"):
        saved(None, range(3))
    assert not list(tmp_path.iterdir())
