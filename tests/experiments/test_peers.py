"""The peers and the simulation that the headline figures rest on."""

import dataclasses

import numpy as np
import pytest

import jaxfusion as jf
from experiments import headline, peers, scipy_baseline, simulate_wake
from tests.flows import gaussian_flow, gaussian_values


@pytest.mark.parametrize(("peer", "most"), [(peers.delayed_lse, 0.05), (peers.extended_pod, 0.5)])
def test_a_peer_finds_a_frozen_pattern_from_one_wire_behind_it(peer, most):
    pattern, times = gaussian_values((6100,), (6,)), np.arange(6000.0)
    values = pattern[50 + np.arange(6000)[:, None] - np.arange(8)]
    measured = jf.Measurements(
        {"u": values[::20]},
        times[::20],
        {"x": np.arange(8)},
        {"u": values[:, 7:]},
        times,
        {"x": [7]},
    )
    assert (peer(measured, times[100:500]).values["u"] - values[100:500]).std() < most


def test_the_scipy_baseline_is_the_diagonal_method():
    truth = gaussian_flow((201, 21, 24), (5, 4, 4))
    truth = dataclasses.replace(truth, values={"u": truth.values["u"] - 3})
    u, y = truth.values["u"], truth.axes[0].coordinates
    theirs = scipy_baseline.fuse(*scipy_baseline.measure(u, 4, 5), y, 4, 5)
    ours = jf.fuse(jf.subsample(truth, 4, 5), "diagonal", homogeneous="z").mean["u"]
    assert (ours - theirs).std() < 0.15 * (ours - u).std()


def test_the_headline_counts_only_unmeasured_points():
    truth = gaussian_flow((41, 12), (3, 2))
    measured = jf.subsample(truth, 4, 4)
    result = jf.fuse(measured, "diagonal")
    exact = dataclasses.replace(result, std={"u": np.full((41, 12), 1e-6)})
    assert headline.Case("", measured, truth).coverage(exact) < 0.01


def test_the_lattice_keeps_a_free_stream():
    size = len(simulate_wake.X) * len(simulate_wake.Y)
    state = simulate_wake.populations_of([np.full(size, x, "f4") for x in simulate_wake.STREAM])
    state = simulate_wake.step(state, np.zeros(size, bool), np.zeros(size, "f4"))
    inside = np.array(simulate_wake.moments_of(state))[:, 1000:-1000]
    assert abs(inside.T - simulate_wake.STREAM).max() < 1e-6
