import csv
import dataclasses
import re

import numpy as np
import pytest

import jaxfusion as jf
from experiments import benchmark_lse
from experiments.paper import __main__ as command
from experiments.paper import beyond, cases, drawing, published, studies
from experiments.paper.tables import Section, Table
from tests import pages

TIMES = 0.025 * np.arange(61)
Y, Z = jf.Axis("y", np.linspace(0.1, 1.3, 31)), jf.Axis("z", np.arange(30) / 30, period=1)


def flow(names, axes=(Y, Z)):
    shape = (len(TIMES), *map(len, axes))
    random = np.random.default_rng(0)
    values = {name: random.normal(size=shape).cumsum(0).astype(np.float32) for name in names}
    return jf.Field(values, TIMES, axes)


def read(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def quick(monkeypatch):
    """Run case 6 alone, and build the figures without rendering them."""
    monkeypatch.setattr(
        "experiments.paper.report.save_figure", lambda _, to, name: (to / f"{name}.png").touch()
    )
    for case in set(published.RATIOS) - {6}:
        monkeypatch.delitem(published.RATIOS, case)


def test_the_sample_reproduces_the_papers_case_6():
    outcome = cases.run_case(studies.sample(), 6, ["space", "time", "lse", "diagonal"], False)
    row = outcome.rows["all"]
    for method, printed in {"space": 0.36, "time": 0.32, "diagonal": 0.25}.items():
        assert row[f"mean_{method}_paper"] == printed
        assert row[f"mean_{method}"] == pytest.approx(printed, abs=0.04)
    assert row["mean_diagonal"] < min(row["mean_space"], row["mean_time"], row["mean_lse"])


def test_a_folder_gives_every_table_and_refreshes_the_manual(tmp_path, monkeypatch, quick):
    along = (Y, jf.Axis("x", Z.coordinates))
    fields = flow("u"), flow("uvw"), flow("u", along), flow("uv", along)
    for name, field in zip(command.FILES, fields, strict=True):
        jf.save(field, tmp_path / name)
    page, before = tmp_path / "results.md", command.RESULTS_PAGE.read_text(encoding="utf-8")
    page.write_text(before, encoding="utf-8")
    monkeypatch.setattr(command, "RESULTS_PAGE", page)
    out = tmp_path / "out"
    command.main([str(tmp_path), "--out", str(out), "--methods", "lse", "--docs"])

    after = page.read_text(encoding="utf-8")
    linked = {table.stem for table in (tmp_path / "tables").iterdir()}
    assert linked == {"cases_v", "cases_w"}
    shown = [table for table in out.glob("*.md") if table.stem not in linked]
    assert after.count("<!-- begin") == len(shown) == 3
    assert all(table.read_text(encoding="utf-8") in after for table in shown)
    assert after.partition("<!-- begin")[0] == before.partition("<!-- begin")[0]
    assert after.rpartition("<!-- end")[2] == before.rpartition("<!-- end")[2]
    drawn = {figure.name for figure in (tmp_path / "figures").iterdir()}
    manual = "".join(other.read_text(encoding="utf-8") for other in pages.DOCS.glob("*.md"))
    assert set(re.findall(r"\]\(figures/(.+?)\)", after)) <= drawn
    assert all(f"](figures/{name})" in manual for name in drawn)
    refused = [row["run"] for row in read(out / "past_the_paper.csv") if not row["nrmse_lse"]]
    assert refused == ["streamwise"]


@pytest.mark.parametrize(("axes", "figures"), [((Y, Z), 6), ((Y,), 3)])
def test_it_takes_a_users_own_field(axes, figures, tmp_path, quick):
    truth = flow("pq", axes)
    jf.save(truth, tmp_path / "flow.h5")
    options = ["--variable", "q", "--region", "y=0.5:", "--near", "y=1", "--methods", "time"]
    command.main([str(tmp_path / "flow.h5"), "--out", str(tmp_path), *options])
    (row,) = read(tmp_path / "cases_q.csv")
    result = jf.fuse(jf.subsample(truth, 10, 10), "time")
    expected = jf.score(result, truth, region={"y": (0.5, 2)})["q"].nrmse
    assert float(row["mean_time"]) == pytest.approx(expected, rel=1e-5)
    assert "mean_time_paper" not in row
    assert len(list(tmp_path.glob("*.png"))) == figures


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["."], "lacks channel_cross.h5"),
        (["--docs"], "Give the data folder"),
        (["--near", "y=1"], "need its file"),
        ([str(jf.sample_path()), "--near", "r=1"], "no space axis 'r'"),
        ([str(jf.sample_path()), "--variable", "p"], "has no 'p'"),
    ],
)
def test_bad_arguments_end_with_one_message(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match="2"):
        command.main(arguments)
    assert message in capsys.readouterr().err


def test_coverage_counts_only_unmeasured_points(monkeypatch):
    truth = flow("uv")
    measured = beyond.scattered(truth, jf.subsample(truth, 10, 10, probed=["u"]))
    at = zip(truth.axes, measured.positions.values(), strict=True)
    nodes = [np.searchsorted(axis.coordinates, positions) for axis, positions in at]
    assert len(set(zip(*nodes, strict=True))) == 12
    np.testing.assert_array_equal(measured.probes["u"], truth.values["u"][:, *nodes])

    result = jf.fuse(measured, "time")
    result = dataclasses.replace(result, std={k: np.ones_like(v) for k, v in result.mean.items()})
    monkeypatch.setattr(jf, "fuse", lambda *arguments, **options: result)
    rows, _ = beyond.perform(beyond.Run("noise", truth, measured), ["time"])
    for row, name in zip(rows, "uv", strict=True):
        wanted = np.ones(result.mean[name].shape, bool)
        wanted[:, *nodes], wanted[::10] = name == "v", False
        inside = abs(result.mean[name] - truth.values[name]) <= 1.96
        assert row["coverage_time"] == pytest.approx(inside[wanted].mean(), abs=1e-9)
    assert "%" in beyond.beyond_table(rows, ["time"]).markdown().splitlines()[-1]


def test_a_table_marks_the_best_the_missing_and_the_papers(tmp_path):
    section = Section("Error", {"a": "A", "b": "B", "c": "C"}, bold_lowest=True)
    table = Table("t", {"n": "N"}, [section], [{"n": 1, "a": 10.0, "a_paper": 0.5, "b": 2.0}])
    assert table.markdown().splitlines()[-1] == "| 1 | 10.000 (0.50) | **2.000** | – |"
    table.save(tmp_path)
    assert read(tmp_path / "t.csv") == [{"n": "1", "a": "10", "a_paper": "0.5", "b": "2", "c": ""}]


def test_planes_are_drawn_on_true_coordinates(tmp_path):
    stretched = jf.Axis("y", [0, 1, 4])
    scale = {"vmin": -1, "vmax": 1}
    figure = drawing.planes_figure((stretched, Z), {"truth": np.zeros((3, 30))}, "u", scale)
    edges = figure.axes[0].collections[0].get_coordinates()[:, 0, 1]
    np.testing.assert_allclose(edges, [-0.5, 0.5, 2.5, 5.5])
    drawing.save_figure(figure, tmp_path, "plane")
    assert {path.name for path in tmp_path.iterdir()} == {"plane.pdf", "plane.png"}


def test_the_benchmark_compares_like_with_like():
    found = benchmark_lse.compare(flow("u"), 10, 2, values=4)
    assert found["jaxfusion"]["penalty"] == found["scikit-learn"]["penalty"]
    assert found["relative_difference"] < 1e-4
