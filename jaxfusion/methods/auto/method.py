"""The method "auto": which parts to fit, which to keep, and what error to expect of them."""

import dataclasses

import numpy as np
from threadpoolctl import threadpool_limits

from jaxfusion._support.errors import InputError, warn
from jaxfusion._support.progress import say, stage
from jaxfusion.data.measurements import Measurements
from jaxfusion.kernels import Kernel
from jaxfusion.methods.auto.activity import learn_activity, pooled
from jaxfusion.methods.auto.blending import Blend, learn_blends
from jaxfusion.methods.auto.held_out import Fields, HeldOut
from jaxfusion.methods.auto.model import AutoModel
from jaxfusion.methods.auto.screening import Prospects
from jaxfusion.methods.base import Method, retimed
from jaxfusion.methods.contract import Setup
from jaxfusion.methods.histories import Sensors, kinds
from jaxfusion.methods.kriging import Kriging, KrigingModel, held_out
from jaxfusion.methods.masks import with_masks_filled
from jaxfusion.methods.regression import RegressionModel, fit_regression
from jaxfusion.methods.regression.fitting import USELESS

_WORTHWHILE = 0.985
"""A part is kept if it brings the held-out NRMSE under this share of the other part's."""
_FEWEST_HELD_OUT = 8
_POOR = 0.85
"""An NRMSE above this is hardly better than the mean flow's, which is 1."""


@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """Kriging and regression, blended by place and phase as held-out snapshots decide.

    A part that adds nothing is left out. With no sensors, this is kriging.

    Attributes:
        kernel: that of `Kriging`. With one, kriging is always among the parts.
    """

    kernel: Kernel | None = None

    name = "auto"
    cleans = draws = takes_masks = True

    def fit(self, measured: Measurements, setup: Setup) -> AutoModel:
        if kinds(setup.rig):
            model, variances, regression_std = self._choose(measured, setup)
        else:
            model = AutoModel(setup, self._kriging(measured, setup), None, {}, None)
            count = len(measured.snapshot_times)
            some = np.linspace(0, count - 1, min(count, 32)).astype(int)
            variances, regression_std = _variances(_snapshots(measured, some), setup), {}
        model = retimed(model, setup.clocks)
        model = dataclasses.replace(
            model, errors=_expected_errors(model, variances, regression_std)
        )
        say(f"chose {model.attributes()['choice']}")
        if poor := [name for name, error in model.expected_nrmse.items() if error > _POOR]:
            warn(
                f"the NRMSE to expect for {', '.join(poor)} is near 1: between the snapshots, the "
                "estimate is little more than the mean flow. `jaxfusion plan` shows what helps."
            )
        return model

    def _kriging(self, measured: Measurements, setup: Setup) -> KrigingModel:
        return Kriging(self.kernel).fit(measured, dataclasses.replace(setup, method="kriging"))

    def _choose(self, measured: Measurements, setup: Setup) -> tuple[AutoModel, Fields, Fields]:
        """Return the model, and at each node the flow's variance and the regression's error."""
        rig, clocks = setup.rig, setup.clocks.regularised
        filled = with_masks_filled(measured, rig.masks)
        sensors = {kind: Sensors(filled, rig, kind, getattr(clocks, kind)) for kind in kinds(rig)}
        regression, left_out = fit_regression(
            filled, dataclasses.replace(setup, method="regression")
        )
        truth = _snapshots(measured, left_out.indices)
        held, variances = HeldOut(left_out.indices, truth, *left_out[1:]), _variances(truth, setup)
        prospects = Prospects.of(filled, setup, list(sensors.values()))
        usual = {name: np.sqrt(np.square(std).mean(0)) for name, std in held.std.items()}
        useless = min(regression.left_out_errors) > USELESS

        model, error = AutoModel(setup, None, regression, {}, None), held.nrmse(variances)
        # Sensors that oscillate and tell nothing leave no way to check kriging between snapshots.
        hopeless = prospects.are_poor(error) or (useless and prospects.aliased)
        if self.kernel is not None or not hopeless:
            try:
                kriging = self._kriging(measured, setup)
            except InputError as refusal:
                if self.kernel is not None or useless:
                    raise
                warn(f"going on without kriging: {refusal}")
            else:
                model, held = self._combine(
                    kriging, regression, held, measured, variances, prospects
                )
        if useless and not (rig.probed and held.nrmse(variances) < _POOR):
            warn(
                "the sensors tell nothing of the field, and the error bar shows it. Check that "
                "their clock and the snapshots' have the same origin and units, or take more "
                "snapshots."
            )
        if len(held.indices) >= _FEWEST_HELD_OUT:
            with threadpool_limits(1, "blas"), stage("calibrating"):
                activity = learn_activity(held, sensors.get("probes"), setup, not model.kriging)
            model = dataclasses.replace(model, activity=activity)
        return dataclasses.replace(model, setup=setup), variances, usual

    def _combine(
        self,
        kriging: KrigingModel,
        regression: RegressionModel,
        regressed: HeldOut,
        measured: Measurements,
        variances: Fields,
        prospects: Prospects,
    ) -> tuple[AutoModel, HeldOut]:
        """Return the parts that earn their cost, and what they give at the held-out snapshots."""
        setup, indices = kriging.setup, regressed.indices
        kriged = HeldOut(indices, regressed.truth, *held_out(kriging, measured, indices))
        vouched = bool(setup.rig.probed) and not prospects.aliased
        blends, blended = learn_blends(kriged, regressed, setup, vouched)
        error = blended.nrmse(variances)
        if len(indices) < _FEWEST_HELD_OUT or error > _WORTHWHILE * kriged.nrmse(variances):
            return AutoModel(setup, kriging, None, {}, None), kriged
        # A held-out snapshot doubles the gap, so it shows kriging's worth only if that is wide.
        needless = prospects.far_apart and error > _WORTHWHILE * regressed.nrmse(variances)
        if needless and self.kernel is None:
            return AutoModel(setup, None, regression, {}, None), regressed
        kriging = retimed(kriging, setup.clocks)
        if vouched and _share_left_by(blends, kriging) > _WORTHWHILE:
            return AutoModel(setup, kriging, None, {}, None), kriged
        return AutoModel(setup, kriging, regression, blends, None), blended


