"""Fitting a method, and the loop that applies it to a record block by block."""

import dataclasses
import inspect
import json
import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion import cleaning
from jaxfusion.blocks import instant_bytes, read_ahead
from jaxfusion.cleaning.doubt import Doubt
from jaxfusion.errors import InputError, naming, warn
from jaxfusion.fields import Labels, Reconstruction
from jaxfusion.grid import ON_NODE, axis_numbers
from jaxfusion.io.atomic import PathLike, check_output, whole_file
from jaxfusion.io.writing import as_datasets, create_reconstruction
from jaxfusion.layout import Clocks, Rig, Window, bracket, probe_nodes
from jaxfusion.measurements import Measurements, check_is_measurements
from jaxfusion.methods import DEFAULT_METHOD, METHODS
from jaxfusion.methods.base import Model, Setup, checked_data, estimate, labels_of, windows
from jaxfusion.progress import showing_progress, tracked
from jaxfusion.units import factor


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


def fuse(
    measured: Measurements,
    method: str | Model = DEFAULT_METHOD,
    *,
    homogeneous: str | Iterable[str] = (),
    times: ArrayLike | None = None,
    std: bool = True,
    clean: bool | None = None,
    skip: str | Iterable[str] = (),
    progress: bool = False,
    **options: Any,
) -> Reconstruction:
    """Reconstruct the flow in memory, as NumPy arrays.

    Args:
        measured: snapshots and probes.
        method: the name of a method to fit, or a model that was fitted on the same layout.
        homogeneous: the axes along which the flow's statistics do not vary.
        times: the output times. The default is the probes'.
        std: whether to compute the error bar, if the method has one.
        clean: whether to mend faults of the sensors first. By default only "kriging" does.
        skip: the steps of cleaning to leave out.
        progress: whether to show a progress bar.
        **options: those of the method.
    """
    with showing_progress(progress):
        job = Job.prepare(measured, method, homogeneous, times, std, clean, skip, options)
    shape = (len(job.labels.times), *job.model._setup.rig.shape)
    mean = {name: np.empty(shape, job.dtype) for name in job.model._outputs()}
    deviation = {name: np.empty(shape, job.dtype) for name in mean if job.std}
    job.run(as_datasets(mean, deviation), progress)
    return Reconstruction(mean, deviation, job.labels)


