"""A run from a request to a file, which another run can take up wherever it stops."""

import contextlib
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from jaxfusion._support.errors import InputError, warn
from jaxfusion.io.atomic import PathLike, check_output
from jaxfusion.io.files import load
from jaxfusion.io.models import write_model
from jaxfusion.io.partial_output import PartialOutput
from jaxfusion.io.slabs import Slabs
from jaxfusion.io.sources import note_measurements
from jaxfusion.io.writing import create_reconstruction
from jaxfusion.methods.base import Model
from jaxfusion.methods.caveats import with_late
from jaxfusion.methods.contract import raised
from jaxfusion.pipeline.fingerprint import fingerprint
from jaxfusion.pipeline.job import Block, Job
from jaxfusion.pipeline.processes import Team
from jaxfusion.pipeline.request import Request


@dataclasses.dataclass(frozen=True)
class Run:
    """One process's part in writing a reconstruction. Every process of a team makes one."""

    request: Request
    team: Team
    path: PathLike
    overwrite: bool
    model_path: PathLike | None

    def finish(self) -> None:
        partial, leads = PartialOutput(self.path), self.team.leads
        self._check_names()
        with partial.claimed() if leads else contextlib.nullcontext(), partial.resumable():
            job = self._lead(partial) if leads else self._follow(partial)
            self._fill(partial, job)
            self.team.gather()
            if leads:
                _add_late_caveats(partial)
                partial.publish(self.overwrite, self.model_path)

    @property
    def _fits(self) -> bool:
        return not isinstance(self.request.method, Model)

    def _check_names(self) -> None:
        source = self.request.measured.source
        path = check_output(self.path, self.overwrite, source)
        if self.model_path is None:
            return
        if not self._fits:
            raise InputError("the model is fitted already, so there is no new one to save.")
        if check_output(self.model_path, self.overwrite, source).resolve() == path.resolve():
            raise InputError(f"{path}: it names the output and the model. Choose two names.")

    def _lead(self, partial: PartialOutput) -> Job:
        """Take up a partial output of this request. With none, fit, and only then start one."""
        self._check_names()  # The run that held the partial output may just have finished.
        request, key = self.request, fingerprint(self.request)
        request.announce()
        resumes = partial.key() == key
        if not resumes and (lack := partial.lack_of_space(request.least_bytes())):
            raise InputError(f"{self.path}: {lack}. Free some space, or write a window of time.")
        record = request.cleaned()
        record.announce()
        kept = None
        if resumes and partial.model.exists():
            with contextlib.suppress(InputError):  # A model that no longer loads is fitted again.
                kept = self._load(partial)
        model = request.model(record) if kept is None else kept
        job = request.job(record, model)
        if not resumes:
            if partial.key():
                warn(f"{self.path}: starting afresh, as the last run had other input or options")
            partial.restart(key)
        if self._fits and kept is None:
            self._keep(partial, model)
        self.team.gather()
        return job

    def _follow(self, partial: PartialOutput) -> Job:
        record = self.request.cleaned()
        self.team.gather()
        model = self._load(partial) if self._fits else self.request.model(record)
        return self.request.job(record, model, leads=False)

    def _load(self, partial: PartialOutput) -> Model:
        return load(partial.model, lazy=True, like=self.request.method)

    def _keep(self, partial: PartialOutput, model: Model) -> None:
        try:
            with partial.adding(partial.model) as growing:
                write_model(growing, model)
        except InputError as error:
            if self.model_path or self.team.size > 1:
                raise
            warn(f"if this run stops, the next will fit again: {error}")

    def _fill(self, partial: PartialOutput, job: Job) -> None:
        team, blocks = self.team, job.blocks()
        outline = fingerprint((job.labels.times, job.grid, job.instant_bytes, job.model.method))
        outlines, orders = zip(
            *team.gather((outline, self._orders(partial, job, blocks) if team.leads else None)),
            strict=True,
        )
        if len(set(outlines)) > 1:
            raise InputError("the processes were asked for different things. Give all one command.")
        places, numbers = orders[0]
        with Slabs(partial.output, places).writer(
            partial.journal(team.number), team.size > 1
        ) as write:

            def write_and_listen(run: slice, output: Mapping[str, np.ndarray]) -> None:
                for caveat in raised(output):  # A block that the journal notes is not run again.
                    with partial.caveats.open("a", encoding="utf-8") as notes:
                        notes.write(f"{caveat}\n")
                write(run, output)
                team.check()

            job.compute([blocks[number] for number in team.share(numbers)], write_and_listen)

    def _orders(
        self, partial: PartialOutput, job: Job, blocks: list[Block]
    ) -> tuple[Any, list[int]]:
        """Lay out the file, and return where its datasets lie and which blocks it still lacks."""
        if lack := partial.lack_of_space(len(job.labels.times) * job.instant_bytes, partial.output):
            raise OSError(lack)
        if not partial.output.exists():
            with partial.adding(partial.output) as growing:
                _lay_out(growing, job)
        slabs = Slabs.of(partial.output)
        whole = slabs.whole_runs(partial.journals())
        numbers = [
            n for n, block in enumerate(blocks) if (block.run.start, block.run.stop) not in whole
        ]
        if len(numbers) < len(blocks):
            warn(f"{self.path}: resuming, with {len(numbers)} of {len(blocks)} blocks to do")
        return slabs.places, numbers


def _add_late_caveats(partial: PartialOutput) -> None:
    if partial.caveats.exists():
        late = partial.caveats.read_text("utf-8", errors="replace").splitlines()
        with h5py.File(partial.output, "r+", locking=False) as file:
            file.attrs["caveats"] = with_late(file.attrs["caveats"], late)


def _lay_out(path: Path, job: Job) -> None:
    with create_reconstruction(path, job.labels, job.variables, job.std, job.dtype) as file:
        note_measurements(file, path, job.measured.source)
