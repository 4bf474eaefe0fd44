"""Channels with times of their own, instruments' tables, `skip`, and sensors without snapshots."""

import warnings

import h5py
import nptdms
import numpy as np
import pytest
import scipy.io
import xarray

import jaxfusion as jf
from jaxfusion.cli import main
from tests.lab.bench import (
    POSITIONS,
    TICKS,
    WIRES,
    assert_flow,
    assert_wires,
    lines,
    read_frames,
    read_probes,
    rows,
    write,
)

pytestmark = pytest.mark.filterwarnings("error::jaxfusion.FusionWarning")

TIMED = np.c_[TICKS, WIRES]
START = np.datetime64("2024-05-01T09:00:00", "us")
SLOW = TICKS[::2]
FAST_AND_SLOW = np.c_[WIRES[:, 0], 5 - 3 * TICKS]
"""The second channel is a straight line, so interpolating it from `SLOW` gives it exactly."""


def signals_of(folder, content, **options):
    path = write(folder / "daq.csv", content) if isinstance(content, str) else content
    return jf.read_lab_files(signals=path, **options)


def assert_signals(measured, values=WIRES, times=TICKS):
    np.testing.assert_allclose(np.hstack(list(measured.signals.values())), values, rtol=1e-6)
    np.testing.assert_allclose(measured.signal_times, times, atol=1e-9)


def tdms(path, *channels):
    """Each channel is its group, name and samples, its step, and its start and offset in ms."""
    with nptdms.TdmsWriter(path) as writer:
        for *channel, step, start, offset in channels:
            timing = {"wf_increment": step, "wf_start_offset": offset / 1000}
            timing["wf_start_time"] = START + np.timedelta64(start, "ms")
            writer.write_segment([nptdms.ChannelObject(*channel, timing)])
    return path


@pytest.mark.parametrize("head", ["", "p\n", "Run 3, tunnel\np\n", "Druck, Pa\n", "# v1.2\n"])
@pytest.mark.parametrize("form", ["%.6E", "%.4f", "%g", '"%g"'])
@pytest.mark.parametrize("level", ["narrow", "wide"])
def test_one_column_with_decimal_commas(tmp_path, head, form, level):
    values = np.r_[3, -0.5, 40 * WIRES[2:, 0] - 200] if level == "wide" else 2.5 + WIRES[:, 0] / 50
    text = lines(values[:, None], form=form)
    measured = signals_of(tmp_path, head + text.replace(".", ","), signal_rate=100)
    assert_signals(measured, np.array(text.replace('"', "").split(), float)[:, None])


def test_two_columns_of_whole_numbers_are_not_one(tmp_path):
    counts = (300 * WIRES).round()
    with pytest.raises(jf.InputError, match=r"line 1: .* decimal comma, or two whole numbers"):
        signals_of(tmp_path, lines(counts), signal_rate=100)
    assert_signals(signals_of(tmp_path, "a,b\n" + lines(counts), signal_rate=100), counts)


@pytest.mark.parametrize("missing", ["NaN", "n/a", "-Inf", "#DIV/0!", '""'])
def test_samples_that_are_missing_keep_their_place(tmp_path, missing):
    warnings.filterwarnings("ignore", "line 2: the empty cell")
    values = np.where(np.isin(np.arange(21), [0, 1, 9]), np.nan, WIRES[:, 0])[:, None]
    text = "a\n" + lines(values).replace("nan", missing)
    assert_signals(signals_of(tmp_path, text, signal_rate=100), values)


def test_a_last_column_that_begins_empty_is_kept(tmp_path):
    table = np.where(TIMED[0, 2] == TIMED, np.nan, TIMED)
    assert_signals(signals_of(tmp_path, lines(table).replace("nan", "")), table[:, 1:])


@pytest.mark.parametrize(
    ("first", "scale"),
    [("about 2.18", 1), ("~2,18", 1), ("2.18V", 1), ("-2.18?", 1), ("about 2048", 1000)],
)
def test_a_first_sample_with_a_stray_word_is_not_silently_a_heading(tmp_path, first, scale):
    text = f"{first}\n" + lines(scale * WIRES[:, :1], form="%d" if scale > 1 else "%.3f")
    with pytest.warns(jf.FusionWarning, match="line 1: .* is taken for a heading"):
        signals_of(tmp_path, text, signal_rate=100)