def fuse_to_file(
    measured: Measurements,
    path: PathLike,
    method: str | Model = DEFAULT_METHOD,
    *,
    homogeneous: str | Iterable[str] = (),
    times: ArrayLike | None = None,
    std: bool = True,
    clean: bool | None = None,
    skip: str | Iterable[str] = (),
    progress: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> None:
    """Do as `fuse` does, but write each block to a file, so that a record may be of any length."""
    check_is_measurements(measured)
    check_output(path, overwrite, measured.source)
    with showing_progress(progress):
        job = Job.prepare(measured, method, homogeneous, times, std, clean, skip, options)
    with (
        whole_file(path, overwrite) as growing,
        create_reconstruction(
            growing, job.labels, job.model._outputs(), job.std, job.dtype
        ) as file,
    ):
        job.run(file, progress)


def method_named(method: str) -> type[Model]:
    if method not in METHODS:
        raise InputError(f"there is no method {method!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[method]


@dataclasses.dataclass(frozen=True)
class Job:
    """A record, and a model that has its times."""

    measured: Measurements
    model: Model
    std: bool
    labels: Labels
    doubt: Doubt

    @classmethod
    def prepare(
        cls,
        measured: Measurements,
        method: str | Model,
        homogeneous: str | Iterable[str],
        times: ArrayLike | None,
        std: bool,
        clean: bool | None,
        skip: str | Iterable[str],
        options: dict[str, Any],
    ) -> "Job":
        check_is_measurements(measured)
        kind = type(method) if isinstance(method, Model) else method_named(method)
        report, attributes = cleaning.Report(), {}
        if kind._cleans if clean is None else clean:
            measured, report = cleaning.clean(measured, skip=skip)
            attributes["cleaning"] = report.to_json()
            for finding in report.findings:
                warn(f"cleaning: {finding.message}")
        if not isinstance(method, Model):
            model = fit(measured, method, homogeneous=homogeneous, times=times, **options)
        elif homogeneous or options:
            raise InputError("a fitted model has its options already. Give them to the fit.")
        else:
            with naming(measured.source):
                _check_same_rig(method._setup.rig, measured)
                model = method._retimed(
                    Clocks.of(measured.snapshot_times, measured.probe_times, times)
                )
        labels = labels_of(model, model._setup.clocks.output, **attributes)
        return cls(measured, model, std and model._has_std, labels, report._doubt)

    @property
    def dtype(self) -> np.dtype:
        records = [*self.measured.snapshots.values(), *self.measured.probes.values()]
        return jax.dtypes.canonicalize_dtype(np.result_type(*(x.dtype for x in records)))

    def windows(self) -> list[Window]:
        """The blocks, sized by the bytes of their output and of the input that it spans."""
        clocks, measured = self.model._setup.clocks, self.measured
        fields = len(self.model._outputs()) * (1 + self.std)
        output = fields * math.prod(self.model._setup.rig.shape) * self.dtype.itemsize
        spanned = 0
        for times, records in (
            (clocks.snapshots, measured.snapshots),
            (clocks.probes, measured.probes),
        ):
            run = bracket(times, clocks.output[0], clocks.output[-1])
            spanned += (run.stop - run.start) * instant_bytes(records.values())
        return windows(self.model, output + spanned // len(clocks.output))

    def blocks(self, windows: list[Window]) -> Iterator[tuple[Window, dict[str, Any]]]:
        """Yield each window's output by dataset name, while the next is read and computed."""
        with naming(self.measured.source):
            setup, computing = self.model._setup, None
            for window, data in read_ahead(self._read, windows):
                mean, std = estimate(self.model, *data, self.model._plan(window), self.std)
                output = as_datasets(mean, self.doubt.widen(std, setup.rig, setup.clocks, window))
                ready, computing = computing, (window, output)
                if ready:
                    yield ready
            if computing:
                yield computing

    def run(self, target: Any, progress: bool) -> None:
        """Fill arrays or datasets, by name, with the whole output."""
        windows = self.windows()
        for window, output in tracked(self.blocks(windows), len(windows), "fusing", progress):
            for name, values in output.items():
                target[name][window.output] = np.asarray(values)

    def _read(self, window: Window) -> tuple[Window, tuple[dict[str, Any], dict[str, Any]]]:
        imaged, probed = self.model._inputs()
        snapshots = {name: self.measured.snapshots[name][window.snapshots] for name in imaged}
        probes = {name: self.measured.probes[name][window.probes] for name in probed}
        clocks = self.model._setup.clocks.within(window)
        return window, checked_data(self.model, clocks, snapshots, probes)


def _check_same_rig(rig: Rig, measured: Measurements) -> None:
    def same(ours: np.ndarray, theirs: np.ndarray) -> bool:
        return ours.shape == theirs.shape and np.allclose(ours, theirs, 0, ON_NODE)

    same_grid = len(rig.axes) == len(measured.axes) and all(
        (ours.name, ours.period is None) == (theirs.name, theirs.period is None)
        and same(np.arange(len(ours)), ours.locate(theirs.coordinates))
        for ours, theirs in zip(rig.axes, measured.axes, strict=True)
    )
    agreements = {
        "grid": same_grid,
        "probe positions": same(rig.nodes, probe_nodes(measured)),
        "variables": set(rig.variables) == set(measured.snapshots)
        and set(rig.probed) <= set(measured.probes),
        "working probes": all(
            set(wires) <= set(Rig.of(measured).wires.get(name, ()))
            for name, wires in rig.wires.items()
        ),
        "units": all(
            factor(unit, measured.units.get(key, "")) == 1 for key, unit in rig.units.items()
        ),
    }
    for what, agree in agreements.items():
        if not agree:
            raise InputError(
                f"the record and the model differ in their {what}. Fit a model on this layout."
            )
