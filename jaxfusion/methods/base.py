"""What every method shares: fit gives a model, and the model is a pure function of the data."""

import abc
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import ByValue, pytree, static, storable
from jaxfusion.data.blocks import BLOCK_BYTES, cut, same_length, with_halo
from jaxfusion.data.fields import Labels, Reconstruction
from jaxfusion.data.geometry import Clocks, Rig, Window, bracket
from jaxfusion.data.measurements import Measurements

Arrays = dict[str, jax.Array]


@storable
@dataclasses.dataclass(frozen=True, eq=False)
class Setup(ByValue):
    """What a model holds beside what it has learned. It is static under JAX's transformations.

    Attributes:
        homogeneous: the space axes, by number, along which statistics do not vary.
        options: those of the fit, as JSON, for the output's attributes.
    """

    rig: Rig
    clocks: Clocks
    homogeneous: tuple[int, ...]
    options: str


@pytree
class Schedule:
    """Input and output times for a model, worked out on the host. See `Model.schedule`."""

    _plan: Any
    _model: "Model | None"
    _clocks: Clocks = static()


@pytree
class Model(abc.ABC):
    """A fitted method, as a pytree. Call it on a record of the layout that it was fitted on.

    A method is a subclass that defines `_fit`, `_plan` and `_estimate`.
    """

    _setup: Setup = static()

    method: ClassVar[str]
    _cleans: ClassVar[bool] = False
    """Whether `fuse` cleans the measurements unless it is told not to."""
    _has_std: ClassVar[bool] = False
    _block_bytes: ClassVar[int] = BLOCK_BYTES

    def __call__(
        self,
        snapshots: Mapping[str, Any],
        probes: Mapping[str, Any] | None = None,
        schedule: Schedule | None = None,
    ) -> Reconstruction:
        """Reconstruct a record in one piece. This works under `jit`, `vmap` and `grad`.

        Args:
            snapshots: an array (time, *space) for each variable.
            probes: an array (time, probe) for each variable that has probes.
            schedule: other times than those of the fit.
        """
        schedule = schedule or self._own_schedule
        model = schedule._model or self
        data = checked_data(self, schedule._clocks, snapshots, probes or {})
        mean, std = estimate(model, *data, schedule._plan)
        return Reconstruction(mean, std, labels_of(self, schedule._clocks.output))

    def schedule(
        self, snapshot_times: ArrayLike, probe_times: ArrayLike = (), times: ArrayLike | None = None
    ) -> Schedule:
        """Prepare for a record with other times. The output is at `times`, or at the probes'."""
        model = self._retimed(Clocks.of(snapshot_times, probe_times, times))
        ours, theirs = jax.tree.leaves(self), jax.tree.leaves(model)
        unchanged = list(map(id, ours)) == list(map(id, theirs))
        clocks = model._setup.clocks
        return Schedule(model._plan(clocks.whole), None if unchanged else model, clocks)

    @functools.cached_property
    def _own_schedule(self) -> Schedule:
        return Schedule(self._plan(self._setup.clocks.whole), None, self._setup.clocks)

    @classmethod
    @abc.abstractmethod
    def _fit(cls, measured: Measurements, setup: Setup) -> Self:
        """Learn from the measurements. Further keyword arguments are the method's options."""

    @abc.abstractmethod
    def _plan(self, window: Window) -> Any:
        """Return NumPy arrays, in a pytree, that tell `_estimate` the times of a window."""

    @abc.abstractmethod
    def _estimate(self, snapshots: Arrays, probes: Arrays, plan: Any) -> tuple[Arrays, Arrays]:
        """Return the mean and the standard deviation. It is compiled, and sees no clocks."""

    def _halo(self) -> tuple[int, float]:
        """How many more snapshots, and how much more probe time, a window needs on each side."""
        return 0, 0.0

    def _computed_for_each(self) -> float:
        """How many instants are computed for each that is kept, which blocks must make room for."""
        return 1.0

    def _retimed(self, clocks: Clocks) -> Self:
        """The same model, for a record with other times."""
        return _with_clocks(self, clocks)

    def _unsolved(self) -> Self:
        """Without what `_retimed` can work out again. It must be retimed before it is used."""
        return self

    def _inputs(self) -> tuple[list[str], list[str]]:
        """The variables whose snapshots are read, and those whose probes are."""
        return self._setup.rig.variables, self._setup.rig.probed

    def _outputs(self) -> list[str]:
        return self._setup.rig.variables

    def _unseen(self, name: str) -> np.ndarray | None:
        """The nodes where a variable's snapshots may be NaN, as they are never read."""
        return None


