"""Probes and their positions."""

import datetime
import warnings

import nptdms
import numpy as np
import pytest
import scipy.io
import xarray

import jaxfusion as jf
from tests.lab.bench import (
    POSITIONS,
    TICKS,
    WIRES,
    assert_wires,
    lines,
    read_probes,
    rows,
    write,
)

pytestmark = pytest.mark.filterwarnings("error::jaxfusion.FusionWarning")

TIMED = np.c_[TICKS, WIRES]
CLEAN = "t,a,b\n" + lines(TIMED)


def stamped(head, form, delimiter=","):
    """A record that passes midnight, into a day that could be read as a month."""
    start = datetime.datetime(2024, 5, 1, 23, 59, 59, 900000)
    stamps = (f"{start + datetime.timedelta(seconds=tick):{form}}" for tick in TICKS)
    body = zip(stamps, lines(WIRES, delimiter).splitlines(True), strict=True)
    return head + "\n" + "".join(stamp + delimiter + row for stamp, row in body)


def lvm(*segments, delimiter="\t", step=0.01):
    """Each segment is its X0 and its rows."""
    text = "LabVIEW Measurement\t\nWriter_Version\t2\n***End_of_Header***\t\n"
    for start, body in segments:
        text += (
            f"\t\nChannels\t2\t\t\nSamples\t7\t7\t\nY_Unit_Label\tm/s\tm/s\t\nX0\t{start}\t{start}\t\n"
            f"Delta_X\t{step}\t{step}\t\n***End_of_Header***\t\t\t\nX_Value\ta\tb\tComment\n{body}"
        )
    return text.replace("\t", delimiter)


def untimed(samples):
    return "".join("\t" + line for line in lines(samples, "\t").splitlines(True))


SAME = {
    "clean": CLEAN,
    "order and case": "B;Time (s);A\n" + lines(TIMED[:, [2, 0, 1]], ";").replace(".", ","),
    "units": "time_ms,a [mm/s],b\n" + lines(TIMED * [1e3, 1e3, 1]),
    "units row": "t\ta\tb\nms\tm/s\tcm/s\n" + lines(TIMED * [1e3, 1, 100], "\t"),
    "title": ("Kanal ü\nRate,100\n\n" + CLEAN).encode("utf-16"),
    "counter": "index,t,a,b,note\n" + lines(np.c_[range(21), TIMED]).replace("\n", ",ok\n"),
    "epoch": "t,a,b\n" + lines(TIMED + np.array([1714564800, 0, 0]), ",", "%.3f"),
    "epoch ms": "t,a,b\n" + lines(np.c_[1714564800e3 + 1e3 * TICKS, WIRES], ",", "%.3f"),
    "iso": stamped("when,a,b", "%Y-%m-%dT%H:%M:%S.%f+02:00"),
    "iso in spaces": stamped("time a b", "%Y-%m-%d %H:%M:%S.%f", " "),
    "german": stamped("Zeit;a;b", "%d.%m.%Y %H:%M:%S,%f", ";"),
    "american": stamped("time,a,b", "%m/%d/%Y %I:%M:%S.%f %p"),
    "day first": stamped("time,a,b", "%d/%m/%Y %H:%M:%S.%f"),
    "date and time": stamped("Date,Time,a,b", "%Y/%m/%d,%H:%M:%S.%f"),
    "time of day": stamped("time,a,b", "%H:%M:%S.%f"),
    "lvm": lvm((0, untimed(WIRES))).replace(".", ","),
    "lvm with times": lvm((0, lines(TIMED, "\t").replace("\n", "\tstart\n", 1)), delimiter=","),
    "lvm segments": lvm((0, untimed(WIRES[:7])), (0.07, untimed(WIRES[7:]))),
}


def in_metres_a_second(frame):
    return "x [mm],y [mm],u [m/s],v [m/s]\n" + lines(rows(frame))


@pytest.mark.parametrize("spelling", SAME)
def test_every_spelling_gives_the_same_samples(tmp_path, spelling):
    measured = read_probes(tmp_path, SAME[spelling], frames=in_metres_a_second)
    assert_wires(measured)
    assert measured.probe_names == ("a", "b")
    np.testing.assert_allclose(measured.snapshot_times, [0, 0.1, 0.2])


