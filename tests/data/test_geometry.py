import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.data.geometry import sampled
from tests.flows import gaussian_flow, with_pause


def test_a_lost_tick_is_no_pause():
    ticks = np.r_[0:10, 11:20, 30:40].astype(float)
    times = np.array([-1, 0, 10, 19, 19.5, 29, 30, 39, 40])
    assert times[sampled(ticks, times)].tolist() == [0, 10, 19, 30, 39]


def test_the_probes_are_not_made_up_within_a_pause():
    measured = jf.subsample(gaussian_flow((121, 24), (6, 4)), 6, 4)
    with pytest.raises(jf.InputError, match="the probes pause"):
        jf.fuse(with_pause(measured, 40, 80), "space", times=measured.probe_times)


def test_a_probe_off_an_axis_of_one_node_is_named():
    axes, positions = {"y": [1.0], "z": np.arange(6)}, {"y": [1, 1.5], "z": [1, 4]}
    snapshots, probes = {"u": np.ones((5, 1, 6))}, {"u": np.ones((5, 2))}
    measured = jf.Measurements(snapshots, range(5), axes, probes, range(5), positions)
    with pytest.raises(jf.InputError, match=r"probe 1 .* only y is 1"):
        jf.fuse(measured)
