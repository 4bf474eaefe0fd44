"""The two types that every method is made of: a `Method` learns, and a `Model` estimates."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.gradients import without_gradient
from jaxfusion._support.pytrees import pytree, static
from jaxfusion.cleaning.baseline import Baseline
from jaxfusion.cost import Cost
from jaxfusion.data.blocks import BLOCK_BYTES, cut, instant_bytes
from jaxfusion.data.fields import Reconstruction
from jaxfusion.data.geometry import Clocks, Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.data.runs import select
from jaxfusion.methods.contract import (
    Arrays,
    Data,
    Needs,
    Setup,
    check_result,
    checked_data,
    raised,
    without_flags,
)
from jaxfusion.methods.held_out import PHASES, HeldOut, estimated_by_folds, instants_by_phase
from jaxfusion.methods.masks import filled, masked, with_masks_filled
from jaxfusion.methods.windows import read_window, windows

if TYPE_CHECKING:
    from jaxfusion.methods.streaming import Stream

M = TypeVar("M", bound="Model")

_SOLVED_BY_SCHEDULE = (
    "this schedule holds a copy of the model with weights solved for its times, so the call has no "
    "gradient in the model. Fit the model with those times, and call it with no schedule."
)


class Method(abc.ABC):
    """A way to learn a `Model`. A subclass is a frozen dataclass of its options, with a `fit`.

    Attributes:
        name: what messages and files call it. The default is the name of the class.
        cleans: whether `fuse` cleans the measurements unless it is told not to.
        draws: whether its models can draw from their posterior.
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

    def fit_held_out(
        self, measured: Measurements, setup: Setup, indices: np.ndarray
    ) -> tuple["Model", HeldOut]:
        """Fit a model, and estimate some snapshots as if it had not been shown them.

        `Auto` blends and calibrates by these estimates, and `validate` scores them. By default the
        method is fitted again without them, in up to four folds, so that no two neighbours are left
        out together. Override this if your method has a closed form.

        Args:
            measured: as for `fit`.
            setup: as for `fit`.
            indices: the numbers of the snapshots to estimate, rising.

        Returns:
            The model of the whole record, and the estimates.
        """

        def estimate(thinned: Measurements, times: np.ndarray) -> Reconstruction:
            clocks = Clocks.of_record(thinned, setup.clocks.output)
            model = self.fit(thinned, dataclasses.replace(setup, clocks=clocks))
            return estimated_at(model, thinned, times)

        return self.fit(measured, setup), estimated_by_folds(measured, indices, estimate)

    def least_nrmse(self, measured: Measurements, setup: Setup) -> float:
        """Return an NRMSE that the method is unlikely to beat on a record, without fitting it.

        `Auto` does not pay for the fit of a part if the other parts already do better than this.

        Args:
            measured: as for `fit`.
            setup: as for `fit`.

        Returns:
            By default 0, so that the method is always tried.
        """
        return 0.0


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
        replaced = schedule is not None and schedule._model is not None
        schedule = schedule or self._own_schedule
        model, clocks = schedule._model or self, schedule._clocks
        given = Data(snapshots, probes or {}, signals or {})  # type: ignore[arg-type]
        needs = model.needs()
        mean, std = evaluate(model, checked_data(model.setup, needs, clocks, given), schedule._plan)
        check_result(model.setup, needs, len(clocks.output), mean, std)
        mean, late = without_flags(mean), raised(mean)
        if replaced:
            mean, std = without_gradient(_SOLVED_BY_SCHEDULE, jax.tree.leaves(self), (mean, std))
        caveats = "\n".join(dict.fromkeys([*caveats_of(model), *late]))
        labels = model.setup.labels(clocks.output, **model.attributes(), caveats=caveats)
        return Reconstruction(mean, std, labels)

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
            snapshots: an array (time, *space) for each variable.
            probes: an array (time, probe) for each variable that has probes.
            schedule: other times than those of the fit.
            signals: an array (time, channel) for each signal.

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

    def _retimed(self, clocks: Clocks) -> Self:
        return _with_clocks(_in_parts(self, lambda part: part._retimed(clocks)), clocks).prepare()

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
        """Say what the model reads and gives. Before `prepare`, the halos may be generous.

        Returns:
            By default: all the snapshots and probes, no halo, and no error bar.
        """
        rig = self.setup.rig
        return Needs(outputs=rig.variables, snapshots=rig.variables, probes=rig.probed)

    def prepare(self) -> Self:
        """Return the model with the weights solved for its clocks.

        A model that has them, or needs none, is returned unchanged.
        """
        return self

    def learned(self) -> Self:
        """Return the model as a file holds it, without the weights that `prepare` solves for."""
        return self

    def attributes(self) -> dict[str, str]:
        """Return text to add to the attributes of its reconstructions."""
        return {}

    def caveats(self) -> tuple[str, ...]:
        """Say why the error bar may not hold. Each sentence names a cause and its remedy.

        A reconstruction's attribute "caveats" gathers these from a model and all that it holds.
        """
        return ()

    def held_out(self, measured: Measurements, indices: np.ndarray) -> HeldOut:
        """Estimate some snapshots of any record of the rig from the others, with no new fit.

        Args:
            measured: the record, which may be lazy.
            indices: the numbers of the snapshots, rising. They are all odd or all even.

        Returns:
            By default, the estimates from every second snapshot, whose clock is still even.
        """
        times = measured.snapshot_times
        others = select(measured, np.arange(1 - indices[0] % 2, len(times), 2))
        found = estimated_at(learned_part(self), others, times[indices])
        return HeldOut(indices, found.mean, found.std)

    def std_by_phase(self, measured: Measurements) -> dict[str, np.ndarray]:
        """Return the usual error bar on the way from one snapshot to the next.

        Args:
            measured: the record that the model is prepared for.

        Returns:
            The rms standard deviation (phase, *space) of each variable, or `{}` if there is none.
            The phases are even, and the first is that of a snapshot. By default they come from
            applying the model within a few intervals.
        """
        times = instants_by_phase(measured, self.setup.clocks)
        std = estimated_at(self, measured, times.ravel()).std
        return {
            name: np.sqrt(np.square(values).reshape(-1, PHASES, *values.shape[1:]).mean(0))
            for name, values in std.items()
        }

    def without_snapshots(self) -> "Model":
        """Return the model that serves a record of the sensors alone."""
        if self.needs().snapshots:
            raise InputError(
                f"this {self.method!r} model needs snapshots, and the record has none. "
                "Fit the method 'regression', which can work from the sensors alone."
            )
        return self

    def realisation(self, key: jax.Array) -> "Model":
        """Return a model whose mean is one draw from this one's posterior, for a JAX random key."""
        raise InputError(
            f"{self.method!r} has no posterior to draw from. "
            "Use the method 'auto', 'kriging' or 'regression'."
        )

    def stream(self) -> "Stream":
        """Return a pure step from one sample of the sensors to the field, for use in real time."""
        raise InputError(
            f"this {self.method!r} model reads measurements from after each instant, so it has no "
            "stream. Fit Regression(causal=True)."
        )

    def drawn_from(self) -> "Model | None":
        """Return the model that this realisation was drawn from, if it holds that model.

        A model that needs both can then store only the realisation, and solve for the weights once.
        """
        return None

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


