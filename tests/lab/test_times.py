"""Frame numbers, and the two clocks."""

import warnings

import h5py
import numpy as np
import pytest

import jaxfusion as jf
from tests.lab.bench import (
    POSITIONS,
    TICKS,
    WIRES,
    U,
    V,
    X,
    Y,
    assert_flow,
    assert_wires,
    clean,
    lines,
    read_frames,
    read_probes,
    rows,
    write,
    write_frames,
)

pytestmark = pytest.mark.filterwarnings("error")

EPOCH = 1714564800


def probes_from(start, ticks=TICKS, form="%.3f"):
    return "t,a,b\n" + lines(np.c_[start + ticks, WIRES], ",", form)


def frames_at(*times):
    return lambda k: "x,y,u,v,t\n" + lines(rows(k, times[k]), ",", "%.4f")


@pytest.mark.parametrize("pattern", ["B{0}.txt", "Run{0:06}.T000.H001.vec", "2024_{0}_{1}.v3d"])
def test_frames_follow_their_numbers_and_a_gap_is_a_gap(tmp_path, pattern):
    files = [
        write(tmp_path / pattern.format(n, n + 1), clean(k)) for k, n in enumerate((9, 10, 12))
    ]
    for given in (sorted(files), tmp_path, tmp_path / "*"):
        assert_flow(jf.read_lab_files(given, snapshot_rate=10), times=(0, 0.1, 0.3))


def test_what_is_not_a_frame_in_a_folder_is_left_out(tmp_path):
    write_frames(tmp_path)
    write(tmp_path / "notes.txt", "calibrated")
    with pytest.warns(jf.FusionWarning, match="notes.txt"):
        assert_flow(jf.read_lab_files(tmp_path, snapshot_rate=10))


@pytest.mark.parametrize(
    "names",
    [("B1", "B2", "B02"), ("B1", "B2", "B2"), ("B1", "B2", "mean"), ("R1_B1", "R1_B2", "R2_B1")],
)
def test_names_that_do_not_count_frames_are_refused(tmp_path, names):
    with pytest.raises(jf.InputError, match=r"\.txt: it.* (numbered|frames after)"):
        jf.read_lab_files([write(tmp_path / f"{n}.txt", clean(0)) for n in names], snapshot_rate=1)


def test_numbers_that_rise_in_strides_are_pointed_out(tmp_path):
    with pytest.warns(jf.FusionWarning, match="rise by 2"):
        measured = jf.read_lab_files(write_frames(tmp_path, numbers=(1, 3, 5)), snapshot_rate=20)
    assert_flow(measured)


def test_a_rate_is_needed_only_with_probes(tmp_path):
    with pytest.warns(jf.FusionWarning, match="--snapshot-rate"):
        assert read_frames(tmp_path, snapshot_rate=None).units == {"t": "frame"}
    assert jf.read_lab_files(tmp_path / "B1.txt").snapshot_times.tolist() == [0]
    with pytest.raises(jf.InputError, match="--snapshot-rate"):
        read_probes(tmp_path, probes_from(0), snapshot_rate=None)


@pytest.mark.parametrize(("start", "first"), [(None, 7), (0.03, 7.03), (-0.05, 6.95)])
def test_snapshots_start_at_the_first_sample_or_as_told(tmp_path, start, first):
    measured = read_probes(tmp_path, probes_from(7), snapshot_start=start)
    assert_flow(measured, times=first + np.arange(3) / 10)
    assert_wires(measured, times=7 + TICKS)


@pytest.mark.parametrize("origin", [0, EPOCH])
@pytest.mark.parametrize("rate", [None, 10])
def test_own_times_keep_their_offset_and_jitter(tmp_path, origin, rate):
    times = np.array([0.02, 0.123, 0.22])
    frames = frames_at(*origin + times)
    measured = read_probes(tmp_path, probes_from(origin), frames=frames, snapshot_rate=rate)
    np.testing.assert_allclose(measured.snapshot_times, times, atol=1e-6)


def test_a_rate_replaces_own_times_that_disagree(tmp_path):
    with pytest.warns(jf.FusionWarning, match="give 1 Hz"):
        assert_flow(read_frames(tmp_path, frames_at(10, 11, 12)))
    with pytest.warns(jf.FusionWarning, match="give 1 Hz"):
        assert_wires(read_probes(tmp_path, probes_from(0, 100 * TICKS), probe_rate=100))


