"""What passes between a model and the code that runs it, and the checks in both directions."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import ByValue, storable
from jaxfusion.cleaning.baseline import Baseline
from jaxfusion.data.fields import Labels
from jaxfusion.data.geometry import Clocks, Rig, Window

Arrays = dict[str, jax.Array]

CAVEAT = "caveat: "
"""A compiled `estimate` cannot warn. To give a caveat that only the data can show, it puts an array
(time,) among its means, under this word and the caveat's text. That is above 0 where it applies."""

_CLEAN = "Have cleaning fill them: use --clean, or call jaxfusion.clean first."
_FILL_SIGNALS = "Fill them, or use a method that takes gaps, such as 'auto' or 'regression'."


@storable("jaxfusion.Setup")
@dataclasses.dataclass(frozen=True, eq=False)
class Setup(ByValue):
    """What a model holds beside what it has learned. It is static under JAX's transformations.

    Attributes:
        rig: the grid and the sensors.
        clocks: the times of the record at hand, and of the output.
        homogeneous: the space axes, by number, along which statistics do not vary.
        method: the name of the method.
        options: its options, as JSON.
        cleans: whether `fuse` cleans a record for this model unless it is told not to.
        baseline: what `fuse` checks another record against, or None. No estimate depends on it,
            so it is left out of comparisons, and compiles nothing anew.
    """

    rig: Rig
    clocks: Clocks
    homogeneous: tuple[int, ...]
    method: str
    options: str
    cleans: bool
    baseline: Baseline | None = dataclasses.field(default=None, repr=False)

    @functools.cached_property
    def _key(self) -> Any:
        return (
            self.rig,
            self.clocks,
            tuple(self.homogeneous),
            self.method,
            self.options,
            self.cleans,
        )

    def times(self, window: Window) -> Clocks:
        """The times in a window, free of rounding, and counted from the record's first snapshot."""
        return self.clocks.regularised.within(window)

    def labels(self, times: np.ndarray, **attributes: str) -> Labels:
        """Return the times, axes, units and attributes of a reconstruction at these times."""
        described = {"method": self.method, "options": self.options, **attributes}
        units = {key: unit for key, unit in self.rig.units.items() if key in (*self.rig.wires, "t")}
        return Labels(times, self.rig.axes, units, described)


class Data(NamedTuple):
    """The measurements in a window, as JAX arrays of one precision.

    Attributes:
        snapshots: (time, *space) by variable.
        probes: (time, probe) by variable.
        signals: (time, channel) by quantity.
    """

    snapshots: Arrays
    probes: Arrays
    signals: Arrays


@dataclasses.dataclass(frozen=True)
class Needs:
    """All that the loop over blocks must know of a model. `a | b` is what two need together.

    Attributes:
        outputs: the variables that it estimates.
        snapshots: the variables whose snapshots it reads.
        probes: the variables whose probes it reads.
        signals: the signals that it reads.
        snapshot_halo: how many snapshots a window needs on each side, beyond the two around it.
        time_halo: how long the sensors' records must reach beyond each side of a window.
        has_std: whether it gives a standard deviation.
        takes_gaps: whether the sensors may hold NaN.
        footprint: its working memory, as a multiple of its output's. Blocks shrink by this factor.
        fewest_instants: the shortest block worth computing, for a model with a costly halo.
        seconds: roughly how long each output instant takes, for a model that is slow.
    """

    outputs: Sequence[str]
    snapshots: Sequence[str] = ()
    probes: Sequence[str] = ()
    signals: Sequence[str] = ()
    snapshot_halo: int = 0
    time_halo: float = 0.0
    has_std: bool = False
    takes_gaps: bool = False
    footprint: float = 1.0
    fewest_instants: int = 1
    seconds: float = 0.0

    def __or__(self, other: "Needs") -> "Needs":
        def union(ours: Sequence[str], theirs: Sequence[str]) -> list[str]:
            return list(dict.fromkeys([*ours, *theirs]))

        return Needs(
            union(self.outputs, other.outputs),
            union(self.snapshots, other.snapshots),
            union(self.probes, other.probes),
            union(self.signals, other.signals),
            max(self.snapshot_halo, other.snapshot_halo),
            max(self.time_halo, other.time_halo),
            self.has_std and other.has_std,
            all(part.takes_gaps or not (part.probes or part.signals) for part in (self, other)),
            self.footprint + other.footprint,
            max(self.fewest_instants, other.fewest_instants),
            self.seconds + other.seconds,
        )