@pytest.mark.parametrize("heading", ["Channel 1", "PCB 106", "p at x = 0.25", "p_0.5", "Rate: 1.5"])
def test_a_heading_may_end_in_a_number(tmp_path, heading):
    text = f"{heading}\n" + lines(WIRES[:, :1])
    assert_signals(signals_of(tmp_path, text, signal_rate=100), WIRES[:, :1])


@pytest.mark.parametrize(
    ("row", "text", "message"), [(6, "", "line 7 is empty"), (1, "ca. 2.5", "taken for a heading")]
)
def test_a_row_that_may_be_a_lost_sample_is_pointed_out(tmp_path, row, text, message):
    written = ["a", *map(str, WIRES[:, 0])]
    written[row] = text
    with pytest.warns(jf.FusionWarning, match=message):
        signals_of(tmp_path, "\n".join(written) + "\n", signal_rate=100)


@pytest.mark.parametrize("marks", [",.", ".,"])
@pytest.mark.parametrize("head", ["", "p [Pa]\n"])
def test_thousands_marks_do_not_make_two_columns(tmp_path, head, marks):
    text = "".join(f"{101325 + 300 * p:,.1f}\n" for p in WIRES[:, 0])
    with pytest.raises(jf.InputError, match="thousands"):
        signals_of(tmp_path, head + text.translate(str.maketrans(",.", marks)), signal_rate=100)


def beside(first, second, delimiter=","):
    """Two tables side by side, with empty cells below the shorter."""
    left, right = (lines(table, delimiter).splitlines() for table in (first, second))
    right += [delimiter * (second.shape[1] - 1)] * (len(left) - len(right))
    return "".join(f"{a}{delimiter}{b}\n" for a, b in zip(left, right, strict=True))


def two_rates(folder, kind):
    fast, slow = np.c_[TICKS, FAST_AND_SLOW[:, 0]], np.c_[SLOW, FAST_AND_SLOW[::2, 1]]
    if kind == "mat":
        names = ("Data1_time_AI_1", "Data1_AI_1", "Data1_time_AI_2", "Data1_AI_2")
        scipy.io.savemat(folder / "a.mat", dict(zip(names, [*fast.T, *slow.T], strict=True)))
        return folder / "a.mat"
    if kind == "groups":
        with h5py.File(folder / "a.h5", "w") as file:
            for name, (time, data) in (("a", fast.T), ("b", slow.T)):
                file.update({f"{name}/time": time, f"{name}/data": data})
        return folder / "a.h5"
    if kind == "tdms":
        channels = ("run", "a", fast[:, 1], 0.01, 0, 0), ("run", "b", slow[:, 1], 0.02, 0, 0)
        return tdms(folder / "a.tdms", *channels)
    lvm = "LabVIEW Measurement\t\n***End_of_Header***\n"
    if kind == "lvm with times":
        head = "X0\t0\t\t0\nDelta_X\t0.01\t\t0.02\nX_Value\ta\tX_Value\tb\tComment\n"
        return lvm + head + beside(fast, slow, "\t")
    if kind == "lvm with one time":
        head = "X0\t0\t0\nDelta_X\t0.01\t0.02\nX_Value\ta\tb\tComment\n"
        return lvm + head + beside(fast, slow[:, 1:], "\t")
    if kind == "a,time,b,time":
        return f"{kind}\n{beside(fast[:, ::-1], slow[:, ::-1])}"
    return f"{kind}\n{beside(fast, slow * [1000 if 'ms' in kind else 1, 1])}"


@pytest.mark.parametrize(
    "kind",
    [
        *("mat", "groups", "tdms", "lvm with times", "lvm with one time"),
        *("Time,a,Time,b", "Time,p1,Time.1,p2", "t1,a,t2,b", "a,time,b,time"),
        "AT [s],LDA1,AT{2} [ms],LDA2",
    ],
)
def test_each_channel_keeps_its_own_times(tmp_path, kind):
    with pytest.warns(jf.FusionWarning, match="is interpolated to the times of"):
        assert_signals(signals_of(tmp_path, two_rates(tmp_path, kind)), FAST_AND_SLOW)
    with pytest.raises(jf.InputError, match="different rates"):
        signals_of(tmp_path, two_rates(tmp_path, kind), signal_rate=100)


