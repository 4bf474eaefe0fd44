"""Fitting a method by its name."""

import inspect
import json
from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError, naming
from jaxfusion.data.axes import axis_numbers
from jaxfusion.data.geometry import Clocks, Rig
from jaxfusion.data.measurements import Measurements, check_is_measurements
from jaxfusion.methods import DEFAULT_METHOD, METHODS
from jaxfusion.methods.base import Model, Setup


def fit(
    measured: Measurements,
    method: str = DEFAULT_METHOD,
    *,
    homogeneous: str | Iterable[str] = (),
    times: ArrayLike | None = None,
    **options: Any,
) -> Model:
    """Learn a method's model from the measurements alone.

    Args:
        measured: snapshots and probes.
        method: "space", "time", "diagonal", "structured", "lse" or "kriging".
        homogeneous: the axes along which the flow's statistics do not vary.
        times: the output times. The default is the probes'.
        **options: those of the method.
    """
    kind = method_named(method)
    check_is_measurements(measured)
    known = list(inspect.signature(kind._fit).parameters)[2:]
    if strangers := sorted(options.keys() - set(known)):
        raise InputError(f"{method!r} has no option {strangers}. Its options are {known}.")
    with naming(measured.source):
        axes = axis_numbers(measured.axes, homogeneous)
        described = {"homogeneous": [measured.axes[axis].name for axis in axes], **options}
        clocks = Clocks.of(measured.snapshot_times, measured.probe_times, times)
        text = json.dumps(described, default=lambda value: type(value).__name__)
        return kind._fit(measured, Setup(Rig.of(measured), clocks, axes, text), **options)


def method_named(method: str) -> type[Model]:
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[method]
