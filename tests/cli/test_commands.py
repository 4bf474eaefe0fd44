import json
import re

import h5py
import numpy as np
import pytest
from matplotlib.image import imread

import jaxfusion as jf
from jaxfusion.cli import main
from tests.flows import gaussian_flow


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jf.save(gaussian_flow((61, 11, 12), (5, 3, 3)), "truth.h5")
    assert main("subsample truth.h5 m.h5 --space 3 --time 5".split()) == 0
    return tmp_path


def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path / "demo")]) == 0
    printed, progress = capsys.readouterr()
    channel, wake = (
        {method: float(error) for method, error in re.findall(r"(\w+) +NRMSE ([\d.]+)", part)}
        for part in printed.split("The wake")
    )
    assert channel["auto"] < channel["diagonal"] < min(channel["space"], channel["time"])
    assert wake["auto"] < 0.5 * min(wake["lse"], wake["diagonal"])
    assert wake["auto"] < 0.237
    expected = float(re.search(r"the last NRMSE as (\d\.\d+)", printed)[1])
    assert expected == pytest.approx(wake["auto"], rel=0.2)
    assert not re.search(r"^jaxfusion: \w+$", progress, re.MULTILINE)
    assert "<img" in (tmp_path / "demo/wake-report.html").read_text("utf-8")
    for picture in ("comparison", "wake-comparison", "wake-pressure"):
        assert imread(tmp_path / f"demo/{picture}.png").std() > 0.1
    assert jf.load(tmp_path / "demo/fused.h5").std["u"].shape == (601, 64, 72)
    assert main(["plot", str(tmp_path / "demo/fused.h5"), str(tmp_path / "fused.svg")]) == 0
    assert "standard deviation of u" in (tmp_path / "fused.svg").read_text("utf-8")


def test_fuse_score_validate_and_info(folder, capsys):
    assert main("fuse m.h5 out.h5 --method diagonal --homogeneous z".split()) == 0
    capsys.readouterr()
    assert main("score out.h5 truth.h5 --region y=1:4 --homogeneous z --json".split()) == 0
    true, fused = jf.load("truth.h5").values["u"][:, 2:9], jf.load("out.h5").mean["u"][:, 2:9]
    expected = np.linalg.norm(fused - true) / np.linalg.norm(
        true - true.mean((0, 2), keepdims=True)
    )
    assert json.loads(capsys.readouterr().out)["u"]["nrmse"] == pytest.approx(expected, rel=1e-4)
    assert main("validate m.h5 --method time --json".split()) == 0
    assert 0 < json.loads(capsys.readouterr().out)["u"]["nrmse"] < 1
    assert main(["info", "out.h5"]) == 0
    assert re.search(r"method +diagonal", capsys.readouterr().out)


@pytest.mark.parametrize("shape", [(9, 12), (9, 6, 12), (9, 4, 5, 6)], ids=["1d", "2d", "3d"])
def test_plot_draws_any_field(folder, shape):
    jf.save(gaussian_flow(shape, (3,) * len(shape)), "field.h5")
    assert main("plot field.h5 field.png".split()) == 0
    assert imread("field.png")[..., :3].std() > 0.05


def edit(name, change):
    def spoil(path):
        with h5py.File(path, "r+") as file:
            values = change(file[name][()])
            if values.shape == file[name].shape:
                file[name][...] = values
            else:
                del file[name]
                file[name] = values

    return spoil


def three_snapshots(path):
    jf.save(jf.subsample(jf.load("truth.h5"), 3, 30), path, overwrite=True)


FAULTS = {
    "no such file": lambda path: path.unlink(),
    "cut off": lambda path: path.write_bytes(path.read_bytes()[:5000]),
    "not an HDF5": lambda path: path.write_text("x,y,u\n"),
    "holds a field": lambda path: path.write_bytes(path.with_name("truth.h5").read_bytes()),
    "has shape": edit("probes/u", lambda u: u[:-1]),
    "repeats": edit("snapshots/t", lambda t: np.minimum(t, t[-2])),
    "is NaN": edit("snapshots/y", lambda y: np.where(y == y[3], np.nan, y)),
    "never overlap": edit("probes/t", lambda t: t + 100),
    "outside the field": edit("probes/y", lambda y: y + 100),
    "too few snapshots": three_snapshots,
    "lattice": edit("probes/y", lambda y: y + np.linspace(0, 0.4, len(y))),
    "hold NaN": edit("snapshots/u", lambda u: np.where(u == u.max(), np.nan, u)),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_bad_input_exits_2_names_the_file_and_leaves_nothing(folder, capsys, cause):
    FAULTS[cause](folder / "m.h5")
    before = set(folder.iterdir())
    assert main("fuse m.h5 out.h5 --method diagonal".split()) == 2
    assert re.search(rf"jaxfusion: m\.h5: .*{cause}.*\. [A-Z]", capsys.readouterr().err)
    assert set(folder.iterdir()) == before


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("fuse m.h5 truth.h5 --method time", "exists"),
        ("fuse m.h5 m.h5 --method time --overwrite", "also an input"),
        ("fuse m.h5 nowhere/out.h5", "does not exist"),
        ("score truth.h5 truth.h5 --region y=50:60", "is empty"),
        ("plot truth.h5 picture.doc", "kind of picture"),
    ],
)
def test_bad_arguments_change_no_file(folder, capsys, command, cause):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(command.split()) == 2
    assert cause in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


OUTPUTS = [
    "fit OUT m.h5",
    "fuse m.h5 OUT",
    "fuse m.h5 out.h5 --save-model OUT",
    "derive truth.h5 OUT vorticity",
    "validate m.h5 --report OUT",
    "export truth.h5 OUT",
    "plot truth.h5 OUT",
    "plan m.h5 --probes 2 --out OUT",
    "plan m.h5 --probes 2 --plot OUT",
]
"""Every output that is not measurements."""


@pytest.mark.parametrize("command", OUTPUTS)
def test_an_output_is_refused_before_the_work_and_never_replaces_measurements(
    folder, capsys, command
):
    suffix = ".png" if "plot" in command else ".h5"  # A picture's kind is checked first.
    (folder / f"run{suffix}").write_bytes((folder / "m.h5").read_bytes())
    before = {path: path.read_bytes() for path in folder.iterdir()}
    for out, cause in [
        ("run", "holds measurements"),
        ("run --overwrite", "holds measurements"),
        ("n" * 246, "cannot write it"),
    ]:
        name, *flags = out.split()
        assert main([*command.replace("OUT", name + suffix).split(), *flags]) == 2
        (message,) = capsys.readouterr().err.splitlines()  # Any work would have announced itself.
        assert cause in message and "overwrite" not in message
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_measurements_replace_measurements_if_told_to(folder):
    assert main("subsample truth.h5 m.h5 --space 3 --time 6 --overwrite".split()) == 0
    assert len(jf.load("m.h5").snapshot_times) == 11


def test_info_shows_the_caveats_of_an_output_and_of_a_model(folder, capsys, monkeypatch):
    assert main("fuse m.h5 sound.h5 --method time --save-model model.h5".split()) == 0
    assert main("info sound.h5".split()) == 0
    assert re.search(r"caveats +none", capsys.readouterr().out)
    monkeypatch.setattr(type(jf.load("model.h5")), "caveats", lambda _: ("Too few.", "Locked."))
    assert main("fuse m.h5 out.h5 --model model.h5".split()) == 0
    for name in ("out.h5", "model.h5"):
        assert main(["info", name]) == 0
        assert re.findall(r"caveat +(.*)", capsys.readouterr().out) == ["Too few.", "Locked."]
