"""Applying a model to a stream of blocks, on all the devices of this process.

Blocks carry their own halos, so devices never exchange data. Each holds a copy of the model, and
a group of blocks is one array that is sharded along a new first axis, a block to a device.
"""

import collections
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfusion.methods.base import Model, evaluate, without_clocks
from jaxfusion.methods.contract import Arrays, Data

T = TypeVar("T")
Inputs = tuple[Data, Any]
"""A block's measurements and its plan."""
Estimate = tuple[Arrays, Arrays]

_WHOLE, _BY_BLOCK = PartitionSpec(), PartitionSpec("block")


def estimates(
    model: Model, blocks: Iterable[tuple[T, Inputs]], std: bool
) -> Iterator[tuple[T, Estimate]]:
    """Yield each block's tag with its mean and standard deviation, in any order.

    The arrays last only until the next are asked for.
    """
    model, devices = without_clocks(model), jax.local_devices()
    if len(devices) == 1 or jax.default_device.value is not None:
        model = jax.device_put(model, may_alias=True)
        groups = _in_turn(model, blocks, std)
    else:
        mesh = Mesh(devices, ("block",))
        model = jax.device_put(model, NamedSharding(mesh, _WHOLE), may_alias=True)
        groups = (_at_once(model, group, mesh, std) for group in _alike(blocks, len(devices)))
    # JAX returns before it has computed, so one group is at work while the caller uses the last.
    started: list[tuple[T, Estimate]] = []
    for group in groups:
        yield from started
        # Begun any sooner, the next would hold its scratch memory while it waited for this one.
        started = group
        jax.block_until_ready([result for _, result in started])
    yield from started


def _in_turn(
    model: Model, blocks: Iterable[tuple[T, Inputs]], std: bool
) -> Iterator[list[tuple[T, Estimate]]]:
    """Compute each block into the memory of the last but one.

    On a CPU, faulting in new memory takes about as long as the splines take to fill it.
    """
    results: collections.deque[Estimate] = collections.deque()
    for tag, inputs in blocks:
        if len(results) == 2:
            spare = results.popleft()
        else:
            shapes = jax.eval_shape(functools.partial(evaluate, std=std), model, *inputs)
            spare = jax.tree.map(jnp.empty_like, shapes)
        results.append(_into(spare, model, inputs, std))
        yield [(tag, results[-1])]


@functools.partial(jax.jit, static_argnames="std", donate_argnames="spare", keep_unused=True)
def _into(spare: Estimate, model: Model, inputs: Inputs, std: bool) -> Estimate:
    return evaluate(model, *inputs, std)


def _alike(blocks: Iterable[tuple[T, Inputs]], size: int) -> Iterator[list[tuple[T, Inputs]]]:
    """Group blocks whose shapes let them stack. A group goes short only if too many are waiting."""
    waiting: dict[Any, list[tuple[T, Inputs]]] = {}
    for tag, inputs in blocks:
        leaves, tree = jax.tree.flatten(inputs)
        waiting.setdefault((tree, *map(np.shape, leaves)), []).append((tag, inputs))
        fullest = max(waiting, key=lambda shapes: len(waiting[shapes]))
        if len(waiting[fullest]) == size or sum(map(len, waiting.values())) > 3 * size:
            yield waiting.pop(fullest)
    yield from waiting.values()


def _at_once(
    model: Model, group: list[tuple[T, Inputs]], mesh: Mesh, std: bool
) -> list[tuple[T, Estimate]]:
    def sharded(*leaves: Any) -> jax.Array:
        # Spare devices repeat a block, which saves compiling for a smaller mesh.
        pairs = zip(itertools.cycle(leaves), mesh.devices)
        shards = [jax.device_put(np.asarray(leaf)[None], device) for leaf, device in pairs]
        shape, sharding = (mesh.size, *np.shape(leaves[0])), NamedSharding(mesh, _BY_BLOCK)
        return jax.make_array_from_single_device_arrays(shape, sharding, shards)

    def shard(number: int, result: jax.Array) -> jax.Array:
        return result.addressable_data(number)

    tags, blocks = zip(*group, strict=True)
    results = _on_mesh(model, jax.tree.map(sharded, *blocks), mesh, std)
    return [(tag, jax.tree.map(functools.partial(shard, k), results)) for k, tag in enumerate(tags)]


@functools.partial(jax.jit, static_argnames=("mesh", "std"))
def _on_mesh(model: Model, stacked: Inputs, mesh: Mesh, std: bool) -> Estimate:
    """Estimate each device's block. The results are joined along time, a block to a shard."""

    @jax.shard_map(mesh=mesh, in_specs=(_WHOLE, _BY_BLOCK), out_specs=_BY_BLOCK, check_vma=False)
    def on_one(model: Model, own: Inputs) -> Estimate:
        data, plan = jax.tree.map(lambda leaf: leaf[0], own)
        return evaluate(model, data, plan, std)

    return on_one(model, stacked)
