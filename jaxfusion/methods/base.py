"""The two types that every method is made of: a `Method` learns, and a `Model` estimates."""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import pytree, static
from jaxfusion.cost import Cost
from jaxfusion.data.fields import Reconstruction
from jaxfusion.data.geometry import Clocks, Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.contract import Arrays, Data, Needs, Setup, check_result, checked_data
from jaxfusion.methods.masks import filled, masked

M = TypeVar("M", bound="Model")


class Method(abc.ABC):
    """A way to learn a `Model`. A subclass is a frozen dataclass of its options, with a `fit`.

    Attributes:
        name: what messages and files call it. The default is the name of the class.
        cleans: whether `fuse` cleans the measurements unless it is told not to.
        draws: whether its models have a `realisation`.
        takes_masks: whether `fit` sees a permanent mask as NaN. By default it sees the nearest
            measured node there. The output is NaN there in either case.
    """

    name: ClassVar[str]
    cleans: ClassVar[bool] = False
    draws: ClassVar[bool] = False
    takes_masks: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.name = vars(cls).get("name", cls.__name__)

    @abc.abstractmethod
    def fit(self, measured: Measurements, setup: Setup) -> "Model":
        """Learn from the measurements alone. `jaxfusion.fit` calls this, and so may another method.

        Args:
            measured: the record. Its arrays may be lazy, and then give NumPy arrays when they are
                sliced in time.
            setup: the rig and the clocks, for the model to hold.

        Returns:
            The model. `Model.prepare` is called on it afterwards.
        """


@pytree
class Schedule:
    """Input and output times for a model, worked out on the host by `Model.schedule`."""

    _plan: Any
    _model: "Model | None"
    _clocks: Clocks = static()


@pytree
class Model(abc.ABC):
    """What a method has learned: a pytree, and a pure function of any record of its rig.

    A subclass is a `jaxfusion.pytree` with a `plan` and an `estimate`. Its fields may hold other
    models, which are then given each record's clocks, prepared and saved along with it.

    Attributes:
        setup: the rig, and the clocks of the record at hand.
    """

    setup: Setup = static()

    @property
    def method(self) -> str:
        """The name of the method that learned it."""
        return self.setup.method

    def __call__(
        self,
        snapshots: Mapping[str, Any],
        probes: Mapping[str, Any] | None = None,
        schedule: Schedule | None = None,
        *,
        signals: Mapping[str, Any] | None = None,
    ) -> Reconstruction:
        """Reconstruct a record in one piece. This works under `jit`, `vmap` and `grad`.

        Args:
            snapshots: an array (time, *space) for each variable.
            probes: an array (time, probe) for each variable that has probes.
            schedule: other times than those of the fit.
            signals: an array (time, channel) for each signal.

        Returns:
            The mean (time, *space) of each variable, and its standard deviation if there is one.
        """
        schedule = schedule or self._own_schedule
        model, clocks = schedule._model or self, schedule._clocks
        given = Data(snapshots, probes or {}, signals or {})  # type: ignore[arg-type]
        needs = model.needs()
        mean, std = evaluate(model, checked_data(model.setup, needs, clocks, given), schedule._plan)
        check_result(model.setup, needs, len(clocks.output), mean, std)
        return Reconstruction(mean, std, model.setup.labels(clocks.output, **model.attributes()))

    def sample(
        self,
        key: jax.Array,
        snapshots: Mapping[str, Any],
        probes: Mapping[str, Any] | None = None,
        schedule: Schedule | None = None,
        *,
        signals: Mapping[str, Any] | None = None,
    ) -> Reconstruction:
        """Draw from the posterior. It is pure, so `jax.vmap` over keys gives an ensemble.

        Args:
            key: a JAX random key.
            snapshots: as in a call of the model.
            probes: likewise.
            schedule: likewise.
            signals: likewise.

        Returns:
            A reconstruction whose `mean` is the realisation, (time, *space) for each variable.
        """
        model = self
        if schedule is not None:
            model = retimed(schedule._model or self, schedule._clocks)
        return model.realisation(key)(snapshots, probes, signals=signals)

    def schedule(
        self,
        snapshot_times: ArrayLike,
        probe_times: ArrayLike = (),
        times: ArrayLike | None = None,
        *,
        signal_times: ArrayLike = (),
    ) -> Schedule:
        """Prepare for a record with other times.

        Args:
            snapshot_times: the instants of its snapshots.
            probe_times: those of its probes.
            times: those of the output. The default is the probes', or else the signals'.
            signal_times: those of its signals.

        Returns:
            What a call of the model takes as its `schedule`.
        """
        return self._schedule(Clocks.of(snapshot_times, probe_times, times, signal_times))

    def _schedule(self, clocks: Clocks) -> Schedule:
        model = retimed(self, clocks)
        ours, theirs = jax.tree.leaves(self), jax.tree.leaves(model)
        unchanged = list(map(id, ours)) == list(map(id, theirs))
        return Schedule(model.plan(clocks.whole), None if unchanged else model, clocks)

    @functools.cached_property
    def _own_schedule(self) -> Schedule:
        with jax.ensure_compile_time_eval():  # It is kept, so it must hold no tracer.
            return self._schedule(self.setup.clocks)

    @abc.abstractmethod
    def plan(self, window: Window) -> Any:
        """Work out on the host what `estimate` must know of a window's times.

        Args:
            window: a run of output instants, and the runs of input around it.
                `self.setup.times(window)` has their times.

        Returns:
            A pytree of NumPy arrays. If its shapes are the same for all windows, then one
            compilation serves them all.
        """

    @abc.abstractmethod
    def estimate(self, data: Data, plan: Any) -> tuple[Arrays, Arrays]:
        """Estimate a window. This is compiled, and `setup` then has no clocks.

        Args:
            data: the window's measurements, as far as `needs` names them.
            plan: what `plan` returned for the window.

        Returns:
            The mean (time, *space) of each variable, and the standard deviations or `{}`.
        """

    def needs(self) -> Needs:
        """Say what it reads and gives. Before `prepare`, the halos may be generous.

        Returns:
            By default: all the snapshots and probes, no halo, and no error bar.
        """
        rig = self.setup.rig
        return Needs(outputs=rig.variables, snapshots=rig.variables, probes=rig.probed)

    def prepare(self) -> Self:
        """Return it with what follows from its clocks, such as weights, unless it has that."""
        return self

    def learned(self) -> Self:
        """Return it without what `prepare` can work out again. That is what a file holds."""
        return self

    def attributes(self) -> dict[str, str]:
        """Text for the attributes of its reconstructions, beside the method and its options."""
        return {}

    def realisation(self, key: jax.Array) -> "Model":
        """Return a model whose mean is one draw from this one's posterior, for a JAX random key."""
        raise InputError(
            f"{self.method!r} has no posterior to draw from. "
            "Use the method 'auto', 'kriging' or 'regression'."
        )

    def cost(
        self, snapshots: Mapping[str, Any], probes: Mapping[str, Any] | None = None
    ) -> dict[str, Cost]:
        """State the cost C(z) whose minimum is the mean. It suits a small record.

        Args:
            snapshots: an array (time, *space) for each variable, at the times of the fit.
            probes: an array (time, probe) for each variable that has probes.

        Returns:
            The cost of each variable, over z (time, *space).
        """
        raise InputError(
            f"{self.method!r} states no cost. Use the method 'diagonal', 'structured' or 'kriging'."
        )