def test_clocks_that_never_meet_name_the_option(tmp_path):
    frames = frames_at(50, 50.1, 50.2)
    with pytest.raises(jf.InputError, match="--snapshot-start"):
        read_probes(tmp_path, probes_from(0), frames=frames)
    assert_flow(read_probes(tmp_path, probes_from(0), frames=frames, snapshot_start=0))


@pytest.mark.parametrize("rate", [None, 100])
def test_lost_samples_stay_a_gap(tmp_path, rate):
    ticks = np.delete(np.arange(22), 9) / 100
    assert_wires(read_probes(tmp_path, probes_from(0, ticks), probe_rate=rate), times=ticks)


@pytest.mark.parametrize(("rate", "form"), [(300, "%.3f"), (3000, "%.5g"), (25600, "%.6f")])
def test_rounded_times_give_the_even_clock(tmp_path, rate, form):
    ticks = np.arange(4000) / rate
    warnings.filterwarnings("ignore", "most snapshots|.*disagrees with the snapshots")
    probes = "t,a,b\n" + "".join(f"{form % tick},1,2\n" for tick in ticks)
    np.testing.assert_allclose(read_probes(tmp_path, probes).probe_times, ticks, atol=0.01 / rate)


@pytest.mark.parametrize("rate", [None, 20])
@pytest.mark.parametrize("names", [("0.1", "0.15", "0.2"), ("0.95", "1", "1.05")])
def test_decimal_numbers_in_names_are_times(tmp_path, names, rate):
    for k, name in enumerate(names):
        write(tmp_path / f"plane_{name}.csv", clean(k))
    with pytest.warns(jf.FusionWarning, match="taken for times"):
        measured = jf.read_lab_files(tmp_path, snapshot_rate=rate)
    assert_flow(measured, times=np.array(names, float))


@pytest.mark.parametrize("form", ["t0p{}.csv", "t0,{}.csv", "0.{}"])
def test_other_ways_to_write_a_time_in_a_name(tmp_path, form):
    for k, digits in enumerate(("1", "15", "2")):
        write(tmp_path / form.format(digits), clean(k))
    with pytest.warns(jf.FusionWarning, match="taken for times"):
        assert_flow(jf.read_lab_files(tmp_path), times=(0.1, 0.15, 0.2))


def test_numbers_that_leave_most_frames_missing_are_pointed_out(tmp_path):
    with pytest.warns(jf.FusionWarning, match="span 15 frames, of which only 3"):
        jf.read_lab_files(write_frames(tmp_path, numbers=(1, 2, 15)), snapshot_rate=10)


@pytest.mark.parametrize("names", [("1.9", "1.10", "1.11"), ("2.000007", "2.000008", "2.000009")])
def test_a_counter_after_a_point_is_no_time(tmp_path, names):
    for k, name in enumerate(names):
        write(tmp_path / f"run{name}.csv", clean(k))
    assert_flow(jf.read_lab_files(tmp_path, snapshot_rate=10))


def test_brackets_in_a_pattern(tmp_path):
    (folder := tmp_path / "run [15Hz]").mkdir()
    write_frames(folder)
    write_frames(tmp_path)
    assert_flow(jf.read_lab_files(folder / "*.txt", snapshot_rate=10))
    assert_flow(jf.read_lab_files(tmp_path / "B[1-3].txt", snapshot_rate=10))


@pytest.mark.parametrize("date", ["1970-01-01", "1970-1-1 0:0:0", "1969-12-31 18:00:00.0 -6:00"])
def test_dates_by_the_cf_conventions(tmp_path, date):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update(u=U, v=V, x=X, y=Y, t=EPOCH + 0.02 + np.arange(3) / 10)
        file["t"].attrs["units"] = f"seconds since {date}"
    probes = write(tmp_path / "wires.csv", probes_from(EPOCH))
    measured = jf.read_lab_files(tmp_path / "a.h5", probes, write(tmp_path / "r.csv", POSITIONS))
    assert_flow(measured, times=(0.02, 0.12, 0.22))
