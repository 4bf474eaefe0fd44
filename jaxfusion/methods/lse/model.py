"""The method "lse"."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import pytree
from jaxfusion.data.geometry import Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Arrays, Model, Setup
from jaxfusion.methods.lse.ridge import Ridge, fit_ridge
from jaxfusion.methods.lse.samples import (
    flat_snapshots,
    shared_snapshots,
    snapshots_at_wires,
    wire_order,
    wires_at,
)
from jaxfusion.methods.lse.swapped import penalty_across_wires
from jaxfusion.methods.splines import probe_reading
from jaxfusion.operators.axiswise import Stencil


@pytree
class LSEModel(Model):
    """Ẑ = Y B, where B minimises ‖S_t Y B − X‖² + λ ‖B‖² about the means.

    Each variable has its own B and λ, and is predicted from the wires of all variables.
    """

    regressions: dict[str, Ridge]

    method = "lse"

    @property
    def penalties(self) -> dict[str, float]:
        """The λ of each variable."""
        return {name: float(ridge.penalty) for name, ridge in self.regressions.items()}

    @classmethod
    def _fit(
        cls,
        measured: Measurements,
        setup: Setup,
        penalty: ArrayLike | None = None,
        swapped: bool = False,
    ) -> Self:
        """Regress the snapshots on the probes.

        Args:
            penalty: λ, or the values that ten-fold cross-validation chooses from. The default
                values span nine decades, in proportion to the probes' variance.
            swapped: whether to swap the roles of snapshots and probes.
        """
        rig, clocks, penalties = setup.rig, setup.clocks.regularised, _as_penalties(penalty)
        if not rig.probed:
            raise InputError("'lse' needs probes, and there are none. Use the method 'kriging'.")
        if swapped:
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
        return cls(setup, regressions)

    def _inputs(self) -> tuple[list[str], list[str]]:
        return [], self._setup.rig.probed

    def _plan(self, window: Window) -> Stencil:
        return probe_reading(self._setup.clocks.regularised.within(window), self.method)

    def _estimate(self, snapshots: Arrays, probes: Arrays, plan: Stencil) -> tuple[Arrays, Arrays]:
        rig = self._setup.rig
        wires = plan(jnp.hstack([probes[name][:, rig.wires[name]] for name in wire_order(rig)]))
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
