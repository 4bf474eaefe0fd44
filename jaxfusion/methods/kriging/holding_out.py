"""Planning the estimates of snapshots that are held out, which need weights for one instant."""

from typing import NamedTuple, Self

import numpy as np

from jaxfusion.data.geometry import Rig
from jaxfusion.data.measurements import Measurements
from jaxfusion.gp.local.applying import Intervals
from jaxfusion.gp.local.weights import Pattern, Weights
from jaxfusion.methods.contract import Data
from jaxfusion.methods.kriging.timing import Timeline
from jaxfusion.methods.kriging.training_set import read_probes
from jaxfusion.methods.kriging.windows import KrigingPlan, mask_numbers
from jaxfusion.operators.axiswise import Stencil

_AROUND = np.array([-2, -1, 1, 2])
_KNOTS_READ = (1, 2, 3, 5, 8)
"""The probes are read at the snapshot's instant, and at these knots on either side of it."""


class HeldOutInputs(NamedTuple):
    """What each of some snapshots is estimated from: two on either side of it, and the probes.

    Attributes:
        pattern: the times of those inputs, counted from the snapshot's.
        snapshots: (4, held out), the numbers of the neighbours, and -1 for one that was not taken.
        probes: each variable's probes (time, held out, probe).
        missing: (held out, input time), as `Timeline.missing` gives it.
    """

    pattern: Pattern
    snapshots: np.ndarray
    probes: dict[str, np.ndarray]
    missing: np.ndarray

    @classmethod
    def read(
        cls, measured: Measurements, rig: Rig, timeline: Timeline, usual: Pattern, held: np.ndarray
    ) -> Self:
        """Find the inputs of the snapshots numbered `held`, given the commonest pattern."""
        later = [usual.knots[k] for k in _KNOTS_READ if k < len(usual.knots)]
        lags = (*(-lag for lag in later[::-1]), 0.0, *later) if rig.probed else ()
        pattern = Pattern((0.0,), tuple((_AROUND * usual.length).tolist()), lags)
        frames = np.flatnonzero(timeline.taken >= 0)[held]
        taken = np.pad(timeline.taken, 2, constant_values=-1)[2 + frames + _AROUND[:, None]]
        times = np.add.outer(lags, timeline.frames[frames])
        missing = np.vstack([taken < 0, *([~timeline.running(times)] if lags else [])]).T
        return cls(pattern, taken, read_probes(measured, rig, timeline.probes, times), missing)

    def window(
        self, measured: Measurements, table: Weights, run: slice
    ) -> tuple[Data, KrigingPlan]:
        """Return the data and the plan that estimate a run of them, given the pattern's weights."""
        read, masks = np.maximum(self.snapshots[:, run], 0), mask_numbers(table, self.missing[run])
        snapshots = {
            name: np.stack([record[number] for number in read.ravel()])
            for name, record in measured.snapshots.items()
        }
        probes = {name: x[:, run].reshape(-1, x.shape[2]) for name, x in self.probes.items()}
        reading = _picking(np.arange(len(self.pattern.probes) * len(masks))) if probes else None
        intervals = Intervals.of(table, np.arange(read.size).reshape(4, -1), reading, masks)
        plan = KrigingPlan((intervals,), _picking(np.arange(len(masks))), _picking(masks), None)
        return Data(snapshots, probes, {}), plan  # type: ignore[arg-type]


def _picking(rows: np.ndarray) -> Stencil:
    return Stencil(rows[:, None], np.ones((len(rows), 1)))
