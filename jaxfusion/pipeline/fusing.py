"""Reconstructing a record, into memory or into a file."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.progress import showing_progress
from jaxfusion.data.fields import Reconstruction
from jaxfusion.data.measurements import Measurements
from jaxfusion.io.atomic import PathLike
from jaxfusion.io.writing import as_datasets
from jaxfusion.methods import DEFAULT_METHOD
from jaxfusion.methods.base import Method, Model
from jaxfusion.methods.caveats import with_late
from jaxfusion.methods.contract import raised, without_flags
from jaxfusion.pipeline.instants import Instants, Span
from jaxfusion.pipeline.processes import together
from jaxfusion.pipeline.records import Speed
from jaxfusion.pipeline.request import Request
from jaxfusion.pipeline.resuming import Run


def fuse(
    measured: Measurements,
    method: str | Method | Model = DEFAULT_METHOD,
    *,
    homogeneous: str | Iterable[str] = (),
    times: ArrayLike | None = None,
    window: Span | None = None,
    every: int = 1,
    std: bool = True,
    clean: bool | None = None,
    skip: str | Iterable[str] = (),
    sample: int | None = None,
    speed: Speed = None,
    derive: str | Iterable[str] = (),
    viscosity: float | None = None,
    density: float | None = None,
    zero_at: Mapping[str, float] | None = None,
    progress: bool = False,
    **options: Any,
) -> Reconstruction:
    """Reconstruct the flow in memory, as NumPy arrays.

    Args:
        measured: the snapshots and the sensors. A fitted regression needs no snapshots.
        method: a method to fit, its name, or a model that was fitted on the same rig.
        homogeneous: the axes along which the flow's statistics do not vary.
        times: the output times. The default is the probes', or else the signals'.
        window: keep the output times from its first time to its last, either of which may be
            None. A fit still sees them all.
        every: keep one in this many of the output times, from the first.
        std: whether to compute the error bar, if the method has one.
        clean: whether to mend faults of the sensors first. By default, the method decides.
        skip: the steps of cleaning to leave out.
        sample: a seed. The result's `mean` is then one draw from the posterior.
        speed: with a fitted model, the run's tunnel speed over that of the fit, or "auto" to find
            that ratio from the sensors.
        derive: some of "pressure", "vorticity", "q" and "divergence", to give with error bars.
        viscosity: the kinematic viscosity, for the pressure and for a method that takes one.
        density: the fluid's. Without it, the pressure is p / ρ.
        zero_at: the point, by axis, where the pressure is zero. By default its mean is zero.
        progress: whether to show progress, and what is being done, on standard error.
        **options: the method's options.

    Returns:
        The mean (time, *space) of each variable, and its standard deviation if there is one.
    """
    instants = Instants.of(times, window, every)
    request = Request.of(
        measured, method, homogeneous, instants, std, clean, skip, sample, options, speed
    ).deriving(derive, viscosity, density, zero_at)
    with showing_progress(progress):
        request.announce()
        record = request.cleaned()
        record.announce()
        job = request.job(record, request.model(record))
        shape = (len(job.labels.times), *job.grid)
        mean = {name: np.empty(shape, job.dtype) for name in job.variables}
        deviation = {name: np.empty(shape, job.dtype) for name in mean if job.std}
        targets: dict[str, Any] = as_datasets(mean, deviation)
        late: list[str] = []

        def write(run: slice, output: Mapping[str, np.ndarray]) -> None:
            late.extend(raised(output))
            for name, values in without_flags(output).items():
                targets[name][run] = values

        job.compute(job.blocks(), write)
        attributes = job.labels.attributes
        attributes = attributes | {"caveats": with_late(attributes["caveats"], late)}
    return Reconstruction(mean, deviation, dataclasses.replace(job.labels, attributes=attributes))


def fuse_to_file(
    measured: Measurements,
    path: PathLike,
    method: str | Method | Model = DEFAULT_METHOD,
    *,
    homogeneous: str | Iterable[str] = (),
    times: ArrayLike | None = None,
    window: Span | None = None,
    every: int = 1,
    std: bool = True,
    clean: bool | None = None,
    skip: str | Iterable[str] = (),
    sample: int | None = None,
    speed: Speed = None,
    derive: str | Iterable[str] = (),
    viscosity: float | None = None,
    density: float | None = None,
    zero_at: Mapping[str, float] | None = None,
    progress: bool = False,
    overwrite: bool = False,
    save_model: PathLike | None = None,
    distributed: bool = False,
    **options: Any,
) -> None:
    """Do as `fuse` does, but write each block to a file, so that a record may be of any length.

    If a run stops early, the same call resumes it. A failure to write raises `OSError`.

    It takes the arguments of `fuse`, and these.

    Args:
        path: the file to write. It takes this name only when it is whole.
        overwrite: whether to replace files that exist.
        save_model: a file to write the fitted model to.
        distributed: whether to share the blocks among the processes of `jax.distributed`. They
            must all make the same call, and see the same folder.
    """
    with together(distributed) as team, showing_progress(progress and team.leads):
        instants = Instants.of(times, window, every)
        request = Request.of(
            measured, method, homogeneous, instants, std, clean, skip, sample, options, speed
        ).deriving(derive, viscosity, density, zero_at)
        Run(request, team, path, overwrite, save_model).finish()
