"""Running a causal model in real time, one sample of the sensors at a time."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import pytree, static
from jaxfusion.data.geometry import Clocks
from jaxfusion.methods.base import Model, evaluate, on_clocks
from jaxfusion.methods.contract import Arrays, Data
from jaxfusion.operators.delays import DelayEmbedding

State = dict[str, Any]


class Estimate(NamedTuple):
    """The field at one instant: its `mean` and its `std`, each (*space) by variable."""

    mean: Arrays
    std: Arrays


jax.export.register_namedtuple_serialization(Estimate, serialized_name="jaxfusion.Estimate")


@pytree
class Stream:
    """A causal model as a pure step, which works under `jit`, `scan` and `jax.export`.

    The state holds the last samples of the sensors. Until they fill the model's history, and while
    that holds a NaN, the error bar is wider.

    Attributes:
        interval: the time that must pass between two samples. It is that of the fit.
    """

    _model: Model
    _plan: Any
    _length: int = static()
    interval: float = static()

    @classmethod
    def of(cls, model: Model, intervals: Mapping[str, float]) -> Self:
        """Make the stream of a model, given the sampling interval of each kind of its sensors."""
        interval = min(intervals.values())
        if not math.isclose(interval, max(intervals.values()), rel_tol=1e-4):
            raise InputError(
                "a stream takes one sample of every sensor at each step, but the probes and the "
                "signals were fitted at different rates. Resample them to one clock, and fit again."
            )
        ticks = interval * np.arange(math.ceil(model.needs().time_halo / interval) + 2)
        probes, signals = (
            ticks if kind in intervals else ticks[:0] for kind in ("probes", "signals")
        )
        clocks = Clocks(ticks[:0], probes, ticks[-1:], signals)
        return cls(model, on_clocks(model, clocks).plan(clocks.whole), len(ticks), interval)

    def init(self) -> State:
        """Return the state before the first sample."""
        rig, needs = self._model.setup.rig, self._model.needs()
        return {
            "probes": {name: jnp.zeros((self._length, len(rig.nodes))) for name in needs.probes},
            "signals": {
                name: jnp.zeros((self._length, rig.signals[name])) for name in needs.signals
            },
            "unfilled": jnp.asarray(self._length, jnp.int32),
        }

    def step(
        self, state: State, probes: Mapping[str, Any], signals: Mapping[str, Any] | None = None
    ) -> tuple[State, Estimate]:
        """Take in one sample, and estimate the field at its instant.

        Args:
            state: from `init`, or from the last step.
            probes: a sample (probe,) of each variable that has probes.
            signals: a sample (channel,) of each signal.

        Returns:
            The next state, and the estimate.
        """
        given = {"probes": probes, "signals": signals or {}}
        held = {
            kind: {name: _pushed(x, samples, name, kind) for name, x in state[kind].items()}
            for kind, samples in given.items()
        }
        unfilled = jnp.maximum(state["unfilled"] - 1, 0)

        def from_the_start(read: Any) -> Any:
            """As in a record, nothing is read of a stretch that begins before the first sample."""
            if not isinstance(read, DelayEmbedding):
                return read
            begun = read.stencil.columns[..., 1:2] >= unfilled
            stencil = dataclasses.replace(read.stencil, weights=read.stencil.weights * begun)
            return dataclasses.replace(read, stencil=stencil)

        plan = jax.tree.map(
            from_the_start, self._plan, is_leaf=lambda x: isinstance(x, DelayEmbedding)
        )
        found = evaluate(self._model, Data({}, **held), plan)
        return {**held, "unfilled": unfilled}, Estimate(*jax.tree.map(lambda x: x[0], found))


def _pushed(samples: jax.Array, given: Mapping[str, Any], name: str, kind: str) -> jax.Array:
    """Drop the oldest of some samples (time, channel), and append the one that is given."""
    if not isinstance(given, Mapping) or np.shape(given.get(name, ())) != samples.shape[1:]:
        raise InputError(
            f"a step needs one sample of the {kind} of {name!r}. "
            f"Give a dict with that key, and an array of shape {samples.shape[1:]}."
        )
    return jnp.concatenate([samples[1:], jnp.asarray(given[name], samples.dtype)[None]])
