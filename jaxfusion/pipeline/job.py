"""The loop over blocks. A thread reads, the devices compute and the caller writes, all at once."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxfusion._support.errors import naming
from jaxfusion._support.progress import tracked
from jaxfusion.cleaning.imputation import ImputationVariance
from jaxfusion.data.blocks import instant_bytes, read_ahead
from jaxfusion.data.fields import Labels
from jaxfusion.data.geometry import Window, bracket
from jaxfusion.data.measurements import Measurements
from jaxfusion.io.slabs import Write
from jaxfusion.io.writing import as_datasets
from jaxfusion.methods.base import Model, checked_data, windows
from jaxfusion.pipeline.devices import Estimate, Inputs, estimates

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
    """A record, and a model that has its times."""

    measured: Measurements
    model: Model
    std: bool
    dtype: np.dtype
    labels: Labels
    doubt: ImputationVariance

    @property
    def variables(self) -> list[str]:
        return self.model._outputs()

    @property
    def grid(self) -> tuple[int, ...]:
        return self.model._setup.rig.shape

    @property
    def instant_bytes(self) -> int:
        """The size of one instant of the output."""
        return len(self.variables) * (1 + self.std) * math.prod(self.grid) * self.dtype.itemsize

    def blocks(self) -> list[Block]:
        """Cut the output by its bytes and those of the input that it spans."""
        clocks, (in_snapshots, probed) = self.model._setup.clocks, self.model._inputs()
        spanned = 0
        for times, records in (
            (clocks.snapshots, [self.measured.snapshots[name] for name in in_snapshots]),
            (clocks.probes, [self.measured.probes[name] for name in probed]),
        ):
            run = bracket(times, clocks.output[0], clocks.output[-1])
            spanned += (run.stop - run.start) * instant_bytes(records) // len(clocks.output)
        computed = round(self.instant_bytes * self.model._computed_for_each())
        each = computed + _INPUT_COPIES * spanned
        cut = windows(self.model, each, 1 if self._far_apart(spanned) else None)
        starts = [0, *(window.output.stop for window in cut[:-1])]
        return [Block(w, slice(start, w.output.stop)) for w, start in zip(cut, starts, strict=True)]

    def _far_apart(self, between: int) -> bool:
        """Whether to give each instant a block, and skip the bytes of input `between` them."""
        clocks, (halo, probe_time) = self.model._setup.clocks, self.model._halo()
        reach = 2 * ((halo + 1) * clocks.period + probe_time)
        # Every block goes through the whole model, which is in memory and so quicker to read.
        model_bytes = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(self.model))
        worth_it = between > _WORTH_SKIPPING + model_bytes // 8
        return worth_it and np.ptp(clocks.output) > reach * (len(clocks.output) - 1)

    def compute(self, blocks: Sequence[Block], write: Write) -> None:
        """Hand each block's run of instants to `write`, with its values, in any order."""
        setup = self.model._setup

        # Unlike a loop's variables, a function's let go of a block before the next one is begun.
        def deliver(block: Block, estimate: Estimate) -> None:
            mean, std = estimate
            output = as_datasets(mean, self.doubt.widen(std, setup.rig, setup.clocks, block.window))
            repeated = block.run.start - block.window.output.start
            write(block.run, {name: np.asarray(x)[repeated:] for name, x in output.items()})

        with naming(self.measured.source):
            results = estimates(self.model, read_ahead(self._read, blocks), self.std)
            for _ in tracked(itertools.starmap(deliver, results), len(blocks), "fusing"):
                pass

    def _read(self, block: Block) -> tuple[Block, Inputs]:
        window, (in_snapshots, probed) = block.window, self.model._inputs()
        snapshots = {name: self.measured.snapshots[name][window.snapshots] for name in in_snapshots}
        probes = {name: self.measured.probes[name][window.probes] for name in probed}
        clocks = self.model._setup.clocks.within(window)
        data = checked_data(self.model, clocks, snapshots, probes)
        return block, (*data, self.model._plan(window))
