"""What a caller asked for, and the steps from there to a job: clean, fit and retime."""

import dataclasses
import math
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxfusion import cleaning
from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion._support.progress import say, stage
from jaxfusion.data.axes import ON_TICK
from jaxfusion.data.blocks import Record
from jaxfusion.data.geometry import Clocks, Rig
from jaxfusion.data.measurements import Measurements, check_is_measurements
from jaxfusion.data.runs import difference
from jaxfusion.methods import BY_NAME
from jaxfusion.methods.base import Method, Model, retimed
from jaxfusion.pipeline.caveats import caveats_of
from jaxfusion.pipeline.fitting import as_method, fit_unprepared, report_unused
from jaxfusion.pipeline.instants import Instants, excerpt
from jaxfusion.pipeline.job import Job

_HUGE_BYTES, _HUGE_GROWTH = 10e9, 100
"""An output over this size, and over so many times its input, is probably not what was meant."""


@dataclasses.dataclass(frozen=True)
class Cleaned:
    """The measurements that a model will see, and the report if they were cleaned."""

    measured: Measurements
    report: cleaning.Report | None

    @classmethod
    def of(cls, measured: Measurements, skip: Iterable[str] = ()) -> "Cleaned":
        with stage("cleaning"):
            return cls(*cleaning.clean(measured, skip=skip))

    def announce(self) -> Measurements:
        for finding in self.report.findings if self.report else ():
            warn(f"cleaning: {finding.message}")
        return self.measured


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `fuse`, which decide its result."""

    measured: Measurements
    method: Method | Model
    homogeneous: tuple[str, ...]
    instants: Instants
    std: bool
    clean: bool
    skip: tuple[str, ...]
    sample: int | None

    @classmethod
    def of(
        cls,
        measured: Measurements,
        method: str | Method | Model,
        homogeneous: str | Iterable[str],
        instants: Instants,
        std: bool,
        clean: bool | None,
        skip: str | Iterable[str],
        sample: int | None,
        options: dict[str, Any],
    ) -> "Request":
        check_is_measurements(measured)
        axes = _names(homogeneous)
        if not isinstance(method, Model):
            method = as_method(method, options)
        elif axes or options:
            raise InputError("a fitted model has its options already. Give them to the fit.")
        if sample is not None:
            _check_sample(sample, method)
        with naming(measured.source):
            instants.clocks(measured)  # A bad window is refused before a fit is paid for.
        if clean is None:
            clean = method.setup.cleans if isinstance(method, Model) else method.cleans
        std = std and sample is None
        return cls(measured, method, axes, instants, std, clean, _names(skip), sample)

    @property
    def _records(self) -> list[Record]:
        measured = self.measured
        return [*measured.snapshots.values(), *measured.probes.values(), *measured.signals.values()]

    @property
    def dtype(self) -> np.dtype:
        return jax.dtypes.canonicalize_dtype(np.result_type(*(x.dtype for x in self._records)))

    def least_bytes(self) -> int:
        """The output's size as far as it is known before a fit, which may drop some variables."""
        return self._bytes(len(self.measured.probes or self.measured.snapshots))

    def _bytes(self, variables: int) -> int:
        method, measured = self.method, self.measured
        has_std = method.needs().has_std if isinstance(method, Model) else method.draws
        points = len(self.instants.clocks(measured).output) * math.prod(map(len, measured.axes))
        return variables * (1 + (self.std and has_std)) * points * self.dtype.itemsize

    def announce(self) -> None:
        """Say how much will be written, before any work is done for it."""
        clocks, size = (
            self.instants.clocks(self.measured),
            self._bytes(len(self.measured.snapshots)),
        )
        amount = f"{len(clocks.output):,} instants, {_in_words(size)}"
        outside = _beyond_snapshots(clocks, ON_TICK**2)
        say(f"writing {amount}" + (f"; {outside:,} lie beyond the snapshots" if outside else ""))
        given = sum(math.prod(record.shape) * record.dtype.itemsize for record in self._records)
        if size > max(_HUGE_BYTES, _HUGE_GROWTH * given):
            warn(
                f"the output is {amount}, which is {size / given:,.0f} times the input. "
                "To write less, use --window FIRST:LAST or --every N."
            )
        if _beyond_snapshots(clocks, 1):
            first, last = clocks.snapshots[[0, -1]]
            warn(
                f"{outside:,} instants lie before the first snapshot or after the last, where the "
                f"estimate is poorer. To leave them out, use --window={first:.12g}:{last:.12g}."
            )

    def cleaned(self) -> Cleaned:
        """A fit learns from the whole record. A fitted model needs only the part to be written."""
        measured = self.measured
        if isinstance(self.method, Model):
            needs = self._drawn(self.method).needs()
            measured = excerpt(measured, self.instants.clocks(measured).output, needs)
        return Cleaned.of(measured, self.skip) if self.clean else Cleaned(measured, None)

    def model(self, record: Cleaned) -> Model:
        """Fit a model, unless one was given."""
        if isinstance(self.method, Model):
            return self.method
        return fit_unprepared(record.measured, self.method, self.homogeneous, self.instants.times)

    def job(self, record: Cleaned, model: Model) -> Job:
        measured, report = record.measured, record.report
        with naming(measured.source):
            rig = Rig.of(measured) if model is self.method else model.setup.rig
            read = {name: model.setup.rig.signals[name] for name in model.needs().signals}
            if what := difference(dataclasses.replace(model.setup.rig, signals=read), rig):
                raise InputError(
                    f"the record and the model differ in their {what}. Fit a model on this layout."
                )
            report_unused(model, rig)
            clocks = self.instants.clocks(measured)
            attributes, caveats = model.attributes(), caveats_of(model)
            model = retimed(self._drawn(model), clocks)
        attributes |= {"caveats": "\n".join(caveats)}
        attributes |= {} if report is None else {"cleaning": report.to_json()}
        attributes |= {} if self.sample is None else {"sample": str(self.sample)}
        labels = model.setup.labels(clocks.output, **attributes)
        return Job(measured, model, self.std and model.needs().has_std, self.dtype, labels)

    def _drawn(self, model: Model) -> Model:
        if self.sample is None:
            return model
        return model.realisation(jax.random.key(self.sample))


def _names(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


def _check_sample(seed: int, method: Method | Model) -> None:
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or not 0 <= seed < 2**32:
        raise InputError(
            f"the seed of the sample is {seed!r}. Give a whole number from 0 to 2³² − 1."
        )
    if isinstance(method, Method) and not method.draws:
        able = [name for name, kind in BY_NAME.items() if kind.draws]
        raise InputError(
            f"{method.name!r} has no posterior to draw a sample from. "
            f"Use a method with an error bar: {', '.join(able)}."
        )


def _beyond_snapshots(clocks: Clocks, periods: float) -> int:
    """How many output instants lie more than so many periods outside the snapshots' span."""
    first, last = clocks.snapshots[[0, -1]] + periods * clocks.period * np.array([-1, 1])
    return int(((clocks.output < first) | (clocks.output > last)).sum())


def _in_words(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
