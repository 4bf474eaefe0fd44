"""Making a record ready for a fit, or for a model that was fitted on another."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
import scipy.ndimage

from jaxfusion import cleaning
from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.progress import stage
from jaxfusion.cleaning.baseline import Baseline, checked
from jaxfusion.cleaning.channels import clock
from jaxfusion.cleaning.edits import mapped, with_record
from jaxfusion.cleaning.speed import SETTLED, find_speed, slowed
from jaxfusion.cleaning.standing_in import stand_in
from jaxfusion.data.geometry import Rig, sampled
from jaxfusion.data.measurements import Measurements
from jaxfusion.data.naming import in_order
from jaxfusion.data.runs import difference, same_grid, sensor_names
from jaxfusion.data.units import factor
from jaxfusion.methods.base import Model, baseline_of
from jaxfusion.methods.contract import Needs
from jaxfusion.methods.masks import filled
from jaxfusion.methods.views import ViewsModel
from jaxfusion.operators.readings import at_times
from jaxfusion.pipeline.runs import announce, named

Speed = float | Literal["auto"] | None

_FIT = "the model's fit"
_THICK = 2
"""A newly masked patch whose middle is over so many nodes from a measured one cannot be filled."""
_BLACKOUT = 0.1
"""The share of the output instants that may have no sensor at all before that is a caveat."""


@dataclasses.dataclass(frozen=True)
class Cleaned:
    """The measurements that a model will see, and what was found in them.

    Attributes:
        measured: the record.
        report: what was corrected, or None if it was not cleaned.
        caveats: what is wrong with it, and could not be corrected.
        speed: its tunnel speed over the model's. `measured` has been scaled to the model's.
        masks: the nodes that it masks and the model does not. `measured` has them filled.
    """

    measured: Measurements
    report: cleaning.Report | None = None
    caveats: tuple[str, ...] = ()
    speed: float = 1.0
    masks: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, measured: Measurements, skip: Iterable[str] = ()) -> Self:
        with stage("cleaning the measurements"):
            return cls(*cleaning.clean(measured, skip=skip))

    def announce(self) -> Measurements:
        """Warn of each correction, and return the measurements."""
        announce(self.report.findings if self.report else (), self.measured.source)
        return self.measured

    def after(
        self,
        measured: Measurements,
        findings: Iterable[cleaning.Finding] = (),
        caveats: Iterable[str] = (),
        **changes: Any,
    ) -> Self:
        """The same after another step, with its findings and caveats added."""
        if self.report is not None:
            changes["report"] = cleaning.Report((*self.report.findings, *findings))
        return dataclasses.replace(
            self, measured=measured, caveats=(*self.caveats, *caveats), **changes
        )


def cleaned_runs(runs: Sequence[Measurements], skip: Iterable[str] = ()) -> list[Cleaned]:
    """Clean each run of a fit, and warn of each correction with the name of its run."""
    cleaned = [Cleaned.of(run, skip) for run in named(runs)]
    for run in cleaned:
        run.announce()
    return cleaned


def check_speed(speed: Speed, fitted: bool) -> None:
    if speed is None:
        return
    is_number = isinstance(speed, numbers.Real) and not isinstance(speed, bool)
    if not (0 < speed < math.inf if is_number else isinstance(speed, str) and speed == "auto"):  # type: ignore[operator]
        raise InputError(
            f"the speed is {speed!r}. Give the run's speed over that of the fit, such as 1.05, "
            "or 'auto'."
        )
    if not fitted:
        raise InputError(
            "a speed relates a run to a model that was fitted on another. Give that model, with "
            "--model, or leave the speed out."
        )


def on_rig(measured: Measurements, model: Model) -> Measurements:
    """Put the channels in a model's order, and give a record of sensors alone the model's grid."""
    rig, baseline = model.setup.rig, baseline_of(model)
    of_one_view = measured.snapshots and not same_grid(rig.axes, measured.axes)
    if of_one_view and isinstance(model, ViewsModel) and sensor_names(measured):
        warn("a model of several fields of view reads the sensors alone, and not the snapshots")
        measured = dataclasses.replace(measured, snapshots={})
    if not measured.snapshots:
        units = {axis.name: axis.units for axis in measured.axes} or measured.units
        gains = {x.name: factor(units.get(x.name, ""), x.units) or 1.0 for x in rig.axes}
        positions = {name: at * gains.get(name, 1) for name, at in measured.positions.items()}
        measured = dataclasses.replace(measured, axes=rig.axes, positions=positions)
    if baseline is None:
        return measured
    places = {axis.name: axis.position(at) for axis, at in zip(rig.axes, rig.nodes.T, strict=True)}
    return in_order(measured, baseline.probe_names, places, baseline.signal_names, "the model")


def check_rig(measured: Measurements, model: Model, fills: bool) -> Rig:
    """Return a record's rig if it is the model's. If `fills`, a wire of it need not work."""
    ours, needs, found = model.setup.rig, model.needs(), Rig.of(measured)
    lacking = [f"probes of {x!r}" for x in needs.probes if x not in measured.probes]
    lacking += [f"the signal {x!r}" for x in needs.signals if x not in measured.signals]
    expected = dataclasses.replace(ours, signals={x: ours.signals[x] for x in needs.signals})
    wires = found.wires
    if fills or needs.takes_gaps:
        wires = wires | {name: ours.wires[name] for name in measured.probes.keys() & ours.wires}
    if not measured.snapshots:
        wires = dict.fromkeys(ours.wires, np.empty(0, int)) | wires
    if what := difference(expected, dataclasses.replace(found, wires=wires)):
        has = ", ".join(sensor_names(measured)) or "no sensor"
        detail = f": the model reads {', '.join(lacking)}, and the record has {has}" * bool(lacking)
        raise InputError(
            f"the record and the model differ in their {what}{detail}. Fit a model on this layout."
        )
    return found


def at_model_speed(record: Cleaned, baseline: Baseline | None, speed: Speed) -> Cleaned:
    """Scale a record to the speed of the fit."""
    if speed is None:
        return record
    caveats = []
    if speed == "auto":
        if baseline is None:
            raise InputError(
                "this model is of an older format, which keeps nothing to find the speed from. "
                "Give the ratio of the speeds, or fit the model again."
            )
        speed, error = find_speed(record.measured, baseline)
        if not error < SETTLED:
            how = (
                f"only as {speed:.3f} ± {speed * error:.3f}" if np.isfinite(error) else "not at all"
            )
            caveats.append(
                f"the sensors settle the ratio of the speeds {how}. Give it with --speed RATIO, "
                "or record for longer."
            )
    speed = float(speed)
    return record.after(slowed(record.measured, speed), (), caveats, speed=speed)


def other_speed(record: Cleaned, baseline: Baseline | None) -> list[str]:
    """A caveat if a record plainly shows another speed than the one that was taken."""
    if baseline is None:
        return []
    ratio, error = find_speed(record.measured, baseline)
    if not abs(np.log(ratio)) > SETTLED + 4 * error:
        return []
    return [
        f"the record shows about {ratio * record.speed:.3g} times the tunnel speed of {_FIT}. "
        "Give that ratio with --speed RATIO, or use --speed auto."
    ]


def with_channels_checked(record: Cleaned, baseline: Baseline, needs: Needs, mend: bool) -> Cleaned:
    """Check each channel that a model reads against the others, and mend what can be mended."""
    for usual in baseline.sensors:
        if getattr(needs, usual.kind):
            measured, findings, caveats = checked(record.measured, usual, _FIT, mend, zeros=True)
            earlier = record.report.findings if record.report else ()
            gone = [{"probes": found.details.get("left_out")} for found in earlier]
            record = record.after(measured, [x for x in findings if x.details not in gone], caveats)
    return record


def without_gaps(record: Cleaned, baseline: Baseline, needs: Needs) -> Cleaned:
    """Estimate what cleaning left missing, if the model takes no gaps."""
    for usual in baseline.sensors if not needs.takes_gaps else ():
        if getattr(needs, usual.kind) and usual.columns.keys() <= {
            *getattr(record.measured, usual.kind)
        }:
            measured, findings = stand_in(record.measured, usual)
            caveat = (
                "the method takes no gaps, so it takes estimates of the signals for measurements. "
                "Use a method that takes gaps, such as 'auto'."
            )
            doubtful = bool(findings) and usual.kind == "signals" and needs.has_std
            record = record.after(measured, findings, [caveat] * doubtful)
    return record


def with_new_masks_filled(
    record: Cleaned, found: Rig, expected: Rig, baseline: Baseline | None
) -> Cleaned:
    """Give each newly masked node the fluctuation of the nearest measured one."""
    measured, new, caveats = record.measured, {}, []
    for name, mask in found.masks.items():
        if not (own := mask & ~expected.masks.get(name, np.zeros_like(mask))).any():
            continue
        masks = {name: mask | expected.masks.get(name, False)}
        mean = baseline.mean[name] if baseline else 0.0

        def fill(
            block: np.ndarray, _: slice, name: str = name, masks: Any = masks, mean: Any = mean
        ) -> np.ndarray:
            return np.where(masks[name], filled({name: block - mean}, masks)[name] + mean, block)

        measured = with_record(measured, "snapshots", name, mapped(measured.snapshots[name], fill))
        new[name] = own
        if scipy.ndimage.distance_transform_edt(own).max() > _THICK:
            caveats = [
                f"a patch of the field is masked that {_FIT} saw, and the error bar near it does "
                "not allow for that. Fit a model with this mask."
            ]
    return record.after(measured, (), caveats, masks=new)


def blackout(measured: Measurements, needs: Needs, output: np.ndarray) -> list[str]:
    """A caveat if every sensor that a model reads is missing, or filled, for much of the output."""
    times = output[:: 1 + len(output) // 256]
    ran, heard = np.zeros((2, len(times)), bool)
    for kind in ("probes", "signals") if needs.has_std else ():
        ticks, filled_in = clock(measured, kind), measured.imputation_variance.probes
        for name in getattr(needs, kind):
            running = sampled(ticks, times)
            ran |= running
            readings = np.isfinite(at_times(getattr(measured, kind)[name], ticks, times))
            if kind == "probes" and name in filled_in:
                readings &= at_times(filled_in[name], ticks, times) == 0
            heard |= running & readings.any(1)
    if (dark := ran & ~heard).mean() <= _BLACKOUT:
        return []
    return [
        f"no sensor has a reading at {dark.mean():.0%} of the instants, the first near "
        f"t = {times[dark][0]:.6g}, and no held-out snapshot has tested the error bar for that. "
        "Check the logger, or leave those instants out with --window."
    ]
