import re
import shlex
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import jaxfusion as jf
from jaxfusion.cli import main
from tests.lab import bench

GUIDE = Path(__file__).parents[2] / "docs" / "lab-guide.md"
COMMAND = "import out.h5 --snapshots piv --snapshot-rate 10 --probes wires.csv --positions rake.csv"


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "piv").mkdir()

    def frame(k):
        table = bench.rows(k, np.arange(5)[:, None] > 0)
        return "x [mm],y [mm],u [m/s],v [m/s],valid\n" + bench.lines(table)

    bench.write_frames(tmp_path / "piv", frame, (1, 2, 4))
    bench.write(tmp_path / "wires.csv", "t,a,b\n" + bench.lines(np.c_[bench.TICKS, bench.WIRES]))
    bench.write(tmp_path / "rake.csv", bench.POSITIONS)
    return tmp_path


def test_import_and_info_say_what_was_understood(lab, capsys):
    assert main([*COMMAND.split(), "--period", "y=3"]) == 0
    said, progress = capsys.readouterr()
    assert "reading" in progress
    assert [" ".join(line.split()) for line in said.splitlines()] == [
        "out.h5: measurements",
        "variables u (m/s), v (m/s)",
        "axis x 5 nodes from -1.5 to 1 mm, spacing 0.625",
        "axis y 4 nodes from 2 to 4.25 mm, spacing 0.75, period 3",
        "snapshots 3 from 0 to 0.3 s, step 0.1 (10 Hz), 1 missing",
        "bad vectors 20.00% of u, 20.00% of v",
        "probes 2 of u",
        "rake a, b; x from -0.25 to 0.375 mm; y from 2.75 to 3.5 mm",
        "samples 21 from 0 to 0.2 s, step 0.01 (100 Hz)",
        "bad samples 0.00% of u",
        "time ratio 10",
    ]
    assert main(["info", "out.h5"]) == 0
    assert capsys.readouterr().out == said
    bench.assert_flow(jf.load("out.h5"), np.arange(5)[:, None] == 0, (0, 0.1, 0.3))
    bench.assert_wires(jf.load("out.h5"))


def test_nothing_is_written_if_the_last_frame_is_cut_off(lab, capsys):
    bench.write(last := lab / "piv" / "B4.txt", last.read_bytes()[:-40])
    before = sorted(lab.rglob("*"))
    assert main(COMMAND.split()) == 2
    assert re.search(r"B4.txt: line 20: .*cut off", capsys.readouterr().err)
    assert sorted(lab.rglob("*")) == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("out.h5", "piv/B1.txt --overwrite"), "also an input"),
        (("piv", "nowhere"), "nowhere: no such file"),
        (("wires.csv", "none.csv"), "none.csv: cannot read it"),
        (("--positions rake.csv", ""), "go together"),
        (("10", "0"), "--snapshot-rate is 0"),
        (("10", "10 --period z=1"), "--period: there is no space axis 'z'"),
        (("10", "10 --column q=1"), "--column cannot take 'q'"),
    ],
)
def test_bad_arguments(lab, capsys, change, message):
    assert main(COMMAND.replace(*change).split()) == 2
    assert message in capsys.readouterr().err


def test_the_options_for_a_bare_array(lab):
    np.save("a.npy", np.stack([bench.U, bench.V])[..., ::-1])
    options = "--axes component,t,x,y --spacing x=0.625 --spacing y=-0.75"
    options += " --origin x=-1.5 --origin y=4.25 --units x=mm"
    assert main([*COMMAND.replace("piv", "a.npy").split(), *options.split()]) == 0
    bench.assert_flow(measured := jf.load("out.h5"))
    assert measured.axes[0].units == "mm"


def test_memory_does_not_grow_with_the_frames(lab):
    x, y = np.meshgrid(np.arange(40), np.arange(25))
    frame = "x,y,u,v\n" + bench.lines(np.c_[x.ravel(), y.ravel(), np.ones((1000, 2))])
    peaks = []
    for count in (10, 150):
        files = [str(bench.write(lab / f"{number}.txt", frame)) for number in range(count)]
        tracemalloc.start()
        assert main(["import", f"{count}.h5", "--snapshot-rate", "1", "--snapshots", *files]) == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 140 * 8000 / 4


