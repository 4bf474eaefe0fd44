"""The options of the method, and its fit."""

import dataclasses
import numbers

import numpy as np

from jaxfusion._support.errors import InputError
from jaxfusion.data.axes import typical_step
from jaxfusion.data.measurements import Measurements
from jaxfusion.methods.base import Method
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.diagonal import DiagonalFusion, DiagonalModel
from jaxfusion.methods.structured.clock import solve_step
from jaxfusion.methods.structured.custom import (
    Correlation,
    as_pytree,
    check_correlation,
    check_reach,
)
from jaxfusion.methods.structured.lengths import mask_of, microscales, typical_variances
from jaxfusion.methods.structured.model import StructuredModel
from jaxfusion.methods.structured.pairs import ARM, Pairs
from jaxfusion.methods.structured.separable import gaussian_taps
from jaxfusion.methods.structured.training import learn_correlation

STRENGTH, STRONGEST = 0.5, 0.9
REACH = 12


@dataclasses.dataclass(frozen=True)
class StructuredFusion(Method):
    """The fusion of Nguyen et al. (2015), with errors that are correlated in time and space.

    ẑ = a + Σt (Σt + Σs)⁻¹ (b − a), where Σt = Dt^½ R Dt^½ and Σs = Ds^½ R Ds^½. The splines a and
    b, and the variances Dt and Ds, are those of `DiagonalFusion`.

    Attributes:
        correlation: any pytree that, called with a block's shape (time, *space), returns R as a
            `Covariance`. A block has the whole grid, and any number of instants at the probes'
            rate. The default is a Gaussian along each axis, with lengths from the measurements.
        reach: the instants that a block needs on each side. Give about twice the lag at which
            your correlation has died away.
        learn: whether to fit the leaves of your correlation, for each variable. Any real value
            should be valid, so hold lengths as logarithms.
        strength: the correlated share of each factor of the default R, from 0 to 0.9.
    """

    correlation: Correlation | None = None
    reach: int = REACH
    learn: bool = True
    strength: float = dataclasses.field(default=STRENGTH, kw_only=True)

    name = "structured"

    def fit(self, measured: Measurements, setup: Setup) -> StructuredModel:
        self._check_options()
        diagonal = DiagonalFusion().fit(measured, setup)
        if self.correlation is None:
            return self._with_gaussians(measured, diagonal)
        return self._with_correlation(measured, diagonal, as_pytree(self.correlation))

    def _check_options(self) -> None:
        strength, reach = self.strength, self.reach
        if not isinstance(strength, numbers.Real) or not 0 <= strength <= STRONGEST:
            raise InputError(f"the strength is {strength!r}. Give one from 0 to {STRONGEST}.")
        if not isinstance(reach, numbers.Integral) or reach < 0:
            raise InputError(f"the reach is {reach!r}. Give a whole number of instants, from 0 up.")
        if self.correlation is None and (reach != REACH or not self.learn):
            raise InputError("reach and learn are for a correlation of your own. Leave them out.")
        if self.correlation is not None and strength != STRENGTH:
            raise InputError("the strength is for the default correlation. Leave it out.")

    def _with_gaussians(self, measured: Measurements, diagonal: DiagonalModel) -> StructuredModel:
        clocks, rig = diagonal.setup.clocks.regularised, diagonal.setup.rig
        lengths = {
            name: microscales(
                measured, name, min(typical_variances(diagonal, name)), mask_of(rig, name)
            )
            for name in diagonal.splines
        }
        step = solve_step(clocks, min(along[0] for along in lengths.values()))
        to_steps = np.array([typical_step(clocks.probes) / step, *[1] * len(rig.axes)])
        taps = {
            name: gaussian_taps(along * to_steps, self.strength, rig.axes)
            for name, along in lengths.items()
        }
        return StructuredModel(**vars(diagonal), correlations=taps, step=step)

    def _with_correlation(
        self, measured: Measurements, diagonal: DiagonalModel, given: Correlation
    ) -> StructuredModel:
        setup, reach = diagonal.setup, int(self.reach)
        shortest = (max(reach, int(ARM[-1])) + 1, *setup.rig.shape)
        usual = (2 * shortest[0], *setup.rig.shape)
        check_correlation(given, usual)
        correlations = dict.fromkeys(diagonal.splines, given)
        for name in diagonal.splines if self.learn else ():
            pairs = Pairs.of(measured, name, diagonal, shortest)
            correlations[name] = learn_correlation(given, pairs)
            check_correlation(correlations[name], usual, "learned ")
        for correlation in correlations.values():
            check_reach(correlation, usual, reach)
        step = solve_step(setup.clocks.regularised, 0)
        return StructuredModel(**vars(diagonal), correlations=correlations, step=step, reach=reach)