def test_arrays_of_one_length_find_their_times_by_name(tmp_path):
    late = {"b": 5 - 3 * (TICKS - 0.005), "t_b": TICKS - 0.005}
    np.savez(path := tmp_path / "a.npz", a=WIRES[:, 0], t_a=TICKS, **late)
    with pytest.warns(jf.FusionWarning, match="interpolated"):
        values = signals_of(tmp_path, path).signals["signal"]
    np.testing.assert_allclose(values[:-1], FAST_AND_SLOW[:-1])
    np.savez(path, a=WIRES[:, 0], b=late["b"], t_1=TICKS, t_2=late["t_b"])
    with pytest.raises(jf.InputError, match="could each be the times of 'a'"):
        signals_of(tmp_path, path)


@pytest.mark.parametrize(("start", "offset"), [(50, 0), (0, 50), (80, -30)])
def test_tdms_start_times_count_between_channels_and_files(tmp_path, start, offset):
    a, b = (("run", name, wire, 0.01) for name, wire in zip("ab", WIRES.T, strict=True))
    wires = tdms(tmp_path / "wires.tdms", (*a, 0, 0), (*b, 0, 0))
    taps = tdms(tmp_path / "taps.tdms", (*a, start, offset), (*b, start, offset))
    assert_signals(read_probes(tmp_path, wires, signals=taps), times=TICKS + 0.05)
    with pytest.warns(jf.FusionWarning, match="interpolated"):
        measured = read_probes(tmp_path, tdms(wires, (*a, 0, 0), (*b, start, offset)))
    assert_wires(measured, np.c_[WIRES[:, 0], np.r_[[np.nan] * 5, WIRES[:-5, 1]]])


def test_a_short_pause_between_long_tdms_files_stays(tmp_path):
    parts = [
        tdms(tmp_path / f"{n}.tdms", ("run", "p", WIRES[:, n], 1.0, 21_000 * n, 0)) for n in (0, 1)
    ]
    np.testing.assert_allclose(signals_of(tmp_path, parts).signal_times, np.arange(42))
    long = np.tile(WIRES[:, 0], 500)
    parts = [tdms(tmp_path / f"{n}.tdms", ("run", "p", long, 0.01, 106_000 * n, 0)) for n in (0, 1)]
    assert signals_of(tmp_path, parts).signal_times[len(long)] == pytest.approx(106)


def test_a_computer_whose_clock_is_off_has_a_way_out(tmp_path):
    a, b = (("run", name, wire, 0.01) for name, wire in zip("ab", WIRES.T, strict=True))
    wires = tdms(tmp_path / "wires.tdms", (*a, 0, 0), (*b, 0, 0))
    taps = tdms(tmp_path / "taps.tdms", (*a, 60_000, 0))
    with pytest.raises(jf.InputError, match=r"run from 60 .*--signal-rate"):
        read_probes(tmp_path, wires, signals=taps)
    with pytest.warns(jf.FusionWarning, match="begin with the probes"):
        assert_signals(read_probes(tmp_path, wires, signals=taps, signal_rate=100), WIRES[:, :1])


@pytest.mark.parametrize(
    "clock",
    [
        TICKS + 7,
        1000 * TICKS,
        (TICKS + 1e-9) // 0.02 * 0.02,
        TICKS % 0.115,
        np.arange(21),
        TICKS + 0.006 * (-1) ** np.arange(21),
    ],
    ids=["seconds", "ms", "rounded", "restarting", "counter", "jittering"],
)
def test_a_column_that_counts_time_is_no_signal(tmp_path, clock):
    with pytest.warns(jf.FusionWarning, match="'Uhr' only counts"):
        measured = signals_of(tmp_path, "Uhr,a,b\n" + lines(np.c_[clock, WIRES]), signal_rate=100)
    assert_signals(measured)