def checked_data(setup: Setup, needs: Needs, clocks: Clocks, given: Data) -> Data:
    """Return the arrays that a model reads, if their shapes are right and they hold no NaN."""
    rig, data = setup.rig, Data({}, {}, {})
    for name in needs.snapshots:
        shape, what = (len(clocks.snapshots), *rig.shape), f"snapshots of {name!r}"
        data.snapshots[name] = _picked(given.snapshots, name, shape, what)
        refuse_nan(setup.method, data.snapshots[name], what, rig.masks.get(name))
    for name in needs.probes:
        shape, what = (len(clocks.probes), len(rig.nodes)), f"probes of {name!r}"
        data.probes[name] = _picked(given.probes, name, shape, what)
        if not needs.takes_gaps:
            dead = ~np.isin(np.arange(len(rig.nodes)), rig.wires[name])
            refuse_nan(setup.method, data.probes[name], what, dead)
    for name in needs.signals:
        shape, what = (len(clocks.signals), rig.signals[name]), f"signals of {name!r}"
        data.signals[name] = _picked(given.signals, name, shape, what)
        if not needs.takes_gaps:
            refuse_nan(setup.method, data.signals[name], what, remedy=_FILL_SIGNALS)
    return data


def _picked(arrays: Mapping[str, Any], name: str, shape: tuple[int, ...], what: str) -> Any:
    if not isinstance(arrays, Mapping) or name not in arrays:
        raise InputError(f"the model needs {what}. Give a dict that has that key.")
    values = arrays[name]
    if not isinstance(values, jax.Array):
        values = np.asanyarray(values)
        values = np.ma.filled(values if values.dtype.kind == "f" else values * 1.0, np.nan)
    if values.shape != shape:
        raise InputError(
            f"the {what} have shape {values.shape}, but the model takes {shape}. "
            "Use jax.vmap for a batch, and model.schedule for other times."
        )
    return values


def refuse_nan(
    method: str, values: Any, what: str, unread: np.ndarray | None = None, remedy: str = _CLEAN
) -> None:
    """Refuse NaN that a method would spread. Under `jit` there are no values to look at."""
    if isinstance(values, jax.core.Tracer):
        return
    with np.errstate(invalid="ignore", over="ignore"):
        bad = ~np.isfinite(np.asarray(values).sum(0))
    if (bad if unread is None else bad & ~unread).any():
        raise InputError(
            f"the {what} hold NaN or infinite values, which {method!r} cannot take. {remedy}"
        )


def without_flags(mean: Mapping[str, Any]) -> dict[str, Any]:
    """Return the fields of an estimate, without the flags of its caveats."""
    return {name: values for name, values in mean.items() if not name.startswith(CAVEAT)}


def flags_of(*means: Mapping[str, Any]) -> dict[str, Any]:
    """Return the flags (time,) of the caveats of some estimates, added up."""
    names = {name for mean in means for name in mean if name.startswith(CAVEAT)}
    return {name: sum(mean.get(name, 0) for mean in means) for name in sorted(names)}


def raised(mean: Mapping[str, Any]) -> list[str]:
    """Return the caveats that apply to an estimate. Under `jit` there are no values to look at."""
    known = {k: x for k, x in flags_of(mean).items() if not isinstance(x, jax.core.Tracer)}
    return [name.removeprefix(CAVEAT) for name, flag in known.items() if np.any(flag)]


def check_result(setup: Setup, needs: Needs, instants: int, mean: Arrays, std: Arrays) -> None:
    """Refuse an estimate whose variables or shapes are not those that its model promised."""
    if std and not needs.has_std:
        raise InputError(
            f"the method {setup.method!r} gives a standard deviation that it did not promise. "
            "Have its `needs` say has_std=True."
        )
    expected = dict.fromkeys(needs.outputs, (instants, *setup.rig.shape))
    mean = without_flags(mean)
    for what, arrays in (("mean", mean), ("standard deviation", std or mean)):
        shapes = {name: values.shape for name, values in arrays.items()}
        if shapes != expected:
            raise InputError(
                f"the method {setup.method!r} gives a {what} of shape {shapes}, where {expected} "
                "was expected. Return an array (time, *space) for each output that `needs` names."
            )


def check_values(setup: Setup, name: str, values: np.ndarray) -> None:
    """Refuse an estimate (time, *space) that has NaN outside the permanent mask."""
    mask = setup.rig.masks.get(name)
    if not np.isfinite(values.max() if mask is None else values.max(0)[~mask].max()):
        raise InputError(
            f"the method {setup.method!r} gives NaN or infinite values of {name!r}. "
            f"Check its options, {setup.options}, and any code of your own that it runs."
        )
