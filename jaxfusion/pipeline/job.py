"""The loop over blocks. A thread reads, the devices compute and the caller writes, all at once."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxfusion._support.errors import naming
from jaxfusion._support.progress import tracked
from jaxfusion.cleaning.imputation import widened
from jaxfusion.data import blocks as cutting
from jaxfusion.data.blocks import Record, instant_bytes, read_ahead, same_length, with_halo
from jaxfusion.data.fields import Labels
from jaxfusion.data.geometry import Window, bracket
from jaxfusion.data.measurements import Measurements
from jaxfusion.io.slabs import Write
from jaxfusion.io.writing import as_datasets
from jaxfusion.methods.base import Model
from jaxfusion.methods.contract import Data, Needs, check_result, check_values, checked_data
from jaxfusion.pipeline.caveats import warn_of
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
    """A record, and a model that has its times."""

    measured: Measurements
    model: Model
    std: bool
    dtype: np.dtype
    labels: Labels

    def announce(self) -> None:
        """Warn of the caveats that the output will hold."""
        warn_of(self.labels.attributes["caveats"].splitlines())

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
        clocks, needs = self.model.setup.clocks.regularised, self.needs
        count = len(clocks.output)
        outputs = same_length(cutting.cut(count, bytes_each, block_bytes), count)
        spans = [clocks.output[run][[0, -1]] for run in outputs]

        def inputs(times: np.ndarray, margin: float, halo: int) -> list[slice]:
            runs = [bracket(times, first - margin, last + margin) for first, last in spans]
            return same_length([with_halo(run, halo, len(times)) for run in runs], len(times))

        snapshots = inputs(clocks.snapshots, 0.0, needs.snapshot_halo)
        # Resampling reads a few samples each side.
        sensors = (inputs(times, needs.time_halo, 4) for times in (clocks.probes, clocks.signals))
        return [Window(*runs) for runs in zip(outputs, snapshots, *sensors, strict=True)]

    def _far_apart(self, between: int) -> bool:
        """Whether to give each instant a block, and skip the bytes of input `between` them."""
        clocks, needs = self.model.setup.clocks, self.needs
        reach = 2 * ((needs.snapshot_halo + 1) * clocks.period + needs.time_halo)
        # Every block goes through the whole model, which is in memory and so quicker to read.
        model_bytes = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(self.model))
        worth_it = between > _WORTH_SKIPPING + model_bytes // 8
        return worth_it and np.ptp(clocks.output) > reach * (len(clocks.output) - 1)

    def compute(self, blocks: Sequence[Block], write: Write) -> None:
        """Hand each block's run of instants to `write`, with its values, in any order."""
        setup, imputed = self.model.setup, self.measured.imputation_variance

        # Unlike a loop's variables, a function's let go of a block before the next one is begun.
        def deliver(block: Block, estimate: Estimate) -> None:
            (mean, std), window = estimate, block.window
            check_result(setup, self.needs, window.output.stop - window.output.start, mean, std)
            for name, values in (*mean.items(), *std.items()):
                check_values(setup, name, np.asarray(values))
            output = as_datasets(mean, widened(std, imputed, setup.rig, setup.clocks, window))
            repeated = block.run.start - window.output.start
            write(block.run, {k: np.asarray(x, self.dtype)[repeated:] for k, x in output.items()})

        with naming(self.measured.source):
            std = self.std or not self.needs.has_std  # One that was not promised must show.
            results = estimates(self.model, read_ahead(self._read, blocks), std)
            for _ in tracked(itertools.starmap(deliver, results), len(blocks), "fusing"):
                pass

    def _records(self, instrument: str) -> dict[str, Record]:
        """Those of the snapshots, the probes or the signals that the model reads."""
        records = getattr(self.measured, instrument)
        return {name: records[name] for name in getattr(self.needs, instrument)}

    def _read(self, block: Block) -> tuple[Block, Inputs]:
        window, setup = block.window, self.model.setup
        parts = (
            {name: record[getattr(window, kind)] for name, record in self._records(kind).items()}
            for kind in _INSTRUMENTS
        )
        data = checked_data(setup, self.needs, setup.clocks.within(window), Data(*parts))
        return block, (data, self.model.plan(window))