def _share_left_by(blends: dict[str, Blend], kriging: KrigingModel) -> float:
    """The least share of kriging's error that blending leaves, in a gap of the real length."""
    shares = []
    for name, std in kriging.std_by_phase().items():
        blend = blends[name]
        alone = blend.kriging_gain * np.nan_to_num(std)
        blended = blend.weigh(alone, blend.regression_error)[1]
        shares.append(np.linalg.norm(blended) / np.linalg.norm(alone) if alone.any() else 1.0)
    return float(min(shares))


def _snapshots(measured: Measurements, indices: np.ndarray) -> Fields:
    records = measured.snapshots.items()
    return {name: np.stack([record[int(k)] for k in indices]) for name, record in records}


def _variances(snapshots: Fields, setup: Setup) -> Fields:
    return {
        name: np.nan_to_num(np.square(values - pooled(values, setup)).mean(0))
        for name, values in snapshots.items()
    }


def _expected_errors(
    model: AutoModel, variances: Fields, regression_std: Fields
) -> tuple[float, ...]:
    """The NRMSE of each variable, by the error bar over the phases of an ordinary interval."""
    if model.kriging is None:
        assert model.regression is not None
        return model.regression.errors
    errors, by_phase = [], model.kriging.std_by_phase()
    for name in model.setup.rig.variables:
        std = np.nan_to_num(by_phase[name])
        if model.regression:
            narrowed = regression_std[name] * model.regression.narrowing[name]
            std = model.blends[name](std, narrowed)[1]
        level = np.exp(model.activity.coefficients[name][0]) if model.activity else 1.0
        energy = float(variances[name].sum())
        errors.append(
            float(np.sqrt(level * np.square(std).mean(0).sum() / energy)) if energy else 0.0
        )
    return tuple(errors)
