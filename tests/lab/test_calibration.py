"""Wires in volts, the laser's pulses, and checking the wires against the snapshots."""

import dataclasses
import warnings

import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.lab.agreement import check_agreement
from tests.flows import gaussian_flow
from tests.lab.bench import (
    TICKS,
    WIRES,
    assert_flow,
    assert_wires,
    lines,
    read_frames,
    read_probes,
    write,
    write_frames,
)

pytestmark = pytest.mark.filterwarnings("error::jaxfusion.FusionWarning")

SPEEDS = np.array([0.5, 1, 2, 3, 5, 7, 10])[:, None]


def king(speeds):
    return np.sqrt([1.4, 1.7] + [0.5, 0.8] * speeds ** np.array([0.45, 0.5]))


VOLTS = "t,a [V],b [V]\n" + lines(np.c_[TICKS, king(WIRES)])
WIDE = "U [m/s],a [V],b [V]\n" + lines(np.c_[SPEEDS, king(SPEEDS)], ",", "%.12g")
TABLES = {
    "wide": WIDE,
    "german": "Kalibrierung\nB (mV);A;Speed\n"
    + lines(np.c_[king(SPEEDS)[:, ::-1] * [1e3, 1], SPEEDS], ";").replace(".", ","),
    "units row": WIDE.replace(" [V]", "").replace("b\n", "b\n-,V,V\n"),
    "own speeds": "U [m/s],a,U [m/s],b\n"
    + lines(np.c_[SPEEDS, king(SPEEDS)[:, 0], 2 * SPEEDS, king(2 * SPEEDS)[:, 1]]),
    "long": "wire,U [m/s],E [V],note\n"
    + "".join(
        f"{name},{u},{e},fine\n,,,\n"
        for name, volts in zip("ab", king(SPEEDS).T, strict=True)
        for u, e in zip(SPEEDS[:, 0], volts, strict=True)
    ),
}


def calibrated(folder, table=WIDE, volts=VOLTS, **options):
    return read_probes(folder, volts, calibration=write(folder / "cal.csv", table), **options)


@pytest.mark.parametrize("layout", TABLES)
def test_kings_law_is_recovered(tmp_path, layout, caplog):
    with caplog.at_level("INFO", "jaxfusion"):
        measured = calibrated(tmp_path, TABLES[layout])
    np.testing.assert_allclose(measured.probes["u"], WIRES, rtol=1e-5)
    assert "'a': King's law, E^2 = 1.4 + 0.5 U^0.45, with a residual of" in caplog.text


def test_a_polynomial_serves_where_kings_law_does_not(tmp_path):
    def speed(volts):
        return 5 - 3 * volts + 0.3 * volts**2 - 0.5 * volts**3

    warnings.filterwarnings("ignore", ".*disagrees with the snapshots")
    volts, points = (WIRES - 5) / 3, np.linspace(-1.5, 1.5, 8)
    table = "U,a,b\n" + lines(np.c_[speed(points), points, points])
    record = "t,a,b\n" + lines(np.c_[TICKS, volts])
    assert_wires(calibrated(tmp_path, table, record), speed(volts))
    with pytest.warns(jf.FusionWarning, match="fit is poor"):
        calibrated(tmp_path, table, record, calibration_law="king")


def test_samples_outside_the_range_are_counted(tmp_path):
    with pytest.warns(jf.FusionWarning, match="outside its calibration's range") as said:
        measured = calibrated(tmp_path, WIDE.rsplit("\n", 2)[0])
    assert [str(w.message).split()[0] for w in said] == [str(n) for n in (WIRES > 7).sum(0)]
    np.testing.assert_allclose(measured.probes["u"], WIRES, rtol=1e-5)


