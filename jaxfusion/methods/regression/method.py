"""The method "regression"."""

import dataclasses

import numpy as np
from threadpoolctl import threadpool_limits

from jaxfusion._support.errors import InputError, warn
from jaxfusion.data.measurements import Measurements
from jaxfusion.gp.conditioning import precision
from jaxfusion.methods.base import Method
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.held_out import HeldOut, snapshots_at
from jaxfusion.methods.regression.fitting import RegressionFit
from jaxfusion.methods.regression.model import RegressionModel
from jaxfusion.statistics.noise import white_noise
from jaxfusion.statistics.sensors import kinds
from jaxfusion.statistics.subsets import affordable, spread

_USELESS = 0.95
"""Sensors that leave this NRMSE in every variable tell nothing."""


@dataclasses.dataclass(frozen=True, eq=False)
class Regression(Method):
    """A Gaussian process from the history of all probes and signals to the field.

    It suits a few sensors anywhere, and many snapshots however far apart. It learns its delays,
    and how much each delay and channel matters to each region of the field.

    Attributes:
        causal: whether the model reads only the sensors' past, and no snapshots. Such a model has
            a `stream`, for use in real time.
    """

    causal: bool = False

    name = "regression"
    cleans = True
    draws = True

    def fit(self, measured: Measurements, setup: Setup) -> RegressionModel:
        return self.fit_held_out(measured, setup, np.empty(0, int))[0]

    def fit_held_out(
        self, measured: Measurements, setup: Setup, indices: np.ndarray
    ) -> tuple[RegressionModel, HeldOut]:
        if not isinstance(self.causal, bool | np.bool_):
            raise InputError(f"the option causal is {self.causal!r}. Give True or False.")
        # The matrices are small, and more threads would spend their time waiting for each other.
        with threadpool_limits(1, "blas"):
            fit = RegressionFit(measured, setup, indices, bool(self.causal))
            model, held = fit.model, fit.held_out(indices)
        if (least := min(model.left_out_errors)) > _USELESS and not model.cautions:
            warn(
                f"the sensors tell nothing of the field: the NRMSE from them alone is {least:.2f}, "
                "and the error bar shows it. Check that their clock and the snapshots' have the "
                "same origin and units, or take more snapshots."
            )
        return model, held

    def least_nrmse(self, measured: Measurements, setup: Setup) -> float:
        """Return the NRMSE of the best linear combination of the other snapshots.

        The regression's estimate is such a combination, so it cannot do better.
        """
        if not kinds(setup.rig):
            return np.inf
        most = affordable(512, np.prod(setup.rig.shape).item() * len(measured.snapshots), 32)
        shares = []
        for fields in snapshots_at(measured, spread(len(measured.snapshot_times), most)).values():
            rows = (fields - fields.mean(0)).reshape(len(fields), -1)[1:]
            if not (np.isfinite(rows).all() and rows.any()):
                return 0.0
            size = abs(rows).max()
            gram = (rows / size) @ (rows / size).T
            unspanned = 1 / precision(gram / gram.diagonal().mean(), 1e-5).diagonal()
            shares.append(unspanned.mean() - white_noise(fields) / np.square(rows).mean())
        return float(np.sqrt(max(0.0, np.mean(shares))))
