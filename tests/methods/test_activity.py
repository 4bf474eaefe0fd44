"""The measure of activity, on a field whose derivatives are known."""

import dataclasses

import jax
import numpy as np

import jaxfusion as jf
from jaxfusion.methods.activity import Activity
from jaxfusion.statistics.cells import Cells


def test_the_curvature_sees_a_fine_ripple_that_the_gradient_misses():
    nodes = np.arange(96.0)
    field = {"u": (nodes + 0.3 * (-1) ** nodes * (nodes > 48))[None].astype("f4")}
    cells, ones = Cells.of([jf.Axis("x", nodes)], [3.0]), {"u": np.ones(32, "f4")}
    by_gradient = Activity(cells, {"u": np.zeros(96, "f4")}, ones, None, None, None, {}, 0.0)
    by_both = dataclasses.replace(by_gradient, curvature_gains=ones)
    smooth_and_rippled = np.s_[0, [8, 24]]
    for activity, expected in ((by_gradient, [1, 1]), (by_both, [0.5, 1.5])):
        on_host = activity.logarithms(field, None)[0]
        np.testing.assert_allclose(np.exp(on_host)[smooth_and_rippled], expected, atol=0.1)
        compiled = jax.jit(Activity.logarithms)(activity, field, None)[0]
        np.testing.assert_allclose(compiled, on_host, atol=1e-5)
