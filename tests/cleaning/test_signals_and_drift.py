import dataclasses

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose, assert_array_equal

import jaxfusion as jf
from jaxfusion.cleaning.alignment import Pairs
from jaxfusion.cleaning.baseline import Baseline
from jaxfusion.cleaning.faults import Faults
from jaxfusion.data.runs import select
from tests.flows import gaussian_flow
from tests.streets import Street

changed = dataclasses.replace


@pytest.fixture(scope="module")
def street():
    return Street(0, 6000).measured


@pytest.fixture(scope="module")
def wake():
    return jf.load(jf.sample_path("wake"))


def cleaned_taps(measured, values, **options):
    cleaned, report = jf.clean(changed(measured, signals={"p": values.astype("f4")}), **options)
    return cleaned.signals["p"], report


@pytest.mark.parametrize(
    ("where", "value"),
    [
        (np.s_[100:400], -4.0),
        (np.s_[100:400], 0),
        (np.s_[::9], 0),
        (np.s_[5::15], -9999),
        (7, 1e30),
    ],
    ids=["stuck", "zeroed", "scattered zeros", "scattered fills", "one fill"],
)
def test_samples_that_are_no_readings_become_gaps(street, where, value):
    values = street.signals["p"].copy()
    values[where, 3] = value
    taps, report = cleaned_taps(street, values)
    assert np.isnan(taps[where, 3]).all() and np.isnan(taps).sum() < 1.1 * values[where, 3].size + 2
    assert_array_equal(taps[~np.isnan(taps)], street.signals["p"][~np.isnan(taps)])
    assert all("channel 'tap3' of the signal 'p'" in found.message for found in report.findings)


def test_samples_at_a_rail_become_gaps(street):
    values = np.minimum(street.signals["p"], -1.1)
    assert_array_equal(np.isnan(cleaned_taps(street, values)[0]), values == np.float32(-1.1))


def test_a_coarse_converter_and_a_switch_are_sound(street):
    values = np.round(street.signals["p"] * 30) / 30
    values[:, 0] = np.arange(6000) // 700 % 2
    assert not cleaned_taps(street, values)[1]


@pytest.mark.parametrize(
    "shape", [lambda t: t, lambda t: t**4, lambda t: 1 - np.exp(-5 * t)], ids=["t", "t⁴", "warming"]
)
def test_a_drift_of_a_zero_is_removed_unless_the_flow_drifts_too(street, shape):
    sound, drift = street.signals["p"], shape(street.signal_times / 6000)[:, None]
    drifting = sound + drift * [4, 0, 0, -3, 0, 0]
    taps, report = cleaned_taps(street, drifting)
    assert (taps - sound).std(0).max() < 0.05
    assert [found.details["channels"] for found in report.findings] == [[0, 3]]
    assert not cleaned_taps(street, drifting, skip="calibration")[1]
    speeding = changed(street, snapshots={"u": street.snapshots["u"] + 4 * drift[::31]})
    assert not cleaned_taps(speeding, drifting)[1]


@pytest.mark.parametrize("count", [10, 35, 120])
def test_no_stretch_of_the_wake_seems_to_drift_or_to_be_another_rig(wake, count):
    usual = Baseline.of(select(wake, slice(250, None), *[slice(250 * 45, None)] * 2)).sensors
    for first in range(0, 250 - count, 40):
        samples = slice(45 * first, 45 * (first + count))
        part = select(wake, slice(first, first + count), samples, samples)
        assert not jf.clean(part, skip=["outliers", "gaps", "delay"])[1]
        for faults in (Faults.of(part, statistics) for statistics in usual):
            assert not (faults.bad.any() or faults.offsets.any() or faults.unrelated)
            assert faults.gain == 1


def test_a_wires_calibration_that_drifts_is_matched_to_the_snapshots():
    line = jf.subsample(gaussian_flow((801, 24), (6, 4)), 6, 4)
    sound, share = line.probes["u"], np.linspace(0, 1, 801)[:, None]
    drifting = sound * (1 - share**2 * [0.3, 0, 0, 0]) + share * [0, 0, 2, 0]
    cleaned, report = jf.clean(changed(line, probes={"u": drifting}))
    assert_allclose(cleaned.probes["u"], sound, atol=1e-3)
    assert [found.details["probes"] for found in report.findings] == [[0, 2]]


def test_the_statistics_of_a_large_rake_stay_small_and_name_a_swapped_pair():
    flow = gaussian_flow((400, 40, 40), (2, 3, 3))
    rake = jf.subsample(flow, 1, 100)
    (usual,) = Baseline.of(rake).sensors
    assert usual.covariances.nbytes < 100 * rake.probe_count
    order = np.arange(1600)
    order[[200, 900]] = 900, 200
    faults = Faults.of(changed(rake, probes={"u": rake.probes["u"][:, order]}), usual)
    assert np.flatnonzero(faults.bad).tolist() == [200, 900]


def median_test(frames):
    """The normalised median test of Westerweel and Scarano, with the median as the replacement."""
    padded = np.pad(frames, [(0, 0), (0, 0), (1, 1), (1, 1)], "reflect")
    boxes = sliding_window_view(padded, (3, 3), (2, 3)).reshape(*frames.shape, 9)
    neighbours = np.delete(boxes, 4, -1)
    middle = np.median(neighbours, -1)
    spread = np.median(abs(neighbours - middle[..., None]), -1)
    return np.where(np.linalg.norm((frames - middle) / (spread + 0.1), axis=0) > 2, middle, frames)


def test_spurious_vectors_are_replaced_whole_and_better_than_by_the_median_test(wake):
    part, random = select(wake, slice(100)), np.random.default_rng(0)
    sound = np.stack(list(part.snapshots.values()))
    hit = random.random(sound.shape[1:]) < 0.02
    spoiled = np.where(hit, random.uniform(-2, 2, sound.shape), sound).astype("f4")
    broken = changed(part, snapshots=dict(zip("uv", spoiled, strict=True)))
    mended = np.stack(list(jf.clean(broken, skip="calibration")[0].snapshots.values()))
    assert_array_equal(*(mended != spoiled))
    ours, theirs = (
        np.sum(np.linalg.norm(frames - sound, axis=0) > sound.std(1).mean())
        for frames in (mended, median_test(spoiled))
    )
    assert ours < theirs / 3

    pairs = Pairs.of(broken, "u").without_outliers()
    assert np.nanstd(pairs.in_snapshots - pairs.delayed(np.zeros(5))[0]) < 0.04
