"""Run the code of the pages on covariances, and check what they claim."""

import numpy as np
from scipy.interpolate import CubicSpline

from tests.pages import run


def test_a_users_covariance_is_learned_beats_the_spline_and_checks():
    page = run("tutorials/covariance.md")
    truth = page["truth"][:101]
    spline = CubicSpline(np.arange(0, 101, 10), truth[::10])(np.arange(101))
    assert page["learned"].converged and page["solution"].converged
    assert page["error"] < 0.9 * np.linalg.norm(spline - truth) / np.linalg.norm(truth)
    assert [agreement.passed for agreement in page["report"].values()] == [True] * 3


def test_a_network_trained_through_the_solve_does_better_on_unseen_data():
    page = run("tutorials/network.md")
    assert page["after"] < min(page["before"], 1)


def test_the_manual_runs():
    page = run("covariances.md")
    assert page["solution"].converged and np.isfinite(page["gradient"]).all()
