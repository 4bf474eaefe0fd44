"""The even, absolute clock on which a realisation draws from the prior."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np
import scipy.fft

from jaxfusion._support.pytrees import Array, pytree, storable
from jaxfusion.data.axes import ON_TICK
from jaxfusion.gp.local import gram
from jaxfusion.kernels import Prior
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.kriging.timing import MOST_STEPS
from jaxfusion.operators.axiswise import Stencil
from jaxfusion.operators.sampling import resampling

_LEAST_REACH, _MOST_REACH = 8, 96
_LEAST_KEPT = 88
"""A chunk gives at least so many ticks, so that little of its noise is only margin."""
_FRACTIONS = 2**16
"""A sensor's noise is keyed by its time, in units of a tick over this."""


@pytree
class Reading:
    """How each chunk of a draw gives some instants.

    Attributes:
        rows: (chunk, k), the instants that each gives, or one out of range.
        stencil: (chunk, k, tap), which reads them from the chunk's ticks.
    """

    rows: Array
    stencil: Stencil


@storable("jaxfusion.TimeLattice")
@dataclasses.dataclass(frozen=True)
class TimeLattice:
    """Ticks at `origin + n · step · period`, each with its own white noise.

    Attributes:
        origin: a time on the record's own clock.
        step: in snapshot periods.
        reach: the ticks on each side whose noise enters the draw at a tick.
    """

    origin: float = 0.0
    step: float = 1 / MOST_STEPS
    reach: int = 3 * MOST_STEPS

    @classmethod
    def of(
        cls, priors: Sequence[Prior], setup: Setup, step: float, smooth_time: float
    ) -> "TimeLattice":
        """Tick at the probes' `step`, or at a multiple of it over which they hardly change."""
        step *= max(1, math.floor(min(smooth_time / 2, 1 / MOST_STEPS) / step + 1e-6))
        # What is slower than two periods is pinned by the snapshots, unless nothing is faster.
        reach = max(2.0, 14 * float(np.median([_steady_time(prior) for prior in priors])))
        origin = (setup.clocks.probes if setup.rig.probed else setup.clocks.snapshots)[0]
        return cls(
            float(origin), step, int(np.clip(round(reach / step), _LEAST_REACH, _MOST_REACH))
        )

    @property
    def length(self) -> int:
        """The ticks of noise in a chunk."""
        return scipy.fft.next_fast_len(2 * self.reach + max(2 * self.reach, _LEAST_KEPT), real=True)

    @property
    def kept(self) -> int:
        """The ticks that a chunk gives."""
        return self.length - 2 * self.reach

    def ticks(self, times: np.ndarray, period: float) -> np.ndarray:
        """Convert times to numbers of ticks, and round those that are nearly whole."""
        ticks = (times - self.origin) / (self.step * period)
        return np.where(abs(ticks - ticks.round()) <= ON_TICK, ticks.round(), ticks)

    def labels(self, times: np.ndarray, period: float) -> np.ndarray:
        """Return the label (time, 2) that seeds the sensors' noise at each time."""
        ticks = (times - self.origin) / (self.step * period)
        return words((ticks * _FRACTIONS).round())

    def chunks(self, *wanted: np.ndarray) -> tuple[np.ndarray, list[Reading]]:
        """Cover some lists of ticks with chunks. A tick of NaN is not wanted.

        Returns:
            The first tick that each chunk gives, and how to read each list.
        """
        known = [np.flatnonzero(np.isfinite(ticks)) for ticks in wanted]
        every = np.concatenate([ticks[rows] for ticks, rows in zip(wanted, known, strict=True)])
        # A cubic between ticks reads one more before its two neighbours, and one more after.
        margin = int((every != every.round()).any())
        needed, firsts = np.unique(np.floor(every)) - margin, []
        while len(needed):
            firsts.append(needed[0])
            needed = needed[np.searchsorted(needed, needed[0] + self.kept - 3 * margin) :]

        def reading(ticks: np.ndarray, rows: np.ndarray) -> Reading:
            chunk = np.searchsorted(firsts, ticks[rows] - margin, "right") - 1
            rows, chunk = rows[np.argsort(chunk, kind="stable")], np.sort(chunk)
            slot = np.arange(len(rows)) - np.searchsorted(chunk, chunk)
            within = resampling(np.arange(self.kept), ticks[rows] - np.array(firsts)[chunk])
            shape = len(firsts), -(-(slot.max(initial=0) + 1) // 16) * 16

            def dealt(values: Array, padding: int = 0) -> np.ndarray:
                table = np.full((*shape, *values.shape[1:]), padding, values.dtype)
                table[chunk, slot] = values
                return table

            return Reading(dealt(rows, len(ticks)), jax.tree.map(dealt, within))

        return np.array(firsts), list(map(reading, wanted, known))


def words(numbers: np.ndarray) -> np.ndarray:
    """Split whole numbers into two words (..., 2) of 32 bits each, which JAX can hold."""
    whole = numbers.astype(np.int64)
    return np.stack([whole >> 32, whole], -1).astype(np.uint32)


def _steady_time(prior: Prior) -> float:
    """Return the time in which the flow, followed along its drift, changes by a quarter rms."""
    times = np.geomspace(1e-3, 4, 80)
    along_flow = np.trace(gram.values_at(prior, np.outer(np.append(1, prior.drift), times)))
    return times[np.argmin(np.append(along_flow[1:] > 0.97 * along_flow[0], False))]
