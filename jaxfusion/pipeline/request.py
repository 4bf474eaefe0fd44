"""What a caller asked for, and the steps from there to a job: clean, check, fit and retime."""

import dataclasses
import datetime
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxfusion._support.errors import InputError, naming, warn
from jaxfusion._support.progress import say, stage
from jaxfusion.cleaning.baseline import Baseline, flow_moments
from jaxfusion.data.axes import ON_TICK
from jaxfusion.data.blocks import Record
from jaxfusion.data.geometry import Clocks
from jaxfusion.data.measurements import Measurements, check_has_snapshots, check_is_measurements
from jaxfusion.methods import BY_NAME
from jaxfusion.methods.base import Method, Model, baseline_of, caveats_of, retimed
from jaxfusion.methods.caveats import warn_of
from jaxfusion.methods.derived import derivation_for, derived, masks_with_derived
from jaxfusion.physics.quantities import Derivation
from jaxfusion.pipeline.fitting import (
    as_method,
    fit_unprepared,
    has_option,
    report_unused,
    with_baseline,
)
from jaxfusion.pipeline.instants import Instants, excerpt
from jaxfusion.pipeline.job import Job
from jaxfusion.pipeline.records import (
    Cleaned,
    Speed,
    at_model_speed,
    blackout,
    check_rig,
    check_speed,
    on_rig,
    other_speed,
    with_channels_checked,
    with_new_masks_filled,
    without_gaps,
)
from jaxfusion.pipeline.runs import announce
from jaxfusion.pipeline.trial import Trial, try_on_snapshots