def baseline_of(model: Model) -> Baseline | None:
    """Return what a model, or one that it holds, keeps of the record of its fit."""
    return next((part.setup.baseline for part in nested(model) if part.setup.baseline), None)


def caveats_of(model: Model) -> tuple[str, ...]:
    """Return the caveats of a model, of the models that it holds and of its runs, each once."""
    found = [text for part in nested(model) for text in part.caveats()]
    found += baseline.caveats if (baseline := baseline_of(model)) else ()
    return tuple(dict.fromkeys(" ".join(text.split()) for text in found))


def _in_parts(model: M, change: Callable[[Any], Any]) -> M:
    """Change the models that one holds directly."""
    return jax.tree.map(
        lambda part: change(part) if _is_model(part) else part,
        model,
        is_leaf=lambda node: node is not model and _is_model(node),
    )


def _throughout(model: M, change: Callable[[Any], Any]) -> M:
    """Change every model that one holds, and then itself."""
    return change(_in_parts(model, lambda part: _throughout(part, change)))


def _with_clocks(model: M, clocks: Clocks) -> M:
    return dataclasses.replace(model, setup=dataclasses.replace(model.setup, clocks=clocks))


def on_clocks(model: M, clocks: Clocks) -> M:
    """A model that knows a record's times, but is not yet prepared for them."""
    return _throughout(model, lambda part: _with_clocks(part, clocks))