@pytest.mark.parametrize(
    "positions",
    [
        "Rake 1, x is streamwise\n\nY;Probe;X\n2,75;A;0,375\n;;\n3,5;B;-0,25\n",
        "# name x y\na 0.375 2.75\n# spare\nb -0.25 3.5",
        "wire\t\tx [m]\ty (cm)\na\t\t0.000375\t0.275\nb\t\t-0.00025\t0.35\n".encode("utf-16"),
        "name,x,y,z\n-,um,mm,mm\na,375,2.75,0\nb,-250,3.5,0\n",
        '"name","x","y","component"\r\n"a",0.375,2.75,U\r\n"b",-0.25,3.5,\r\n'.encode("utf-8-sig"),
    ],
)
def test_every_spelling_gives_the_same_positions(tmp_path, positions):
    assert_wires(read_probes(tmp_path, CLEAN, positions, in_metres_a_second))


@pytest.mark.parametrize(
    "names", [("1", "2"), ("u", "U"), ("w (top)", "w (low)"), ("a/../b", "=$é$"), ("#1", "#2")]
)
@pytest.mark.parametrize("clock", [True, False])
def test_any_text_names_a_wire(tmp_path, names, clock):
    head = ",".join(["t"] * clock + [f'"{name}"' for name in names[::-1]])
    positions = POSITIONS.replace("\na,", f"\n{names[0]},").replace("\nb,", f"\n{names[1]},")
    table = TIMED[:, [0, 2, 1]] if clock else WIRES[:, ::-1]
    measured = read_probes(tmp_path, f"{head}\n{lines(table)}", positions, probe_rate=100)
    jf.save(measured, tmp_path / "out.h5")
    assert_wires(jf.load(tmp_path / "out.h5"))
    assert jf.load(tmp_path / "out.h5").probe_names == names


def test_a_wire_is_nan_in_the_components_it_does_not_measure(tmp_path):
    probes = read_probes(tmp_path, CLEAN, "name,x,y,component\nb,0,3,v\na,0,3,u\n").probes
    np.testing.assert_allclose(probes["u"], WIRES[:, ::-1] * [np.nan, 1], rtol=1e-6)
    np.testing.assert_allclose(probes["v"], WIRES[:, ::-1] * [1, np.nan], rtol=1e-6)


def test_missing_samples_become_nan(tmp_path):
    table = TIMED.copy()
    table[[0, 5, 9], [2, 1, 2]] = np.nan, -9999, -1
    measured = read_probes(tmp_path, "t,a,b\n" + lines(table).replace("nan", ""), fill_value=-1)
    assert_wires(measured, np.where(table[:, 1:] > 0, WIRES, np.nan))


def test_options_name_the_clock_and_skip_a_channel(tmp_path):
    probes = "clock,a,trigger,b\n" + lines(np.insert(TIMED, 2, 5, 1))
    assert_wires(read_probes(tmp_path, probes, probe_time="clock", skip=["trigger"]))


@pytest.mark.parametrize("table", [WIRES, TIMED])
def test_columns_without_names_are_taken_in_order(tmp_path, table):
    np.save(tmp_path / "wires.npy", table)
    for probes in (lines(table), tmp_path / "wires.npy"):
        with pytest.warns(jf.FusionWarning, match="in the order of"):
            assert_wires(read_probes(tmp_path, probes, probe_rate=100))


