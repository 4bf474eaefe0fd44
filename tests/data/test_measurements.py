import numpy as np
import pytest

import jaxfusion as jf


def test_subsample_keeps_equal_margins_unless_periodic():
    axes = [jf.Axis("y", np.arange(14)), jf.Axis("z", np.arange(14), period=14)]
    values = np.random.default_rng(0).normal(size=(9, 14, 14))
    measured = jf.subsample(jf.Field({"u": values}, np.arange(9), axes), 5, 4)
    np.testing.assert_array_equal(measured.snapshot_times, [0, 4, 8])
    np.testing.assert_array_equal(measured.probes["u"], values[:, 1::5, ::5].reshape(9, -1))


def test_a_mask_becomes_nan_and_times_stay_float64():
    masked = np.ma.masked_equal([[1, 2], [3, -1]], -1)
    measured = jf.Measurements({"u": masked}, [1.7e9, 1.7e9 + 1e-3], {"x": [0, 1]})
    np.testing.assert_array_equal(measured.snapshots["u"], [[1, 2], [3, np.nan]])
    assert np.diff(measured.snapshot_times) == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_locate_inverts_position(seed):
    random = np.random.default_rng(seed)
    coordinates = np.cumsum(random.uniform(0.2, 2, 9)) * (-1) ** seed
    axis = jf.Axis("x", coordinates, period=30 if seed > 1 else None)
    index = random.integers(8, size=20) + random.uniform(0.05, 0.95, 20)
    np.testing.assert_allclose(axis.locate(axis.position(index)), index)
    np.testing.assert_array_equal(axis.locate(axis.position(np.arange(9) + 0.001)), np.arange(9))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"snapshots": {"a/b": np.ones((2, 3))}}, "cannot name"),
        ({"snapshots": {"u": np.ones((2, 3), complex)}}, "real numbers"),
        ({"probes": {"v": np.ones((2, 1))}}, "same name"),
        ({"positions": {"y": [1]}}, "coordinate on each axis"),
        ({"positions": {"x": [np.nan]}}, "NaN"),
        ({"snapshot_times": [1, 0]}, "out of order"),
    ],
)
def test_bad_arrays(change, message):
    sound = {
        "snapshots": {"u": np.ones((2, 3))},
        "snapshot_times": [0, 1],
        "axes": {"x": [0, 1, 2]},
        "probes": {"u": np.ones((2, 1))},
        "probe_times": [0, 1],
        "positions": {"x": [1]},
    }
    with pytest.raises(jf.InputError, match=message):
        jf.Measurements(**sound | change)
