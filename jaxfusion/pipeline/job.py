"""The loop over blocks. A thread reads, the devices compute and the caller writes, all at once."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxfusion._support.errors import naming
from jaxfusion._support.progress import tracked
from jaxfusion.cleaning.imputation import widened
from jaxfusion.cleaning.speed import power_of_speed
from jaxfusion.data import blocks as cutting
from jaxfusion.data.blocks import Record, instant_bytes, read_ahead
from jaxfusion.data.fields import Labels
from jaxfusion.data.geometry import Window, bracket
from jaxfusion.data.measurements import Measurements
from jaxfusion.io.slabs import Write
from jaxfusion.io.writing import as_datasets
from jaxfusion.methods.base import Model
from jaxfusion.methods.contract import (
    Data,
    Needs,
    check_result,
    check_values,
    flags_of,
    without_flags,
)
from jaxfusion.methods.derived import derived_power_of_speed
from jaxfusion.methods.masks import masked
from jaxfusion.methods.windows import read_window, windows
from jaxfusion.pipeline.devices import Estimate, Inputs, estimates

_INSTRUMENTS = Data._fields
_INPUT_COPIES = 4
"""A block's input is held as it is read, on the device, and in a method's own forms."""
_WORTH_SKIPPING = 2**20
"""Reading so many bytes for nothing costs about as much as starting another block."""


@dataclasses.dataclass(frozen=True)
class Block:
    """A window to compute, and the run of its instants that no earlier window has given."""

    window: Window
    run: slice


@dataclasses.dataclass(frozen=True)
class Job:
    """A record, and a model that has its times.

    Attributes:
        measured: the record, at the model's speed.
        model: the model.
        std: whether to give the error bar.
        dtype: the output's precision.
        labels: the output's times, grid and attributes.
        speed: the output is scaled to so many times the model's speed.
        masks: nodes at which the output is NaN, beside the model's own.
        done: a block that has been computed already, and its values.
    """

    measured: Measurements
    model: Model
    std: bool
    dtype: np.dtype
    labels: Labels
    speed: float = 1.0
    masks: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    done: tuple[Block, dict[str, np.ndarray]] | None = None

    @functools.cached_property
    def needs(self) -> Needs:
        return self.model.needs()

    @property
    def variables(self) -> list[str]:
        return list(self.needs.outputs)

    @property
    def grid(self) -> tuple[int, ...]:
        return self.model.setup.rig.shape

    @property
    def instant_bytes(self) -> int:
        """The size of one instant of the output."""
        return len(self.variables) * (1 + self.std) * math.prod(self.grid) * self.dtype.itemsize

    def blocks(self) -> list[Block]:
        """Cut the output by its bytes and those of the input that it spans."""
        clocks, spanned = self.model.setup.clocks, 0
        for instrument in _INSTRUMENTS:
            run = bracket(getattr(clocks, instrument), clocks.output[0], clocks.output[-1])
            each = instant_bytes(self._records(instrument).values())
            spanned += (run.stop - run.start) * each // len(clocks.output)
        each = round(self.instant_bytes * self.needs.footprint) + _INPUT_COPIES * spanned
        most_blocks = max(1, len(clocks.output) // self.needs.fewest_instants)
        size = max(cutting.BLOCK_BYTES, each * math.ceil(len(clocks.output) / most_blocks))
        cut = self._windows(each, 1 if self._far_apart(spanned) else size)
        starts = [0, *(window.output.stop for window in cut[:-1])]
        return [Block(w, slice(start, w.output.stop)) for w, start in zip(cut, starts, strict=True)]

    def _windows(self, bytes_each: int, block_bytes: int) -> list[Window]:
        """Cut the output into windows of one shape. The last may overlap the one before."""
        clocks = self.model.setup.clocks
        return windows(clocks, self.needs, cutting.cut(len(clocks.output), bytes_each, block_bytes))

    def _far_apart(self, between: int) -> bool:
        """Whether to give each instant a block, and skip the bytes of input `between` them."""
        clocks, needs = self.model.setup.clocks, self.needs
        reach = 2 * ((needs.snapshot_halo + 1) * clocks.period + needs.time_halo)
        # Every block goes through the whole model, which is in memory and so quicker to read.
        model_bytes = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(self.model))
        worth_it = between > _WORTH_SKIPPING + model_bytes // 8
        return worth_it and np.ptp(clocks.output) > reach * (len(clocks.output) - 1)

    def compute(self, blocks: Sequence[Block], write: Write) -> None:
        """Hand each block's run of instants to `write`, in any order.

        It is given the values by dataset, and among them the flags of the block's caveats.
        """
        if self.done and self.done[0] in blocks:
            write(self.done[0].run, self.done[1])
        self._compute([x for x in blocks if not self.done or x != self.done[0]], write)

    def begun(self) -> "Job":
        """Return the job with its middle block `done`."""
        blocks, kept = self.blocks(), {}
        block = blocks[(len(blocks) - 1) // 2]
        self._compute([block], lambda _, output: kept.update(jax.tree.map(np.array, output)))
        return dataclasses.replace(self, done=(block, kept))

    def rms_of_std(self) -> dict[str, float]:
        """Each variable's error bar over the block that is `done`, at the model's speed."""
        assert self.done
        return {
            name: float(
                np.sqrt(np.nanmean(np.square(self.done[1][f"{name}_std"]).mean(0)))
                / self._scale(name)
            )
            for name in self.variables
        }

    def _scale(self, name: str) -> float:
        usual = power_of_speed(name, self.model.setup.rig.units, signal=False)
        return self.speed ** (derived_power_of_speed(name, self.model) or usual)

    def _finished(self, fields: Mapping[str, Any]) -> dict[str, Any]:
        """Fields at the run's own speed, and with its own masks."""
        if self.speed != 1:
            fields = {name: values * self._scale(name) for name, values in fields.items()}
        return masked(fields, self.masks)

    def _compute(self, blocks: Sequence[Block], write: Write) -> None:
        setup, imputed = self.model.setup, self.measured.imputation_variance

        # Unlike a loop's variables, a function's let go of a block before the next one is begun.
        def deliver(block: Block, estimate: Estimate) -> None:
            (mean, std), window = estimate, block.window
            check_result(setup, self.needs, window.output.stop - window.output.start, mean, std)
            mean, flags = without_flags(mean), flags_of(mean)
            for name, values in (*mean.items(), *std.items()):
                check_values(setup, name, np.asarray(values))
            std = widened(std, imputed, setup.rig, setup.clocks, window)
            output = as_datasets(self._finished(mean), self._finished(std)) | flags
            repeated = block.run.start - window.output.start
            write(block.run, {k: np.asarray(x, self.dtype)[repeated:] for k, x in output.items()})

        with naming(self.measured.source):
            std = self.std or not self.needs.has_std  # One that was not promised must show.
            results = estimates(self.model, read_ahead(self._read, blocks), std)
            for _ in tracked(itertools.starmap(deliver, results), len(blocks), "fusing the record"):
                pass

    def _records(self, instrument: str) -> dict[str, Record]:
        """Those of the snapshots, the probes or the signals that the model reads."""
        records = getattr(self.measured, instrument)
        return {name: records[name] for name in getattr(self.needs, instrument)}

    def _read(self, block: Block) -> tuple[Block, Inputs]:
        data = read_window(self.measured, self.model.setup, self.needs, block.window)
        return block, (data, self.model.plan(block.window))