_HUGE_BYTES, _HUGE_GROWTH = 10e9, 100
"""An output over this size, and over so many times its input, is probably not what was meant."""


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
    speed: Speed = None
    derivation: Derivation | None = None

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
        speed: Speed = None,
    ) -> "Request":
        check_is_measurements(measured)
        axes = _names(homogeneous)
        if speed is not None and has_option(method, "speed"):
            options, speed = options | {"speed": speed}, None
        if not isinstance(method, Model):
            method = as_method(method, options)
        elif axes or options:
            raise InputError("a fitted model has its options already. Give them to the fit.")
        check_speed(speed, isinstance(method, Model))
        if sample is not None:
            _check_sample(sample, method)
        with naming(measured.source):
            if isinstance(method, Model):
                if not measured.snapshots:
                    method = with_baseline(method.without_snapshots(), baseline_of(method))
                measured = on_rig(measured, method)
            else:
                check_has_snapshots(measured, "a fit")
            instants.clocks(measured)  # A bad window is refused before a fit is paid for.
        if clean is None:
            clean = method.setup.cleans if isinstance(method, Model) else method.cleans
        std = std and sample is None
        return cls(measured, method, axes, instants, std, clean, _names(skip), sample, speed)

    def deriving(
        self,
        quantities: str | Iterable[str],
        viscosity: float | None,
        density: float | None,
        zero_at: Mapping[str, float] | None,
    ) -> "Request":
        """Return the request with the quantities to derive, if there are any."""
        method = self.method
        if density is not None and isinstance(method, Method) and has_option(method, "density"):
            method = as_method(method, {"density": density})
            density = density if quantities else None
        method, derivation = derivation_for(
            self.measured, method, quantities, viscosity, density, zero_at
        )
        return dataclasses.replace(self, method=method, derivation=derivation)

    @property
    def _records(self) -> list[Record]:
        measured = self.measured
        return [*measured.snapshots.values(), *measured.probes.values(), *measured.signals.values()]

    @property
    def dtype(self) -> np.dtype:
        return jax.dtypes.canonicalize_dtype(np.result_type(*(x.dtype for x in self._records)))

    def least_bytes(self) -> int:
        """The output's size as far as it is known before a fit, which may drop some variables."""
        return self._bytes(len(self.measured.probes or self.measured.snapshots) or 1)

    def _bytes(self, variables: int) -> int:
        method, measured = self.method, self.measured
        has_std = method.needs().has_std if isinstance(method, Model) else method.draws
        points = len(self.instants.clocks(measured).output) * math.prod(map(len, measured.axes))
        variables += len(self.derivation.quantities) if self.derivation else 0
        return variables * (1 + (self.std and has_std)) * points * self.dtype.itemsize

    def announce(self) -> None:
        """Say how much will be written, before any work is done for it."""
        clocks = self.instants.clocks(self.measured)
        variables = self.measured.snapshots or self.method.needs().outputs  # type: ignore[union-attr]
        size = self._bytes(len(variables))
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
        measured, model = self.measured, self.method
        if not isinstance(model, Model):
            return Cleaned.of(measured, self.skip) if self.clean else Cleaned(measured)
        baseline, needs = baseline_of(model), self._drawn(model).needs()
        # A slower run has longer histories.
        stretch = 2.0 if self.speed == "auto" else 1 / float(self.speed or 1)
        reading = dataclasses.replace(needs, time_halo=stretch * needs.time_halo)
        measured = excerpt(measured, self.instants.clocks(measured).output, reading, baseline)
        record = Cleaned.of(measured, self.skip) if self.clean else Cleaned(measured)
        with naming(measured.source), stage("checking the record", announced=False):
            rig = check_rig(record.measured, model, self._fills and baseline is not None)
            report_unused(model, rig)
            record = at_model_speed(record, baseline, self.speed)
            if self.speed != "auto" and model.needs().has_std:
                record = record.after(record.measured, (), other_speed(record, baseline))
            if baseline is not None and not (self.clean and "calibration" in self.skip):
                record = with_channels_checked(record, baseline, needs, self.clean)
            return with_new_masks_filled(record, rig, model.setup.rig, baseline)

    @property
    def _fills(self) -> bool:
        return self.clean and "gaps" not in self.skip

    def model(self, record: Cleaned) -> Model:
        """Fit a model, unless one was given."""
        if isinstance(self.method, Model):
            return self.method
        return fit_unprepared(record.measured, self.method, self.homogeneous, self.instants.times)

    def job(self, record: Cleaned, model: Model, leads: bool = True) -> Job:
        """Return the work to do. Only the process that `leads` warns, and labels the output."""
        if (baseline := baseline_of(model)) and self._fills:
            known = len(record.report.findings) if record.report else 0
            record = without_gaps(record, baseline, model.needs())
            if leads and record.report:
                announce(record.report.findings[known:], record.measured.source)
        measured, speed, trial = record.measured, record.speed, Trial()
        with naming(measured.source):
            clocks = self.instants.stretched(speed).clocks(measured)
            if leads and model is self.method:
                with stage("checking the record", announced=False):
                    trial = try_on_snapshots(model, measured, clocks.output, record.masks, baseline)
            if self.derivation:
                ready = derived(model, measured, clocks, self.derivation, self.sample, speed)
            else:
                ready = retimed(self._drawn(model), clocks)
            labels = ready.setup.labels(self._own_times(clocks.output, speed))
            std, masks = self.std and ready.needs().has_std, masks_with_derived(record.masks, ready)
            job = Job(measured, ready, std, self.dtype, labels, speed, masks)
            return self._labelled(job, record, model, trial) if leads else job

    def _labelled(self, job: Job, record: Cleaned, model: Model, trial: Trial) -> Job:
        """Say what to expect of a job, and keep that in the attributes of its output."""
        attributes, output = dict(model.attributes()), job.model.setup.clocks.output
        if self.speed is not None:
            attributes["speed"] = f"{record.speed:.6g}"
            say(f"taking the run's speed to be {record.speed:.4g} times that of the fit")
        if seconds := job.needs.seconds * len(output):
            say(f"fusing will take about {datetime.timedelta(seconds=math.ceil(seconds))}")
        if model is self.method:
            job, attributes = _with_forecast(job, attributes, trial, baseline_of(model))
        else:
            report_unused(model, model.setup.rig)
        caveats = [*caveats_of(model), *record.caveats, *trial.caveats]
        caveats += blackout(record.measured, model.needs(), output)
        warn_of(caveats)
        attributes |= {"caveats": "\n".join(caveats)}
        attributes |= {} if record.report is None else {"cleaning": record.report.to_json()}
        attributes |= {} if self.sample is None else {"sample": str(self.sample)}
        labels = job.model.setup.labels(job.labels.times, **attributes)
        return dataclasses.replace(job, labels=labels)

    def _own_times(self, output: np.ndarray, speed: float) -> np.ndarray:
        """Output times that were scaled to the model's speed, as the record had them."""
        if speed == 1:
            return output
        asked = self.instants.clocks(self.measured).output
        return asked if np.array_equal(asked * speed, output) else output / speed

    def _drawn(self, model: Model) -> Model:
        if self.sample is None:
            return model
        return model.realisation(jax.random.key(self.sample))


def _with_forecast(
    job: Job, attributes: dict[str, str], trial: Trial, baseline: Baseline | None
) -> tuple[Job, dict[str, str]]:
    """Put the error to expect for this record in place of the fit's.

    It is the error bar over one block, times the factor by which the trial found that too narrow.
    """
    choice = attributes.get("choice", "").partition("; expect")[0]
    attributes = attributes | ({"choice": choice} if choice else {})
    sizes = baseline.rms if baseline else flow_moments(job.measured)[1]
    if not job.std or not any(sizes.values()):
        return job, attributes
    job = job.begun()
    errors = ", ".join(
        f"{max(1, trial.ratio) * bar / sizes[name]:.2f} for {name}"
        for name, bar in job.rms_of_std().items()
        if sizes.get(name)
    )
    forecast = f"expect an NRMSE of about {errors} in this record"
    say(forecast)
    return job, attributes | {"choice": f"{choice or job.model.method}; {forecast}"}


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
    if not len(clocks.snapshots):
        return 0
    first, last = clocks.snapshots[[0, -1]] + periods * clocks.period * np.array([-1, 1])
    return int(((clocks.output < first) | (clocks.output > last)).sum())


def _in_words(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"