def test_info_prints_no_control_characters(lab, capsys):
    jf.save(jf.Field({"u": np.ones((2, 2))}, [0, 1], {"x": [0, 1]}, {"u": "\x1b[2J"}), "a.h5")
    assert main(["info", "a.h5"]) == 0
    assert "u (?[2J)" in capsys.readouterr().out


def test_the_guide(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, said = {}, ""
    for kind, block in re.findall(r"```(\w+)\n(.*?)```", GUIDE.read_text("utf-8"), re.DOTALL):
        if kind == "python":
            exec(block, names)
        elif kind == "text":
            assert block == said
        else:
            for command in block.replace("\\\n", " ").splitlines():
                assert main(shlex.split(command)[1:]) == 0
            said = capsys.readouterr().out
    # The window is the truth's last 226 instants. The later record repeats the first.
    truth = jf.load(jf.sample_path("wake_truth")).values
    fused, later = jf.load("fused.h5"), jf.load("later_fused.h5")
    for name in "uv":
        true = names["speed"] * truth[name][-226:].transpose(0, 2, 1)
        at_snapshots = fused.mean[name][::45] - true[::45]
        assert np.linalg.norm(at_snapshots) < 0.1 * np.linalg.norm(true[::45])
        for result in (fused, later):
            assert result.mean[name].shape == true.shape
            error = result.mean[name] - true
            assert np.linalg.norm(error) < 0.3 * np.linalg.norm(true - true.mean(0))
            assert np.mean(abs(error) < 1.96 * result.std[name]) > 0.9
    assert names["same"].signal_names == names["sensors"].signal_names
    np.testing.assert_allclose(names["same"].signals["p"], names["sensors"].signals["p"], rtol=1e-6)
    assert Path("rig.png").stat().st_size and Path("trace.png").stat().st_size


def test_a_repeated_flag_adds_files_and_replaces_nothing(lab, capsys):
    table = np.c_[bench.TICKS, bench.WIRES]
    bench.write(lab / "wires.csv", "t,a,b\n" + bench.lines(table[:9]))
    bench.write(lab / "more.csv", "t,a,b\n" + bench.lines(table[9:]))
    with pytest.raises(SystemExit):
        main([*COMMAND.split(), "--positions", "other.csv"])
    assert main([*COMMAND.split(), "--units", "x=m", "--units", "x=mm"]) == 2
    assert capsys.readouterr().err.count("twice") == 2
    assert main([*COMMAND.split(), "--probes", "more.csv"]) == 0
    bench.assert_wires(jf.load("out.h5"))


def test_the_output_may_follow_the_probes(lab):
    assert (
        main(COMMAND.replace(" out.h5", "").replace("wires.csv", "wires.csv out.h5").split()) == 0
    )
    bench.assert_wires(jf.load("out.h5"))


def test_volts_pulses_and_a_signal_from_one_file(lab, capsys):
    speeds, laser = np.arange(1.0, 11), np.isin(np.arange(21), [1, 8, 19])
    table = np.c_[bench.TICKS, (2 + bench.WIRES**0.5) ** 0.5, laser, bench.WIRES[:, 0]]
    bench.write(
        lab / "wires.csv", "t,a [V],b [V],laser,tap [Pa]\n" + bench.lines(table, ",", "%.12g")
    )
    points = np.c_[speeds, np.tile((2 + speeds**0.5) ** 0.5, (2, 1)).T]
    bench.write(lab / "cal.csv", "U [m/s],a,b\n" + bench.lines(points, ",", "%.12g"))
    options = "--calibration cal.csv --trigger laser --signals wires.csv"
    assert main(COMMAND.replace("--snapshot-rate 10", options).split()) == 0
    assert "calibrated 'b': King's law, E^2 = 2 + 1 U^0.5, with a res" in capsys.readouterr().out
    bench.assert_wires(measured := jf.load("out.h5"))
    np.testing.assert_allclose(measured.snapshot_times, [0.01, 0.08, 0.19])
    np.testing.assert_array_equal(measured.signals["p"], bench.WIRES[:, :1])
