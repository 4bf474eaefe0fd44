"""Fitting a method, given as an object or by its name."""

import dataclasses
import json
import types
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion._support.progress import stage
from jaxfusion.cleaning.baseline import Baseline
from jaxfusion.data.axes import axis_numbers
from jaxfusion.data.geometry import Clocks, Rig
from jaxfusion.data.measurements import Measurements, check_has_snapshots, check_is_measurements
from jaxfusion.data.runs import sensor_names
from jaxfusion.methods import BY_NAME, DEFAULT_METHOD, Auto, Regression
from jaxfusion.methods.base import Method, Model, caveats_of, on_clocks, retimed
from jaxfusion.methods.caveats import warn_of
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.masks import with_masks_filled
from jaxfusion.pipeline.runs import as_one, matched_runs
from jaxfusion.pipeline.views import by_view, joined_views


def fit(
    measured: Measurements | Sequence[Measurements],
    method: str | Method = DEFAULT_METHOD,
    *,
    homogeneous: str | Iterable[str] = (),
    times: ArrayLike | None = None,
    **options: Any,
) -> Model:
    """Learn a model from the measurements alone. They are not cleaned first: see `clean`.

    Args:
        measured: one record, or a list of runs of one rig. Each run's channels are matched to
            the first's by name, and a channel whose zero clearly differs is shifted to match. Runs
            with different fields of view give a regression on the union of the views.
        method: one of `jaxfusion.methods`, one of your own, or a name from `METHODS`.
        homogeneous: the axes along which the flow's statistics do not vary.
        times: the output times. The default is the probes', or else the signals'.
        **options: the method's options.

    Returns:
        The model, ready to be called on the record, or on the first of the runs.
    """
    model = fit_unprepared(measured, as_method(method, options), homogeneous, times)
    with naming(getattr(measured, "source", "")):
        model = retimed(model, model.setup.clocks)
    report_unused(model, model.setup.rig)
    warn_of(caveats_of(model))
    return model


def fit_unprepared(
    measured: Measurements | Sequence[Measurements],
    method: Method,
    homogeneous: str | Iterable[str],
    times: ArrayLike | None,
) -> Model:
    """Learn a model that may have yet to be `retimed`."""
    runs, caveats = matched_runs(_as_runs(measured))
    axes, views = by_view(runs)
    if len(views) == 1:
        return _fit_view(next(iter(views.values())), method, homogeneous, times, caveats)
    if isinstance(method, Auto) and not _chosen(method):
        method = Regression()
    if not isinstance(method, Regression) or not sensor_names(runs[0]):
        raise InputError(
            "the runs differ in their grid, and only the method 'regression' joins fields of view, "
            "through sensors that all runs share. Use that method, or fit each view on its own."
        )
    # The output times are on the first run's clock, and so serve its view alone.
    own_times = [times] + [None] * (len(views) - 1)
    models = {
        box: _fit_view(own, method, homogeneous, output, ())
        for (box, own), output in zip(views.items(), own_times, strict=True)
    }
    model = joined_views(axes, models, runs[0], caveats)
    return on_clocks(model, model.setup.clocks)


def _fit_view(
    runs: Sequence[Measurements],
    method: Method,
    homogeneous: str | Iterable[str],
    times: ArrayLike | None,
    caveats: tuple[str, ...],
) -> Model:
    """Learn from runs whose sensors are matched, and which have one grid."""
    record, setup = _joined(runs, method, homogeneous, times, caveats)
    with naming(record.source), stage(f"fitting the method {method.name!r}"):
        seen = record if method.takes_masks else with_masks_filled(record, setup.rig.masks)
        # A model may hold many copies of its setup, and a file needs the baseline only once.
        model = method.fit(seen, dataclasses.replace(setup, baseline=None))
    if not isinstance(model, Model):
        raise InputError(
            f"the method {method.name!r} returns a {type(model).__name__} from `fit`. "
            "Return a subclass of jaxfusion.Model."
        )
    model = on_clocks(model, Clocks.of_record(runs[0], times) if runs[1:] else setup.clocks)
    return with_baseline(model, setup.baseline)


