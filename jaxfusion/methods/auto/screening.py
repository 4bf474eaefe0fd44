"""A look at what kriging would have to go on, before its fit is paid for."""

from typing import Any

from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.kriging import Kriging
from jaxfusion.statistics.spacing import Spacing


class ScreenedKriging(Kriging):
    name = "kriging"

    def least_nrmse(self, measured: Measurements, setup: Setup) -> float:
        if self.kernel is not None:
            return 0.0
        return Spacing.of(measured, setup.rig, setup.clocks).least_local_nrmse


class Prospects:
    @staticmethod
    def of(measured: Measurements, setup: Setup, _: Any) -> Spacing:
        return Spacing.of(measured, setup.rig, setup.clocks)