def test_pulses_that_rise_by_one_a_second_count_no_time(tmp_path):
    table = np.c_[np.cos(np.arange(301)), np.arange(301) % 100 == 50]
    measured = signals_of(tmp_path, "p,laser\n" + lines(table), signal_rate=100)
    assert_signals(measured, table, np.arange(301) / 100)


def test_a_counter_before_the_time_is_not_the_time(tmp_path):
    assert_signals(signals_of(tmp_path, lines(np.c_[range(21), TIMED])))
    assert_signals(signals_of(tmp_path, lines(TIMED)))


@pytest.mark.parametrize("name", ["Tair [degC]", "Tair", "T [K]", "T", "T1"])
def test_a_temperature_may_rise(tmp_path, name):
    table = np.c_[WIRES[:, 0], 21 + TICKS]
    assert_signals(signals_of(tmp_path, f"t,p,{name}\n" + lines(np.c_[TICKS, table])), table)
    assert_signals(signals_of(tmp_path, lines(np.c_[TICKS, table])), table)


def test_a_temperature_is_no_time(tmp_path):
    assert_signals(signals_of(tmp_path, "p,T\n" + lines(WIRES), signal_rate=100))


def tektronix():
    settings = ["Record Length,21", "Sample Interval,0.01", ",", "Source,{}", "Vertical Units,V"]
    settings += ["Firmware Version,FV:v22.01"] + [","] * 15
    return "".join(
        f"{setting.format('CH1')},,{t},{a},,{setting.format('CH2')},,{t},{b},\n"
        for setting, (t, a, b) in zip(settings, TIMED, strict=True)
    )


INSTRUMENTS = {
    "Tektronix": tektronix(),
    "Tektronix, newer": "Record Length,21,21,21,21\nVertical Units,V,V\nTIME,CH1 [V],CH2 [V]\n"
    + lines(TIMED),
    "Keysight": "x-axis,CH1,CH2\nsecond,Volt,Volt\n" + lines(TIMED, form="%+.5E"),
    "Rigol": "CH1,CH2,Start,Increment,\nVolt,Volt,0.0,1.0e-02\n"
    + lines(WIRES).replace("\n", ",\n"),
    "Rigol, counted": "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-0.03,0.01\n"
    + lines(np.c_[3 + np.arange(21), WIRES]),
}


@pytest.mark.parametrize("maker", INSTRUMENTS)
@pytest.mark.parametrize("marks", [",.", ";,"])
def test_oscilloscopes(tmp_path, maker, marks):
    measured = signals_of(tmp_path, INSTRUMENTS[maker].translate(str.maketrans(",.", marks)))
    assert_signals(measured)
    assert measured.signal_names == {"voltage": ("CH1", "CH2")}


def test_openfoams_probes_of_a_scalar(tmp_path):
    head = "# Probe 0 (0 3 0)\n# Probe 1 (0 4 0)\n#  Probe  0  1\n#  Time\n"
    assert_signals(signals_of(tmp_path, head + lines(TIMED, "  ")))


def test_the_bursts_of_an_lda(tmp_path):
    arrivals = np.r_[0, np.cumsum(WIRES[1:, 0] * 2)]
    head = 'DXEX v3\nrun.lda\n1;0 mm;3 mm\n"Row#"\t"AT [ms]"\t"TT [us]"\t"a [m/s]"\t"b [m/s]"\n'
    table = np.c_[1 + np.arange(21), arrivals, WIRES[::-1, 0], WIRES]
    assert_wires(read_probes(tmp_path, head + lines(table, "\t")), times=arrivals / 1000)


def test_two_bursts_may_share_a_rounded_time(tmp_path):
    arrivals = np.r_[0, 0, np.cumsum(WIRES[2:, 0] ** 2).round()]
    with pytest.warns(jf.FusionWarning, match="1 samples whose times come twice"):
        measured = signals_of(tmp_path, "AT [ms],a,b\n" + lines(np.c_[arrivals, WIRES]))
    assert_signals(measured, np.delete(WIRES, 1, 0), arrivals[1:] / 1000)


def test_settings_among_the_samples_are_left_out(tmp_path):
    np.savez(path := tmp_path / "a.npz", positions=np.ones((2, 3)), pressure=WIRES)
    with pytest.warns(jf.FusionWarning, match="'positions'.* setting"):
        assert_signals(signals_of(tmp_path, path, signal_rate=100))


