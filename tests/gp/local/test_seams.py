import math

import numpy as np
import pytest

from jaxfusion.gp.local.applying import Intervals, at_knots
from jaxfusion.gp.local.tiles import Tiling
from jaxfusion.gp.local.weights import Pattern, Weights


def joined(tiling, levels, deviations=1.0):
    """The field that results if each tile estimates one level at all its nodes."""
    count, size = len(tiling.corners), math.prod(tiling.shape)
    table = Weights(
        rows=np.zeros((count, 1), int),
        kind=np.arange(count),
        weights=np.multiply.outer(levels, np.ones((len(tiling.offsets), 1))),
        imputation=(),
        deviations=np.ones((1, 1, 1, size)) * deviations,
        pattern=Pattern((0.0,), (0.0,), ()),
        missing=(),
        sizes=(1,),
    )
    once = Intervals(np.zeros((1, 1), int), None, ())
    ones = np.ones((1, 1, size), "f4")
    return np.array(at_knots(table, tiling, once, ones, np.zeros((1, 0)))).reshape(tiling.shape)


TWO = Tiling((21,), (False,), ((0, 10),), (10,))


def test_a_step_between_two_tiles_becomes_two_cubics():
    rise = np.linspace(0, 1, 11) ** 3 / 2
    np.testing.assert_allclose(joined(TWO, [0, 1]), np.r_[rise, 1 - rise[-2::-1]], atol=1e-5)


def test_a_node_that_is_known_does_not_move():
    field = joined(TWO, [0, 1], np.arange(21) != 8)
    assert field[8] == 0
    assert field[7] > 0.1


@pytest.mark.parametrize("seed", range(8))
def test_any_tiling_keeps_a_level_field_and_spreads_a_step_along_any_axis(seed):
    rng = np.random.default_rng(seed)
    axes = 1 + seed % 3
    periodic = tuple(rng.random(axes) < 0.5)
    firsts = rng.integers(1, 9, axes)
    shape = tuple(int(n) for n in np.where(periodic, 30, rng.integers(20, 26, axes)))
    origins = tuple(
        tuple(range(first, first + size, 10) if wraps else range(first - 10, size - 1, 10))
        for first, size, wraps in zip(firsts, shape, periodic, strict=True)
    )
    tiling = Tiling(shape, periodic, origins, (10,) * axes)
    np.testing.assert_allclose(joined(tiling, np.full(len(tiling.corners), 3.0)), 3, atol=1e-5)

    for axis, wraps in enumerate(periodic):
        field = joined(tiling, tiling.corners[:, axis] // 10 % 2)
        steps = np.diff(field, axis=axis, **({"append": field.take([0], axis)} if wraps else {}))
        assert 0.1 < abs(steps).max() < 0.14, "averaging alone leaves steps of a half"
