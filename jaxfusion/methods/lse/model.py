"""The method "lse"."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import pytree
from jaxfusion.data.geometry import Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Method, Model
from jaxfusion.methods.contract import Arrays, Data, Needs, Setup
from jaxfusion.methods.lse.delayed import DelayedLSEModel, fit_delayed
from jaxfusion.methods.lse.ridge import Ridge, fit_ridge
from jaxfusion.methods.lse.samples import (
    flat_snapshots,
    shared_snapshots,
    snapshots_at_wires,
    wires_at,
)
from jaxfusion.methods.lse.swapped import penalty_across_wires
from jaxfusion.methods.splines import probe_reading
from jaxfusion.operators.axiswise import Stencil


@dataclasses.dataclass(frozen=True, eq=False)
class LSE(Method):
    """Linear stochastic estimation: a ridge regression of the snapshots on the probes.

    Attributes:
        penalty: λ, or the values that ten-fold cross-validation chooses from. The default
            values span nine decades, in proportion to the probes' variance.
        swapped: whether to swap the roles of snapshots and probes.
        delays: times, relative to an instant, at which to read all probes and signals. A positive
            one reads the future. By default, only the probes are read, at the instant itself.
    """

    penalty: ArrayLike | None = None
    swapped: bool = False
    delays: ArrayLike | None = None

    name = "lse"

    def fit(self, measured: Measurements, setup: Setup) -> "LSEModel | DelayedLSEModel":
        rig, clocks, penalties = setup.rig, setup.clocks.regularised, _as_penalties(self.penalty)
        if self.delays is not None:
            if self.swapped:
                raise InputError("the swapped 'lse' takes no delays. Leave one of the two out.")
            return fit_delayed(measured, setup, self.delays, penalties)
        if not rig.probed:
            advice = "With delays, it reads signals" if rig.signals else "Use the method 'kriging'"
            raise InputError(f"'lse' needs probes, and there are none. {advice}.")
        if self.swapped:
            used, inputs = range(len(clocks.snapshots)), snapshots_at_wires(measured, rig)
            if penalties is None or len(penalties) > 1:
                series = wires_at(measured, rig, clocks.probes, clocks.probes)
                penalties = np.array([penalty_across_wires(inputs, series, penalties)])
        else:
            used = shared_snapshots(clocks)
            times = clocks.snapshots[used.start : used.stop]
            inputs = wires_at(measured, rig, clocks.probes, times)
        regressions = {
            name: fit_ridge(inputs, flat_snapshots(measured, name, used), penalties, record.dtype)
            for name, record in measured.snapshots.items()
        }
        return LSEModel(setup, regressions)


@pytree(tag="jaxfusion.LSEModel")
class LSEModel(Model):
    """Ẑ = Y B, where B minimises ‖S_t Y B − X‖² + λ ‖B‖² about the means.

    Each variable has its own B and λ, and is predicted from the wires of all variables.
    """

    regressions: dict[str, Ridge]

    @property
    def penalties(self) -> dict[str, float]:
        """The λ of each variable."""
        return {name: float(ridge.penalty) for name, ridge in self.regressions.items()}

    def needs(self) -> Needs:
        return Needs(self.setup.rig.variables, probes=self.setup.rig.probed)

    def plan(self, window: Window) -> Stencil:
        return probe_reading(self.setup.times(window), self.method)

    def estimate(self, data: Data, plan: Stencil) -> tuple[Arrays, Arrays]:
        rig = self.setup.rig
        wires = plan(jnp.hstack([data.probes[name][:, own] for name, own in rig.columns.items()]))
        return {
            name: ridge(wires).reshape(-1, *rig.shape) for name, ridge in self.regressions.items()
        }, {}


def _as_penalties(penalty: ArrayLike | None) -> np.ndarray | None:
    if penalty is None:
        return None
    values = np.ravel(penalty)
    if values.dtype.kind in "fiu" and values.size and ((values > 0) & (values < np.inf)).all():
        return values.astype(np.float64)
    raise InputError(
        f"the penalty is {penalty!r}. Give a positive number, or a list of them to choose from."
    )