@pytest.mark.parametrize(
    ("start", "name"),
    [
        ("    -1\n    58\nmic A\nNONE\n", "UFF"),
        ('<?xml version="1.0"?>\n<VTKFile type="RectilinearGrid">\n', "VTK"),
        ("# vtk DataFile Version 3.0\n", "VTK"),
    ],
)
def test_a_foreign_format_is_named(tmp_path, start, name):
    with pytest.raises(jf.InputError, match=name):
        signals_of(tmp_path, start + lines(WIRES, " "))


def test_a_number_to_skip_counts_in_one_source_only(tmp_path):
    probes = "t,a,b,temp\n" + lines(np.c_[TIMED, WIRES[:, 0]])
    taps = write(tmp_path / "taps.csv", "t,p,q,r\n" + lines(np.c_[TIMED, WIRES[:, 1]]))
    with pytest.warns(jf.FusionWarning, match="write --skip (signals|snapshots):4"):
        bare = read_probes(tmp_path, probes, signals=taps, skip=["4"])
    assert_flow(bare)
    assert_signals(bare, np.c_[WIRES, WIRES[:, 1]])
    scoped = read_probes(tmp_path, probes, signals=taps, skip=["probes:4", "signals:4"])
    assert_flow(scoped)
    assert_signals(scoped)


def test_a_name_to_skip_that_costs_the_snapshots_their_flags_is_pointed_out(tmp_path):
    def frames(k):
        return "x,y,u,v,valid\n" + lines(rows(k, 0))

    probes = "t,a,b,valid,T\n" + lines(np.c_[TIMED, WIRES])
    with pytest.warns(jf.FusionWarning, match="--skip probes:valid"):
        read_probes(tmp_path, probes, frames=frames, skip=["valid", "T"])
    measured = read_probes(tmp_path, probes, frames=frames, skip=["probes:valid", "T"])
    assert_flow(measured, bad=True)
    assert_wires(measured)


def test_channels_keep_their_names(tmp_path):
    measured = signals_of(tmp_path, "t,tap (top),tap (low)\n" + lines(TIMED))
    assert measured.signal_names == {"signal": ("tap (top)", "tap (low)")}


def test_sensors_alone_are_imported_as_they_are_beside_snapshots(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(
        tmp_path / "daq.csv",
        "t,a [m/s],b [cm/s],fore [Pa]\n" + lines(np.c_[TIMED * [1, 1, 100], -TICKS]),
    )
    write(tmp_path / "rake.csv", POSITIONS.replace("x,y", "x [mm],y [mm]"))
    assert (
        main("import out.h5 --signals daq.csv --probes daq.csv --positions rake.csv".split()) == 0
    )
    assert_wires(measured := jf.load("out.h5"))
    assert_signals(measured, -TICKS[:, None])
    assert not measured.snapshots
    assert (
        measured.signal_names
        == read_frames(tmp_path, signals="daq.csv", skip=["a", "b"]).signal_names
    )
    assert measured.units == {"t": "s", "x": "mm", "y": "mm", "u": "m/s", "p": "Pa"}
    assert (
        main("import b.h5".split())
        == main("import b.h5 --signals daq.csv --snapshot-rate 1".split())
        == 2
    )
    assert "--snapshot-rate needs --snapshots" in capsys.readouterr().err


def test_sensors_alone_from_xarray():
    dates = START + np.arange(21) * np.timedelta64(10, "ms")
    taps = xarray.DataArray(
        WIRES, {"time": dates, "tap": ["fore", "aft"]}, name="p", attrs={"units": "Pa"}
    )
    for measured in (
        jf.from_xarray(signals=taps),
        jf.from_xarray(xarray.DataTree.from_dict({"signals": taps.to_dataset()})),
    ):
        assert_signals(measured)
        assert not measured.snapshots
        assert measured.signal_names == {"p": ("fore", "aft")}
        assert measured.units == {"t": "s", "p": "Pa"}
    rake = taps.rename("u").assign_coords(x=("tap", [0.375, -0.25]), y=("tap", [2.75, 3.5]))
    assert_wires(jf.from_xarray(None, rake))
