"""What a caller asked for, and the steps from there to a job: clean, fit and retime."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxfusion import cleaning
from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion.data.axes import ON_NODE
from jaxfusion.data.geometry import Rig
from jaxfusion.data.measurements import Measurements, check_is_measurements
from jaxfusion.data.units import factor
from jaxfusion.methods.base import Model, labels_of
from jaxfusion.pipeline.fitting import fit, method_named
from jaxfusion.pipeline.instants import Instants, excerpt
from jaxfusion.pipeline.job import Job


@dataclasses.dataclass(frozen=True)
class Cleaned:
    """The measurements that a model will see, and the report if they were cleaned."""

    measured: Measurements
    report: cleaning.Report | None

    def announce(self) -> None:
        for finding in self.report.findings if self.report else ():
            warn(f"cleaning: {finding.message}")


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `fuse`, which decide its result."""

    measured: Measurements
    method: str | Model
    homogeneous: tuple[str, ...]
    instants: Instants
    std: bool
    clean: bool
    skip: tuple[str, ...]
    options: dict[str, Any]

    @classmethod
    def of(
        cls,
        measured: Measurements,
        method: str | Model,
        homogeneous: str | Iterable[str],
        instants: Instants,
        std: bool,
        clean: bool | None,
        skip: str | Iterable[str],
        options: dict[str, Any],
    ) -> "Request":
        check_is_measurements(measured)
        kind = type(method) if isinstance(method, Model) else method_named(method)
        axes = _names(homogeneous)
        if isinstance(method, Model) and (axes or options):
            raise InputError("a fitted model has its options already. Give them to the fit.")
        with naming(measured.source):
            instants.clocks(measured)  # A bad window is refused before a fit is paid for.
        std, clean = std and kind._has_std, kind._cleans if clean is None else clean
        return cls(measured, method, axes, instants, std, clean, _names(skip), options)

    @property
    def dtype(self) -> np.dtype:
        records = [*self.measured.snapshots.values(), *self.measured.probes.values()]
        return jax.dtypes.canonicalize_dtype(np.result_type(*(x.dtype for x in records)))

    def least_bytes(self) -> int:
        """The output's size as far as it is known before a fit, which may drop some variables."""
        measured = self.measured
        fields = len(measured.probes or measured.snapshots) * (1 + self.std)
        points = len(self.instants.clocks(measured).output) * math.prod(map(len, measured.axes))
        return fields * points * self.dtype.itemsize

    def cleaned(self) -> Cleaned:
        """A fit learns from the whole record. A fitted model needs only the part to be written."""
        measured = self.measured
        if isinstance(self.method, Model):
            measured = excerpt(measured, self.instants.clocks(measured).output, self.method)
        if not self.clean:
            return Cleaned(measured, None)
        return Cleaned(*cleaning.clean(measured, skip=self.skip))

    def model(self, record: Cleaned) -> Model:
        """Fit a model, unless one was given."""
        if isinstance(self.method, Model):
            return self.method
        homogeneous, times = self.homogeneous, self.instants.times
        return fit(
            record.measured, self.method, homogeneous=homogeneous, times=times, **self.options
        )

    def job(self, record: Cleaned, model: Model) -> Job:
        measured, report = record.measured, record.report
        with naming(measured.source):
            if model is self.method:
                _check_same_rig(model._setup.rig, Rig.of(measured))
            clocks = self.instants.clocks(measured)
            if clocks != model._setup.clocks:
                model = model._retimed(clocks)
        attributes = {} if report is None else {"cleaning": report.to_json()}
        labels = labels_of(model, clocks.output, **attributes)
        doubt = (cleaning.Report() if report is None else report)._doubt
        return Job(measured, model, self.std, self.dtype, labels, doubt)


def _names(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _check_same_rig(fitted: Rig, found: Rig) -> None:
    def same(ours: np.ndarray, theirs: np.ndarray) -> bool:
        return ours.shape == theirs.shape and np.allclose(ours, theirs, 0, ON_NODE)

    same_grid = len(fitted.axes) == len(found.axes) and all(
        (ours.name, ours.period is None) == (theirs.name, theirs.period is None)
        and same(np.arange(len(ours)), ours.locate(theirs.coordinates))
        for ours, theirs in zip(fitted.axes, found.axes, strict=True)
    )
    agreements = {
        "grid": same_grid,
        "probe positions": same(fitted.nodes, found.nodes),
        "variables": set(fitted.variables) == set(found.variables),
        "working probes": all(
            set(wires) <= set(found.wires.get(name, ())) for name, wires in fitted.wires.items()
        ),
        "units": all(
            factor(unit, found.units.get(key, "")) == 1 for key, unit in fitted.units.items()
        ),
    }
    for what, agree in agreements.items():
        if not agree:
            raise InputError(
                f"the record and the model differ in their {what}. Fit a model on this layout."
            )
