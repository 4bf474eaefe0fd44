"""Multi-time-delay LSE (Durgesh and Naughton 2010): a regression on the sensors' history."""

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxfusion._support.errors import InputError
from jaxfusion._support.pytrees import pytree, static
from jaxfusion.data.blocks import selected
from jaxfusion.data.geometry import Window
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Model
from jaxfusion.methods.contract import Arrays, Data, Needs, Setup
from jaxfusion.methods.histories import Channels, accompanied, planned, sensors_of
from jaxfusion.methods.lse.ridge import Ridge, fit_ridge
from jaxfusion.methods.lse.samples import flat_snapshots
from jaxfusion.operators.delays import DelayEmbedding
from jaxfusion.statistics.sensors import side_by_side


@pytree(tag="jaxfusion.DelayedLSEModel")
class DelayedLSEModel(Model):
    """A ridge regression of each variable on all probes and signals, each read at some delays.

    The channels are standardised, and one that has no sample at a delay reads its mean.
    """

    regressions: dict[str, Ridge]
    channels: dict[str, Channels]
    delays: tuple[float, ...] = static()

    @property
    def penalties(self) -> dict[str, float]:
        """The λ of each variable."""
        return {name: float(ridge.penalty) for name, ridge in self.regressions.items()}

    def needs(self) -> Needs:
        rig = self.setup.rig
        inputs = len(next(iter(self.regressions.values())).input_mean)
        return Needs(
            rig.variables,
            probes=rig.probed,
            signals=list(rig.signals),
            time_halo=max(map(abs, self.delays)),
            takes_gaps=True,
            footprint=1 + 12 * inputs / (np.prod(rig.shape).item() * len(rig.variables)),
        )

    def plan(self, window: Window) -> dict[str, DelayEmbedding]:
        times = self.setup.times(window)
        wanted = times.output[:, None] + self.delays
        return {kind: planned(self.setup, kind, times, wanted) for kind in self.channels}

    def estimate(self, data: Data, plan: dict[str, DelayEmbedding]) -> tuple[Arrays, Arrays]:
        rig = self.setup.rig
        parts = [
            channels.histories(side_by_side(data, rig, kind), plan[kind])[0]
            for kind, channels in sorted(self.channels.items())
        ]
        inputs = jnp.concatenate(parts, -1).reshape(len(parts[0]), -1)
        return {
            name: ridge(inputs).reshape(-1, *rig.shape) for name, ridge in self.regressions.items()
        }, {}


def fit_delayed(
    measured: Measurements, setup: Setup, delays: ArrayLike, penalties: np.ndarray | None
) -> DelayedLSEModel:
    """Regress the snapshots that were taken while some sensors ran on those sensors' history."""
    lags = np.ravel(delays)
    if not (lags.dtype.kind in "fiu" and lags.size and np.isfinite(lags).all()):
        raise InputError(f"the delays are {delays!r}. Give a list of times, such as [-1, 0, 1].")
    lags, times = np.unique(lags).astype(np.float64), setup.clocks.regularised.snapshots
    sensors = sensors_of(measured, setup)
    used, channels = accompanied(times, sensors), {some.kind: Channels.of(some) for some in sensors}
    parts, missing = zip(
        *(channels[some.kind].read(some, times[used], lags, 0.0) for some in sensors), strict=True
    )
    if all(part.all() for part in missing):
        raise InputError(
            f"the delays, {lags[0]:g} to {lags[-1]:g}, reach beyond the sensors' record. "
            "Give them in the units of its times, and not in samples."
        )
    inputs = np.concatenate(parts, -1, dtype=np.float64).reshape(len(used), -1)
    regressions = {}
    for name, record in measured.snapshots.items():
        fields = selected(flat_snapshots(measured, name, range(len(times))), used)
        regressions[name] = fit_ridge(inputs, fields, penalties, record.dtype)
    return DelayedLSEModel(setup, regressions, channels, tuple(lags.tolist()))