def test_one_column_with_decimal_commas(tmp_path):
    probes = "a\n" + lines(WIRES[:, :1]).replace(".", ",")
    measured = read_probes(tmp_path, probes, "name,x,y\na,0,3\n", probe_rate=100)
    np.testing.assert_allclose(measured.probes["u"], WIRES[:, :1], rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["lists.npz", "lists.mat", "matrix.npz", "matrix.mat", "3.nc", "4.nc"]
)
def test_array_formats(tmp_path, name):
    lists = {"time": TICKS, "b": WIRES[:, 1], "a": WIRES[:, 0], "gain": 2.0}
    matrix = {"t": TICKS, "data": WIRES.T[::-1], "names": np.array(["b", "a"])}
    np.savez(tmp_path / "lists.npz", **lists)
    np.savez(tmp_path / "matrix.npz", **matrix)
    scipy.io.savemat(tmp_path / "lists.mat", lists)
    scipy.io.savemat(tmp_path / "matrix.mat", matrix | {"names": np.array(["b", "a"], object)})
    dataset = xarray.Dataset(
        {"u": (("t", "wire"), WIRES[:, ::-1])}, {"t": TICKS, "wire": ["b", "a"]}
    )
    dataset.to_netcdf(tmp_path / "3.nc", engine="scipy")
    dataset.to_netcdf(tmp_path / "4.nc", engine="h5netcdf")
    assert_wires(read_probes(tmp_path, tmp_path / name))


def test_tdms(tmp_path):
    properties = {"wf_increment": 0.01, "wf_start_offset": 0.0, "unit_string": "mm/s"}
    with nptdms.TdmsWriter(path := tmp_path / "wires.tdms") as writer:
        writer.write_segment([nptdms.ChannelObject("setup", "gain", np.ones(3))])
        for part in np.array_split(1e3 * WIRES, 2):
            wires = zip("ba", part.T[::-1], strict=True)
            writer.write_segment(
                [nptdms.ChannelObject("rake", *wire, properties) for wire in wires]
            )
    assert_wires(read_probes(tmp_path, path, frames=in_metres_a_second))
    with pytest.raises(jf.InputError, match=r"wires.tdms: .*cut off"):
        read_probes(tmp_path, write(path, path.read_bytes()[:-20]))


def test_a_pause_between_lvm_segments_is_a_gap_in_time(tmp_path):
    probes = lvm((0, untimed(WIRES[:7])), (0.57, untimed(WIRES[7:])))
    assert_wires(read_probes(tmp_path, probes), times=TICKS + 0.5 * (np.arange(21) > 6))


def test_a_rounded_step_and_volts_are_pointed_out(tmp_path):
    probes = lvm((0, untimed(WIRES)), step=0.0156)
    with pytest.warns(jf.FusionWarning, match="rounded.*--probe-rate"):
        read_probes(tmp_path, probes)
    with pytest.warns(jf.FusionWarning, match="'Volts'.*calibrate"):
        measured = read_probes(tmp_path, probes.replace("m/s", "Volts"), probe_rate=64)
    assert_wires(measured, times=np.arange(21) / 64)


@pytest.mark.parametrize(
    ("probes", "positions", "message"),
    [
        (
            "t,a,b,c\n" + lines(np.c_[TIMED, TICKS]),
            POSITIONS,
            r"wires.csv: line 1: \['c'\] has no pos",
        ),
        (CLEAN, POSITIONS + "c,0,3\n", "rake.csv: line 4: 'c' has no samples"),
        (CLEAN, POSITIONS + "a,0,3\n", "rake.csv: line 4: 'a' is on line 2 too"),
        (CLEAN, POSITIONS + "c,0\n", "rake.csv: line 4: 2 values"),
        (CLEAN, POSITIONS.replace("3.5", "?"), "rake.csv: line 3: the y of 'b'"),
        (CLEAN, "name,x\na,0\nb,0\n", "rake.csv: line 1: there is no column y"),
        (CLEAN, "a,0,3\nb,0,3\n", "rake.csv: line 1: there are no headings"),
        (CLEAN, "name,x,y,component\na,0,3,w\nb,0,3,u\n", "rake.csv: line 2: 'a' measures w"),
        (CLEAN, "name,x,y\na,0,300\nb,0,400\n", "rake.csv: the rake lies outside"),
        (CLEAN.replace("t,a,b", "t,a,a"), POSITIONS, "wires.csv: line 1: two channels"),
        (CLEAN.rsplit(",", 1)[0], POSITIONS, "wires.csv: line 22: expected 3 values"),
        (CLEAN.replace("0.03,", "0.02,"), POSITIONS, "wires.csv: line 5: .*--probe-rate"),
        ("a,b\n" + lines(WIRES), POSITIONS, "wires.csv: .*--probe-rate"),
        (lines(TIMED[:, :2]), POSITIONS, "wires.csv: column 1 only rises"),
        (lvm((0, untimed(WIRES))).rsplit("\t", 1)[0], POSITIONS, "wires.csv: line 32: expected 3"),
    ],
    ids=lambda value: value[:30],
)
def test_a_fault_is_named_by_file_and_line(tmp_path, probes, positions, message):
    with pytest.raises(jf.InputError, match=message):
        read_probes(tmp_path, probes, positions)