@pytest.mark.parametrize(
    ("table", "volts", "message"),
    [
        (WIDE.replace("b [V]", "c [V]"), VOLTS, "no volts of 'b'"),
        (WIDE.replace("U [m/s]", "q"), VOLTS, "line 1: no column is the speed"),
        ("\n".join(WIDE.split("\n")[:4]), VOLTS, "'a' has too few points"),
        (WIDE, VOLTS.replace("[V]", "[m/s]"), "'a' is in m/s already"),
    ],
    ids=range(4),
)
def test_a_faulty_calibration_is_refused(tmp_path, table, volts, message):
    with pytest.raises(jf.InputError, match=f"cal.csv: .*{message}"):
        calibrated(tmp_path, table, volts)


def with_pulses(*samples, level=lambda high: 5.0 * high):
    return "t,a,b,laser\n" + lines(np.c_[TICKS, WIRES, level(np.isin(np.arange(21), samples))])


@pytest.mark.parametrize(
    "record",
    [
        with_pulses(2, 9, 17),
        with_pulses(2, 3, 9, 10, 17, 18, level=lambda high: 3 * high + WIRES[:, 0] / 20),
        with_pulses(2, 9, 17, level=lambda high: 5 - 5.0 * high),
    ],
    ids=["short", "long and noisy", "falling"],
)
def test_the_pulses_time_the_snapshots(tmp_path, record):
    measured = read_probes(tmp_path, record, trigger="laser", snapshot_rate=None)
    assert_flow(measured, times=(0.02, 0.09, 0.17))
    assert_wires(measured)
    assert measured.units["t"] == "s"


def pulsed(tmp_path, levels, **options):
    table = np.c_[np.cos(np.arange(len(levels))), 5 * np.array(list(levels), int)]
    path = write(tmp_path / "daq.csv", "p,laser\n" + lines(table))
    options |= {"signal_rate": 100, "snapshot_rate": None, "trigger": "laser"}
    return (100 * read_frames(tmp_path, signals=path, **options).snapshot_times).round().tolist()


@pytest.mark.parametrize("swap", ["01", "10"], ids=["rising", "falling"])
@pytest.mark.parametrize("width", [1, 4, 6, 9])
def test_a_pulse_of_any_width_is_timed_as_it_leaves_the_rest(tmp_path, width, swap):
    levels = "0000" + ("1" * width).ljust(10, "0") * 3 + "0" * 8
    assert pulsed(tmp_path, levels.translate(str.maketrans("01", swap))) == [4, 14, 24]


def test_a_square_wave_needs_its_edge(tmp_path):
    levels = "11" + "0000011111" * 3 + "000"
    with pytest.warns(jf.FusionWarning, match="--trigger-edge"):
        assert pulsed(tmp_path, levels) == [7, 17, 27]
    assert pulsed(tmp_path, levels, trigger_edge="rising") == [7, 17, 27]
    assert pulsed(tmp_path, levels[:-3], trigger_edge="falling") == [2, 12, 22]


def test_a_double_pulse_is_one_frame_halfway(tmp_path):
    laser = np.isin(np.arange(300), [10, 14, 110, 114, 210, 214])
    path = write(tmp_path / "daq.csv", lines(np.c_[np.cos(np.arange(300)), laser]))
    measured = read_frames(tmp_path, signals=path, signal_rate=1000, trigger=2)
    assert_flow(measured, times=(0.012, 0.112, 0.212))
    assert measured.signal_names == {"signal": ("column 1",)}


def test_pulses_and_frames_that_differ_in_number_are_paired_as_advised(tmp_path):
    options = {"trigger": "laser", "snapshot_rate": None}
    record = with_pulses(1, 5, 9, 13, 17)
    with pytest.raises(jf.InputError, match=r"5 pulses, but there are 3 frames.*--first-pulse 3"):
        read_probes(tmp_path, record, **options)
    assert_flow(read_probes(tmp_path, record, first_pulse=3, **options), times=(0.09, 0.13, 0.17))
    skipping = read_probes(tmp_path, record, trigger="laser", snapshot_rate=12.5)
    assert_flow(skipping, times=(0.01, 0.09, 0.17))
    with pytest.warns(jf.FusionWarning, match="left out 1 frames"):
        short = read_probes(tmp_path, record, first_pulse=0, **options)
    np.testing.assert_allclose(short.snapshot_times, [0.01, 0.05])
    np.testing.assert_array_equal(short.snapshots["u"][:], skipping.snapshots["u"][1:])