def set_up(
    measured: Measurements | Sequence[Measurements],
    method: Method,
    homogeneous: str | Iterable[str],
    times: ArrayLike | None,
) -> tuple[Measurements, Setup]:
    """Return the one record that a method learns from, and its setup."""
    runs, caveats = matched_runs(_as_runs(measured))
    return _joined(runs, method, homogeneous, times, caveats)


def _as_runs(measured: Measurements | Sequence[Measurements]) -> list[Measurements]:
    runs: list[Any] = (
        list(measured) if isinstance(measured, list | tuple) and measured else [measured]
    )
    for run in runs:
        check_is_measurements(run)
        check_has_snapshots(run, "a fit")
    return runs


def _joined(
    runs: Sequence[Measurements],
    method: Method,
    homogeneous: str | Iterable[str],
    times: ArrayLike | None,
    caveats: tuple[str, ...],
) -> tuple[Measurements, Setup]:
    record = as_one(runs)
    with naming(record.source):
        axes = axis_numbers(record.axes, homogeneous)
        described = {"homogeneous": [record.axes[axis].name for axis in axes], **_chosen(method)}
        own, rig = Clocks.of_record(runs[0], times), Rig.of(record)
        clocks = own if record is runs[0] else Clocks.of_record(record, own.output)
        text, baseline = json.dumps(described, default=_as_json), Baseline.of(record, caveats)
    return record, Setup(rig, clocks, axes, method.name, text, method.cleans, baseline)


def with_baseline(model: Model, baseline: Baseline | None) -> Model:
    return dataclasses.replace(model, setup=dataclasses.replace(model.setup, baseline=baseline))


def as_method(method: str | Method, options: Mapping[str, Any]) -> Method:
    """A method as an object, with some of its options changed."""
    if isinstance(method, str) and method in BY_NAME:
        method = BY_NAME[method]()
    if not isinstance(method, Method):
        raise InputError(
            f"there is no method {method!r}. Choose from {', '.join(BY_NAME)}, or give an "
            "instance of jaxfusion.Method."
        )
    known = list(_defaults(method))
    if strangers := sorted(options.keys() - set(known)):
        raise InputError(f"{method.name!r} has no option {strangers}. Its options are {known}.")
    return dataclasses.replace(method, **options) if options else method  # type: ignore[type-var]


def has_option(method: object, name: str) -> bool:
    """Whether a method has an option of its own that is named like a keyword of `fuse`."""
    return isinstance(method, Method) and name in _defaults(method)


def report_unused(model: Model, rig: Rig) -> None:
    """Name the sensors of a rig that a model does not read."""
    needs = model.needs()
    kinds = {
        "probes": {*rig.probed} - {*needs.probes},
        "signals": {*rig.signals} - {*needs.signals},
    }
    if unused := [f"the {kind} of {', '.join(sorted(x))}" for kind, x in kinds.items() if x]:
        warn(f"this {model.method!r} model does not use {' or '.join(unused)}")


def _defaults(method: Any) -> dict[str, Any]:
    fields = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    return {field.name: field.default for field in fields if field.init}


def _chosen(method: Method) -> dict[str, Any]:
    """The options that are not left at their defaults."""
    options = {name: (getattr(method, name), usual) for name, usual in _defaults(method).items()}
    return {name: value for name, (value, usual) in options.items() if value is not usual}


def _as_json(value: Any) -> Any:
    """An array is recorded by its values, a method by its options, and all else by its name."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.generic | np.ndarray | jax.Array):
        return value.tolist()
    if isinstance(value, Method):
        return {"method": value.name, **_chosen(value)}
    if isinstance(value, types.FunctionType):
        return f"{value.__module__}:{value.__qualname__}"
    return list(value) if isinstance(value, range) else type(value).__name__
