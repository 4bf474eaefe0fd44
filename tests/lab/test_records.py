"""Fast records in several files, signals, sound files and workbooks."""

import numpy as np
import openpyxl
import pytest
import scipy.io.wavfile

import jaxfusion as jf
from tests.lab.bench import (
    POSITIONS,
    TICKS,
    WIRES,
    assert_wires,
    lines,
    read_frames,
    read_probes,
    write,
)

pytestmark = pytest.mark.filterwarnings("error::jaxfusion.FusionWarning")

TIMED = np.c_[TICKS, WIRES]
CLEAN = "t,a,b\n" + lines(TIMED)
TAPS = np.random.default_rng(8).uniform(-1, 1, (21, 3)).round(3)


@pytest.mark.parametrize("overlap", [0, 1])
def test_parts_are_joined_by_their_times_names_and_units(tmp_path, overlap):
    parts = [
        write(tmp_path / "late.csv", "b,t,a [mm/s]\n" + lines(TIMED[9:, [2, 0, 1]] * [1, 1, 1e3])),
        write(tmp_path / "early.csv", "t,a [m/s],b\n" + lines(TIMED[: 9 + overlap])),
    ]
    assert_wires(read_probes(tmp_path, parts))


def test_a_pause_between_parts_stays_and_an_overlap_is_refused(tmp_path):
    first = write(tmp_path / "p1.csv", "t,a,b\n" + lines(TIMED[:9]))
    later = write(tmp_path / "p2.csv", "t,a,b\n" + lines(TIMED[9:] + np.array([0.5, 0, 0])))
    assert_wires(read_probes(tmp_path, [first, later]), times=TICKS + 0.5 * (TICKS > 0.085))
    with pytest.raises(jf.InputError, match=r"p2.csv: it begins 0.04 s before .*p1.csv ends"):
        read_probes(tmp_path, [first, write(later, "t,a,b\n" + lines(TIMED[5:]))])
    with pytest.raises(jf.InputError, match="comes twice"):
        read_probes(tmp_path, [first, first])


@pytest.mark.parametrize("has_times", [True, False])
def test_parts_without_a_common_clock_follow_their_numbers(tmp_path, has_times):
    for number, part in zip((9, 10, 11), np.split(WIRES, 3), strict=True):
        text = "t,a,b\n" + lines(np.c_[TICKS[:7], part]) if has_times else "a,b\n" + lines(part)
        write(tmp_path / f"part{number}.csv", text)
    with pytest.warns(jf.FusionWarning, match="without a gap"):
        assert_wires(read_probes(tmp_path, tmp_path / "part*", probe_rate=100))


def test_a_file_for_each_wire(tmp_path):
    a = write(tmp_path / "a.csv", "t,speed\n" + lines(TIMED[:, :2]))
    b = write(tmp_path / "other.csv", "t,b\n" + lines(TIMED[:, ::2]))
    assert_wires(read_probes(tmp_path, [b, a]))


@pytest.mark.parametrize(
    ("dtype", "scale", "zero"), [("f4", 1, 0), ("i2", 2**15, 0), ("u1", 128, 128)]
)
def test_a_sound_file_is_a_signal_in_shares_of_the_full_scale(tmp_path, dtype, scale, zero):
    scipy.io.wavfile.write(path := tmp_path / "mics.wav", 100, (TAPS * scale + zero).astype(dtype))
    measured = read_frames(tmp_path, signals=path, skip="channel 2")
    np.testing.assert_allclose(
        measured.signals["signal"], TAPS[:, ::2], atol=1e-6 if scale == 1 else 1 / scale
    )
    np.testing.assert_allclose(measured.signal_times, TICKS)
    assert measured.signal_names == {"signal": ("channel 1", "channel 3")}
    with pytest.raises(jf.InputError, match=r"mics.wav: .*cut off"):
        read_frames(tmp_path, signals=write(path, path.read_bytes()[:-12]))


def test_sound_files_stand_side_by_side_unless_they_are_parts(tmp_path):
    for stem in ("mic", "part"):
        for number in range(3):
            scipy.io.wavfile.write(tmp_path / f"{stem}{number}.wav", 100, TAPS[:, number].copy())
    with pytest.warns(jf.FusionWarning, match="recorded together.*part1"):
        together = read_frames(tmp_path, signals=tmp_path / "mic*")
    with pytest.warns(jf.FusionWarning, match="follow one another"):
        in_turn = read_frames(tmp_path, signals=tmp_path / "part*")
    np.testing.assert_array_equal(together.signals["signal"], TAPS)
    np.testing.assert_array_equal(in_turn.signals["signal"].ravel(), TAPS.T.ravel())


def test_signals_are_grouped_by_their_units_and_keep_their_clock(tmp_path):
    table = np.c_[7.005 + 2 * TICKS, TAPS]
    table[3, 1] = -9999
    taps = write(tmp_path / "taps.csv", "t [s],fore [Pa],lift [N],aft [Pa]\n" + lines(table))
    wires = "t,a,b\n" + lines(TIMED + np.array([7, 0, 0]))
    jf.save(read_probes(tmp_path, wires, signals=taps), tmp_path / "out.h5")
    measured = jf.load(tmp_path / "out.h5")
    assert_wires(measured, times=7 + TICKS)
    np.testing.assert_allclose(measured.signal_times, table[:, 0])
    np.testing.assert_array_equal(
        measured.signals["p"], np.where(table < -1, np.nan, table)[:, 1::2]
    )
    assert measured.signal_names == {"p": ("fore", "aft"), "force": ("lift",)}
    assert measured.units == {"t": "s", "p": "Pa", "force": "N"}


