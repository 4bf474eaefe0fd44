import dataclasses

import numpy as np
import pytest

import jaxfusion as jf


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("homogeneous", "pooled"), [((), (0,)), ("b", (0, 2))])
def test_the_nrmse_is_numpys_in_any_region_with_any_gaps(
    truth, estimate, homogeneous, pooled, seed
):
    random = np.random.default_rng(seed)
    z, guess, a = truth.values["u"], estimate.values["u"], truth.axes[0].coordinates
    z[random.random(z.shape) < 0.05] = guess[random.random(z.shape) < 0.05] = np.nan
    (first, last), (low, high) = (np.sort(random.choice(size, 2)) for size in z.shape[:2])
    box = np.s_[first : last + 1, low : high + 1]
    miss, fluctuation = (guess - z)[box], (z - np.nanmean(z, pooled, keepdims=True))[box]
    used = ~np.isnan(miss)

    region = {"t": truth.times[[first, last]], "a": a[[low, high]]}
    found = jf.score(estimate, truth, region=region, homogeneous=homogeneous)["u"]
    assert found.nrmse == pytest.approx(
        np.linalg.norm(miss[used]) / np.linalg.norm(fluctuation[used]), rel=1e-10
    )
    assert (found.points, found.missing) == (used.sum(), (~used & ~np.isnan(z[box])).sum())
    assert found.coverage is None


@pytest.mark.parametrize("kept", [np.arange(2, 38, 3), np.array([0, 1, 5, 20, 22, 37])])
def test_only_shared_instants_count_but_the_mean_is_the_whole_truths(truth, estimate, kept):
    z, guess = truth.values["u"], estimate.values["u"][kept]
    found = jf.score(jf.Field({"u": guess}, truth.times[kept], truth.axes), truth)["u"]
    expected = np.linalg.norm(guess - z[kept]) / np.linalg.norm(z[kept] - z.mean(0))
    assert found.nrmse == pytest.approx(expected, rel=1e-10)


def test_coverage_is_the_share_inside_the_interval(truth, estimate):
    z, guess = truth.values["u"], estimate.values["u"]
    std = np.random.default_rng(2).uniform(0.1, 0.4, z.shape)
    result = jf.fuse(jf.subsample(truth, 4, 4), "time")
    result = dataclasses.replace(result, mean={"u": guess}, std={"u": std})
    assert jf.score(result, truth)["u"].coverage == np.mean(abs(guess - z) <= 1.96 * std)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: {"values": {"v": f.values["u"]}}, {}, "the truth has"),
        (lambda f: {"times": f.times + 0.05}, {}, "no instant"),
        (lambda f: {"axes": {"a": range(23), "b": range(18)}}, {}, "different coordinates"),
        (lambda f: {"values": {"u": np.ones((38, 23, 18))}}, {}, "does not fluctuate"),
        (lambda f: {}, {"region": {"a": (7, 8)}}, "is empty"),
        (lambda f: {}, {"homogeneous": "c"}, "no space axis 'c'"),
    ],
)
def test_bad_input_is_refused(truth, estimate, change, options, message):
    with pytest.raises(jf.InputError, match=message):
        jf.score(estimate, dataclasses.replace(truth, **change(truth)), **options)


@pytest.mark.parametrize("bounds", [0.5, "0:1", (0, 1, 2), (None, 1)])
def test_a_region_takes_two_numbers(bounds):
    field = jf.Field({"u": np.eye(3)}, range(3), {"y": range(3)})
    with pytest.raises(jf.InputError, match=r"along 'y' is .*\(lowest, highest\)"):
        jf.score(field, field, region={"y": bounds})