def test_a_missing_frame_skips_its_pulse(tmp_path):
    files = write_frames(tmp_path, numbers=(1, 2, 4))
    path = write(tmp_path / "daq.csv", with_pulses(1, 5, 9, 13))
    assert_flow(jf.read_lab_files(files, signals=path, trigger="laser"), times=(0.01, 0.05, 0.13))


@pytest.mark.parametrize(
    ("trigger", "message"), [("a", "two levels"), ("laser", "never changes"), ("q", "not one of")]
)
def test_a_channel_without_pulses_is_refused(tmp_path, trigger, message):
    with pytest.raises(jf.InputError, match=message):
        read_probes(tmp_path, with_pulses(), trigger=trigger)


def test_volts_without_a_label_are_noticed(tmp_path):
    def steady(k):
        return "x,y,u\n" + "".join(f"{x},{y},{10 + k}\n" for x in (-1, 1) for y in (2, 4))

    with pytest.warns(jf.FusionWarning, match="mean is 1.5.*theirs 11.*--calibration"):
        read_probes(tmp_path, VOLTS.replace(" [V]", ""), frames=steady)


@pytest.fixture(scope="module")
def measured():
    return jf.subsample(gaussian_flow((801, 24), (6, 4)), 6, 8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda u: u + 1, "its mean is"),
        (lambda u: 2 * u - u.mean(0), "its rms is"),
        (lambda u: 2 * u.mean(0) - u, "their correlation is -1.00"),
        (lambda u: np.roll(u, 5, 0), "lag behind the snapshots by 0.05 s.*--snapshot-start 0.05"),
    ],
)
def test_wires_that_disagree_with_the_snapshots_are_named(measured, change, message):
    with pytest.warns(jf.FusionWarning, match=message):
        check_agreement(dataclasses.replace(measured, probes={"u": change(measured.probes["u"])}))


def test_the_advice_on_timing_suits_a_trigger(measured):
    late = dataclasses.replace(measured, probes={"u": np.roll(measured.probes["u"], 5, 0)})
    with pytest.warns(jf.FusionWarning, match="stream, check --trigger and --first-pulse"):
        check_agreement(late, triggered=True)


@pytest.mark.parametrize("shift", [0, 0.4], ids=["on nodes", "between nodes"])
def test_spurious_vectors_neither_raise_an_alarm_nor_hide_a_fault(shift):
    def flow(t, x, y):
        return 1 + 0.05 * np.sin(7 * t + x / 4) * np.cos(1.3 * abs(t) ** 1.2 + y / 5)

    line, ticks, random = np.arange(12.0), np.arange(1500) / 20, np.random.default_rng(1)
    piv = flow(ticks[::5, None, None], line[:, None], line)
    piv = np.where(random.random(piv.shape) < 0.02, random.uniform(-3, 3, piv.shape), piv)
    at = {"x": np.array([3 + shift, 11]), "y": np.array([5, 7 + shift])}
    wires = flow(ticks[:, None], **at)

    def check(wires):
        axes = {"x": line, "y": line}
        check_agreement(jf.Measurements({"u": piv}, ticks[::5], axes, {"u": wires}, ticks, at))

    check(wires)
    with pytest.warns(jf.FusionWarning, match="its rms is"):
        check(2 * wires - 1)
    with pytest.warns(jf.FusionWarning, match="lag behind the snapshots by 0.2 s"):
        check(flow(ticks[:, None] - 0.2, **at))


def test_noise_is_no_disagreement(measured, recwarn):
    noise = np.random.default_rng(0).normal(0, 0.1, measured.probes["u"].shape)
    check_agreement(dataclasses.replace(measured, probes={"u": measured.probes["u"] + noise}))
    assert not recwarn