def _with_clocks(model: Any, clocks: Clocks) -> Any:
    return dataclasses.replace(model, _setup=dataclasses.replace(model._setup, clocks=clocks))


def without_clocks(model: Model) -> Model:
    """Clocks are static, so a program that was handed them would be compiled for each record."""
    return _with_clocks(model, Clocks(np.empty(0), np.empty(0), np.empty(0)))


def estimate(
    model: Model,
    snapshots: Mapping[str, Any],
    probes: Mapping[str, Any],
    plan: Any,
    std: bool = True,
) -> tuple[Arrays, Arrays]:
    """Run a model, compiled once for all the records and windows of one shape."""
    return _compiled(without_clocks(model), snapshots, probes, plan, std)


@functools.partial(jax.jit, static_argnames="std")
def _compiled(
    model: Model, snapshots: Arrays, probes: Arrays, plan: Any, std: bool
) -> tuple[Arrays, Arrays]:
    dtype = jnp.result_type(float, *snapshots.values(), *probes.values())
    snapshots, probes = jax.tree.map(lambda x: x.astype(dtype), (snapshots, probes))
    mean, deviation = model._estimate(snapshots, probes, plan)
    return mean, deviation if std else {}


def labels_of(model: Model, times: np.ndarray, **attributes: str) -> Labels:
    setup = model._setup
    described = {"method": model.method, "options": setup.options, **attributes}
    return Labels(times, setup.rig.axes, setup.rig.units, described)


def windows(model: Model, bytes_each: int, block_bytes: int | None = None) -> list[Window]:
    """Cut the model's output into windows of one shape. The last may overlap the one before."""
    clocks = model._setup.clocks.regularised
    extra_snapshots, extra_time = model._halo()
    count = len(clocks.output)
    outputs = same_length(cut(count, bytes_each, block_bytes or model._block_bytes), count)
    spans = [clocks.output[run][[0, -1]] for run in outputs]

    def inputs(times: np.ndarray, margin: float, halo: int) -> list[slice]:
        runs = [bracket(times, first - margin, last + margin) for first, last in spans]
        return same_length([with_halo(run, halo, len(times)) for run in runs], len(times))

    snapshots = inputs(clocks.snapshots, 0.0, extra_snapshots)
    probes = inputs(clocks.probes, extra_time, 4)  # Resampling reads a few samples each side.
    return [Window(*runs) for runs in zip(outputs, snapshots, probes, strict=True)]


def checked_data(
    model: Model, clocks: Clocks, snapshots: Mapping[str, Any], probes: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arrays that a model reads, if their shapes are right and they hold no NaN."""
    rig = model._setup.rig
    in_snapshots, probed = model._inputs()
    snapshots = _picked(snapshots, in_snapshots, (len(clocks.snapshots), *rig.shape), "snapshots")
    probes = _picked(probes, probed, (len(clocks.probes), len(rig.nodes)), "probes")
    for name, values in snapshots.items():
        refuse_nan(model.method, values, f"snapshots of {name!r}", model._unseen(name))
    for name, values in probes.items():
        dead = ~np.isin(np.arange(len(rig.nodes)), rig.wires[name])
        refuse_nan(model.method, values, f"probes of {name!r}", dead)
    return snapshots, probes


def _picked(
    arrays: Mapping[str, Any], names: list[str], shape: tuple[int, ...], what: str
) -> dict[str, Any]:
    picked = {}
    for name in names:
        if not isinstance(arrays, Mapping) or name not in arrays:
            raise InputError(f"the model needs {what} of {name!r}. Give a dict that has that key.")
        values = arrays[name]
        if not isinstance(values, jax.Array):
            values = np.asanyarray(values)
            values = np.ma.filled(values if values.dtype.kind == "f" else values * 1.0, np.nan)
        if values.shape != shape:
            raise InputError(
                f"the {what} of {name!r} have shape {values.shape}, but the model takes {shape}. "
                "Use jax.vmap for a batch, and model.schedule for other times."
            )
        picked[name] = values
    return picked


def refuse_nan(method: str, values: Any, what: str, unread: np.ndarray | None = None) -> None:
    """Refuse NaN that a method would spread. Under `jit` there are no values to look at."""
    if isinstance(values, jax.core.Tracer):
        return
    with np.errstate(invalid="ignore", over="ignore"):
        bad = ~np.isfinite(np.asarray(values).sum(0))
    if (bad if unread is None else bad & ~unread).any():
        remedy = (
            "Leave cleaning on, or call jaxfusion.clean first."
            if method == "kriging"
            else "Use the method 'kriging', which fills gaps and keeps masks."
        )
        raise InputError(
            f"the {what} hold NaN or infinite values, which {method!r} cannot take. {remedy}"
        )
