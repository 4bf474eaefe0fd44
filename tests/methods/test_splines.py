"""What the four methods that are made of splines share: costs, masks and several runs."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.data.runs import select
from tests.flows import gaussian_flow


@pytest.fixture(scope="module")
def truth():
    """A sheared flow, so that a value from the wrong row is far off."""
    flow = gaussian_flow((41, 10, 12), (3.0, 2.5, 2.5))
    return dataclasses.replace(
        flow, values={"u": flow.values["u"] + np.arange(10, dtype="f4")[:, None]}
    )


@pytest.mark.parametrize("method", ["diagonal", "structured"])
def test_the_mean_is_the_optax_minimum_of_the_cost(truth, method):
    measured = jf.subsample(truth, 4, 5)
    model = jf.fit(measured, method, homogeneous="z")
    cost = model.cost(measured.snapshots, measured.probes)["u"]
    solution, mean = jf.minimize(cost), jf.fuse(measured, model).mean["u"]
    assert solution.converged
    np.testing.assert_allclose(solution.value, mean, atol=1e-3)
    assert cost(mean) < cost(truth.values["u"])


def test_a_cost_at_times_that_the_solve_does_not_use_is_refused_with_a_remedy(truth):
    measured = jf.subsample(truth, 4, 5)
    model = jf.fit(measured, "structured", times=truth.times[::2])
    with pytest.raises(jf.InputError, match=r"41 instants from 0 to 0\.4,"):
        model.cost(measured.snapshots, measured.probes)


@pytest.mark.filterwarnings("ignore:.*does not use")
@pytest.mark.parametrize("method", ["time", "space", "diagonal", "structured"])
def test_a_mask_stays_and_spoils_nothing_beside_it(truth, method):
    measured, mask = jf.subsample(truth, 4, 5), np.zeros((10, 12), bool)
    mask[:3, 1:4] = mask[1:4, 5:8] = mask[1:4, 1:4] = True
    snapshots = {"u": np.where(mask, np.nan, measured.snapshots["u"])}
    whole, masked = (
        jf.fuse(record, method, homogeneous="z").mean["u"] - truth.values["u"]
        for record in (measured, dataclasses.replace(measured, snapshots=snapshots))
    )
    assert (np.isnan(masked) == mask).all()
    assert np.linalg.norm(masked[:, ~mask]) < 1.03 * np.linalg.norm(whole[:, ~mask])


def test_a_run_and_its_mirror_image_teach_what_one_does():
    """The probes run on for three periods after the last snapshot, into the pause."""
    measured = jf.subsample(gaussian_flow((401, 21), (4.0, 3.0), periodic=False), 4, 5)
    run = select(measured, slice(0, -3))
    mean = run.snapshots["u"].mean(0)
    mirrored = dataclasses.replace(
        run,
        snapshots={"u": 2 * mean - run.snapshots["u"]},
        probes={"u": 2 * mean[::4] - run.probes["u"]},
    )
    one, two = (jf.fit(runs, "structured") for runs in (run, [run, mirrored]))
    for ours, theirs in zip(jax.tree.leaves(one), jax.tree.leaves(two), strict=True):
        np.testing.assert_allclose(theirs, ours, rtol=0.05, atol=1e-6)