def _is_model(node: Any) -> bool:
    return isinstance(node, Model)


def nested(model: Model) -> Iterator[Model]:
    """A model, and all that it holds."""
    yield model
    for part in jax.tree.leaves(model, lambda node: node is not model and _is_model(node)):
        if _is_model(part):
            yield from nested(part)


def _throughout(model: M, change: Callable[[Any], Any]) -> M:
    """Change every model that one holds, and then itself."""
    rebuilt = jax.tree.map(
        lambda part: _throughout(part, change) if _is_model(part) else part,
        model,
        is_leaf=lambda node: node is not model and _is_model(node),
    )
    return change(rebuilt)


def _with_clocks(model: M, clocks: Clocks) -> M:
    return dataclasses.replace(model, setup=dataclasses.replace(model.setup, clocks=clocks))


def on_clocks(model: M, clocks: Clocks) -> M:
    """A model that knows a record's times, but is not yet prepared for them."""
    return _throughout(model, lambda part: _with_clocks(part, clocks))


def retimed(model: M, clocks: Clocks) -> M:
    """A model that is ready for a record with these times."""
    return _throughout(model, lambda part: _with_clocks(part, clocks).prepare())


def learned_part(model: M) -> M:
    """A model without what `retimed` works out."""
    return _throughout(model, lambda part: part.learned())


def without_clocks(model: M) -> M:
    """Clocks are static, so a program that was handed them would be compiled for each record."""
    return on_clocks(model, Clocks(np.empty(0), np.empty(0), np.empty(0)))


def evaluate(model: Model, data: Data, plan: Any, std: bool = True) -> tuple[Arrays, Arrays]:
    """Run a model, compiled once for all the records and windows of one shape."""
    return _compiled(without_clocks(model), data, plan, std)


@functools.partial(jax.jit, static_argnames="std")
def _compiled(model: Model, data: Data, plan: Any, std: bool) -> tuple[Arrays, Arrays]:
    dtype, masks = jnp.result_type(float, *jax.tree.leaves(data)), model.setup.rig.masks
    data = jax.tree.map(lambda values: values.astype(dtype), data)
    # With x64 on, tables from the host arrive in float64, and would promote float32 data.
    model, plan = jax.tree.map(
        lambda leaf: leaf.astype(dtype) if leaf.dtype == np.float64 else leaf, (model, plan)
    )
    result = model.estimate(data._replace(snapshots=filled(data.snapshots, masks)), plan)
    if not isinstance(result, tuple) or [isinstance(x, dict) for x in result] != [True, True]:
        raise InputError(
            f"the method {model.method!r} returns a {type(result).__name__} from `estimate`. "
            "Return two dicts of arrays by variable: the mean, and the standard deviation or {}."
        )
    mean, deviation = jax.tree.map(lambda values: values.astype(dtype), result)
    return masked(mean, masks), masked(deviation, masks) if std else {}