def test_a_signal_may_truly_be_what_is_a_fill_value_elsewhere(tmp_path):
    pressures = 99990.0 + np.arange(21) * 7 % 21
    path = write(tmp_path / "p.csv", "p\n" + lines(pressures[:, None]))
    with pytest.raises(jf.InputError, match="--signal-rate"):
        read_frames(tmp_path, signals=path)
    pressures[1] = 99999
    measured = read_frames(
        tmp_path, signals=write(path, "p\n" + lines(pressures[:, None])), signal_rate=100
    )
    np.testing.assert_array_equal(measured.signals["signal"][:, 0], pressures)


def test_slower_signals_are_interpolated_to_the_fastest(tmp_path):
    slow = write(tmp_path / "slow.csv", "t,q\n" + lines(np.c_[TICKS, -TICKS][:-2:2]))
    fast = write(tmp_path / "fast.csv", "t,p\n" + lines(np.c_[TICKS, TAPS[:, 0]]))
    with pytest.warns(jf.FusionWarning, match="slow.csv: it is interpolated"):
        values = read_frames(tmp_path, signals=[slow, fast]).signals["signal"]
    np.testing.assert_allclose(values, np.c_[np.r_[-TICKS[:-2], np.nan, np.nan], TAPS[:, 0]])


def test_one_file_may_hold_both_wires_and_signals(tmp_path):
    path = write(tmp_path / "daq.csv", "t,a,b,p1,p2,p3\n" + lines(np.c_[TIMED, TAPS]))
    with pytest.raises(jf.InputError, match="--signals too"):
        read_probes(tmp_path, path)
    assert_wires(measured := read_probes(tmp_path, path, signals=path))
    np.testing.assert_array_equal(measured.signals["signal"], TAPS)


def test_signals_from_arrays(tmp_path):
    np.savez(path := tmp_path / "a.npz", time=TICKS, cp=TAPS.T[:2], drag=TAPS[:, 2])
    measured = read_frames(tmp_path, signals=path)
    np.testing.assert_array_equal(np.hstack(list(measured.signals.values())), TAPS)
    assert list(measured.signals) == ["cp", "signal"]


def test_a_clock_is_not_taken_for_a_signal(tmp_path):
    path = write(tmp_path / "p.csv", "Sekunden,p1,p2,p3\n" + lines(np.c_[TICKS, TAPS]))
    with pytest.raises(jf.InputError, match=r"'Sekunden' only rises.*--probe-time"):
        read_frames(tmp_path, signals=path, signal_rate=80)
    measured = read_frames(tmp_path, signals=path, probe_time="Sekunden")
    np.testing.assert_array_equal(measured.signals["signal"], TAPS)


def test_a_signal_with_thousands_marks_is_not_dropped_as_a_remark(tmp_path):
    body = (f'{t},{p},"1,20{k % 9}.5",{"open" * (k == 5)}\n' for k, (t, p, _) in enumerate(TIMED))
    taps = write(tmp_path / "taps.csv", "t,p,q,note\n" + "".join(body))
    with pytest.raises(jf.InputError, match=r"line 2: '1,200.5' is not a number.*--skip"):
        read_frames(tmp_path, signals=taps)
    measured = read_frames(tmp_path, signals=taps, skip="q")
    np.testing.assert_allclose(measured.signals["signal"], WIRES[:, :1])


def test_signals_on_another_clock_are_refused_with_advice_that_works(tmp_path):
    taps = write(tmp_path / "taps.csv", "t,p\n" + lines(np.c_[TICKS + 100, TAPS[:, 0]]))
    with pytest.raises(jf.InputError, match=r"taps.csv: its times run from 100 .*--signal-rate"):
        read_probes(tmp_path, CLEAN, signals=taps)
    write(taps, "p\n" + lines(TAPS[:, :1]))
    measured = read_probes(tmp_path, CLEAN, signals=taps, signal_rate=100)
    np.testing.assert_allclose(measured.signal_times, TICKS)


def test_a_rake_may_stand_behind_the_field_but_not_far(tmp_path):
    behind = read_probes(tmp_path, CLEAN, "name,x,y\na,2,2.75\nb,2,3.5\n")
    assert behind.positions["x"].tolist() == [2, 2]
    with pytest.raises(jf.InputError, match=r"rake.csv: the rake lies outside the field"):
        read_probes(tmp_path, CLEAN, "name,x,y\na,20,2.75\nb,20,3.5\n")


def test_a_sound_file_has_a_limit(tmp_path, monkeypatch):
    scipy.io.wavfile.write(tmp_path / "a.wav", 100, TAPS)
    monkeypatch.setattr("jaxfusion.lab.opening.MOST_VALUES", 50)
    with pytest.raises(jf.InputError, match=r"a.wav: .*limit"):
        read_frames(tmp_path, signals=tmp_path / "a.wav")


def test_tables_in_workbooks(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["Rake of 3 May"])
    sheet = book.create_sheet("rake")
    for row in ([], ["Positions"], ["name", "x", "y"], ["a", 0.375, 2.75], ["b", "-0,25", 3.5]):
        sheet.append([None, *row])
    book.save(rake := tmp_path / "rake.xlsx")
    book = openpyxl.Workbook()
    for row in (["t", "a", "b"], *TIMED.tolist()):
        book.active.append(row)
    book.save(wires := tmp_path / "wires.xlsx")
    assert_wires(read_frames(tmp_path, probes=wires, positions=rake))
    with pytest.raises(jf.InputError, match="cut off"):
        read_probes(tmp_path, write(wires, wires.read_bytes()[:-99]), POSITIONS)
    monkeypatch.setattr("jaxfusion.lab.text.sheets.MOST_WORKBOOK_BYTES", 1000)
    with pytest.raises(jf.InputError, match=r"rake.xlsx: .*limit"):
        read_frames(tmp_path, probes=write(tmp_path / "w.csv", CLEAN), positions=rake)
