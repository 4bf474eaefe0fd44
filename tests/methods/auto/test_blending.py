import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from jaxfusion.methods.auto.blending import Blend


@pytest.mark.parametrize("seed", range(8))
def test_the_weight_has_the_least_variance_in_any_units(seed):
    random = np.random.default_rng(seed)
    (k, r), correlation = random.uniform(0.2, 2, 2), random.uniform(0, 0.9)
    covariance = np.array([[k * k, correlation * k * r], [correlation * k * r, r * r]])
    best = minimize_scalar(lambda w: [1 - w, w] @ covariance @ [1 - w, w], bounds=(0, 1))
    unit = 10.0 ** random.integers(-25, 25)
    blend = Blend(
        *np.float32([1, 1, k * unit, r * unit, correlation]), resolves_time=bool(seed % 2)
    )
    weight, std = blend(np.float32([k * unit]), np.float32([r * unit]))
    assert weight[0] == pytest.approx(best.x, abs=1e-3)
    assert std[0] / unit == pytest.approx(np.sqrt(best.fun), rel=1e-3)


@pytest.mark.parametrize(("resolves_time", "weight"), [(True, 0.2), (False, 0.5)])
def test_an_untested_narrowing_wins_no_weight(resolves_time, weight):
    """Held out, both err by 1. Now the first says 1/4 if it resolves time, and else 1/100."""
    blend = Blend(*np.float32([1, 1, 1, 1, 0]), resolves_time=resolves_time)
    said = np.float32([[0.25], [0.01]] if resolves_time else [[0.01], [0.25]])
    assert blend(*said)[0][0] == pytest.approx(weight)