def test_metres_are_not_taken_for_pixels(tmp_path):
    with pytest.raises(jf.InputError, match="x is in 'mm', but the snapshots use 'px'"):
        read_probes(tmp_path, CLEAN, POSITIONS.replace("x", "x [mm]"), units={"x": "px"})


def test_a_rake_off_the_plane_is_pointed_out(tmp_path):
    with pytest.warns(jf.FusionWarning, match="wires' z is left out. .'a', 'b'. stand off"):
        assert_wires(read_probes(tmp_path, CLEAN, "name,x,y,z\na,0.375,2.75,4\nb,-0.25,3.5,4\n"))


@pytest.mark.parametrize(
    "positions",
    ["name,x,y,Komponente\n{},0,3,u\n{},0,3,v\n", "Richtung,Sonde,x,y\nu,{},0,3\nv,{},0,3\n"],
)
def test_a_column_of_components_is_known_by_its_content(tmp_path, positions):
    probes = read_probes(tmp_path, CLEAN, positions.format("a", "b")).probes
    np.testing.assert_allclose(probes["v"], WIRES * [np.nan, 1], rtol=1e-6)


@pytest.mark.parametrize("names", [("U", "V"), ("Vx", "Vy"), ("u1", "v1"), ("hw_u", "hw_v")])
def test_a_wires_name_may_tell_its_component(tmp_path, names):
    positions = "name,x,y\n{},0,3\n{},0,3\n".format(*names)
    probes = read_probes(tmp_path, CLEAN.replace("a,b", ",".join(names)), positions).probes
    np.testing.assert_allclose(probes["u"], WIRES * [1, np.nan], rtol=1e-6)
    np.testing.assert_allclose(probes["v"], WIRES * [np.nan, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("probes", "positions", "message"),
    [
        (
            CLEAN.replace("a,b", "v1,v2"),
            POSITIONS.replace("\na", "\nv1").replace("\nb", "\nv2"),
            "is taken to measure u",
        ),
        (CLEAN.replace("a,b", "a,W"), POSITIONS.replace("\nb", "\nW"), "'W'.* to measure u"),
        (CLEAN, POSITIONS.replace("y\n", "y,gain\n").replace("5\n", "5,2\n"), "'gain'.* left out"),
        (CLEAN, POSITIONS.replace("x,y", "x [m],y [m]"), "no units.*--units x=mm --units y=mm"),
    ],
    ids=range(4),
)
def test_what_was_assumed_is_said(tmp_path, probes, positions, message):
    with pytest.warns(jf.FusionWarning, match=message):
        assert_wires(read_probes(tmp_path, probes, positions))


def test_a_wire_far_from_the_field_is_named(tmp_path):
    with pytest.warns(jf.FusionWarning, match=r"probe 'b' .* further from the field"):
        read_probes(tmp_path, CLEAN, POSITIONS.replace("3.5", "35"))


def test_a_rake_in_metres(tmp_path):
    metres = "name,x,y\na,0.000375,0.00275\nb,-0.00025,0.0035\n"
    with pytest.warns(jf.FusionWarning, match="lies at the snapshots' origin"):
        read_probes(tmp_path, CLEAN, metres)
    labelled = metres.replace("x,y", "x [m],y [m]")
    assert_wires(read_probes(tmp_path, CLEAN, labelled, units={"x": "mm", "y": "mm"}))


@pytest.mark.parametrize("day", [45000.5, 738961.5])
@pytest.mark.parametrize("ticks", [TICKS, 100 * TICKS], ids=["100 Hz", "1 Hz"])
def test_day_numbers_are_not_seconds(tmp_path, day, ticks):
    probes = "timestamp,a,b\n" + lines(np.c_[day + ticks / 86400, WIRES], ",", "%.10f")
    with pytest.warns(jf.FusionWarning, match="day numbers"):
        np.testing.assert_allclose(read_probes(tmp_path, probes).probe_times, ticks, atol=2e-5)


def test_minutes_and_seconds_may_pass_the_hour(tmp_path):
    measured = read_probes(tmp_path, stamped("time,a,b", "%M:%S.%f"))
    assert_wires(measured, times=3599.9 + TICKS)


def test_a_time_that_cannot_be_read_is_not_called_absent(tmp_path):
    probes = stamped("time,a,b", "%Hh%Mm%S.%fs")
    with pytest.raises(jf.InputError, match=r"line 2: cannot read the time '23h59.*--probe-rate"):
        read_probes(tmp_path, probes, probe_time="time")
    assert_wires(read_probes(tmp_path, probes, probe_rate=100))


@pytest.mark.parametrize("rate", [600, 1024, 3000, 25600, 44100])
def test_a_rounded_step_does_not_drift(tmp_path, rate):
    with pytest.warns(jf.FusionWarning, match=f"rounded from {rate} Hz"):
        warnings.filterwarnings("ignore", "most snapshots")
        measured = read_probes(tmp_path, lvm((0, untimed(WIRES)), step=f"{1 / rate:.6f}"))
    np.testing.assert_allclose(measured.probe_times, np.arange(21) / rate, rtol=1e-12)


@pytest.mark.parametrize("with_times", [False, True])
@pytest.mark.parametrize(("second", "pause"), [("00.573", 0.5), ("00.076", 0)])
def test_a_segments_time_shows_a_pause(tmp_path, with_times, second, pause):
    def body(part):
        return lines(np.c_[TICKS[: len(part)], part], "\t") if with_times else untimed(part)

    text = lvm((0, body(WIRES[:7])), (0, body(WIRES[7:])))
    for seconds in ("00.003", second):
        stamp = f"Date\t2024/05/01\t2024/05/01\nTime\t09:18:{seconds}\t09:18:{seconds}\n"
        text = text.replace("\t\nY_Unit", f"\n{stamp}Y_Unit", 1)
    assert_wires(read_probes(tmp_path, text), times=TICKS + pause * (np.arange(21) > 6))


def test_tdms_groups_of_previews_and_of_other_runs(tmp_path):
    with nptdms.TdmsWriter(path := tmp_path / "wires.tdms") as writer:
        for group, every in (("All Data", 1), ("Decimated Data_Level1", 10), ("warm-up", 2)):
            wires = zip("ab", WIRES[::every].T, strict=True)
            step = {"wf_increment": every / 100}
            writer.write_segment([nptdms.ChannelObject(group, *wire, step) for wire in wires])
    with pytest.raises(jf.InputError, match=r"groups .* --skip NAME"):
        read_probes(tmp_path, path)
    assert_wires(read_probes(tmp_path, path, skip="warm-up"))


@pytest.mark.parametrize("header", ["#  Probe  0  1\n#  Time\n", "# Time  0  1\n"])
def test_openfoams_probes_of_a_vector(tmp_path, header):
    body = "".join(f"  {t}  ({a} {-a} 0)  ({b} {-b} 0)\n" for t, a, b in TIMED)
    text = "# Probe 0 (0 3 0)\n# Probe 1 (0 4 0)\n" + header + body
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "v of .* disagrees")
        measured = read_probes(tmp_path, text, "name,x,y\n1,0,4\n0,0,3\n")
    np.testing.assert_allclose(measured.probes["u"], WIRES[:, ::-1], rtol=1e-6)
    np.testing.assert_allclose(measured.probes["v"], -WIRES[:, ::-1], rtol=1e-6)
    np.testing.assert_allclose(measured.probe_times, TICKS)