def retimed(model: M, clocks: Clocks) -> M:
    """A model that is ready for a record with these times."""
    return model._retimed(clocks)


def learned_part(model: M) -> M:
    """A model without what `retimed` works out."""
    return _throughout(model, lambda part: part.learned())


def without_clocks(model: M) -> M:
    """Clocks are static, so a program that was handed them would be compiled for each record."""
    return on_clocks(model, Clocks(np.empty(0), np.empty(0), np.empty(0)))


def seen_by(method: Method, measured: Measurements, setup: Setup) -> Measurements:
    """Return a record as a method is to see it: with its masks filled, unless it takes masks."""
    return measured if method.takes_masks else with_masks_filled(measured, setup.rig.masks)


def fit_part(
    method: Method, measured: Measurements, setup: Setup, indices: np.ndarray
) -> tuple[Model, HeldOut]:
    """Call `fit_held_out` of a method that another holds, with its own name and view of masks."""
    seen = seen_by(method, measured, setup)
    found = method.fit_held_out(seen, dataclasses.replace(setup, method=method.name), indices)
    if not isinstance(found, tuple) or [*map(isinstance, found, (Model, HeldOut))] != [True] * 2:
        raise InputError(
            f"the method {method.name!r} does not return a jaxfusion.Model from `fit`, or that and "
            "a jaxfusion.methods.HeldOut from `fit_held_out`."
        )
    return found


def estimated_at(model: Model, measured: Measurements, times: np.ndarray) -> Reconstruction:
    """Apply a model at a few instants of a record, which may be lazy, and return NumPy arrays."""
    model = retimed(model, Clocks.of_record(measured, times))
    setup, needs = model.setup, model.needs()
    records = [*measured.snapshots.values(), *measured.probes.values(), *measured.signals.values()]
    blocks = sum(math.prod(x.shape) * x.dtype.itemsize for x in records) // BLOCK_BYTES
    each = instant_bytes(measured.snapshots.values()) * needs.footprint
    runs = cut(len(times), round(each + blocks * BLOCK_BYTES / len(times)))
    mean, std = (
        {name: np.empty((len(times), *setup.rig.shape), np.float32) for name in names}
        for names in (needs.outputs, needs.outputs if needs.has_std else ())
    )
    for window in windows(setup.clocks, needs, runs):
        found = evaluate(model, read_window(measured, setup, needs, window), model.plan(window))
        check_result(setup, needs, window.output.stop - window.output.start, *found)
        for whole, part in zip((mean, std), found, strict=True):
            for name, values in without_flags(part).items():
                whole[name][window.output] = values
    return Reconstruction(mean, std, setup.labels(times))


def evaluate(model: Model, data: Data, plan: Any, std: bool = True) -> tuple[Arrays, Arrays]:
    """Run a model, compiled once for all the records and windows of one shape."""
    run, arguments = functools.partial(_compiled, std=std), (without_clocks(model), data, plan)
    meshes = (jax.typeof(values).sharding.mesh for values in jax.tree.leaves(data))
    if mesh := next((mesh for mesh in meshes if mesh.explicit_axes), None):
        # On a mesh's explicit axes, every gather and reshape would have to state its sharding.
        run = jax.sharding.auto_axes(run, axes=mesh.explicit_axes, out_sharding=jax.P())
        with jax.sharding.use_abstract_mesh(mesh):
            return run(*arguments)
    return run(*arguments)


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
